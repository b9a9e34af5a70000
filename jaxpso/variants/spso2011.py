"""Standard PSO 2011."""

import functools
from dataclasses import replace

import jax.numpy as jnp

from jaxpso.parts import Coefficient, ProblemView, Swarm, Variant, options
from jaxpso.parts.bounds import RULES, BoundRule
from jaxpso.parts.topologies import LinkedSwarm, adaptive_random, link
from jaxpso.variants.spso2007 import INERTIA, PULL


class SPSO2011(Variant):
    """Standard PSO 2011: it samples a sphere, so the direction of the axes does not matter.

    From Clerc's code. With l the best informant's p,

        G = x + c (p + l - 2 x) / 3,    y = G + s |G - x| z / |z|,    v <- w v + (y - x),

    where z is Gaussian and s uniform. A particle that is its own best informant takes
    G = x + c (p - x) / 2. The box is scaled to a cube, which the code offers as an option.
    Particles move all at once, where the code takes turns.

    Args:
        n_particles, inertia, c, k, bounds: As in `spso2007`.
    """

    n_particles: int = options.size(40)
    inertia: Coefficient = options.coefficient(INERTIA)
    c: Coefficient = options.coefficient(PULL)
    k: int = options.size(3)
    bounds: BoundRule = options.part("bounce", RULES)

    def prepare(self, swarm: Swarm, problem: ProblemView) -> LinkedSwarm:
        v = problem.start_box.at(swarm.rng.uniform("u", swarm.x.shape)) - swarm.x
        return link(replace(swarm, v=v), functools.partial(adaptive_random, k=self.k))

    def generation(self, swarm: LinkedSwarm, problem: ProblemView) -> LinkedSwarm:
        swarm = swarm.relink(functools.partial(adaptive_random, k=self.k))
        x, p, informant, width = swarm.x, swarm.p, swarm.informant, problem.box.width
        alone = (informant == jnp.arange(len(x)))[:, None]
        pull = jnp.where(alone, (p - x) / 2, (p + p[informant] - 2 * x) / 3)
        to_centre = swarm.now(self.c) * pull

        radius = jnp.linalg.norm(to_centre / jnp.where(width > 0, width, 1), axis=1)
        z = swarm.rng.normal("z", x.shape) * (width > 0)
        length = jnp.linalg.norm(z, axis=1)
        reach = swarm.rng.uniform("s", (len(x),)) * radius / jnp.where(length > 0, length, 1)
        v = swarm.now(self.inertia) * swarm.v + to_centre + reach[:, None] * z * width
        return swarm.move(problem, v, None, self.bounds)
