import jax
import numpy as np
import pytest

from jaxpso import functions


def phi(x):
    """The report's double sums, with its indices from 1."""
    dim = len(x)
    for i in range(1, dim + 1):
        yield sum(np.cos(x[abs(2 * i - j - 1) : j].sum()) for j in range(i, dim + 1))
        if i < dim:
            yield 0.5 + sum(np.cos(x[abs(2 * i - j) : j].sum()) for j in range(i + 1, dim + 1))


@pytest.mark.parametrize("dim", [1, 7, 20])
def test_against_the_double_sums(dim):
    points = np.random.default_rng(0).uniform(0, 2 * np.pi, (20, dim))
    lobes = np.array([list(phi(x)) for x in points])
    for objective, expected in [("code", lobes.max(1).clip(0.5)), ("report", abs(lobes).max(1))]:
        values = jax.jit(jax.vmap(functions.radar(dim, objective)))(points)
        np.testing.assert_allclose(values, expected, atol=1e-12, rtol=0)


@pytest.mark.parametrize(
    ("dim", "phase", "value"), [(10, 0, 10), (10, np.pi, 9.5), (20, np.pi, 19.5)]
)
def test_against_the_official_code(dim, phase, value):
    assert jax.jit(functions.radar(dim))(np.full(dim, phase)) == pytest.approx(value, abs=1e-12)
