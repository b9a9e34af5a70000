"""The moves from a rounded point to a neighbour. Each makes a row for every child.

An order's coordinates are the places of its items, so its moves are arithmetic on those.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso.parts import Encoding, ProblemView, Rng
from jaxpso.parts.kernels import lookup, materialize

_MOST_NEIGHBOURS = 2**26
_LONG, _SHORT = 0.5, 0.003  # the deviations of a step, in box widths
_LONGEST_SEGMENT = 3  # of an insertion


def encoding_of(problem: ProblemView) -> Encoding:
    """The kinds of a problem's coordinates. Without a space that tells, all count as real."""
    if problem.encoding is not None:
        return problem.encoding
    return Encoding(masks=(), orders=(), choices=(), logs=(), reals=tuple(range(problem.dim)))


class Family(NamedTuple):
    x: Array  # the parent, in one row or in one for each child
    mate: Array  # another good point for each
    number: Array  # a column: which of its move's neighbours each child is
    rate: Array  # a column: the chance of each further bit in a mutation
    rng: Rng


class Move(NamedTuple):
    make: Callable[[Family], Array]
    size: int  # the number of its neighbours, or for a random move the tries that it deserves

    @property
    def stride(self) -> int:
        """Steps of this length visit all neighbours once, spread evenly."""
        near = range(round(0.618 * self.size), 2 * self.size)
        return next(each for each in near if math.gcd(each, self.size) == 1)


class Moves:
    """The kinds of random change to a point that suit a problem's bits, orders and numbers."""

    def __init__(self, problem: ProblemView) -> None:
        encoding = encoding_of(problem)
        self._problem, self._box, dim = problem, problem.box, problem.dim
        self._d = np.arange(dim, dtype=np.int32)
        self._orders = np.array([s for s in encoding.orders if s[1] - s[0] > 1], np.int32)
        self._bits = _within(encoding.masks)
        self._is_choice = np.isin(self._d, encoding.choices)
        self._are_logs = encoding.are_logs(dim)
        self._reals = np.array(encoding.reals, np.int32)
        others = np.r_[self._bits, _within(encoding.orders), self._reals]
        self._wholes = np.setdiff1d(self._d, others)

        moves, n = [Move(self._crossover, 8)], len(self._bits)
        if n:
            moves += [Move(self._flip, n), Move(self._mutation, n)]
            moves.append(Move(self._exchange, max(n * n // 4, 1)))
        if len(self._orders):
            pairs = sum(n * (n // 2) for n in np.diff(self._orders).ravel().tolist())
            moves += [Move(self._reversal, pairs), Move(self._swap, pairs)]
            moves += [Move(self._insertion, 2 * pairs), Move(self._segment_insertion, 2 * pairs)]
        if len(self._wholes):
            moves.append(Move(self._whole_step, 6 * len(self._wholes)))
        if len(self._reals):
            moves.append(Move(self._real_step, 6 * len(self._reals)))
        if len(self._wholes) + len(self._reals) > 1:
            moves.append(Move(self._joint_step, 3 * (len(self._wholes) + len(self._reals))))
        self.all = [move._replace(size=min(move.size, _MOST_NEIGHBOURS)) for move in moves]
        self.n_bits, self.has_reals = len(self._bits), bool(encoding.reals)

    def children(self, chosen: Array, family: Family) -> Array:
        """Each by the move whose index is `chosen`."""
        shape = len(chosen), self._problem.dim
        rows = [jnp.broadcast_to(move.make(family), shape) for move in self.all]
        return materialize(lax.select_n(jnp.broadcast_to(chosen[:, None], shape), *rows))

    def are(self, chosen: Array, name: str) -> Array:
        """Which of the indices are those of that move."""
        names = [move.make.__name__ for move in self.all]
        return chosen == (names.index(f"_{name}") if f"_{name}" in names else -1)

    def _crossover(self, family: Family) -> Array:
        """Uniform. Where two items then have the same place, rounding parts them."""
        return jnp.where(family.rng.uniform("genes", family.mate.shape) < 0.5, *family[:2])

    def _flip(self, family: Family) -> Array:
        return jnp.where(self._one_of(self._bits, family.number), 1 - family.x, family.x)

    def _mutation(self, family: Family) -> Array:
        flips = family.rng.uniform("genes", family.mate.shape) < family.rate
        flips = (flips & np.isin(self._d, self._bits)) | self._one_of(self._bits, family.number)
        return jnp.where(flips, 1 - family.x, family.x)

    def _exchange(self, family: Family) -> Array:
        """Clear one bit and set another, as a limit on the sum may allow nothing else."""
        x, is_bit = family.x, np.isin(self._d, self._bits)
        ones = materialize(jnp.cumsum(is_bit & (x > 0), axis=1, dtype=jnp.int32))
        zeros = np.cumsum(is_bit, dtype=np.int32) - ones
        j, i = jnp.divmod(family.number, jnp.maximum(ones[:, -1:], 1))
        i, j = materialize((i, j % jnp.maximum(zeros[:, -1:], 1)))
        return jnp.where(is_bit & jnp.where(x > 0, ones == i + 1, zeros == j + 1), 1 - x, x)

    def _reversal(self, family: Family) -> Array:
        x, (own, i, j) = family.x, self._two_places(family)
        return jnp.where(own & ((x - i) * (x - j) <= 0), i + j - x, x)

    def _swap(self, family: Family) -> Array:
        x, (own, i, j) = family.x, self._two_places(family)
        return jnp.where(own & ((x == i) | (x == j)), i + j - x, x)

    def _insertion(self, family: Family, length: Any = 1) -> Array:
        """The `length` items from place i on, towards j, move to the other end of that stretch."""
        x, (own, i, j) = family.x, self._two_places(family, are_ordered=True)
        way, length = jnp.sign(j - i), jnp.minimum(length, jnp.abs(j - i))
        moved = jnp.where(way * (x - i) < length, x + j - i + way * (1 - length), x - way * length)
        return jnp.where(own & ((x - i) * (x - j) <= 0), moved, x)

    def _segment_insertion(self, family: Family) -> Array:
        extra = family.rng.integers("length", family.number.shape, _LONGEST_SEGMENT - 1)
        return self._insertion(family, (2 + extra).astype(family.x.dtype))

    def _whole_step(self, family: Family) -> Array:
        return jnp.where(self._one_of(self._wholes, family.number), self._others(family), family.x)

    def _real_step(self, family: Family) -> Array:
        return jnp.where(self._one_of(self._reals, family.number), self._others(family), family.x)

    def _joint_step(self, family: Family) -> Array:
        """Several entries at once, as one may gain only together with another."""
        among = np.union1d(self._wholes, self._reals)
        moves = family.rng.uniform("genes", family.mate.shape) < min(2 / len(among), 0.6)
        moves = (moves & np.isin(self._d, among)) | self._one_of(among, family.number)
        return jnp.where(moves, self._others(family), family.x)

    def _one_of(self, coordinates: np.ndarray, number: Array) -> Array:
        table = jnp.asarray(coordinates, jnp.int32)
        return self._d == materialize(lookup(table, number % len(coordinates)))

    def _two_places(self, family: Family, are_ordered: bool = False) -> tuple[Array, Array, Array]:
        """A mask of one order's coordinates, and two different places in it."""
        start, stop = self._orders[0]
        if len(self._orders) > 1:
            which = family.rng.integers("order", family.number.shape, len(self._orders))
            start, stop = (lookup(jnp.asarray(ends), which) for ends in self._orders.T)
        n = stop - start
        rest, i = jnp.divmod(family.number, n)
        j = (i + 1 + rest % (n - 1 if are_ordered else n // 2)) % n
        places = materialize((i.astype(family.x.dtype), j.astype(family.x.dtype)))
        return (start <= self._d) & (self._d < stop), *places

    def _others(self, family: Family) -> Array:
        """Another value for each coordinate: a step of a random length, or any other option."""
        x, box, rng, shape = family.x, self._box, family.rng, family.mate.shape
        z, u = rng.normal("steps", shape), rng.uniform("options", shape)
        # The least step of a whole number leads to the next one.
        least = jnp.where(self._are_logs, 1.2 * 2.0**-x, 1)
        is_whole, longest = np.isin(self._d, self._wholes), _LONG * box.width
        shortest = jnp.where(is_whole, jnp.minimum(least, longest), _SHORT * box.width)
        share = rng.uniform("lengths", (len(z), 1))
        length = longest**share * shortest ** (1 - share) * jnp.abs(z)
        least = jnp.where(is_whole, least, 0)
        step = jnp.sign(z) * jnp.maximum(length, least)
        ahead = box.clip(x + step)
        is_stuck = jnp.abs(ahead - x) <= 0.9 * least
        other = (x + 1 + jnp.floor(u * (box.width - 1))) % jnp.maximum(box.width, 1)
        return jnp.where(self._is_choice, other, jnp.where(is_stuck, box.clip(x - step), ahead))


def _within(spans: Any) -> np.ndarray:
    return np.concatenate([np.arange(0), *(np.arange(*span) for span in spans)])
