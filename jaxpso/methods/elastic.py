"""CMA-ES for a packed recipe, whose sample takes the rows that are on offer."""

from dataclasses import replace

import jax.numpy as jnp

from jaxpso.methods.sized import SizedCMAES
from jaxpso.parts.method import FEWEST_POINTS, Context, Flag
from jaxpso.variants.cma_es import CMAState


class ElasticCMAES(SizedCMAES):
    """`cma_es` whose sample has as many points as `packed` offers it in each generation.

    Generations are what counts in a wide batch, so it adapts faster than `cma_es`. It keeps its own
    mean when another member finds a better point.

    Args:
        n_particles: The most points in a generation.
    """

    name = "elastic_cma_es"

    adopts = False
    is_hurried = True

    def plan(self, swarm: CMAState, context: Context, due: Flag) -> CMAState:
        size = jnp.maximum(context.offered(self.n_particles), FEWEST_POINTS)
        return replace(swarm, size=size)
