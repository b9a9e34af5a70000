"""The level-based learning swarm optimizer, in its dynamic form."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxpso.parts import Coefficient, ProblemView, Rng, Swarm, Variant, options, select, state
from jaxpso.parts.bounds import CONFINING, BoundRule
from jaxpso.parts.kernels import lookup, materialize

LEVELS = 4, 6, 8, 10, 20, 50


@state
class LevelledSwarm(Swarm):
    gains: Array  # rho: the last relative gain with each number of levels


class LLSO(Variant):
    """Level-based learning: for a large D with many minima, and 1,000 D evaluations or more.

    Yang, Chen, Deng, Li, Gu and Zhang (2018), in the dynamic form DLLSO. The swarm is sorted into
    levels, of which the best stays. Any other particle draws a and b from two better levels, with a
    the better. With r1, r2 and r3 drawn for every coordinate, it takes

        v <- r1 v + r2 (a - x) + phi r3 (b - x),    x <- x + v.

    The number of levels is drawn by the relative gain that each has last made, so an offset of f
    changes the search. There are no personal bests. The defaults are the paper's for D = 1000.

    Args:
        n_particles: The number of particles, N.
        phi: The pull to the second exemplar.
        bounds: The bound rule.
    """

    n_particles: int = options.size(500, least=4)
    phi: Coefficient = options.coefficient(0.4)
    bounds: BoundRule = options.part("clip", CONFINING)

    def start_speed(self) -> float:
        return 0.0

    def prepare(self, swarm: Swarm, problem: ProblemView) -> LevelledSwarm:
        return swarm.without("p", "fp").extend(LevelledSwarm, gains=jnp.ones(len(LEVELS), float))

    def generation(self, swarm: LevelledSwarm, problem: ProblemView) -> LevelledSwarm:
        rng, n = swarm.rng, len(swarm.x)
        # With Gumbel noise, the largest is drawn with a chance in proportion to exp(7 rho).
        chosen = jnp.argmax(7 * swarm.gains - jnp.log(-jnp.log(rng.uniform("L", (len(LEVELS),)))))
        levels = jnp.minimum(jnp.array(LEVELS, jnp.int32)[chosen], n // 2)
        rank, order = swarm.fx.rank(), swarm.fx.argsort()
        level = jnp.minimum(rank // (n // levels), levels - 1)
        a, b = (lookup(swarm.x, lookup(order, i)) for i in _exemplars(rng, level, n // levels))

        x = swarm.x
        (r1, r2), r3 = rng.pair("r1 r2", x.shape), rng.uniform("r3", x.shape)
        v = r1 * swarm.v + r2 * (a - x) + swarm.now(self.phi) * r3 * (b - x)
        x, v = select(level > 0, self.bounds(x, v, problem.box, rng), (x, swarm.v))
        moved = swarm.evaluate(problem, x, level > 0, inside=True)

        before = swarm.ledger.fg.level(swarm.ledger.fg)
        gain = jnp.abs(1 - moved.ledger.fg.level(swarm.ledger.fg) / before)
        gains = swarm.gains.at[chosen].set(jnp.nan_to_num(gain, posinf=0))
        return replace(moved, v=v, fx=select(level > 0, moved.fx, swarm.fx), gains=gains)


def _exemplars(rng: Rng, level: Array, size: Array) -> tuple[Array, Array]:
    """The ranks of a and b, for particles whose levels count from 0."""

    def two_different(name: str, count: Array) -> tuple[Array, Array]:
        first = rng.integers(f"first {name}", level.shape, count)
        second = rng.integers(f"second {name}", level.shape, count - 1)
        return first, second + (second >= first)

    members = rng.integers("members", (2, len(level)), size)
    of_levels = jnp.stack(two_different("level", jnp.maximum(level, 2))) * size + members
    ranks = jnp.where(level > 1, of_levels, jnp.stack(two_different("member", size)))
    return materialize((ranks.min(axis=0), ranks.max(axis=0)))
