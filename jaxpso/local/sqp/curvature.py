"""The BFGS approximation B of a Hessian: as a matrix, or as its last few updates.

`solve` gives the d with (B + diag(extra) + rows' diag(weights) rows) d = b in the free coordinates,
and d = 0 in the others.
"""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.parts import kernels, state
from jaxpso.parts.kernels import product

DENSE_LIMIT = 128  # above this D, the memory is limited
_MEMORY, _MEMORY_NUMBERS = (10, 30), 300_000  # in steps, and the most in numbers between those
# The first step meets the stiffest direction, and BFGS is slow to correct a B that is too large.
_SOFTER = 1e-4


@state
class Dense:
    matrix: Array

    @property
    def diagonal(self) -> Array:
        return jnp.diagonal(self.matrix)

    def reset(self, scale: Array) -> Self:
        return replace(self, matrix=scale * jnp.eye(len(self.matrix), dtype=scale.dtype))

    def times(self, v: Array) -> Array:
        return (self.matrix * v).sum(axis=1)

    def updated(self, s: Array, y: Array, bs: Array, first: Array) -> Self:
        """The BFGS update for the step s, which changed the gradient by y. `bs` is B s."""
        sy, sbs = (s * y).sum(), (s * bs).sum()
        scale = jnp.where(first, _SOFTER * sy / sbs, 1)
        rest = self.matrix - jnp.outer(bs, bs / sbs)
        return replace(self, matrix=scale * rest + jnp.outer(y, y / sy))

    def solve(self, b: Array, free: Array, extra: Array, rows: Array, weights: Array) -> Array:
        unit = jnp.eye(len(b), dtype=b.dtype)
        matrix = self.matrix + extra * unit
        if len(rows):
            matrix += product(rows.T * weights, rows)
        matrix = jnp.where(free & free[:, None], matrix, unit)
        return kernels.solve_positive(matrix, jnp.where(free, b, 0))


@state
class Limited:
    """L-BFGS in the compact form of Byrd, Nocedal and Schnabel: B / scale = I - U' M^-1 U."""

    scale: Array
    s: Array  # the last steps as unit vectors, oldest first; zero where there is none yet
    y: Array

    @property
    def diagonal(self) -> Array:
        return jnp.full(self.s.shape[1], self.scale)

    def reset(self, scale: Array) -> Self:
        return replace(self, scale=scale, s=jnp.zeros_like(self.s), y=jnp.zeros_like(self.y))

    def times(self, v: Array) -> Array:
        u = self._u()
        return self.scale * (v - product(kernels.solve(self._m(u), product(u, v)), u))

    def updated(self, s: Array, y: Array, bs: Array, first: Array) -> Self:
        length = jnp.linalg.norm(s)
        s, y = s / length, y / length
        return replace(
            self,
            scale=(y * (y / (s * y).sum())).sum(),
            s=jnp.concatenate([self.s[1:], s[None]]),
            y=jnp.concatenate([self.y[1:], y[None]]),
        )

    def solve(self, b: Array, free: Array, extra: Array, rows: Array, weights: Array) -> Array:
        """By the Woodbury identity."""
        u = self._u()
        inverse = jnp.where(free, 1 / (1 + extra / self.scale), 0)
        v = jnp.concatenate([u, rows * jnp.sqrt(weights / self.scale)[:, None]])
        middle = jnp.eye(len(v), dtype=b.dtype).at[: len(u), : len(u)].set(-self._m(u))
        b = inverse * b / self.scale
        inner = kernels.solve(middle + product(v * inverse, v.T), product(v, b))
        return b - inverse * product(inner, v)

    def _u(self) -> Array:
        return jnp.concatenate([self.s, self.y / self.scale])

    def _m(self, u: Array) -> Array:
        ss, sy = jnp.split(product(self.s, u.T), 2, axis=1)
        below, unused = jnp.tril(sy, -1), jnp.diag(jnp.diagonal(ss) == 0)
        return jnp.block([[ss + unused, below], [below.T, unused - jnp.diag(jnp.diagonal(sy))]])


Curvature = Dense | Limited


def blank(x: Array) -> Curvature:
    if (dim := len(x)) <= DENSE_LIMIT:
        return Dense(matrix=jnp.zeros((dim, dim), x.dtype))
    pairs = jnp.zeros((np.clip(_MEMORY_NUMBERS // dim, *_MEMORY), dim), x.dtype)
    return Limited(scale=jnp.zeros((), x.dtype), s=pairs, y=pairs)
