"""Comparing points by several objectives: domination, ranks and crowding.

`f` has a row of objectives for each point, all minimised. A mask `live` says which rows count.
"""

import functools
import operator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._core.score import Score
from jaxpso._core.sorted_ranks import peel, sorted_ranks
from jaxpso._util.kernels import (
    are_few,
    count_ahead,
    inverse,
    lookup,
    map_rows,
    materialize,
    places,
    sorting_order,
)


def count(mask: Array, axis: int | None = None) -> Array:
    """XLA on a CPU vectorises a count, but not `any`."""
    return materialize(mask.sum(axis=axis, dtype=jnp.int32))


def covers(a: Array, b: Array) -> Array:
    """Whether the rows of `a` are nowhere worse than those of `b`."""
    columns = (a[..., m] <= b[..., m] for m in range(a.shape[-1]))
    return functools.reduce(operator.and_, columns)


def dominates(a: Score, b: Score) -> Array:
    """By Deb's rule: the smaller violation wins, and among feasible points the objectives."""
    better = covers(a.vector, b.vector) & ~covers(b.vector, a.vector)
    if a.violation is None or b.violation is None:
        return better
    return jnp.where(a.feasible & b.feasible, better, a.violation < b.violation)


def nondominated(f: Array) -> Array:
    """A mask of the rows of `f` that no other dominates, and that equal no earlier one.

    It is meant for many rows. Its time grows as n log n up to two objectives, and else as n x n.
    """
    n, n_objectives = f.shape
    order = sorting_order(*f.T)
    # In this order, only an earlier row can dominate a row, and none is worse in the first column.
    ordered = materialize(lookup(f, order))
    number = jnp.arange(n, dtype=jnp.int32)

    def is_first_to_cover(row: Array) -> Array:
        return count(covers(ordered[:, 1:], ordered[row, 1:]) & (number < row)) == 0

    if n_objectives > 2:
        is_kept = map_rows(is_first_to_cover, number, width=n)
    else:
        last = ordered[:, -1]
        is_kept = (number == 0) | (last < jnp.roll(lax.cummin(last), 1))
    return lookup(is_kept, inverse(order))


def ranks(score: Score, enough: Array | int | None = None) -> Array:
    """0 for the points that none dominates, 1 for those that only they dominate, and so on.

    Once `enough` points have a rank, all the others get the number of points. With one objective
    a rank is the number of better points.
    """
    n = len(score.f)
    enough = n if enough is None else enough
    if not are_few(n):
        return sorted_ranks(score, enough)
    beats = materialize(dominates(score[None, :], score[:, None]))
    if score.objectives is None:  # the number of better points will do, and needs no loop
        return jnp.where((ahead := count(beats, axis=1)) < enough, ahead, n)
    return peel(lambda among: count(beats & among, axis=1) > 0, n, enough)


def extent(f: Array, live: Array) -> tuple[Array, Array]:
    """The least value of each objective, and the range of its values."""
    least = f.min(axis=0, where=live[:, None], initial=jnp.inf)
    most = f.max(axis=0, where=live[:, None], initial=-jnp.inf)
    return materialize((jnp.where(live.any(), least, 0), jnp.where(live.any(), most - least, 0)))


def normalised(f: Array, live: Array, among: Array | None = None) -> Array:
    """From 0 to 1 among the live points, or `among` others. Those that are not live get 0."""
    f = materialize(f / 16)  # so that the range and its reciprocal stay within the floats
    least, span = extent(f, live if among is None else among)
    shares = (f - least) / span
    return materialize(jnp.where(live[:, None] & jnp.isfinite(shares), shares, 0))


def nth(mask: Array, n: Array) -> Array:
    """The rows where `mask` holds for the n-th time, from 0; the last row if it does not."""
    so_far = materialize(jnp.cumsum(mask, dtype=jnp.int32))
    if are_few(len(mask)):
        rows = count(so_far <= n[..., None], axis=-1)
    else:
        rows = jnp.searchsorted(so_far, n, side="right")
    return jnp.minimum(rows, len(mask) - 1)


def cut(rank: Array) -> tuple[Array, Array]:
    """Given `ranks` for enough points: those before the last rank, and those in it."""
    last = jnp.where(rank < len(rank), rank, 0).max()
    return rank < last, rank == last


def crowding(f: Array, rank: Array) -> Array:
    """Deb's distance between a point's neighbours in its rank, summed over the objectives."""
    n, total = len(f), jnp.zeros_like(f[:, 0])
    ends = count_ahead(rank), n - 1 - count_ahead(-rank)
    for column in f.T:
        place = places(column, rank)
        ordered = materialize(lookup(column, inverse(place)))
        least, most = (lookup(ordered, end) for end in ends)
        below, above = jnp.maximum(place - 1, 0), jnp.minimum(place + 1, n - 1)
        gap = lookup(ordered, above) - lookup(ordered, below)
        share = jnp.where(most > least, gap / (most - least), 0)
        total += jnp.where((place == ends[0]) | (place == ends[1]), jnp.inf, share)
    return materialize(jnp.where(total >= 0, total, 0))


def corners(m: int, slight: float = 1e-3) -> np.ndarray:
    """Rows of weights: for each objective alone, and from three up, for all but each.

    The others keep a `slight` one, so that they are not needlessly bad.
    """
    alone = np.eye(m, dtype=bool)
    return np.where(alone if m < 3 else np.vstack([alone, ~alone]), 1, slight)


def nearest(distances: Array, among: Array | bool = True) -> tuple[Array, Array]:
    """The least of each row of numbers that are at least 0, in float32, and its place.

    Such floats are in the order of their bits, and XLA on a CPU vectorises only integers' minima.
    """
    bits = lax.bitcast_convert_type(jnp.abs(distances).astype(jnp.float32), jnp.int32)
    bits = jnp.where(among, bits, np.float32(np.inf).view(np.int32))
    least = materialize(bits.min(axis=-1, keepdims=True))
    n = distances.shape[-1]
    place = materialize(jnp.where(bits == least, jnp.arange(n, dtype=jnp.int32), n).min(axis=-1))
    return lax.bitcast_convert_type(least[..., 0], jnp.float32), place
