"""The BFGS approximation B of a Hessian: as a matrix, or as its last few updates.

`solve` gives the d with (B + diag(extra) + rows' diag(weights) rows) d = b in the free coordinates,
and d = 0 in the others.
"""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxpso.parts import kernels, state, when
from jaxpso.parts.kernels import inner, lookup, materialize, product

DENSE_LIMIT = 128  # above this D, the memory is limited
# The first step meets the stiffest direction, and BFGS is slow to correct a B that is too large.
SOFT = 1e-4
STIFF = 0.2  # with which the steps follow the slope more closely, and need fewer trials


@state
class Dense:
    matrix: Array

    @property
    def diagonal(self) -> Array:
        return jnp.diagonal(self.matrix)

    def times(self, v: Array) -> Array:
        return (self.matrix * v).sum(axis=1)

    def learnt(
        self,
        s: Array,
        y: Array,
        bs: Array,
        first: Array,
        reset: Array,
        stiffness: Array | float = SOFT,
    ) -> Self:
        """After the step s, which changed the gradient by y. `bs` is B s.

        That is the BFGS update if s.y > 0. A `reset` above 0 makes B that multiple of I instead.
        The `first` update scales B to `stiffness` times the curvature along s.
        """
        sy, sbs = (s * y).sum(), (s * bs).sum()
        scale = jnp.where(first, stiffness * sy / sbs, 1)
        rest = self.matrix - jnp.outer(bs, bs / sbs)
        updated = jnp.where(sy > 0, scale * rest + jnp.outer(y, y / sy), self.matrix)
        unit = jnp.eye(len(s), dtype=s.dtype)
        return replace(self, matrix=jnp.where(reset > 0, reset * unit, updated))

    def solve(self, b: Array, free: Array, extra: Array, rows: Array, weights: Array) -> Array:
        unit = jnp.eye(len(b), dtype=b.dtype)
        matrix = self.matrix + extra * unit
        if len(rows):
            matrix += product(rows.T * weights, rows)
        matrix = jnp.where(free & free[:, None], matrix, unit)
        return kernels.solve_positive(matrix, jnp.where(free, b, 0))


@state
class LimitedMemory:
    """L-BFGS in the compact form of Byrd, Nocedal and Schnabel: B / scale = I - U' M^-1 U.

    U has the rows s and y / scale. An update overwrites two rows, and reads the others once.
    """

    scale: Array
    pairs: Array  # m steps as unit vectors, and then each one's y over its entry of `scales`
    scales: Array
    gram: Array  # pairs @ pairs.T
    numbers: Array  # of the steps since the last reset, from 1; 0 where there is none

    @property
    def diagonal(self) -> Array:
        return jnp.full(self.pairs.shape[1], self.scale)

    def times(self, v: Array) -> Array:
        weights = kernels.solve(self._m(), self._u_times(v))
        return self.scale * (v - product(weights * self._factors, self.pairs))

    def learnt(
        self,
        s: Array,
        y: Array,
        bs: Array,
        first: Array,
        reset: Array,
        stiffness: Array | float = SOFT,
    ) -> Self:
        length, m = jnp.linalg.norm(s), len(self.numbers)
        s, y = s / length, y / length
        scale = (y * (y / (s * y).sum())).sum()
        is_sound = (scale > 0) & (scale < jnp.inf) & (reset == 0)
        place = lax.argmin(self.numbers, 0, jnp.int32)
        rows = jnp.stack([place, place + m])
        new = materialize(jnp.where(is_sound, jnp.stack([s, y / scale]), lookup(self.pairs, rows)))
        pairs = self.pairs
        for row, values in zip(rows, new, strict=True):
            pairs = lax.dynamic_update_index_in_dim(pairs, values, row, 0)
        products = jnp.stack([_rows_times(pairs, row) for row in new])
        here = is_sound & (jnp.arange(m) == place)
        numbers = jnp.where(here, self.numbers.max() + 1, self.numbers)
        return replace(
            self,
            scale=jnp.where(reset > 0, reset, jnp.where(is_sound, scale, self.scale)),
            pairs=pairs,
            scales=jnp.where(here, scale, self.scales),
            gram=self.gram.at[rows].set(products).at[:, rows].set(products.T),
            numbers=jnp.where(reset > 0, 0, numbers),
        )

    def solve(self, b: Array, free: Array, extra: Array, rows: Array, weights: Array) -> Array:
        """By the Woodbury identity."""
        inverse = materialize(jnp.where(free, 1 / (1 + extra / self.scale), 0))
        b, factors, m = inverse * b / self.scale, self._factors, self._m()
        v = self.pairs
        if len(rows):
            v = jnp.concatenate([v, rows])
            factors = jnp.concatenate([factors, jnp.sqrt(weights / self.scale)])
            m = -jnp.eye(len(v), dtype=b.dtype).at[: len(m), : len(m)].set(-m)
        is_weighted = bool(len(rows)) or (inverse != 1).any()
        gram = when(is_weighted, lambda _: inner(v * inverse, v), self.gram)
        found = kernels.solve(factors * gram * factors[:, None] - m, factors * _rows_times(v, b))
        return b - inverse * product(found * factors, v)

    @property
    def _factors(self) -> Array:
        """The factors that turn the rows of `pairs` into those of U."""
        both = jnp.stack([jnp.ones_like(self.scales), self.scales / self.scale])
        return jnp.where(self.numbers > 0, both, 0).ravel()

    def _u_times(self, v: Array) -> Array:
        return self._factors * _rows_times(self.pairs, v)

    def _m(self) -> Array:
        products = self._factors * self.gram * self._factors[:, None]
        ss, sy = jnp.split(products[: len(self.numbers)], 2, axis=1)
        below = jnp.where(self.numbers[:, None] > self.numbers, sy, 0)
        unused = jnp.diag(self.numbers == 0)
        return jnp.block([[ss + unused, below], [below.T, unused - jnp.diag(jnp.diagonal(sy))]])


def _rows_times(rows: Array, v: Array) -> Array:
    """`rows @ v`, which XLA on a CPU computes several times as slowly for long rows."""
    rows, v = materialize((rows, v))
    return materialize((rows * v).sum(axis=1))


Curvature = Dense | LimitedMemory


def blank(x: Array) -> Curvature:
    if (dim := len(x)) <= DENSE_LIMIT:
        return Dense(matrix=jnp.zeros((dim, dim), x.dtype))
    m = memory(dim)
    return LimitedMemory(
        scale=jnp.zeros((), x.dtype),
        pairs=jnp.zeros((2 * m, dim), x.dtype),
        scales=jnp.zeros(m, x.dtype),
        gram=jnp.zeros((2 * m, 2 * m), x.dtype),
        numbers=jnp.zeros(m, jnp.int32),
    )


def memory(dim: int) -> int:
    """The steps that L-BFGS keeps. More of them save evaluations, and cost time."""
    return min(max(300_000 // dim, 10), 30)
