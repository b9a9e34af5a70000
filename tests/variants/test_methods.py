"""The methods that run alone by name, beside SciPy and exhaustive searches."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxpso
from jaxpso import Problem
from tests.helpers import BOWL, LOWER, UPPER, WIDTH, bowl, close, steps


def test_sqp_finds_the_constrained_minimum_of_slsqp():
    def limit(x):
        return (x**2).sum() - 9

    peer = optimize.minimize(
        bowl,
        np.zeros(4),
        method="SLSQP",
        bounds=optimize.Bounds(LOWER, UPPER),
        constraints={"type": "ineq", "fun": lambda x: -limit(x)},
        tol=1e-13,
    )
    result = jaxpso.run("sqp", BOWL.replace(constraints=limit), 0, 2, max_evals=200)
    np.testing.assert_allclose(result.best_x, [peer.x] * 2, atol=1e-5)
    assert result.converged.all()


def test_tol_ends_sqp_with_its_first_descent():
    result = jaxpso.run("sqp", BOWL, 0, 2, max_evals=5000, tol=1e-8)
    assert (result.status == jaxpso.Status.CONVERGED).all() and (result.n_evals < 100).all()
    np.testing.assert_allclose(result.best_f, 1)


def test_sqp_goes_on_from_a_better_point_that_it_is_told():
    def two_wells(x):
        return min((x[0] + 3) ** 2 + 1, 1e4 * (x[0] - 4) ** 2)

    search = jaxpso.Search("sqp", 0, lower=[-5], upper=5, x0=[-2], max_evals=25)
    for _ in range(3):
        search.tell(map(two_wells, search.ask()))
    search.tell([two_wells([4.005])], points=[[4.005]])
    while not search.done:
        search.tell(map(two_wells, search.ask()))
    assert search.result().fun < 1e-6


def test_levenberg_finds_the_fit_of_scipy():
    times = np.linspace(0, 4, 20)
    data = 2 * np.exp(-0.7 * times) + np.random.default_rng(0).normal(0, 0.02, 20)

    def residuals(p):
        return p[0] * jnp.exp(-p[1] * times) - data

    peer = optimize.least_squares(residuals, [1.0, 1.0], xtol=1e-14, ftol=1e-14)
    result = jaxpso.run(
        "levenberg", Problem(residuals, 0, 5, 2, residuals=True), 0, 2, max_evals=200
    )
    np.testing.assert_allclose(result.best_x, [peer.x] * 2, rtol=1e-6)


def test_the_cost_of_a_fit_has_no_cliff_at_128_parameters():
    def evaluations_to_solve(dim):
        rng = np.random.default_rng(0)
        matrix = rng.normal(size=(300, dim)) / dim**0.5
        data = np.tanh(matrix @ rng.uniform(-1, 1, dim))
        problem = Problem(lambda p: jnp.tanh(matrix @ p) - data, -2, 2, dim, residuals=True)
        assert jaxpso.auto().recipe(problem).members[0].name == "levenberg"
        return jaxpso.run("levenberg", problem, 0, 1, target=1e-16).n_evals[0]

    assert evaluations_to_solve(140) < 30 * 140


def test_coordinate_search_steps_to_both_sides_and_takes_all_that_gain():
    ((before, _, after),) = steps(jaxpso.coordinate_search(jumps=0), 1)
    offsets = 0.2 * np.diag(WIDTH)
    tried = np.clip(before.g + np.vstack([np.zeros(4), offsets, -offsets]), LOWER, UPPER)
    close(after.x, tried)
    values = bowl(tried)
    better_side = np.where(values[1:5] < values[5:], np.diag(tried[1:5]), np.diag(tried[5:]))
    close(
        after.sweep.x,
        np.where(np.minimum(values[1:5], values[5:]) < values[0], better_side, before.g),
    )


def test_coordinate_search_solves_a_separable_problem_with_kinks_and_many_minima():
    def f(x):
        return (jnp.abs(x - 1.3) + 3 * jnp.abs(jnp.sin(2 * (x - 1.3)))).sum()

    result = jaxpso.run("coordinate_search", Problem(f, -5, 5, 6), 0, 4, max_evals=8000)
    np.testing.assert_allclose(result.best_x, 1.3, atol=1e-6)


def test_annealing_finds_the_shortest_tour():
    cities = np.random.default_rng(0).uniform(size=(7, 2))
    distances = np.linalg.norm(cities[:, None] - cities, axis=2)
    tours = np.array(list(itertools.permutations(range(7))))
    shortest = distances[tours, np.roll(tours, 1, axis=1)].sum(axis=1).min()

    def length(tour):
        return jnp.asarray(distances)[tour, jnp.roll(tour, 1)].sum()

    result = jaxpso.run("annealing", length, 0, 4, space=jaxpso.Permutation(7), max_evals=800)
    assert result.best_f == pytest.approx([shortest] * 4)
