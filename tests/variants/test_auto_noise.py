import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import Problem


def true_value(x):
    return ((x - 1) ** 2).sum(axis=-1)


NOISY = Problem(lambda x, key: true_value(x) + jax.random.normal(key), -5, 5, 4, noisy=True)


@pytest.mark.parametrize(("budget", "most", "error"), [(400, 2, 1), (10_000, 0.05, 0.2)])
def test_the_value_is_an_unbiased_estimate_at_the_recommended_point(budget, most, error):
    result = jaxpso.run("auto", NOISY, 0, 24, max_evals=budget)
    errors = result.best_f - true_value(result.best_x)
    assert np.median(true_value(result.best_x)) < most
    assert np.abs(errors).max() < error
    assert abs(errors.mean()) < 3 * errors.std() / 24**0.5
    assert (result.n_evals == budget).all()
    assert (result.history.best_f[:, -1] < result.best_f - 1).all()  # the lucky draws


def test_little_noise_does_not_hinder_it():
    quiet = NOISY.replace(f=lambda x, key: true_value(x) + 1e-9 * jax.random.normal(key))
    assert true_value(jaxpso.run("auto", quiet, 0, 24, max_evals=10_000).best_x).max() < 1e-8


def test_a_lucky_draw_does_not_meet_the_target():
    result = jaxpso.run("auto", NOISY, 0, 24, max_evals=10_000, target=-1.5)
    assert (result.status == jaxpso.Status.BUDGET).all()


def test_the_recommendation_is_feasible():
    result = jaxpso.run("auto", NOISY.replace(constraints=lambda x: x[0]), 0, 8, max_evals=10_000)
    assert (result.best_x[:, 0] <= 0).all() and not result.violation.any()
    assert np.median(true_value(result.best_x)) < 1.3


def test_failed_evaluations_are_left_out_of_the_estimate():
    def flaky(x, key):
        return jnp.where(
            jax.random.uniform(jax.random.fold_in(key, 1)) < 0.2, jnp.nan, NOISY.f(x, key)
        )

    result = jaxpso.run("auto", NOISY.replace(f=flaky), 0, 24, max_evals=10_000)
    np.testing.assert_allclose(result.best_f, true_value(result.best_x), atol=0.25)


@pytest.mark.parametrize("budget", [4, 5, 30])
def test_a_tiny_budget_still_gives_a_value(budget):
    result = jaxpso.run("auto", NOISY, 0, 24, max_evals=budget)
    np.testing.assert_allclose(result.best_f, true_value(result.best_x), atol=4)
