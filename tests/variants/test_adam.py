"""`adam`, beside a step in NumPy and the minima of linear programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxpso
from jaxpso import Problem
from tests.helpers import BOWL, LOWER, UPPER, WIDTH, bowl, close, steps

RNG = np.random.default_rng(0)
FEATURES = RNG.normal(size=(12, 4))
TARGETS = FEATURES @ RNG.uniform(-3, 3, 4) + RNG.laplace(size=12)


def deviations(x):
    return abs(FEATURES @ x - TARGETS).sum()


def least_deviations(limit=100.0):
    """The minimum of `deviations` where the sum of x is at most `limit`."""
    slack = -np.eye(12)
    rows = np.block([[FEATURES, slack], [-FEATURES, slack], [np.ones(4), np.zeros(12)]])
    limits = [*TARGETS, *-TARGETS, limit]
    bounds = [(-5, 5)] * 4 + [(0, None)] * 12
    return optimize.linprog([0] * 4 + [1] * 12, rows, limits, bounds=bounds).fun


def solve(variant, f, max_evals, lower=-5.0, upper=5.0, **keywords):
    problem = Problem(f, lower, upper, 4, **keywords)
    return jaxpso.run(variant, problem, 0, 1, max_evals=max_evals)


def test_the_first_epoch_takes_the_steps_of_kingma_and_ba():
    momentum = variance = 0
    for count, (before, _, after) in enumerate(steps(jaxpso.adam(), 10, BOWL), start=1):
        gradient = WIDTH * np.array(jax.grad(bowl)(before.attempt.x))
        gradient /= abs(gradient).max()
        momentum = 0.95 * momentum + 0.05 * gradient
        variance = 0.99 * variance + 0.01 * gradient**2
        step = momentum / (1 - 0.95**count) / np.sqrt(variance / (1 - 0.99**count))
        close(after.attempt.x, np.clip(before.attempt.x - 0.03 * WIDTH * step, LOWER, UPPER))
        assert after.n_evals == before.n_evals + 2
    assert after.attempt.schedule.rate == pytest.approx(1.3 * 0.03)


@pytest.mark.parametrize("f", [deviations, jaxpso.from_python(deviations)], ids=["jax", "python"])
def test_it_finds_the_least_absolute_deviations(f):
    result = solve("adam", f, 8000)
    assert result.fun == pytest.approx(least_deviations(), rel=1e-9)


def test_it_follows_the_violation_to_a_minimum_on_a_constraint():
    limit = -9.0
    result = solve("adam", deviations, 8000, constraints=lambda x: 1e6 * (x.sum() - limit))
    assert result.x.sum() <= limit
    assert result.fun == pytest.approx(least_deviations(limit), rel=1e-4)


def test_its_steps_depend_on_no_units():
    units = np.array([1e-6, 1.0, 30.0, 1e8])
    plain = solve("adam", deviations, 300)
    scaled = solve(
        "adam", lambda x: 1e-200 * (deviations(x / units) + 7), 300, -5 * units, 5 * units
    )
    np.testing.assert_allclose(scaled.x / units, plain.x, rtol=1e-7)


def test_it_converges_only_once_two_attempts_agree():
    def run(**stops):
        return jaxpso.run("adam", Problem(deviations, -5, 5, 4), 0, 1, **stops)

    stopped = run(max_evals=50_000, tol=1e-8)
    assert stopped.status == jaxpso.Status.CONVERGED
    assert stopped.fun == pytest.approx(least_deviations(), rel=1e-9)
    spent = int(stopped.n_evals[0])
    assert run(max_evals=spent).converged
    assert not run(max_evals=spent - 2).converged


def test_steps_that_die_away_in_a_narrow_valley_are_not_convergence():
    def valley(x):
        return 1e4 * abs(x[:3] - x[1:]).sum() + abs(x.sum() - 1)

    result = solve("adam", valley, 7000)
    assert np.isfinite(result.state.fp.f).all() and result.fun > 1e-6
    assert not result.converged


def test_whole_numbers_stay_within_an_attempt():
    problem = Problem(deviations, -5, 5, 4, integrality=[True, False, False, False])
    result = jaxpso.run("adam", problem, 0, 1, max_evals=100, x0=[4, 0, 0, 0])
    assert result.x[0] == 4 and result.x[1:].all()


def test_it_falls_back_to_differences_where_autodiff_gives_zeros():
    result = solve("adam", lambda x: jax.lax.stop_gradient(deviations(x)), 8000)
    assert result.fun == pytest.approx(least_deviations(), rel=1e-6)


def test_without_the_fallback_it_declines_the_turns_of_a_portfolio():
    recipe = jaxpso.portfolio(jaxpso.adam(fallback=False), "coordinate_search")
    assert solve(recipe, lambda x: jax.lax.stop_gradient(deviations(x)), 500).n_gradients == 1
    assert solve(recipe, deviations, 500).n_gradients > 20


def test_it_goes_on_from_a_better_point_that_it_is_told():
    def two_wells(x):
        return min(abs(x[0] + 3) + 1, 100 * abs(x[0] - 4))

    search = jaxpso.Search("adam", 0, lower=[-5], upper=5, x0=[-2], max_evals=400)
    for _ in range(3):
        search.tell(map(two_wells, search.ask()))
    search.tell([two_wells([4.005])], points=[[4.005]])
    while not search.done:
        search.tell(map(two_wells, search.ask()))
    assert search.result().fun < 0.01


def test_noise_is_refused():
    with pytest.raises(ValueError, match="lucky draw"):
        solve("adam", lambda x, key: jnp.sum(x), 100, noisy=True)
