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
