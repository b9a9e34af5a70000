"""Cholesky factors and triangular solves of small matrices, as a kernel for each column.

A GPU's library has these too, but a CUDA graph cannot hold a call of it. A branch around such a
call must then be taken by the host, which waits for the device to learn its way.
"""

import jax.numpy as jnp
from jax import Array, lax

LARGEST = 32  # columns, each of which is one more kernel to compile and to launch


def cholesky(matrix: Array) -> Array:
    """The lower factor L of a symmetric matrix, or NaN if that is not positive definite.

    `matrix` may have further rows b below the square. The result then has the rows L^-1 b there.
    """
    n_rows, n_columns = matrix.shape
    rows = jnp.arange(n_rows, dtype=jnp.int32)
    columns = rows[:n_columns]

    def eliminate(rest: Array, j: Array) -> tuple[Array, None]:
        """Finish column j, and subtract its outer product from the later ones."""
        column = lax.dynamic_index_in_dim(rest, j, axis=1, keepdims=False)
        pivot = lax.dynamic_index_in_dim(column, j, keepdims=False)
        column = jnp.where(rows >= j, column / jnp.sqrt(pivot), 0)
        rest = jnp.where(columns > j, rest - jnp.outer(column, column[:n_columns]), rest)
        return jnp.where(columns == j, column[:, None], rest), None

    factor, _ = lax.scan(eliminate, matrix, columns, unroll=True)
    is_definite = (jnp.diagonal(factor) > 0).all()
    return jnp.where(is_definite, factor, jnp.nan)


def solve_rows(factor: Array, rows: Array) -> Array:
    """The z for which `z @ factor.T == rows`, with `factor` lower triangular."""
    columns = jnp.arange(len(factor), dtype=jnp.int32)

    def substitute(rest: Array, j: Array) -> tuple[Array, None]:
        """Find coordinate j of each z, and subtract its part from the later ones."""
        column = lax.dynamic_index_in_dim(factor, j, axis=1, keepdims=False)
        pivot = lax.dynamic_index_in_dim(column, j, keepdims=False)
        found = lax.dynamic_index_in_dim(rest, j, axis=1) / pivot
        rest = jnp.where(columns > j, rest - found * column, rest)
        return jnp.where(columns == j, found, rest), None

    z, _ = lax.scan(substitute, rows, columns, unroll=True)
    return z


def solve_positive(matrix: Array, b: Array) -> Array:
    """The x for which `matrix @ x == b`, or NaN if `matrix` is not positive definite."""
    bordered = cholesky(jnp.concatenate([matrix, b[None]]))
    factor = bordered[:-1]
    halfway = bordered[-1:]
    # With the coordinates in reverse order, the transposed factor is a lower triangle too.
    return jnp.flip(solve_rows(jnp.flip(factor.T), jnp.flip(halfway))[0])
