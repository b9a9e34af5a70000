"""Non-dominated sorting of many points, in memory that grows only with their number.

A CPU visits the points once, in lexicographic order, in which each comes after all that dominate
it. An accelerator is slow at such a loop, and takes off one front after another.
"""

import functools
import operator
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxpso._core.score import Score
from jaxpso._util.control import in_any_run
from jaxpso._util.kernels import count_ahead, inverse, lookup, map_rows, materialize, sorting_order
from jaxpso._util.platforms import by_platform


def sorted_ranks(score: Score, enough: Array | int) -> Array:
    """What `pareto.ranks` returns, found without a matrix of all pairs."""
    n = len(score.f)
    keys = _keys(score)
    if len(keys) == 1:
        return jnp.where(keys[0] < enough, keys[0], n)
    order = sorting_order(keys[0])
    keys = materialize([lookup(key, order) for key in keys])

    def swept() -> Array:
        rank = _by_bisection(keys[1]) if len(keys) == 2 else _by_comparison(keys[1:])
        return jnp.where(count_ahead(rank) < enough, rank, n)

    def peeled() -> Array:
        return peel(functools.partial(_is_dominated, keys), n, enough)

    return lookup(by_platform(cpu=swept, default=peeled), inverse(order))


def peel(is_dominated: Callable[[Array], Array], n: int, enough: Array | int) -> Array:
    """Rank `n` points front by front, until `enough` have a rank. The others get `n`.

    `is_dominated` takes a mask of points, and returns a mask of those that one of them dominates.
    """

    def next_rank(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rank, number = carry
        is_next = (rank == n) & ~is_dominated(rank == n) & is_short(rank)
        return jnp.where(is_next, number, rank), number + 1

    def is_short(rank: Array) -> Array:
        return materialize((rank < n).sum(dtype=jnp.int32)) < enough

    start = jnp.full(n, n, jnp.int32), jnp.int32(0)
    return lax.while_loop(lambda carry: in_any_run(is_short(carry[0])), next_rank, start)[0]


def _keys(score: Score) -> list[Array]:
    """Integers for each objective. A point dominates another just if all of its are smaller."""
    violation = [] if score.violation is None else [score.violation]
    # Infeasible points are compared by their violations alone.
    columns = list(jnp.where(score.feasible[:, None], score.vector, 0).T)
    first = count_ahead(*violation, *columns)
    return [first, *(count_ahead(*violation, column, first) for column in columns[1:])]


def _by_bisection(key: Array) -> Array:
    """The ranks for two objectives, from the second key, by patience sorting in n log n."""
    n = len(key)

    def place_point(carry: tuple[Array, ...], own: Array) -> tuple[tuple[Array, ...], Array]:
        # The last point is entered only now. XLA would copy an array that is read before a write.
        least_by_front, last_key, last_rank = carry
        least_by_front = lax.dynamic_update_index_in_dim(least_by_front, last_key, last_rank, 0)
        rank = jnp.searchsorted(least_by_front, own, method="scan_unrolled")
        return (least_by_front, own, rank), rank

    start: tuple[Array, ...] = jnp.full_like(key, n), jnp.int32(n), jnp.int32(0)
    return lax.scan(place_point, start, key)[1]


def _by_comparison(keys: list[Array]) -> Array:
    """The ranks from all keys but the first: one more than the highest that dominates a point."""
    n = len(keys[0])

    def place_point(row: Array, rank: Array) -> Array:
        highest = jnp.where(_are_smaller(keys, row), rank, -1).max()
        return lax.dynamic_update_index_in_dim(rank, highest + 1, row, 0)

    return lax.fori_loop(0, n, place_point, jnp.full(n, -1, jnp.int32))


def _is_dominated(keys: list[Array], among: Array) -> Array:
    """Which points one of `among` dominates. The points are in the order of their first keys."""
    n = len(among)
    if len(keys) == 2:
        return lax.cummin(jnp.where(among, keys[1], n)) < keys[1]
    return map_rows(lambda row: (_are_smaller(keys, row) & among).any(), jnp.arange(n), width=n)


def _are_smaller(keys: list[Array], row: Array) -> Array:
    """Which points have smaller keys throughout than the point in `row`."""
    return functools.reduce(operator.and_, (key < key[row] for key in keys))
