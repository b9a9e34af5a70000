"""LAPACK routines for one matrix of each run."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax


def cholesky(matrix: Array) -> Array:
    return _run_by_run(_cholesky)(matrix)


def solve_rows(factor: Array, rows: Array) -> Array:
    """The z for which `z @ factor.T == rows`, with `factor` lower triangular."""
    return _run_by_run(
        lambda a, b: lax.linalg.triangular_solve(a, b, lower=True, transpose_a=True)
    )(factor, rows)


def solve_positive(matrix: Array, b: Array) -> Array:
    """It is NaN if `matrix` is not positive definite."""
    return _run_by_run(lambda a, b: jax.scipy.linalg.cho_solve((_cholesky(a), True), b))(matrix, b)


def solve(matrix: Array, b: Array) -> Array:
    return _run_by_run(jnp.linalg.solve)(matrix, b)


def _cholesky(matrix: Array) -> Array:
    # LAPACK reads by columns, so the transpose of a symmetric matrix saves a copy.
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)


def _run_by_run(routine: Callable[..., Array]) -> Callable[..., Array]:
    """On a CPU, a batched LAPACK call would make the driver take its blocks in turn."""
    in_turn = jax.custom_batching.sequential_vmap(routine)
    return functools.partial(lax.platform_dependent, cpu=in_turn, default=routine)
