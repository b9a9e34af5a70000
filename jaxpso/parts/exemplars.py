"""Comprehensive learning: whose personal best each coordinate of each particle follows.

A rule is `(rng, fp, pc, dim) -> e`, where particle i learns coordinate d from particle `e[i, d]`,
and `pc[i]` is its chance of learning a coordinate from a tournament's winner.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._core.random import Rng
from jaxpso._core.score import Score
from jaxpso._util.kernels import lookup, lookup_by_column, materialize

Exemplars = Callable[[Rng, Score, Array, int], Array]


def tournament(rng: Rng, fp: Score, pc: Array, dim: int) -> Array:
    """The better of two particles drawn with replacement from the whole swarm."""
    n = len(pc)
    chance, u = rng.pair("tournament", (n, dim), dtype=jnp.float32)
    # The law of the lower of two uniform places: one random number and one lookup do for both.
    place = (n * (1 - jnp.sqrt(u))).astype(jnp.int32)
    return _learn(rng, chance < pc[:, None].astype(chance.dtype), fp, place)


def tournament_of_others(rng: Rng, fp: Score, pc: Array, dim: int) -> Array:
    """The better of two different particles, neither of them the learner."""
    n = len(pc)
    chance, u = rng.pair("tournament", (n, dim), dtype=jnp.float32)
    # With m = n - 1 others, P(place >= k) = (m - k) (m - k - 1) / (m (m - 1)).
    root = jnp.sqrt(0.25 + (n - 1.0) * (n - 2.0) * u)
    place = (n - 1.5 - root).astype(jnp.int32)
    place += place >= fp.rank()[:, None]
    return _learn(rng, chance < pc[:, None].astype(chance.dtype), fp, place)


def _learn(rng: Rng, learns: Array, fp: Score, place: Array) -> Array:
    """`place` is the winner's rank. A particle that drew no tournament gets one, anywhere."""
    n, dim = learns.shape
    # A kernel with a lookup in it is not vectorised, so that gets one to itself.
    code = materialize(place + n * learns)
    winner = materialize(lookup(materialize(jnp.tile(fp.argsort(), 2)), code))
    forced = jnp.where(code.max(axis=1) >= n, -1, rng.integers("forced", (n,), dim))
    learns = (code >= n) | (jnp.arange(dim, dtype=jnp.int32) == materialize(forced)[:, None])
    return jnp.where(learns, winner, jnp.arange(n, dtype=jnp.int32)[:, None])


def learning_chances(n: int, first: float, last: float, growth: float) -> Array:
    """Pc, which grows exponentially with the particle's index."""
    share = np.expm1(growth * np.linspace(0, 1, n)) / np.expm1(growth)
    return jnp.asarray(first + (last - first) * share)


def guide(p: Array, exemplars: Array) -> Array:
    """The points that the exemplars spell: `p[e[i, d], d]`."""
    return materialize(lookup_by_column(p, exemplars))
