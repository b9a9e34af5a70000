"""Standard PSO 2007."""

import functools
import math
from dataclasses import replace

import jax.numpy as jnp

from jaxpso.parts import Coefficient, ProblemView, Swarm, Variant, options
from jaxpso.parts.bounds import RULES, BoundRule
from jaxpso.parts.topologies import LinkedSwarm, adaptive_random, link

INERTIA, PULL = 1 / (2 * math.log(2)), 0.5 + math.log(2)


class SPSO2007(Variant):
    """Standard PSO 2007: random informants, drawn again after a generation without progress.

    From Clerc's code and notes. With l the best informant's p,

        v <- w v + c r1 (p - x) + c r2 (l - x),

    without the last term for a particle that is its own best informant. Particles move all at
    once, as in Clerc's MATLAB version.

    Args:
        n_particles: N. None is 10 + floor(2 sqrt(D)).
        inertia, bounds: As in `pso`.
        c: The pull of both terms.
        k: The particles that each one informs.
    """

    n_particles: int = options.size(None)
    inertia: Coefficient = options.coefficient(INERTIA)
    c: Coefficient = options.coefficient(PULL)
    k: int = options.size(3)
    bounds: BoundRule = options.part("absorb", RULES)

    def swarm_size(self, dim: int) -> int:
        return self.n_particles or 10 + math.isqrt(4 * dim)

    def prepare(self, swarm: Swarm, problem: ProblemView) -> LinkedSwarm:
        v = (problem.start_box.at(swarm.rng.uniform("u", swarm.x.shape)) - swarm.x) / 2
        return link(replace(swarm, v=v), functools.partial(adaptive_random, k=self.k))

    def generation(self, swarm: LinkedSwarm, problem: ProblemView) -> LinkedSwarm:
        swarm = swarm.relink(functools.partial(adaptive_random, k=self.k))
        informant = swarm.informant
        alone = (informant == jnp.arange(len(informant)))[:, None]
        guide = jnp.where(alone, swarm.x, swarm.p[informant])
        v = swarm.velocity(self.inertia, self.c, self.c, guide)
        return swarm.move(problem, v, None, self.bounds)
