"""Array operations in the form that suits each platform's compiler.

The choice is made when a program is lowered, so one trace serves a CPU, a GPU and a TPU.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpso._util.trees import PyTree

# A TPU gathers single numbers slowly. Up to this length of table it compares with every entry.
_SMALL_TABLE = 128


@jax.jit
def materialize(value: PyTree) -> PyTree:
    """Compute `value` once. XLA on a CPU would otherwise redo it in every kernel reading it."""
    return lax.platform_dependent(value, cpu=lax.optimization_barrier, default=lambda same: same)


def product(a: Array, b: Array) -> Array:
    """`a @ b` at full precision, in a kernel of its own."""
    return materialize(jnp.matmul(*materialize((a, b)), precision="highest"))


def lookup(table: Array, index: Array) -> Array:
    """`table[index]` for indices known to be in range, which XLA fuses into the reader."""

    def gathered() -> Array:
        return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    if table.ndim > 1 or len(table) > _SMALL_TABLE:
        return gathered()
    entries = lax.expand_dims(table, range(1, 1 + index.ndim))
    return lax.platform_dependent(tpu=lambda: _compared(entries, index), default=gathered)


def lookup_by_column(table: Array, index: Array) -> Array:
    """`table[index[i, d], d]` for indices known to be in range."""

    def gathered() -> Array:
        return jnp.take_along_axis(
            table, index, axis=0, mode="promise_in_bounds", wrap_negative_indices=False
        )

    if len(table) > _SMALL_TABLE:
        return gathered()
    return lax.platform_dependent(tpu=lambda: _compared(table[:, None], index), default=gathered)


def inverse(permutation: Array) -> Array:
    """The place of each of the numbers 0 .. n - 1 in `permutation`."""
    number = jnp.arange(len(permutation), dtype=permutation.dtype)

    def scattered() -> Array:
        return number.at[permutation].set(number, mode="promise_in_bounds", unique_indices=True)

    def compared() -> Array:
        matches = permutation[:, None] == number
        return jnp.where(matches, number[:, None], 0).sum(axis=0, dtype=number.dtype)

    if len(number) > _SMALL_TABLE:
        return scattered()
    return lax.platform_dependent(cpu=scattered, default=compared)


def _compared(entries: Array, index: Array) -> Array:
    """A sum in which all terms but one are zero. The compiler does not store the terms."""
    number = lax.broadcasted_iota(index.dtype, (len(entries), *index.shape), 0)
    return jnp.where(number == index, entries, 0).sum(axis=0, dtype=entries.dtype)
