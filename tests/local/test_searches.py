import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxpso
from jaxpso import local
from jaxpso._core.ledger import Ledger
from jaxpso._core.random import Rng

TURN = stats.special_ortho_group.rvs(4, random_state=0)
START = np.array([-0.2, -1.0, 0.5, -0.5])


def landscape(x, valley, stiffness, wall):
    """Rosenbrock or a rotated quadratic, both least at 1; NaN wherever x[0] > wall."""
    quadratic = jnp.sum(stiffness ** jnp.linspace(0, 1, 4) * (TURN @ (x - 1)) ** 2)
    rosenbrock = jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
    return jnp.where(valley, rosenbrock, quadratic) + 0 * jnp.sqrt(wall - x[0])


def problem(valley=False, stiffness=1.0, wall=9.0, lower=-3.0, upper=3.0):
    return jaxpso.Problem(landscape, lower, upper, 4, args=(valley, stiffness, wall))


@functools.partial(jax.jit, static_argnums=(0, 1))
def search(name, gradient, task, x, allowance):
    ledger = Ledger.open(task, Rng.from_key(jax.random.key(0)), x, 10**6)
    ledger, fx = ledger.evaluate_one(task, x)
    found = local.refine(getattr(local, name), (ledger, x, fx), task, allowance, gradient)
    return found[0], found[1], found[2].f


CASES = [
    ("bfgs", local.autodiff),
    ("bfgs", local.finite),
    ("dfp", local.autodiff),
    ("nelder_mead", local.finite),
]


@pytest.mark.parametrize(("name", "gradient"), [*CASES, ("steepest", local.finite)])
def test_a_search(name, gradient):
    # Steepest descent is slow by nature, so it gets a milder problem and no Rosenbrock.
    tasks = [problem(stiffness=100.0)]
    if name != "steepest":
        tasks = [problem(stiffness=1e6), problem(valley=True)]
    start = np.array([2.0, 0.5, 1.5, 2.5])  # Rosenbrock has a second minimum near x[0] = -1
    for task in tasks:
        method = "Nelder-Mead" if name == "nelder_mead" else "BFGS"
        reference = optimize.minimize(jax.jit(task), start, method=method, tol=1e-9)
        allowance = 20_000 if name == "steepest" else 4 * reference.nfev
        ledger, x, f = search(name, gradient, task, start, allowance)
        assert f <= reference.fun + 1e-8
        np.testing.assert_allclose(x, reference.x, atol=5e-3)
        assert (ledger.n_gradients > 0) == (gradient is local.autodiff)

    walled = problem(stiffness=100.0, lower=[-3, 1, -3, -3], upper=[0.2, 1, 3, 3])
    bounds = optimize.Bounds(walled.lower, walled.upper)
    reference = optimize.minimize(jax.jit(walled), START, bounds=bounds, tol=1e-14)
    _, x, f = search(name, gradient, walled, START, 20_000)
    assert walled.box.contains(x)
    assert f == pytest.approx(reference.fun, rel=1e-6)

    # At wall = -0.2 the gradient itself is NaN.
    for task, allowance in [(problem(wall=0.0), 500), (problem(wall=-0.2), 500)] + [
        (problem(valley=True), allowance) for allowance in (0, 1, 3, 7, 20)
    ]:
        ledger, x, f = search(name, gradient, task, START, allowance)
        assert ledger.n_evals <= 1 + allowance
        assert ledger.max_evals == 10**6
        assert f == pytest.approx(float(task(x)))
        assert f <= task(START) * (1 + 1e-15)


def test_limited_memory_in_many_dimensions():
    weights = np.logspace(0, 3, 500)
    task = jaxpso.Problem(lambda x: jnp.sum(weights * (x - 1) ** 2), -3, 3, 500)
    assert search("bfgs", local.autodiff, task, np.zeros(500), 2000)[2] < 1e-16


def test_a_search_first_becomes_feasible():
    task = jaxpso.Problem(lambda x: x @ x, -3, 3, 4, constraints=lambda x: 1 - x[0])
    ledger, x, _ = search("bfgs", local.autodiff, task, START, 500)
    assert x[0] >= 1
    assert ledger.fg.violation == 0


def test_the_usual_step_points_away_from_the_origin_unless_a_wall_is_there():
    x = np.array([-3.0, -0.5, 0.0, 2.0, 3.0])
    task = jaxpso.Problem(lambda point: 1e8 * jnp.sum((point - x) ** 2), -3, 3, 5)
    ledger, fx = Ledger.open(task, Rng.from_key(jax.random.key(0)), x, 99).evaluate_one(task, x)
    steps = local.finite(ledger, task, x, fx, outward=True)[1] / 1e8  # h^2 / h
    np.testing.assert_allclose(steps, 2.0**-26 * np.array([3, -1, 1, 2, -3]), rtol=1e-6)


def test_finite_differences_cost_one_evaluation_per_free_coordinate():
    lower = np.r_[np.ones(5), np.zeros(35)]
    task, x = jaxpso.Problem(lambda x: jnp.sum(x**3), lower, 1), np.ones(40)
    ledger, fx = Ledger.open(task, Rng.from_key(jax.random.key(0)), x, 99).evaluate_one(task, x)
    ledger, gradient = local.finite(ledger, task, x, fx)
    assert ledger.n_evals == 36
    np.testing.assert_allclose(gradient, 3 * (1 - lower), rtol=1e-6)
