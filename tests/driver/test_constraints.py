"""Constraints as vectors, and equalities."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import jaxpso
from jaxpso import Problem, from_python
from jaxpso._compile.internals import enable_x64

# Hock and Schittkowski's problem 71.
BEST, BEST_X = 17.0140173, [1, 4.7429994, 3.8211503, 1.3794082]


def cost(x):
    return x[0] * x[3] * x[:3].sum() + x[2]


def volume(x):
    return 25 - x.prod()


def sphere(x):
    return (x**2).sum() - 40


HS71 = Problem(cost, 1, 5, 4, constraints=volume, equalities=sphere)


def check(x, fun, tolerance=1e-4):
    assert volume(x) <= 0 and abs(sphere(x)) <= tolerance
    assert fun == pytest.approx(BEST, abs=max(tolerance, 1e-6))
    np.testing.assert_allclose(x, BEST_X, atol=2e-3)


@pytest.mark.parametrize("execution", ["apart", "fused"])
def test_auto_solves_a_problem_with_an_equality(execution):
    """The test with Python functions covers finite differences."""
    result = jaxpso.run("auto", HS71, 0, 4, max_evals=3000, execution=execution)
    assert not result.violation.any()
    check(result.x, result.fun)


def test_the_tolerance_is_the_users():
    result = jaxpso.run("auto", HS71.replace(equality_tolerance=1e-9), 0, 4, max_evals=3000)
    check(result.x, result.fun, 1e-9)


def test_the_point_is_feasible_in_float32_too():
    with enable_x64(False):
        result = jaxpso.run("auto", HS71.replace(), 0, 4, max_evals=3000)
        assert not result.violation.any() and result.fun == pytest.approx(BEST, abs=2e-3)


@pytest.mark.parametrize(
    "in_python", [["f"], ["constraints"], ["equalities"], ["f", "constraints", "equalities"]]
)
def test_any_of_the_functions_may_be_called_in_python(in_python):
    wrapped = {name: from_python(getattr(HS71, name)) for name in in_python}
    result = jaxpso.run("auto", HS71.replace(**wrapped), 0, 1, max_evals=1500)
    check(result.x, result.fun)


def test_minimize_passes_scipys_constraints_as_a_vector():
    both = NonlinearConstraint(lambda x: [np.prod(x), np.dot(x, x)], [25, 40], [np.inf, 40])
    result = jaxpso.minimize(
        lambda x: float(cost(x)), [(1, 5)] * 4, constraints=both, rng=0, max_evals=1500
    )
    assert result.success
    check(result.x, result.fun)


def test_search_takes_them_as_rows():
    search = jaxpso.Search("auto", 0, lower=1, upper=5, dim=4, max_evals=1500)
    while not search.done:
        points = search.ask()
        rows = {
            "constraints": [[volume(x)] for x in points],
            "equalities": [[sphere(x)] for x in points],
        }
        search.tell([cost(x) for x in points], **rows)
    check(search.result().x, search.result().fun)


@pytest.mark.parametrize("variant", ["pso", "rlpso", "alsqe"])
def test_other_variants_see_an_equality_as_a_band(variant):
    line = {"equalities": lambda x: x.sum() - 1, "equality_tolerance": 0.1}
    result = jaxpso.run(
        variant, lambda x: x @ x, 0, 4, max_evals=6000, lower=-2, upper=2, dim=2, **line
    )
    assert result.fun == pytest.approx(0.9**2 / 2, abs=5e-3) and abs(result.x.sum() - 1) <= 0.1


def test_the_violation_is_what_exceeds_the_tolerance():
    problem = HS71.replace(equalities=lambda x: jnp.array([-3.0, 2]), equality_tolerance=0.5)
    result = jaxpso.run("auto", problem, 0, 4, max_evals=3000)
    np.testing.assert_allclose(result.violation, 2.5 + 1.5)


def test_more_constraints_than_the_optimizer_has_room_for():
    """A thousand tangents of the unit circle."""
    angles = np.linspace(0, 2 * np.pi, 1000, endpoint=False)
    normals = np.column_stack([np.cos(angles), np.sin(angles)])
    problem = Problem(lambda x: -x[0] - x[1], -3, 3, 2, constraints=lambda x: normals @ x - 1)
    result = jaxpso.run("auto", problem, 0, 4, max_evals=1000)
    np.testing.assert_allclose(result.best_f, -(2**0.5), atol=1e-6)
    assert (result.best_x @ normals.T).max() <= 1 + 1e-15


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"equalities": 3}, "equalities"),
        ({"equalities": lambda x: x[0] == 1}, "equalities must return real numbers"),
        ({"equalities": lambda x: None}, "equalities must return"),
        ({"equality_tolerance": -1}, "equality_tolerance"),
        ({"equality_tolerance": np.nan}, "equality_tolerance"),
    ],
)
def test_a_wrong_equality_is_named(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxpso.run("auto", HS71.replace(**keywords), 0, 4, max_evals=3000)
