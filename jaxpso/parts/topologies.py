"""Who informs whom. A topology is `(rng, n) -> links`. Every particle informs itself.

Links come in two forms, and whatever reads them here takes both at any size:

- A matrix of booleans, in which `links[i, j]` holds if j informs i. A matrix of 1 x 1 stands for
  all pairs.
- A table of integers with a column for each particle, in which j informs the particles
  `links[:, j]`. It has fewer rows than columns, and a column may name a particle more than once.

The topologies here return a whole matrix up to `LARGEST_MATRIX` particles. Above that their links
take memory in proportion to N.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._core.random import Rng
from jaxpso._core.score import Score
from jaxpso._core.swarm import Swarm
from jaxpso._util.kernels import inverse, least_in_group, lookup, materialize, product
from jaxpso._util.trees import pytree_dataclass

Topology = Callable[[Rng, int], Array]

LARGEST_MATRIX = 256  # particles. The shapes of stored states depend on it


def star(rng: Rng, n: int) -> Array:
    """Everyone informs everyone: the global best."""
    side = n if n <= LARGEST_MATRIX else 1
    return jnp.ones((side, side), bool)


def ring(rng: Rng, n: int) -> Array:
    """Particles i - 1, i and i + 1, by index."""
    index = np.arange(n, dtype=np.int32)
    return _links([np.roll(index, 1), np.roll(index, -1)])


def von_neumann(rng: Rng, n: int) -> Array:
    """The four neighbours on the squarest wrap-around grid. A prime N gives a ring."""
    rows = max(k for k in range(1, math.isqrt(n) + 1) if n % k == 0)
    grid = np.arange(n, dtype=np.int32).reshape(rows, -1)
    return _links([np.roll(grid, step, axis).ravel() for axis in (0, 1) for step in (1, -1)])


def adaptive_random(rng: Rng, n: int, k: int = 3) -> Array:
    """Clerc's rule: each particle informs `k` particles, drawn with replacement."""
    return _links(list(rng.integers("links", (k, n), n)))


def _links(informed: list[np.ndarray] | list[Array]) -> Array:
    """The links by which particle j informs itself and entry j of each of the vectors."""
    n = len(informed[0])
    # Fixed links are worked out by NumPy, so that a program has them as a constant.
    xp = np if isinstance(informed[0], np.ndarray) else jnp
    index = xp.arange(n, dtype=np.int32)
    if n > max(LARGEST_MATRIX, len(informed) + 1):
        return jnp.asarray(xp.stack([index, *informed]))
    links = index[:, None] == index
    for others in informed:
        links |= index[:, None] == others
    return jnp.asarray(links)


TOPOLOGIES = {each.__name__: each for each in (star, ring, von_neumann, adaptive_random)}


def best_informant(links: Array, score: Score) -> Array:
    """For each particle, the index of the best among those that inform it."""
    n = len(score.f)
    if _is_table(links):
        order = score.argsort()
        offers = jnp.broadcast_to(inverse(order), links.shape)
        return materialize(lookup(order, jnp.full(n, n - 1, jnp.int32).at[links].min(offers)))
    if len(links) < n:
        return jnp.full(n, score.argmin())
    # Rank and index in one integer, because a plain minimum is much faster than an argmin.
    code = score.rank() * n + jnp.arange(n, dtype=jnp.int32)
    return materialize(jnp.where(links.T, code[:, None], n * n).min(axis=0) % n)


def best_among(candidates: Array, score: Score) -> Array:
    """For each column of `candidates`, which are indices, the best one; the lowest among equals."""
    n = len(score.f)
    if n > LARGEST_MATRIX:
        order = score.argsort()
        return materialize(lookup(order, lookup(inverse(order), candidates).min(axis=0)))
    code = materialize(score.rank() * n + jnp.arange(n, dtype=jnp.int32))
    return materialize(lookup(code, candidates).min(axis=0) % n)


def best_in_group(group: Array | np.ndarray, score: Score) -> Array:
    """For each particle, the index of the best of those with its `group`, a number below N."""
    n = len(group)
    if n <= LARGEST_MATRIX:
        return best_informant(jnp.asarray(group[:, None] == group), score)
    order = score.argsort()
    return materialize(lookup(order, least_in_group(inverse(order), jnp.asarray(group), n)))


def mean_of_informants(links: Array, x: Array) -> Array:
    """For each particle, the mean of the rows of `x` of those that inform it."""
    n = len(x)
    if _is_table(links):
        informed = jnp.sort(links, axis=0)
        is_new = jnp.diff(informed, axis=0, prepend=-1) > 0
        informed = jnp.where(is_new, informed, n)  # a repeated link is dropped
        totals = jnp.zeros_like(x).at[informed].add(x[None], mode="drop")
        counts = jnp.zeros(n, x.dtype).at[informed].add(1, mode="drop")
        return totals / counts[:, None]
    if len(links) < n:
        return jnp.broadcast_to(x.mean(axis=0), x.shape)
    weights = materialize(links.astype(x.dtype))
    return product(weights, x) / materialize(weights.sum(axis=1))[:, None]


def _is_table(links: Array) -> bool:
    """Whether `links` hold indices. A square array of integers is a matrix of zeros and ones."""
    return jnp.issubdtype(links.dtype, jnp.integer) and links.shape[0] != links.shape[1]


def shuffle(rng: Rng, n: int) -> Array:
    """A random permutation of the particles."""
    return Score(f=rng.uniform("shuffle", (n,)), violation=None).rank()


@pytree_dataclass
class LinkedSwarm(Swarm):
    """A swarm with a topology."""

    links: Array

    @property
    def informant(self) -> Array:
        return best_informant(self.links, self.fp)

    def relink(self, topology: Topology) -> Self:
        """Draw the links again if the last generation found no better g."""
        fresh = topology(self.rng, len(self.x))
        return replace(self, links=jnp.where(self.stall > 0, fresh, self.links))


def link(swarm: Swarm, topology: Topology) -> LinkedSwarm:
    """The swarm with `links`, each particle's best `informant`, and `relink` to draw them anew."""
    return swarm.extend(LinkedSwarm, links=topology(swarm.rng, len(swarm.x)))
