"""L-SRTDE: differential evolution whose step follows its rate of success."""

from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso.parts import Box, ProblemView, Score, Swarm, Variant, bounds, options, select, state
from jaxpso.parts.differences import crossover
from jaxpso.parts.kernels import lookup, materialize

_FEWEST = 4  # members
_PRESSURE = 3  # of the choice by rank


class Trials(NamedTuple):
    x: Array
    parent: Array  # i
    share: Array  # of the coordinates that came from the mutant


@state
class Ring(Swarm):
    """The first `size` rows of x are the ring X, and those of p the elite T, best first."""

    size: Array  # N
    success: Array  # S
    memory: Array  # H, oldest first
    pointer: Array  # k

    def trials(self, box: Box) -> Trials:
        rng, (n, dim) = self.rng, self.x.shape
        i, b, r1, r2 = _partners(self)
        x = lookup(self.x, i)
        weight = 0.4 + 0.25 * jnp.tanh(5 * self.success) + 0.02 * rng.normal("F", (n, 1))
        rate = lookup(self.memory, rng.integers("cell", (n, 1), 5))
        taken = crossover(rng, (n, dim), rate + 0.05 * rng.normal("Cr", (n, 1)))
        difference = lookup(self.p, b) - x + lookup(self.x, r1) - lookup(self.p, r2)
        moved, _ = bounds.redraw(x, jnp.where(taken, weight * difference, 0), box, rng)
        return Trials(materialize(moved), i, taken.mean(axis=1, dtype=x.dtype))

    def selected(self, trials: Trials, fx: Score, smaller: Array) -> "Ring":
        """Learn the crossover rate, take in the successes, and shrink to the size `smaller`."""
        parents = self.fx[trials.parent]
        wins = ~(parents < fx) & (fx.f < jnp.inf)
        gain = jnp.nan_to_num(parents.level(parents) - fx.level(parents), posinf=0)
        gain = jnp.where(wins, gain, 0)
        share, gain = trials.share, gain / gain.max()
        mean = jnp.nan_to_num((gain * share**2).sum() / (gain * share).sum(), nan=1)
        memory = jnp.append(self.memory[1:], (self.memory[0] + mean) / 2)
        learnt = replace(self, memory=jnp.where(wins.any(), memory, self.memory))
        return _with_successes(learnt, trials.x, select(wins, fx, fx.worst()), wins, smaller)

    def population(self, before: Self) -> tuple[Array, Score, Array]:
        return self.p, self.fp, jnp.arange(len(self.p)) < self.size


class LSRTDE(Variant):
    """L-SRTDE, the winner at CEC 2024: for many minima, given some 10,000 D evaluations.

    Stanovov and Semenkin (2024). It keeps a ring X of the latest successes, and the best points T.
    With S the last generation's share of successes, a random member of X tries

        x + F (t_b - x) + F (x_1 - t_2),    F ~ Normal(0.4 + 0.25 tanh(5 S), 0.02),

    crossed with x at a rate that follows the recent gains. t_b is among the best 0.7 exp(-7 S) of
    T, and x_1 is drawn by rank. A trial that is no worse than x overwrites the oldest entry of X.
    Both sets shrink linearly to 4 over the budget, so the budget shapes the whole run.

    Readings: a generation's trials are made at once, where the authors' code lets each one see the
    successes before it.

    Args:
        n_particles: The first size of both sets. None is 20 D, up to 2000.
    """

    n_particles: int = options.size(None, least=_FEWEST)

    def swarm_size(self, dim: int) -> int:
        return self.n_particles or min(20 * dim, 2000)

    def prepare(self, swarm: Swarm, problem: ProblemView) -> Ring:
        order, dtype = swarm.fx.argsort(), swarm.x.dtype
        x, fx = lookup(swarm.x, order), swarm.fx[order]
        return replace(swarm.without("v"), x=x, fx=fx, p=x, fp=fx).extend(
            Ring,
            size=jnp.int32(len(x)),
            success=jnp.asarray(0.5, dtype),
            memory=jnp.ones(5, dtype),
            pointer=jnp.int32(0),
        )

    def generation(self, swarm: Ring, problem: ProblemView) -> Ring:
        n, trials = len(swarm.x), swarm.trials(problem.box)
        ledger, fx, _ = swarm.ledger.evaluate_leading(problem, trials.x, jnp.arange(n) < swarm.size)
        swarm = replace(swarm, ledger=ledger)
        smaller = jnp.floor(n + (_FEWEST - n) * swarm.progress).astype(jnp.int32)
        return swarm.selected(trials, fx, smaller)


def _partners(swarm: Ring) -> tuple[Array, Array, Array, Array]:
    """The slots i, b, r1 and r2, with b not i, r1 not b, and r2 neither b nor r1."""
    rng, n, size = swarm.rng, len(swarm.x), swarm.size
    i = rng.integers("i", (n,), size)
    best = jnp.maximum(2, jnp.floor(0.7 * size * jnp.exp(-7 * swarm.success))).astype(jnp.int32)
    b = rng.integers("b", (n,), best - (i < best))
    b += b >= i

    def below(rank: Array) -> Array:
        """The weights exp(-3 rank / N) of all better ranks, up to a factor."""
        return -jnp.expm1(-_PRESSURE * rank.astype(swarm.x.dtype) / size)

    own = lookup(swarm.fx.rank(), b)
    gap = below(own + 1) - below(own)
    lot = rng.uniform("r1", (n,)) * (below(size) - gap)
    rank = -jnp.log1p(-(lot + gap * (lot >= below(own)))) * size / _PRESSURE
    r1 = lookup(swarm.fx.argsort(), jnp.clip(rank.astype(jnp.int32), 0, size - 1))

    r2 = rng.integers("r2", (n,), size - 2)
    r2 += r2 >= jnp.minimum(b, r1)
    return i, b, r1, r2 + (r2 >= jnp.maximum(b, r1))


def _with_successes(swarm: Ring, trials: Array, fx: Score, wins: Array, smaller: Array) -> Ring:
    """They enter both sets, which then drop their worst."""
    n, size, count = len(trials), swarm.size, wins.sum(dtype=jnp.int32)
    slot = jnp.arange(n, dtype=jnp.int32)
    turn = (slot - swarm.pointer) % size
    source = lookup(_leading(wins), turn)
    enters = (turn < count) & (slot < size)
    ring = select(enters, (lookup(trials, source), fx[source]), (swarm.x, swarm.fx))

    kept = _leading(ring[1].rank() < smaller)
    both = jax.tree.map(lambda *sets: jnp.concatenate(sets), (swarm.p, swarm.fp), (trials, fx))
    elite = both[1].argsort()[:n]
    own, best = (select(slot < smaller, s, s.worst()) for s in (ring[1][kept], both[1][elite]))
    return replace(
        swarm,
        x=lookup(ring[0], kept),
        fx=own,
        p=lookup(both[0], elite),
        fp=best,
        size=smaller,
        success=count.astype(swarm.success.dtype) / size,
        pointer=(swarm.pointer + count) % size % smaller,
    )


def _leading(mask: Array) -> Array:
    """The rows where it holds, in their order, and then row 0."""
    place = jnp.where(mask, jnp.cumsum(mask, dtype=jnp.int32) - 1, len(mask))
    rows = jnp.arange(len(mask), dtype=jnp.int32)
    return materialize(jnp.zeros_like(rows).at[place].set(rows, mode="drop"))
