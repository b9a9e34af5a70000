"""A stand-in for RCPSO."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpso.parts import Coefficient, ProblemView, Score, Swarm, Variant, options, select, state
from jaxpso.parts.bounds import RULES, BoundRule


@state
class RCPSOState(Swarm):
    elite: Array  # from the best to the worst
    f_elite: Score  # empty places hold the worst score


class RCPSO(Variant):
    """A spread-out elite in place of g. Reconstructed, and only a stand-in: it is RCPSO-like.

    Of Tan, Tang and Quan (2011), only the RLPSO paper's outline and coefficients were found; the
    rest is our own. The elite is the best of the old elite and all p that lie farther apart than
    half the swarm's mean distance from its centroid. Each particle follows the better of two
    random members, e:

        v <- w v + c1 r1 (p - x) + c2 r2 (e - x),    x <- x + v.

    Args:
        n_particles, inertia, c1, c2, vmax, bounds: As in `pso`.
        n_elite: The size of the elite, M.
    """

    n_particles: int = options.size(40)
    inertia: Coefficient = options.coefficient(0.5)
    c1: Coefficient = options.coefficient(1.44)
    c2: Coefficient = options.coefficient(2.0)
    vmax: float | None = options.speed_limit(0.2)
    bounds: BoundRule = options.part("absorb", RULES)
    n_elite: int = options.size(10)

    def prepare(self, swarm: Swarm, problem: ProblemView) -> RCPSOState:
        first = jnp.zeros(self.n_elite, jnp.int32)
        return swarm.extend(RCPSOState, elite=swarm.p[first], f_elite=swarm.fp[first].worst())

    def generation(self, swarm: RCPSOState, problem: ProblemView) -> RCPSOState:
        radius = jnp.linalg.norm(swarm.x - swarm.x.mean(axis=0), axis=1).mean() / 2
        both = (swarm.elite, swarm.f_elite), (swarm.p, swarm.fp)
        points, scores = jax.tree.map(lambda *two: jnp.concatenate(two), *both)

        def admit(left: Score, _: None) -> Any:
            best = left.argmin()
            near = jnp.linalg.norm(points - points[best], axis=1) <= radius
            return select(near, left.worst(), left), (points[best], left[best])

        elite, f_elite = lax.scan(admit, scores, length=self.n_elite)[1]
        size = jnp.maximum((f_elite < f_elite.worst()).sum(), 1)
        guide = elite[swarm.rng.integers("members", (2, self.n_particles), size).min(axis=0)]
        v = swarm.velocity(self.inertia, self.c1, self.c2, guide)
        return replace(swarm, elite=elite, f_elite=f_elite).move(problem, v, self.vmax, self.bounds)
