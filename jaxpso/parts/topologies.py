"""Who informs whom. A topology is `(rng, n) -> links`; `links[i, j]` holds if j informs i.

Every particle informs itself. The links take N x N bytes, whatever the dimension.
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
from jaxpso._util.kernels import materialize
from jaxpso._util.trees import pytree_dataclass

Topology = Callable[[Rng, int], Array]


def star(rng: Rng, n: int) -> Array:
    """Everyone informs everyone: the global best."""
    return jnp.ones((n, n), bool)


def ring(rng: Rng, n: int) -> Array:
    """Particles i - 1, i and i + 1, by index."""
    return jnp.asarray(_apart(np.arange(n), n) <= 1)


def von_neumann(rng: Rng, n: int) -> Array:
    """The four neighbours on the squarest wrap-around grid. A prime N gives a ring."""
    rows = max(k for k in range(1, math.isqrt(n) + 1) if n % k == 0)
    row, column = np.divmod(np.arange(n), n // rows)
    return jnp.asarray(_apart(row, rows) + _apart(column, n // rows) <= 1)


def adaptive_random(rng: Rng, n: int, k: int = 3) -> Array:
    """Clerc's rule: each particle informs `k` particles, drawn with replacement."""
    index = jnp.arange(n, dtype=jnp.int32)[:, None]
    links = index == index.T
    for informed in rng.integers("links", (k, n), n):
        links |= index == informed
    return links


def _apart(place: np.ndarray, size: int) -> np.ndarray:
    steps = np.abs(place[:, None] - place)
    return np.minimum(steps, size - steps)


TOPOLOGIES = {each.__name__: each for each in (star, ring, von_neumann, adaptive_random)}


def best_informant(links: Array, score: Score) -> Array:
    """For each particle, the index of the best among those that inform it."""
    n = len(links)
    # Rank and index in one integer, because a plain minimum is much faster than an argmin.
    code = score.rank() * n + jnp.arange(n, dtype=jnp.int32)
    return materialize(jnp.where(links.T, code[:, None], n * n).min(axis=0) % n)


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
