"""Each platform's form of an operation, run here against NumPy."""

import jax
import numpy as np
import pytest
from jax import lax

from jaxpso._util import kernels


@pytest.fixture(params=["cpu", "cuda", "tpu"])
def _as_on_platform(request, monkeypatch):
    def choose(*args, default, **branches):
        return branches.get(request.param, default)(*args)

    monkeypatch.setattr(lax, "platform_dependent", choose)


@pytest.mark.usefixtures("_as_on_platform")
@pytest.mark.parametrize("n", [1, 7, 200])
def test_lookups(n):
    rng = np.random.default_rng(n)
    table, index = rng.normal(size=(n, 5)), rng.integers(n, size=(9, 5), dtype=np.int32)
    table[0, :3] = np.inf, np.nan, -np.inf  # they must not spoil the other entries
    on_device, order = jax.device_put(table), rng.permutation(n).astype(np.int32)

    np.testing.assert_array_equal(kernels.lookup(on_device[:, 1], index), table[index, 1])
    np.testing.assert_array_equal(kernels.lookup(on_device, index[0]), table[index[0]])
    np.testing.assert_array_equal(
        kernels.lookup_by_column(on_device, index), table[index, np.arange(5)]
    )
    np.testing.assert_array_equal(kernels.inverse(jax.device_put(order)), np.argsort(order))


@pytest.mark.usefixtures("_as_on_platform")
@pytest.mark.parametrize("dim", [1, 7])
def test_solving_with_a_triangular_factor(dim):
    rng = np.random.default_rng(dim)
    factor, z = np.tril(rng.normal(size=(dim, dim))) + 3 * np.eye(dim), rng.normal(size=(5, dim))
    np.testing.assert_allclose(kernels.solve_rows(*jax.device_put((factor, z @ factor.T))), z)


@pytest.mark.usefixtures("_as_on_platform")
@pytest.mark.parametrize("dim", [1, 9, 33])
def test_factoring_and_solving_with_an_ill_conditioned_matrix(dim):
    rng = np.random.default_rng(dim)
    axes = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    matrix = axes * np.logspace(0, -12, dim) @ axes.T
    matrix = (matrix + matrix.T) / 2
    b = matrix @ rng.normal(size=dim)

    factor = np.asarray(kernels.cholesky(jax.device_put(matrix)))
    assert not np.triu(factor, 1).any()
    np.testing.assert_allclose(factor @ factor.T, matrix, atol=1e-14)
    x = kernels.solve_positive(*jax.device_put((matrix, b)))
    np.testing.assert_allclose(matrix @ x, b, atol=1e-14)

    indefinite = jax.device_put(matrix - 1.5 * np.outer(axes[:, 0], axes[:, 0]))
    assert np.isnan(np.diagonal(kernels.cholesky(indefinite))).all()
    assert np.isnan(kernels.solve_positive(indefinite, jax.device_put(b))).all()


@pytest.mark.usefixtures("_as_on_platform")
def test_rounding_keeps_only_the_numbers_that_fit():
    values = jax.device_put(np.array([4095, 4097, np.float32(0.1), 0.1]))
    assert (kernels.rounded(values, 11, 11) == values).tolist() == [True, False, False, False]
    assert (kernels.rounded(values, 8, 23) == values).tolist() == [True, True, True, False]


@pytest.mark.parametrize("dim", [5, 140])
def test_a_damped_step_and_the_triangular_factor_on_both_sides_of_the_librarys_limit(dim):
    columns = np.random.default_rng(0).normal(size=(dim + 1, dim + 1))
    a, q = columns[:, :-1], columns[:, -1]
    found = jax.jit(jax.vmap(kernels.damped_step, (None, 0)))(columns, np.array([0.3, 1e-30]))
    np.testing.assert_allclose(found[0], -np.linalg.solve(a.T @ a + 0.3 * np.eye(dim), a.T @ q))
    np.testing.assert_allclose(found[1], -np.linalg.lstsq(a, q)[0], rtol=1e-6)
    for rows in (columns, columns[:, :3]):  # also fewer residuals than parameters
        factor = np.asarray(jax.jit(kernels.triangular_factor)(rows))
        np.testing.assert_allclose(factor.T @ factor, rows @ rows.T, atol=1e-9)
        assert not np.tril(factor, -1).any()


@pytest.mark.parametrize("n", [9, 200])
def test_running_counts_and_the_last_index_at_each_place(n):
    rng = np.random.default_rng(0)
    mask, places = rng.random(n) < 0.6, rng.integers(n // 2, size=n, dtype=np.int32)
    np.testing.assert_array_equal(kernels.running_count(mask), mask.cumsum())
    last = {place: index for index, place in enumerate(places) if mask[index]}
    assert kernels.last_at(places, mask, n).tolist() == [last.get(i, -1) for i in range(n)]
