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
from jaxpso._util.trees import lookup, materialize

Exemplars = Callable[[Rng, Score, Array, int], Array]


def tournament(rng: Rng, fp: Score, pc: Array, dim: int) -> Array:
    """The better of two particles drawn with replacement from the whole swarm."""
    n = len(pc)
    chance, u = rng.pair("tournament", (n, dim))
    # The law of the lower of two uniform places: one random number and one lookup do for both.
    place = (n * (1 - jnp.sqrt(u.astype(jnp.float32)))).astype(jnp.int32)
    return _learn(rng, chance < pc[:, None], lookup(fp.argsort(), place))


def tournament_of_others(rng: Rng, fp: Score, pc: Array, dim: int) -> Array:
    """The better of two different particles, neither of them the learner."""
    n = len(pc)
    chance, u = rng.pair("tournament", (n, dim))
    # With m = n - 1 others, P(place >= k) = (m - k) (m - k - 1) / (m (m - 1)).
    root = jnp.sqrt(0.25 + (n - 1.0) * (n - 2.0) * u.astype(jnp.float32))
    place = (n - 1.5 - root).astype(jnp.int32)
    place += place >= fp.rank()[:, None]
    return _learn(rng, chance < pc[:, None], lookup(fp.argsort(), place))


def _learn(rng: Rng, learns: Array, winner: Array) -> Array:
    """A particle that drew no tournament gets one, in a random coordinate."""
    n, dim = learns.shape
    forced = jnp.where(learns.any(axis=1), -1, rng.integers("forced", (n,), dim))
    learns |= jnp.arange(dim, dtype=jnp.int32) == materialize(forced)[:, None]
    return jnp.where(learns, winner, jnp.arange(n, dtype=jnp.int32)[:, None])


def learning_chances(n: int, first: float, last: float, growth: float) -> Array:
    """Pc, which grows exponentially with the particle's index."""
    share = np.expm1(growth * np.linspace(0, 1, n)) / np.expm1(growth)
    return jnp.asarray(first + (last - first) * share)


def guide(p: Array, exemplars: Array) -> Array:
    """The points that the exemplars spell: `p[e[i, d], d]`."""
    dim = p.shape[1]
    return lookup(p.ravel(), exemplars * dim + jnp.arange(dim, dtype=jnp.int32))
