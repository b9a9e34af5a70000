import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxpso
from jaxpso._compile.internals import enable_x64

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

    with enable_x64(False):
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
    keywords = {"variant": "auto", "max_evals": 500, "equality_tolerance": 0.01}
    result = minimize(lambda x: x @ x, constraints=constraints, **keywords)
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
        ({"maxiter": -1}, "maxiter must be"),
        ({"constraints": np.sum}, "constraints must be NonlinearConstraint"),
        ({"rng": "seed"}, "rng must be"),
        ({"x0": [3, 0]}, "x0 must lie in the box"),
    ],
)
def test_wrong_arguments(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(np.sum, **keywords)


def test_every_call_is_a_point_of_the_search():
    seen = []

    def f(x):
        seen.append(x)
        return np.sum(1 / x**2) if len(seen) > 1 else -1.0  # singular at the centre

    result = minimize(f, max_evals=40)
    assert (len(seen), result.nfev, result.fun) == (40, 40, -1)
    np.testing.assert_array_equal(result.x, seen[0])


def test_an_exception_has_scipys_kind_of_result():
    values = []

    def f(x):
        if len(values) == 70:
            raise StopIteration
        values.append(x @ x)
        return values[-1]

    with pytest.raises(StopIteration) as caught:
        minimize(f)
    result = caught.value.result
    assert (result.fun, result.nfev, result.success) == (min(values), 70, False)


def test_a_time_out_is_no_success():
    result = minimize(lambda x: x @ x, max_seconds=0)
    assert (result.status, result.success) == (jaxpso.Status.TIME, False)


def test_a_jax_function_with_python_constraints():
    limit = optimize.NonlinearConstraint(lambda x: float(x.min()), 0.5, np.inf)
    np.testing.assert_allclose(minimize(jnp.sum, constraints=limit).x, 0.5, atol=1e-3)
