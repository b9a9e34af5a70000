"""Finite differences, a batch at a time.

The points are numbered: 0 is the centre, 1 to D are a step ahead in each coordinate, and the next D
are a step behind.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxpso.parts import Box
from jaxpso.parts.kernels import lookup, materialize


class Stencil(NamedTuple):
    x: Array
    ahead: Array
    behind: Array  # x itself, for forward differences

    @classmethod
    def around(cls, x: Array, size: Array, central: Array, box: Box) -> Self:
        """Steps of `size`, turned round or cut short at a wall. A size of 0 skips a coordinate."""
        size = jnp.where(box.upper - x >= jnp.minimum(size, x - box.lower), size, -size)
        ahead, behind = box.clip(x + size), jnp.where(central, box.clip(x - size), x)
        return cls(x, *materialize((ahead, behind)))

    def points(self, first: Array, n: int) -> tuple[Array, Array]:
        """`n` points from number `first` on, and which of them need evaluating."""
        dim = len(self.x)
        index = first - 1 + jnp.arange(n, dtype=jnp.int32)
        offset = index[:, None] - jnp.arange(dim, dtype=jnp.int32)
        x = jnp.where(offset == 0, self.ahead, jnp.where(offset == dim, self.behind, self.x))
        differs = jnp.concatenate([self.ahead != self.x, self.behind != self.x])
        is_wanted = lookup(differs, jnp.clip(index, 0, 2 * dim - 1)) & (index < 2 * dim)
        return x, is_wanted | (index < 0)

    def slopes(self, first: Array, values: Array, centre: Array, width: Array) -> Array:
        """What the rows of `values` add to each function's slopes, for each `width` of x."""
        dim, total = len(self.x), jnp.zeros((), values.dtype)
        for sign, moved, start in ((1, self.ahead, 1), (-1, self.behind, 1 + dim)):
            row = start - first + jnp.arange(dim, dtype=jnp.int32)
            present = (row >= 0) & (row < len(values)) & (moved != self.x)
            change = lookup(values, jnp.clip(row, 0, len(values) - 1)) - centre
            slope = change.T * (sign * width / (self.ahead - self.behind))
            total += jnp.where(present & jnp.isfinite(slope), slope, 0)
        return total
