"""Array operations in the form that suits each platform's compiler.

The choice is made when a program is lowered, so one trace serves a CPU, a GPU and a TPU.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._util import elimination
from jaxpso._util.platforms import by_platform
from jaxpso._util.trees import PyTree, jax_setting

# A TPU gathers single numbers slowly. Up to this length of table it compares with every entry.
_SMALL_TABLE = 128
_TINY_MATRIX = 4  # columns, up to which a CPU eliminates in many faster than it calls LAPACK
_FEW_POINTS = 512  # up to which comparing all pairs is about as fast as XLA's sort, or faster
_PAIRS_AT_ONCE = 2**20  # that `map_rows` holds in memory
_FEW_ROWS = 129  # up to which Gram-Schmidt's method is faster than a library's QR decomposition
_UNWRAPPED: dict[str, Any] = {
    "wrap_negative_indices": False
}  # a saving that JAX 0.7 does not offer there
if not _UNWRAPPED.keys() <= inspect.signature(jnp.take_along_axis).parameters.keys():
    _UNWRAPPED = {}


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Trace matrix products in the precision of their operands, unless the user has set another.

    `vmap` turns `A @ x` into a matrix product, which a TPU or a GPU computes with fewer bits.
    """
    chosen = jax_setting("jax_default_matmul_precision")
    with jax.default_matmul_precision(chosen or "highest"):
        yield


@jax.jit
def materialize(value: PyTree) -> PyTree:
    """Compute `value` once. XLA on a CPU would otherwise redo it in every kernel reading it."""
    return by_platform(value, cpu=lax.optimization_barrier, default=lambda same: same)


def product(a: Array, b: Array) -> Array:
    """`a @ b` at full precision, in a kernel of its own."""
    return materialize(jnp.matmul(*materialize((a, b)), precision="highest"))


def inner(a: Array, b: Array) -> Array:
    """`product(a, b.T)`, without a transposed copy."""
    return materialize(jnp.inner(*materialize((a, b)), precision="highest"))


def lookup(table: Array, index: Array) -> Array:
    """`table[index]` for indices known to be in range, which XLA fuses into the reader."""

    def gathered() -> Array:
        return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    if table.ndim > 1 or len(table) > _SMALL_TABLE:
        return gathered()
    entries = lax.expand_dims(table, range(1, 1 + index.ndim))
    return by_platform(tpu=lambda: _compared(entries, index), default=gathered)


def lookup_by_column(table: Array, index: Array) -> Array:
    """`table[index[i, d], d]` for indices known to be in range."""

    def gathered() -> Array:
        return jnp.take_along_axis(table, index, axis=0, mode="promise_in_bounds", **_UNWRAPPED)

    if len(table) > _SMALL_TABLE:
        return gathered()
    return by_platform(tpu=lambda: _compared(table[:, None], index), default=gathered)


def are_few(n: int) -> bool:
    """Whether `n` points are best compared in all pairs. More are sorted, or taken in chunks."""
    return n <= _FEW_POINTS


def map_rows(function: Callable[[Any], Any], rows: PyTree, width: int) -> Any:
    """Apply to each row a function that compares it with `width` others, in bounded memory."""
    return lax.map(function, rows, batch_size=max(_PAIRS_AT_ONCE // width, 1))


def sorting_order(*keys: Array) -> Array:
    """The indices that sort by the first key, then by the second, and so on, and last by index."""
    index = jnp.arange(len(keys[0]), dtype=jnp.int32)
    return lax.sort((*keys, index), num_keys=len(keys), is_stable=True)[-1]


def count_ahead(*keys: Array) -> Array:
    """For each entry, the number of those that sort strictly before it by the keys, in turn."""
    if len(keys) == 1 and are_few(len(keys[0])):
        return materialize((keys[0] < keys[0][:, None]).sum(axis=1, dtype=jnp.int32))
    order = sorting_order(*keys)
    ordered = [lookup(key, order) for key in keys]
    differs = jnp.stack([key != jnp.roll(key, 1) for key in ordered]).any(axis=0)
    first_equal = lax.cummax(jnp.where(differs, jnp.arange(len(order), dtype=jnp.int32), 0))
    return materialize(lookup(first_equal, inverse(order)))


def places(values: Array, rank: Array | None = None) -> Array:
    """Each one's place in rising order, by `rank` first. Ties go to the lower index."""
    if not are_few(len(values)):
        keys = [values] if rank is None else [rank, values]
        return inverse(sorting_order(*keys))
    index = jnp.arange(len(values), dtype=jnp.int32)
    own = values[:, None]
    ahead = jnp.where(index < index[:, None], values <= own, values < own)
    if rank is not None:
        ahead = jnp.where(rank == rank[:, None], ahead, rank < rank[:, None])
    return materialize(ahead.sum(axis=1, dtype=jnp.int32))


def places_in_group(values: Array, group: Array) -> Array:
    """Each entry's place in rising order among those of its `group`, where all values differ."""
    if not are_few(len(values)):
        return places(values, group) - count_ahead(group)
    ahead = (group == group[:, None]) & (values < values[:, None])
    return materialize(ahead.sum(axis=1, dtype=jnp.int32))


def least_in_group(values: Array, group: Array, n_groups: int) -> Array:
    """For each entry, the least of the values in its `group`, which is below `n_groups`."""
    return lookup(jax.ops.segment_min(values, group, n_groups), group)


def inverse(permutation: Array) -> Array:
    """The place of each of the numbers 0 .. n - 1 in `permutation`."""
    number = jnp.arange(len(permutation), dtype=permutation.dtype)

    def scattered() -> Array:
        return number.at[permutation].set(number, mode="promise_in_bounds", unique_indices=True)

    def compared() -> Array:
        matches = permutation[:, None] == number
        return jnp.where(matches, number[:, None], 0).sum(axis=0, dtype=number.dtype)

    # On a CPU, JAX 0.10 makes a scatter a loop that calls three kernels for each number.
    if jax.__version_info__ < (0, 11) and len(number) <= 2 * _SMALL_TABLE:
        return compared()
    if len(number) > _SMALL_TABLE:
        return scattered()
    return by_platform(cpu=scattered, default=compared)


def running_count(mask: Array) -> Array:
    """For each entry of a mask, the number of true ones up to it and with it."""
    if len(mask) > _SMALL_TABLE:
        return jnp.cumsum(mask, dtype=jnp.int32)
    index = jnp.arange(len(mask), dtype=jnp.int32)  # one kernel, where XLA's cumsum takes several
    mask = materialize(mask)
    return materialize((mask & (index <= index[:, None])).sum(axis=1, dtype=jnp.int32))


def last_at(places: Array, mask: Array, size: int) -> Array:
    """For each of `size` places, the last index in the mask that has that place, or else -1."""
    index = jnp.where(mask, jnp.arange(len(mask), dtype=jnp.int32), -1)
    if len(mask) > _SMALL_TABLE:
        return jnp.full(size, -1, jnp.int32).at[places].max(index)
    # Each of these would otherwise be worked out again for every place.
    index = materialize(index)
    places = materialize(places)
    is_here = places == jnp.arange(size, dtype=places.dtype)[:, None]  # a scatter would be a loop
    return materialize(jnp.where(is_here, index, -1).max(axis=1))


def rounded(value: Array, exponent_bits: int, mantissa_bits: int) -> Array:
    """In a format with no more digits than float32. A cast there and back may be optimised away."""

    def through_float32(value: Array) -> Array:
        """A TPU has no such operation for float64, whose range is float32's there."""
        single = lax.reduce_precision(value.astype(np.float32), 8, mantissa_bits)
        return lax.optimization_barrier(single).astype(value.dtype)

    def directly(value: Array) -> Array:
        return lax.reduce_precision(value, exponent_bits, mantissa_bits)

    return by_platform(value, tpu=through_float32, default=directly)


def needs_library(dim: int) -> bool:
    """Whether a GPU calls a library for `cholesky` and the solves with a matrix of this size.

    A branch around such a call makes it wait for its host, as a CUDA graph cannot hold it.
    """
    return dim > elimination.LARGEST


def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix, or NaN if that is not positive definite."""
    return _run_by_run(_cholesky, if_small=elimination.cholesky)(matrix)


def solve_rows(factor: Array, rows: Array) -> Array:
    """The z for which `z @ factor.T == rows`, with `factor` lower triangular."""

    def substituted() -> Array:
        """OpenBLAS would wake its threads for this, which then spin on the other cores."""

        def solve_one(j: Array, z: Array) -> Array:
            row, b = (lax.dynamic_index_in_dim(a, j, keepdims=False) for a in (factor, rows.T))
            found = (b - (row[:, None] * z).sum(axis=0)) / lookup(row, j)
            return lax.dynamic_update_index_in_dim(z, materialize(found), j, 0)

        ends = np.int32(0), np.int32(len(factor))
        return lax.fori_loop(*ends, solve_one, jnp.zeros_like(rows.T)).T

    def by_library() -> Array:
        return lax.linalg.triangular_solve(factor, rows, lower=True, transpose_a=True)

    if needs_library(len(factor)):
        return by_platform(cpu=substituted, default=by_library)
    in_kernels = functools.partial(elimination.solve_rows, factor, rows)
    return by_platform(cpu=substituted, tpu=by_library, default=in_kernels)


def solve_positive(matrix: Array, b: Array) -> Array:
    """The x for which `matrix @ x == b`, or NaN if `matrix` is not positive definite."""

    def by_library(matrix: Array, b: Array) -> Array:
        return jax.scipy.linalg.cho_solve((_cholesky(matrix), True), b)

    if_small = elimination.solve_positive if b.ndim == 1 else None
    return _run_by_run(by_library, if_small)(matrix, b)


def solve(matrix: Array, b: Array) -> Array:
    """The x for which `matrix @ x == b`."""
    return _run_by_run(jnp.linalg.solve)(matrix, b)


def triangular_factor(rows: Array) -> Array:
    """The square R of `rows.T == Q R`."""
    n, length = rows.shape
    if n <= _FEW_ROWS:
        return _orthogonalised(rows)[0]
    tall = jnp.pad(rows, ((0, 0), (0, max(n - length, 0)))).T
    return _run_by_run(lambda matrix: jnp.linalg.qr(matrix, mode="r"))(tall)


def damped_step(columns: Array, damping: Array) -> Array:
    """The d that minimises |A d + q|^2 + damping |d|^2, where `columns` is the matrix [A, q].

    It solves no normal equations, which would square the condition of A.
    """
    dim = columns.shape[1] - 1
    root = jnp.sqrt(damping)
    below = root * jnp.eye(dim + 1, dim, dtype=root.dtype)
    rows = materialize(jnp.concatenate([columns.T, below], axis=1))
    if len(rows) <= _FEW_ROWS:
        return materialize(_orthogonalised(rows)[1][len(columns) :] / root)
    factor = triangular_factor(rows)
    substitute = _run_by_run(lambda upper, b: jax.scipy.linalg.solve_triangular(upper, b))
    return -substitute(factor[:-1, :-1], factor[:-1, -1])


def _orthogonalised(rows: Array) -> tuple[Array, Array]:
    """Modified Gram-Schmidt: the R of `rows.T == Q R`, and what the others leave of the last row.

    Under `vmap` it is much faster than LAPACK on many small matrices.
    """
    n = len(rows)
    number = jnp.arange(n, dtype=jnp.int32)

    def remove(rows: Array, k: Array) -> tuple[Array, Array]:
        pivot = lax.dynamic_index_in_dim(rows, k, keepdims=False)
        products = materialize((rows * pivot).sum(axis=1))
        square = lookup(products, k)
        square = jnp.where(square > 0, square, 1)
        shares = jnp.where(number > k, products / square, 0)
        return rows - shares[:, None] * pivot, jnp.where(number >= k, products / square**0.5, 0)

    in_a_loop = functools.partial(lax.scan, remove, rows, number[:-1])
    if needs_library(n - 1):
        rows, upper = in_a_loop()
    else:  # a CUDA graph cannot hold a loop either
        unrolled = functools.partial(in_a_loop, unroll=True)
        rows, upper = by_platform(cpu=in_a_loop, tpu=in_a_loop, default=unrolled)
    last = jnp.where(number == n - 1, jnp.linalg.norm(rows[-1]), 0)
    return jnp.concatenate([upper, last[None]]), rows[-1]


def _cholesky(matrix: Array) -> Array:
    # LAPACK reads by columns, so the transpose of a symmetric matrix saves a copy.
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)


def _run_by_run(
    routine: Callable[..., Array], if_small: Callable[..., Array] | None = None
) -> Callable[..., Array]:
    """A library's routine in each platform's form. A GPU takes `if_small` for a small matrix.

    On a CPU, a batched LAPACK call would make the driver take its blocks in turn.
    """
    in_turn = jax.custom_batching.sequential_vmap(routine)

    def apply(matrix: Array, *rest: Array) -> Array:
        if if_small is None or needs_library(len(matrix)):
            return by_platform(matrix, *rest, cpu=in_turn, default=routine)
        on_cpu = _if_batched(if_small, routine) if len(matrix) <= _TINY_MATRIX else in_turn
        return by_platform(matrix, *rest, cpu=on_cpu, tpu=routine, default=if_small)

    return apply


def _if_batched(batched: Callable[..., Array], alone: Callable[..., Array]) -> Callable[..., Array]:
    """The function `alone`, whose place `batched` takes under `vmap`."""
    function = jax.custom_batching.custom_vmap(alone)

    @function.def_vmap
    def under_vmap(size: int, are_batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        axes = [0 if is_batched else None for is_batched in are_batched]
        return jax.vmap(batched, axes)(*arrays), True

    return function


def _compared(entries: Array, index: Array) -> Array:
    """A sum in which all terms but one are zero. The compiler does not store the terms."""
    number = lax.broadcasted_iota(index.dtype, (len(entries), *index.shape), 0)
    return jnp.where(number == index, entries, 0).sum(axis=0, dtype=entries.dtype)
