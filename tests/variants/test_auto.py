import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import Problem, functions
from jaxpso.recipes.phases import PhaseState
from tests import helpers
from tests.helpers import LOWER, UPPER, WIDTH, bowl, steps

N, D = 12, 4
STRATEGY = jaxpso.recipes.sized_cma_es(n_particles=N, sigma=0.25)


def test_cma_follows_the_equations():
    """CMA-ES, with a Cholesky factor as the square root of C."""
    raw = np.log((N + 1) / 2) - np.log(np.arange(1, N + 1))
    good, bad = raw.clip(0) / raw.clip(0).sum(), raw.clip(None, 0) / -raw.clip(None, 0).sum()
    mass = 1 / (good**2).sum()
    c_1, c_mu = 2 / ((D + 1.3) ** 2 + mass), 2 * (mass - 1.75 + 1 / mass) / ((D + 2) ** 2 + mass)
    c_c, c_s = (4 + mass / D) / (D + 4 + 2 * mass / D), (mass + 2) / (D + mass + 5)
    bad *= min(1 + c_1 / c_mu, (1 - c_1 - c_mu) / (D * c_mu))
    repairs = 0
    for t, (s, draws, after) in enumerate(steps(STRATEGY, 15, budget=5000)):
        old, new, z = s.distribution, after.distribution, draws.normal("z", (N, D))
        root = np.linalg.cholesky(old.covariance)
        x = old.mean + old.sigma * WIDTH * (z @ root.T)
        repairs += (~helpers.inside(x)).sum()
        x = np.clip(2 * np.clip(x, LOWER, UPPER) - x, LOWER, UPPER)
        np.testing.assert_allclose(after.x, x, atol=1e-5)  # z is float32

        white = np.linalg.solve(root, ((after.x - old.mean) / (old.sigma * WIDTH)).T).T
        limit = np.maximum(np.linalg.norm(z, axis=1), D**0.5 + 2)
        white *= np.minimum(1, limit / np.linalg.norm(white, axis=1))[:, None]
        order = np.argsort(bowl(x))
        white = np.where(good[:, None] > 0, white[order], z[order])
        y = white @ root.T
        sigma_path = (1 - c_s) * old.sigma_path + np.sqrt(c_s * (2 - c_s) * mass) * (good @ white)
        length = np.linalg.norm(sigma_path) / (D**0.5 * (1 - 1 / (4 * D) + 1 / (21 * D**2)))
        steady = length / np.sqrt(1 - (1 - c_s) ** (2 * t + 2)) < 1.4 + 2 / (D + 1)
        path = (1 - c_c) * old.mean_path + steady * np.sqrt(c_c * (2 - c_c) * mass) * (good @ y)
        c = (1 - c_1 - c_mu * (good + bad).sum()) * old.covariance + c_1 * np.outer(path, path)
        c += c_mu * ((good + bad * D / (white**2).sum(axis=1)) * y.T) @ y
        sigma = old.sigma * np.exp(c_s / (1 + c_s) * (length - 1))
        np.testing.assert_allclose(new.covariance, c, atol=1e-5)
        np.testing.assert_allclose(new.mean, old.mean + old.sigma * WIDTH * (good @ y), atol=1e-5)
        assert new.sigma == pytest.approx(min(sigma, 0.4 / np.sqrt(c.diagonal().max())), rel=1e-4)
    assert repairs


@pytest.mark.parametrize(("budget", "first", "last"), [(5000, N, 4), (600, 10, 4), (200, 8, 4)])
def test_the_population_of_the_phase_follows_its_budget(budget, first, last):
    """15 D generations must fit in the budget. `lshade`'s own test has the equations."""
    phase = jaxpso.recipes.sized_lshade(n_particles=N, generations=15, last_share=0.15)
    for before, _, after in steps(phase, 25, budget=budget):
        size = round(first + (last - first) * before.n_evals / budget)
        assert after.n_evals == min(before.n_evals + size, budget)


@pytest.mark.parametrize(("gradient", "early"), [(None, 14), ("off", 1000)])
def test_it_ignores_the_origin_the_units_and_the_offset_and_scale_of_f(gradient, early):
    base = functions.rotated(functions.rastrigin(4), 0)

    def run(origin, unit, offset, scale, budget=9000):
        def undo(x):
            return (x - origin) / unit

        problem = Problem(
            changed, origin - 5 * unit, origin + 4 * unit, args=(base, origin, unit, offset, scale)
        )
        result = jaxpso.run(
            jaxpso.auto(gradient=gradient), problem, 0, 4, max_evals=budget, record="positions"
        )
        return undo(result.history.recorded), result

    def changed(x, base, origin, unit, offset, scale):
        return scale * base((x - origin) / unit) + offset

    plain, result = run(np.zeros(4), np.ones(4), 0.0, 1.0)
    assert (helpers.node_state(result.state, PhaseState).held_for > 0).any()
    # Powers of two change no bit, so the whole run is the same.
    np.testing.assert_array_equal(
        run(np.zeros(4), 2.0 ** np.array([-20, 0, 3, 30]), 0.0, 2.0**-40)[0], plain
    )
    # Other changes round differently, which shows once a search has converged to the last bits.
    origin, unit = np.array([100, -3, 0.1, 7]), np.array([0.3, 7, 1e-3, 1e4])
    moved, _ = run(origin, unit, -50.0, 0.37, early)
    np.testing.assert_allclose(moved, run(0 * origin, unit / unit, 0.0, 1.0, early)[0], atol=1e-7)


def landscape(x, which, turn):
    moved = x - jnp.linspace(-3, 3, 10)
    ellipsoid = jnp.sum(1e6 ** jnp.linspace(0, 1, 10) * (turn @ moved) ** 2)
    corner = jnp.sum(x[:5] + 5) + jnp.sum(moved[5:] ** 2)
    return jnp.array([ellipsoid, functions.rastrigin(10).f(moved), corner, moved @ moved])[which]


@pytest.mark.parametrize(
    ("which", "budget", "most"),
    [(0, 15_000, 1e-8), (1, 50_000, 1e-6), (2, 10_000, 1e-8), (3, 1000, 1e-3)],
)
def test_it_solves_unlike_problems(which, budget, most):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0]
    problem = Problem(landscape, -5, 5, 10, args=(which, turn), f_opt=0)
    assert helpers.median_error("auto", problem, 6, budget) < most


@pytest.mark.usefixtures("optimised")
def test_in_many_dimensions_it_needs_no_descents_for_badly_scaled_axes():
    weights = np.logspace(0, 4, 200)
    result = jaxpso.run(
        jaxpso.auto(gradient="off"), Problem(lambda x: weights @ (x - 1) ** 2, -5, 5, 200), 0, 2
    )
    assert result.best_f.max() < 1e-4
