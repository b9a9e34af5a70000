import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxpso

PAIRS = [(-2, 2), (-2, 2)]


def minimize(fun, bounds=PAIRS, **keywords):
    return jaxpso.minimize(
        fun, bounds, **{"rng": 0, "max_evals": 4000, "variant": "pso"} | keywords
    )


def test_a_numpy_function_is_called_nfev_times_in_float64():
    calls = []

    def f(x, centre):
        calls.append(1)  # it would trace, and then count only once
        return ((x - centre) ** 2).sum()

    with jax.enable_x64(False):
        result = minimize(f, optimize.Bounds(-2, 2), args=(0.1,), x0=[1, 1], variant="auto")
    assert isinstance(result, optimize.OptimizeResult)
    assert (result.success, result.nfev, len(calls)) == (True, 4000, 4000)
    np.testing.assert_allclose(result.x, 0.1, atol=1e-10)


def test_a_jax_function_is_compiled():
    calls = []

    def f(x):
        calls.append(1)
        return jnp.sum((x.at[0].add(0.4) - 1) ** 2)

    result = minimize(f, integrality=[True, False], rng=np.random.default_rng(0))
    np.testing.assert_allclose(result.x, [1, 1], atol=1e-4)
    assert len(calls) < 20


def test_vectorized_takes_columns_as_in_scipy():
    np.testing.assert_array_equal(
        minimize(optimize.rosen, vectorized=True).x, minimize(optimize.rosen).x
    )


@pytest.mark.parametrize(
    "constraints",
    [
        optimize.LinearConstraint([[1, 1]], 1, np.inf),
        optimize.NonlinearConstraint(lambda x: float(x[0] + x[1]), 1, 9),
        {"type": "ineq", "fun": lambda x, least: x.sum() - least, "args": (1,)},
        [optimize.Bounds(0.5, np.inf), {"type": "eq", "fun": lambda x: x[0] - x[1]}],
    ],
)
def test_scipys_forms_of_constraints(constraints):
    result = minimize(lambda x: x @ x, constraints=constraints, equality_tolerance=0.01)
    assert (result.success, result.constr_violation) == (True, 0)
    np.testing.assert_allclose(result.x, 0.5, atol=0.02)


@pytest.mark.parametrize(
    ("fun", "constraints", "message"),
    [
        (lambda x: np.nan, (), "No finite value"),
        (lambda x: -np.inf, (), "-inf"),
        (np.sum, optimize.Bounds(3, 4), "No feasible point"),
    ],
)
def test_no_success_without_a_finite_feasible_best(fun, constraints, message):
    result = minimize(fun, constraints=constraints)
    assert not result.success
    assert message in result.message


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"bounds": [0, 1]}, "bounds must be a .lower, upper. pair"),
        ({"bounds": [(0, None)]}, "upper must be finite"),
        ({"maxiter": 5}, "use max_evals"),
        ({"constraints": np.sum}, "constraints must be NonlinearConstraint"),
        ({"rng": "seed"}, "rng must be"),
        ({"x0": [3, 0]}, "x0 must lie in the box"),
    ],
)
def test_wrong_arguments(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(np.sum, **keywords)
