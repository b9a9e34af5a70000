"""Generalised opposition-based PSO."""

from jax import Array

from jaxpso.parts import Box, Swarm, opposition
from jaxpso.variants.opso import OPSO


class GOPSO(OPSO):
    """Opposition scaled about the origin, which flatters it on centred optima. Reconstructed.

    Wang, Wu, Rahnamayan, Liu and Ventresca (2011), from its abstract and the NCOPSO paper. It is
    `opso`, with the same options, but the opposite points are k (a + b) - x for one k ~ U(0, 1),
    and the mutant is g + C.

        a jump:  x' = k (a + b) - x
    """

    def opposite(self, swarm: Swarm, box: Box) -> Array:
        return opposition.generalised(swarm.x, None, box, swarm.rng)

    def mutation_scale(self, swarm: Swarm) -> float:
        return 1.0
