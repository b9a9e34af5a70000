"""Cutting a front to a size, by what each point is worth to it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpso._core.pareto import corners, count, nearest
from jaxpso._util.control import in_any_run
from jaxpso._util.indicators import REFERENCE
from jaxpso._util.kernels import (
    are_few,
    inverse,
    lookup,
    lookup_by_column,
    map_rows,
    materialize,
    places,
)

# What each live point is worth to its front, and rows of the points whose loss would change that.
Worth = Callable[[Array], tuple[Array, Array]]


class Neighbours:
    """The points in the order of each objective."""

    def __init__(self, f: Array) -> None:
        self.f = f.T
        self.places = materialize(jnp.stack([places(column) for column in self.f]))
        self.orders = materialize(jnp.stack([inverse(each) for each in self.places]))

    def among(self, live: Array) -> tuple[Array, Array]:
        """By objective, each point's live neighbours below and above; itself if it has none."""
        n = len(live)
        number, is_live = jnp.arange(n, dtype=jnp.int32), lookup(live, self.orders)
        below = lax.cummax(jnp.where(is_live, number, -1), axis=1)
        above = lax.cummin(jnp.where(is_live, number, n), axis=1, reverse=True)
        below = jnp.pad(below[:, :-1], ((0, 0), (1, 0)), constant_values=-1)
        above = jnp.pad(above[:, 1:], ((0, 0), (0, 1)), constant_values=n)
        found = jnp.where(below < 0, number, below), jnp.where(above == n, number, above)
        return materialize(tuple(_at(_at(self.orders, each), self.places) for each in found))


def _at(rows: Array, index: Array) -> Array:
    return lookup_by_column(rows.T, index.T).T


def by_crowding(f: Array) -> Worth:
    """The `crowding` distance, as points go."""
    order, own = Neighbours(f), jnp.arange(len(f))

    def worth(live: Array) -> tuple[Array, Array]:
        below, above = order.among(live)
        gaps = _at(order.f, above) - _at(order.f, below)
        gaps = jnp.where((below == own) | (above == own), jnp.inf, gaps)
        return gaps.sum(axis=0), jnp.concatenate([below, above])

    return worth


def by_volume(f: Array) -> Worth:
    """The hypervolume that only the point dominates. Beyond three objectives, a stand-in."""
    if f.shape[1] == 2:
        return _by_area(f)
    f = materialize(f.astype(jnp.float32))  # ample for this choice, and twice as fast
    inner = _by_volume(f) if f.shape[1] == 3 else _by_shifted_distance(f)
    sums = materialize((corners(f.shape[1]).astype(f.dtype)[:, None] * f).sum(axis=2))

    def worth(live: Array) -> tuple[Array, Array]:
        """The corners stay. They dominate little, and the front would shrink with each loss."""
        values, neighbours = inner(live)
        is_corner = count(nearest(sums, live)[1] == jnp.arange(len(f))[:, None], axis=1) > 0
        return jnp.where(is_corner, jnp.inf, values), neighbours

    return worth


def _by_area(f: Array) -> Worth:
    """The two ends always stay, so no reference point is needed."""
    order, own = Neighbours(f[:, :1]), jnp.arange(len(f))

    def worth(live: Array) -> tuple[Array, Array]:
        (left,), (right,) = order.among(live)
        area = (lookup(f[:, 0], right) - f[:, 0]) * (lookup(f[:, 1], left) - f[:, 1])
        return jnp.where((left == own) | (right == own), jnp.inf, area), jnp.stack([left, right])

    return worth


def _by_volume(f: Array) -> Worth:
    """On a grid over f1 and f2, a cell's lowest point has the volume up to the second lowest."""
    order, distances = Neighbours(f[:, :2]), shifted_distances(f)
    ends = jnp.pad(_at(order.f, order.orders), ((0, 0), (0, 1)), constant_values=REFERENCE)
    heights, widths = materialize(jnp.diff(ends, axis=1))
    by_row, top = order.orders[0], jnp.full_like(widths, REFERENCE)
    columns = materialize(lookup(order.places[1], by_row))

    def add_point(carry: tuple[Array, Array], point: tuple[Array, Array]) -> tuple[Any, Any]:
        lowest, second = carry
        level = jnp.where(jnp.arange(len(f), dtype=jnp.int32) >= point[0], point[1], REFERENCE)
        carry = jnp.minimum(lowest, level), jnp.clip(level, lowest, second)
        return carry, (level < lowest, carry[1] - carry[0])

    def collect(later: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        """A point has the cells that it has taken until a later row's point takes them."""
        height, is_taken, depths = row
        areas = later + height * depths
        return jnp.where(is_taken, 0, areas), jnp.where(is_taken, areas * widths, 0).sum()

    def worth(live: Array) -> tuple[Array, Array]:
        levels = materialize(lookup(jnp.where(live, f[:, 2], REFERENCE), by_row))
        rows = lax.scan(add_point, (top, top), (columns, levels))[1]
        volumes = lax.scan(collect, 0 * top, (heights, *rows), reverse=True)[1]
        return lookup(volumes, order.places[0]), nearest(distances, live)[1][None]

    return worth


def _by_shifted_distance(f: Array) -> Worth:
    """Li, Yang and Liu's density estimate, which is low for a point that is all but dominated."""
    distances = shifted_distances(f)

    def worth(live: Array) -> tuple[Array, Array]:
        distance, neighbour = nearest(distances, live)
        return distance, neighbour[None]

    return worth


def by_distance(f: Array) -> Worth:
    """SPEA2's: the distance to the nearest point, and among equals that to the second nearest."""
    n = len(f)
    if are_few(n):
        squares = _to_others(sum((column - column[:, None]) ** 2 for column in f.T))
        return lambda live: _TwoNearest.of(squares, live).worth()
    if f.shape[1] <= 2:
        return _by_distance_on_a_curve(f)
    own = jnp.arange(n)

    def worth(live: Array) -> tuple[Array, Array]:
        def search(row: Array) -> _TwoNearest:
            squares = sum((column - column[row]) ** 2 for column in f.T)
            return _TwoNearest.of(materialize(squares), live & (own != row))

        return map_rows(search, own, width=n).worth()

    return worth


class _TwoNearest(NamedTuple):
    """The squared distances from each point to the two nearest others, and their rows."""

    first: Array
    neighbour: Array
    second: Array
    other: Array

    @classmethod
    def of(cls, squares: Array, among: Array) -> "_TwoNearest":
        """Search the last axis of `squares`, which has the distances to all points."""
        first, neighbour = nearest(squares, among)
        is_another = jnp.arange(len(among)) != neighbour[..., None]
        second, other = nearest(squares, among & is_another)
        return cls(first, neighbour, second, other)

    def worth(self) -> tuple[Array, Array]:
        """What each point is worth, and rows of the points whose loss would change that."""
        first, neighbour, second, other = self
        own = jnp.arange(len(first))
        # Two points that are each other's nearest tie. Any other is worth more than its nearest.
        is_spared = (lookup(neighbour, neighbour) != own) | (second > lookup(second, neighbour))
        deciding = jnp.stack([neighbour, other, lookup(other, neighbour)])
        return first * (1 + is_spared * 4 * jnp.finfo(first.dtype).eps), deciding


def _by_distance_on_a_curve(f: Array) -> Worth:
    """`by_distance` for a front of up to two objectives, along which distances only grow.

    So the two nearest points are among the two before a point and the two after it.
    """
    order = Neighbours(places(-f[:, -1], f[:, 0])[:, None])
    own = jnp.arange(len(f), dtype=jnp.int32)

    def worth(live: Array) -> tuple[Array, Array]:
        (before,), (after,) = order.among(live)
        rows = jnp.stack([before, after, lookup(before, before), lookup(after, after)], axis=1)
        squares = materialize(sum((lookup(column, rows) - column[:, None]) ** 2 for column in f.T))
        is_other = rows != own[:, None]
        first, place = nearest(squares, is_other)
        neighbour = lookup_by_column(rows.T, place[None])[0]
        second, place = nearest(squares, is_other & (rows != neighbour[:, None]))
        other = lookup_by_column(rows.T, place[None])[0]
        values, deciding = _TwoNearest(first, neighbour, second, other).worth()
        # All but the last of equal points can go in one round, where each would take its own.
        is_repeated = (after != own) & (squares[:, 1] == 0)
        return values, jnp.where(is_repeated, own, deciding)

    return worth


def _to_others(pairs: Any) -> Array:
    return materialize(
        jnp.where(jnp.eye(len(pairs), dtype=bool), jnp.inf, pairs.astype(jnp.float32))
    )


def shifted_distances(f: Array) -> Array:
    """Row i has the squared lengths by which the other points fall short of dominating point i."""
    return _to_others(sum(jnp.maximum(column - column[:, None], 0) ** 2 for column in f.T))


def thinned(f: Array, live: Array, size: Array | int, measure: Callable[[Array], Worth]) -> Array:
    """Which `size` points are left once the one that is worth least has gone again and again.

    A loss only raises what the neighbours are worth. So of the points that are next to go, all
    that are worth less than their neighbours can go in one round. `f` is normalised.
    """
    worth = measure(f)

    def next_round(live: Array) -> Array:
        values, neighbours = worth(live)
        values = jnp.nan_to_num(values, nan=0)
        place = places(materialize(jnp.where(live, values, jnp.inf)))
        is_least = (lookup(place, neighbours) >= place).all(axis=0)
        return live & ~(is_least & (place < count(live) - size))

    return lax.while_loop(lambda live: in_any_run(count(live) > size), next_round, live)
