"""NSGA-III's choice among equally ranked points, by reference directions (Deb and Jain, 2014)."""

import itertools
import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._core import pareto
from jaxpso._core.random import Rng
from jaxpso._util.kernels import (
    are_few,
    least_in_group,
    lookup,
    map_rows,
    materialize,
    places,
    places_in_group,
    solve,
)
from jaxpso._util.trees import pytree_dataclass

_OFF_AXIS = 1e6  # the weight of the other objectives, in the search for an axis's extreme point


def lattice(m: int, most: int) -> np.ndarray:
    """Das and Dennis's rows of multiples of 1/H that sum to 1, for the largest H within `most`."""
    h = next(h for h in itertools.count(1) if math.comb(h + m, m - 1) > most)
    cuts = np.array(list(itertools.combinations(range(h + m - 1), m - 1)))
    return (np.diff(cuts, prepend=-1, append=h + m - 1) - 1) / h


def directions(m: int, most: int) -> np.ndarray:
    """A lattice that lies wholly on the boundary gets a second, inner one if there is room."""
    outer = lattice(m, most)
    if (outer > 0).all(axis=1).any() or most - len(outer) < m:
        return outer
    return np.vstack([outer, lattice(m, most - len(outer)) / 2 + 1 / (2 * m)])


@pytree_dataclass
class Hyperplane:
    """What normalises the objectives."""

    ideal: Array  # the least values so far
    worst: Array  # the largest
    extremes: Array  # for each axis, the point nearest to it

    @classmethod
    def unknown(cls, like: Array) -> Self:
        inf = jnp.full(like.shape[1], jnp.inf, like.dtype)
        return cls(ideal=inf, worst=-inf, extremes=jnp.tile(inf, (len(inf), 1)))

    def learnt(self, f: Array, sound: Array, leading: Array) -> Self:
        """`leading` marks the first rank."""
        ideal = jnp.minimum(self.ideal, f.min(axis=0, where=sound[:, None], initial=jnp.inf))
        worst = jnp.maximum(self.worst, f.max(axis=0, where=sound[:, None], initial=-jnp.inf))
        known = jnp.concatenate([self.extremes, jnp.where((leading & sound)[:, None], f, jnp.inf)])
        weights = np.where(np.eye(len(ideal)), 1, _OFF_AXIS).astype(f.dtype)
        lengths = ((known - ideal) * weights[:, None]).max(axis=2)
        extremes = lookup(known, lax.argmin(lengths, 1, jnp.int32))
        return type(self)(ideal=ideal, worst=worst, extremes=extremes)

    def normalised(self, f: Array, leading: Array) -> Array:
        """By the plane's intercepts up to the worst values, or by the first rank's largest."""
        intercepts = 1 / solve(self.extremes - self.ideal, jnp.ones_like(self.ideal))
        largest = f.max(axis=0, where=leading[:, None], initial=-jnp.inf) - self.ideal
        is_sound = ((intercepts > 0) & (intercepts < jnp.inf)).all()
        units = jnp.where(is_sound, jnp.minimum(intercepts, self.worst - self.ideal), largest)
        return jnp.nan_to_num((f - self.ideal) / jnp.where(units > 0, units, 1), posinf=0, neginf=0)


def niched(rng: Rng, f: Array, safe: Array, tied: Array, size: int) -> Array:
    """Which of the `tied` join the `safe`, so that there are `size`. `f` is normalised.

    The direction with the fewest points always takes the next: its nearest if it has none, and
    else any. So a point's turn is the number of those before it at its direction.
    """
    f, rays = materialize(f.astype(jnp.float32)), directions(f.shape[1], size)
    rays = (rays / np.linalg.norm(rays, axis=1, keepdims=True)).astype(f.dtype)
    if are_few(len(f)):
        distance, niche = _nearest_ray(f, rays)
        rivals = (niche == niche[:, None]) & (safe | (tied & (distance < distance[:, None])))
        is_first = pareto.count(rivals, axis=1) == 0
    else:
        distance, niche = map_rows(lambda point: _nearest_ray(point, rays), f, width=len(rays))
        claims = jnp.where(safe, -1, jnp.where(tied, distance, jnp.inf))
        is_first = distance <= least_in_group(claims, niche, len(rays))

    lots = jnp.where(safe | is_first, -1.0 - safe, rng.uniform("queue", tied.shape))
    queue = places(materialize(jnp.where(safe | tied, lots, 1)))
    turn = places_in_group(queue, niche)
    turn = jnp.where(tied, turn + rng.uniform("turn", tied.shape), jnp.where(safe, -1, jnp.inf))
    return tied & (places(materialize(turn)) < size)


def _nearest_ray(f: Array, rays: np.ndarray) -> tuple[Array, Array]:
    """For one point or for rows of them, the squared distance to the nearest ray, and its index."""
    along = sum(column[..., None] * ray for column, ray in zip(f.T, rays.T, strict=True))
    offsets = (column[..., None] - along * ray for column, ray in zip(f.T, rays.T, strict=True))
    return pareto.nearest(materialize(sum(offset**2 for offset in offsets)))
