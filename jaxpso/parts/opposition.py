"""Opposite points. A rule is `(x, links, box, rng) -> points in the box`.

`links` gives each particle's neighbourhood. The rules that use the whole swarm ignore it.
"""

import jax.numpy as jnp
from jax import Array

from jaxpso._core.box import Box
from jaxpso._core.random import Rng
from jaxpso.parts.topologies import mean_of_informants


def extent(x: Array) -> Box:
    """The smallest box around the swarm: the papers' dynamic bounds [a, b]."""
    return Box(x.min(axis=0), x.max(axis=0))


def mirrored(x: Array, links: Array | None, box: Box, rng: Rng) -> Array:
    """a + b - x."""
    a, b = extent(x)
    return box.clip(a + b - x)


def generalised(x: Array, links: Array | None, box: Box, rng: Rng) -> Array:
    """k (a + b) - x, with one k for the swarm. A coordinate outside the box is redrawn."""
    span = extent(x)
    opposite = rng.uniform("k") * (span.lower + span.upper) - x
    redrawn = span.at(rng.uniform("opposite", x.shape))
    return box.clip(jnp.where(box.clip(opposite) == opposite, opposite, redrawn))


def centroid(x: Array, links: Array | None, box: Box, rng: Rng) -> Array:
    """2 k M - x, with M the neighbourhood's mean position and one k for each particle."""
    (a, b), mean = extent(x), x.mean(axis=0)  # NCOPSO's eq. 6
    if links is not None:
        mean = mean_of_informants(links, x)
    opposite = 2 * rng.uniform("k", (len(x), 1)) * mean - x  # eq. 8
    r = rng.uniform("opposite", x.shape)
    redrawn = jnp.where(opposite < a, a + r * (mean - a), mean + r * (b - mean))  # eq. 7
    return box.clip(jnp.where((opposite < a) | (opposite > b), redrawn, opposite))


def invariant_centroid(x: Array, links: Array | None, box: Box, rng: Rng) -> Array:
    """As `centroid`, but k scales about the swarm's centroid, not about the origin."""
    centre = x.mean(axis=0)
    moved = Box(box.lower - centre, box.upper - centre)
    return box.clip(centre + centroid(x - centre, links, moved, rng))
