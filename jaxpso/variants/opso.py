"""Opposition-based PSO."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso.parts import (
    Box,
    ProblemView,
    Swarm,
    Variant,
    is_small,
    opposition,
    options,
    select,
    when,
)
from jaxpso.parts.bounds import CONFINING, BoundRule
from jaxpso.parts.options import Coefficient


class OPSO(Variant):
    """Opposition within the swarm's extent, and a Cauchy mutation of g. Reconstructed.

    Wang, Li, Liu et al. (2007), from its abstract and the NCOPSO paper. In the first generation,
    and then with a chance of `jump_rate`, the opposite points a + b - x are evaluated instead of a
    move, and the best N of the 2 N points stay. A surviving opposite keeps its parent's v and p,
    which is our choice. Each generation also tries g + s C, with C standard Cauchy and s the mean
    velocity limited to [-1, 1], in the units of x.

        a move:  v <- w v + c1 r1 (p - x) + c2 r2 (g - x),    x <- x + v
        a jump:  x' = a + b - x,    with [a, b] the swarm's extent in each coordinate

    Args:
        n_particles, inertia, c1, c2, vmax, bounds: As in `pso`.
        jump_rate: The chance of an opposition step.
    """

    n_particles: int = options.size(40)
    inertia: Coefficient = options.coefficient(0.72984)
    c1: Coefficient = options.coefficient(1.49618)
    c2: Coefficient = options.coefficient(1.49618)
    vmax: float | None = options.speed_limit(0.5)
    bounds: BoundRule = options.part("absorb", CONFINING)
    jump_rate: float = options.number(0.3, most=1)

    def generation(self, swarm: Swarm, problem: ProblemView) -> Swarm:
        box, rng, n = problem.box, swarm.rng, self.n_particles
        v = swarm.velocity(self.inertia, self.c1, self.c2, guide=swarm.g)
        x, v = swarm.stepped(problem, v, self.vmax, self.bounds)
        jump = (rng.generation == 1) | (rng.uniform("jump") < self.jump_rate)
        x = when(jump, lambda _: self.opposite(swarm, box), x, cheap=is_small(x))
        tried = swarm.evaluate(problem, x, inside=True)
        x, fx, ledger = tried.x, tried.fx, tried.ledger

        def survivors(_: Any) -> Any:
            pool = jax.tree.map(lambda *two: jnp.concatenate(two), (swarm.x, swarm.fx), (x, fx))
            kept = pool[1].argsort()[:n]
            return pool[0][kept], pool[1][kept], kept % n

        unchanged = x, fx, jnp.arange(n, dtype=jnp.int32)
        x, fx, parent = when(jump, survivors, unchanged, cheap=is_small(x))
        v, p, fp = select(jump, swarm.v[parent], v), swarm.p[parent], swarm.fp[parent]
        swarm = replace(swarm, x=x, fx=fx, v=v, p=p, fp=fp).remember(x, fx)

        cauchy = jnp.tan(jnp.pi / 2 * rng.signed("cauchy", (problem.dim,)))
        ledger, _ = ledger.evaluate_one(problem, ledger.g + self.mutation_scale(swarm) * cauchy)
        return replace(swarm, ledger=ledger)

    def opposite(self, swarm: Swarm, box: Box) -> Array:
        return opposition.mirrored(swarm.x, None, box, swarm.rng)

    def mutation_scale(self, swarm: Swarm) -> Array | float:
        return jnp.clip(swarm.v.mean(axis=0), -1, 1)
