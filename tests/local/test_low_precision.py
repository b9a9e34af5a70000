"""Finite differences on functions that are less exact than the float64 of x."""

import jax
import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import jaxpso
from jaxpso import Problem, from_python
from jaxpso.local import gradients
from jaxpso.parts import scatter

TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]


def ellipsoid(x):
    kind = x.dtype.type
    return (np.logspace(0, 2, 6, dtype=kind) * (TURN.astype(kind) @ (x - kind(0.3))) ** 2).sum()


ROUNDED = {
    "all in float32": lambda x: float(ellipsoid(x.astype(np.float32)) + np.float32(1)),
    "x in float32": lambda x: ellipsoid(x.astype(np.float32).astype(float)) + 1,
    "scaled afterwards": lambda x: float(3 * (ellipsoid(x.astype(np.float32)) + 1)) / 3,
    "six digits": lambda x: float(f"{ellipsoid(x) + 1:.6g}"),
}


@pytest.mark.parametrize("kind", ROUNDED)
def test_autos_descent_reaches_the_floor_that_the_rounding_leaves(kind):
    """Its global search alone is far from there after so few evaluations."""
    result = jaxpso.run(
        "auto", from_python(ROUNDED[kind]), 0, 8, max_evals=400, lower=-5, upper=5, dim=6
    )
    assert np.median([ellipsoid(np.array(x)) for x in result.best_x]) < 1e-3


def test_and_a_constraint_in_float32():
    inside = from_python(lambda x: float((x.astype(np.float32) ** 2).sum() - np.float32(6)))
    box = {"lower": -5, "upper": 5, "dim": 6, "constraints": inside}
    result = jaxpso.run("auto", from_python(np.sum), 0, 8, max_evals=400, **box)
    assert np.median(result.best_f) < -6 + 1e-3 and not result.violation.any()


@pytest.mark.parametrize(
    ("dtype", "calls", "error"), [(np.float64, 3, 1e-6), (np.float32, 6, 1e-2)]
)
def test_the_gradient_of_a_local_search(dtype, calls, error):
    problem = Problem(from_python(lambda x: float(rosen(x.astype(dtype)))), -2, 2, 3).view()
    x = np.array([0.37, -1.21, 0.83])
    swarm = scatter(problem, jax.random.key(0), 1, 100, 0.0, x[None])
    ledger, found = gradients.finite(swarm.ledger, problem, x, swarm.ledger.fg)
    np.testing.assert_allclose(found, rosen_der(x), rtol=error)
    assert ledger.n_evals == 1 + calls


def test_the_polish_of_minimize():
    keywords = {"variant": "pso", "maxiter": 0, "polish": True, "rng": 0}
    assert ellipsoid(jaxpso.minimize(ROUNDED["all in float32"], [(-5, 5)] * 6, **keywords).x) < 1e-2
