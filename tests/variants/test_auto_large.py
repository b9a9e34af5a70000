"""`auto` above D = 128: its portfolio, and its pairs for noise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import Problem
from jaxpso._compile.internals import enable_x64
from jaxpso.functions import large
from jaxpso.recipes.turns import TurnRecord

DIM = 130
CENTRE = np.random.default_rng(0).uniform(-4, 4, DIM)
FINITE = jaxpso.auto(gradient="finite")


def solve(problem, per_coordinate, variant=FINITE, n_runs=1, **keywords):
    keywords = {"max_evals": per_coordinate * DIM, "execution": "apart"} | keywords
    return jax.device_get(jaxpso.run(variant, problem, 0, n_runs, **keywords))


@pytest.mark.parametrize(
    ("base", "coupling", "good"),
    [
        ("elliptic", "none", 1e-8),  # by coordinate search
        ("powers", "full", 1e-5),  # by the descent
        ("rastrigin", "none", 30),  # by jumps; the others stop above 300
        ("ackley", "full", 3),  # by LM-MA-ES; the others stop at 20
    ],
)
def test_each_method_wins_its_kind_of_problem(base, coupling, good):
    problem = large(base, coupling, DIM)
    result = solve(problem, 300, target=good)
    assert result.fun <= good
    np.testing.assert_allclose(problem(result.x), result.fun, rtol=1e-9)


def test_it_depends_on_no_origin_unit_offset_or_scale():
    def curve(origin, unit, offset, scale):
        def f(x, origin, unit, offset, scale):
            z = (x - origin) / unit - CENTRE
            return offset + scale * (jnp.cumsum(z) ** 2 + z**4).sum()

        given = origin, unit, offset, scale
        problem = Problem(f, origin - 5 * unit, origin + 5 * unit, args=given)
        result = solve(problem, 12, jaxpso.auto(gradient="off"), record=lambda s: s.tree.turn)
        assert len(set(result.history.recorded[0])) == 3
        return (result.history.best_f - offset) / scale

    plain = curve(np.zeros(DIM), np.ones(DIM), 0.0, 1.0)
    moved = curve(np.full(DIM, 300.0), 10 ** np.linspace(-2, 3, DIM), -1e4, 1e-3)
    np.testing.assert_allclose(moved, plain, rtol=1e-4)


def test_turns_go_to_the_fastest_method_but_starve_none():
    are_ready = jnp.array([True, True, True, True, False])
    recipe = jaxpso.auto(gradient="finite").recipe(jaxpso.functions.sphere(DIM))
    least = jnp.array(recipe.shares)
    gains = jnp.array([1.0, 5.0, 0.0, 2.0, 9.0])

    def turn(carry, _):
        record, member = carry
        record = record.after(member, record.began + 100, gains[member])
        return (record, record.next_member(member, are_ready, least, hopes=0 * gains)), member

    methods = jax.lax.scan(turn, (TurnRecord.blank(5, float), jnp.int32(0)), length=1000)[1]
    assert list(methods[:5]) == [0, 1, 2, 3, 1]
    shares = np.bincount(methods, minlength=5) / 1000
    np.testing.assert_allclose(shares, [0.03, 0.79, 0.15, 0.03, 0], atol=0.03)
    assert shares[[0, 2, 3]].min() > 0.02


def terrain(x, hole):
    return jnp.where(x[0] < hole, jnp.nan, ((x - CENTRE) ** 2).sum())


@pytest.mark.parametrize("execution", ["plain", "apart", "fused"])
def test_every_mode_keeps_the_rules(execution):
    """With walls in the way, pinned and whole coordinates, NaN, and a budget for the population."""
    lower, upper = np.full(DIM, -3.0), np.where(np.arange(DIM) % 10 == 1, -3.0, 5.0)
    whole, budget = np.arange(DIM) % 10 == 2, 300 * DIM + 7
    problem = Problem(terrain, lower, upper, args=-2.0, integrality=whole)
    keywords = {"execution": execution, "max_evals": budget, "record": lambda s: s.tree.turn}
    result = solve(problem, 0, "auto", 2, **keywords)
    wanted = np.clip(np.where(whole, np.round(CENTRE), CENTRE), lower, upper)
    np.testing.assert_allclose(result.best_x, [wanted] * 2, atol=1e-5)
    np.testing.assert_allclose(result.best_f, terrain(wanted, -2), rtol=1e-12)
    assert (result.n_evals == budget).all() and (np.diff(result.history.best_f) <= 0).all()
    assert set(result.history.recorded.ravel()) == set(range(6))

    hopeless = solve(problem.replace(args=np.inf), 0, "auto", 2, **keywords)
    assert (hopeless.n_evals == budget).all() and np.isfinite(hopeless.best_x).all()


def test_python_is_called_once_for_each_evaluation_and_only_in_the_box():
    calls = []

    def f(x):
        calls.append(np.abs(x).max())
        return ((x - CENTRE) ** 2).sum()

    result = solve(Problem(jaxpso.from_python(f), -4.5, 4.5, DIM), 15)
    assert len(calls) == result.n_evals == 15 * DIM and max(calls) <= 4.5
    assert result.fun < 1e-8


@pytest.mark.parametrize("least", [0.0, 7.0])
def test_tol_ends_a_run_once_it_is_solved(least):
    problem = Problem(lambda x, c: c + ((x - CENTRE) ** 2).sum(), -5, 5, DIM, args=least)
    result = solve(problem, 1000, tol=1e-3)
    assert result.status == jaxpso.Status.CONVERGED and result.n_evals < 300 * DIM
    assert result.fun - least < 1e-8


def test_a_constraint_is_met_at_its_optimum():
    limit = {"constraints": lambda x: (x - CENTRE).sum() + DIM / 10}
    result = solve(Problem(terrain, -5, 5, DIM, args=-np.inf, **limit), 60)
    assert result.violation == 0 and abs(result.fun - DIM / 100) < 1e-6


@enable_x64(False)
def test_float32_holds_a_very_large_problem_in_few_arrays():
    dim = 20_000
    result = jaxpso.run(
        "auto", lambda x: ((x - 1) ** 2).sum(), 0, 1, x0=np.zeros(dim), scale=1e-3, max_evals=400
    )
    assert result.fun < 1e-3
    whole, of_adam = (
        sum(leaf.size for leaf in jax.tree.leaves(part))
        for part in (result.state, result.state.tree.members[1])
    )
    assert whole - of_adam < 65 * dim and of_adam < 12 * dim


def test_noise_that_a_shared_key_cancels_does_not_hinder_the_search():
    def f(x, key, size):
        return ((x - CENTRE) ** 2).sum() + size * jax.random.normal(key)

    result = solve(Problem(f, -5, 5, DIM, args=30.0, noisy=True), 200, "auto", 3)
    true = ((result.best_x - CENTRE) ** 2).sum(axis=1)
    assert (true < 10).all()  # with a key for each point, it would be about 30
    # The estimate has a key for each of its 900 values, so its standard error is 1.
    assert (abs(result.best_f - true) < 4).all() and (result.n_evals == 200 * DIM).all()


def test_a_python_function_with_noise_gets_below_that_noise():
    generator = np.random.default_rng(0)
    f = jaxpso.from_python(
        lambda x: ((x - CENTRE) ** 2).sum(axis=1) + generator.normal(size=len(x)), vectorized=True
    )
    result = solve(Problem(f, -5, 5, DIM, noisy=True), 300, "auto")
    assert ((result.x - CENTRE) ** 2).sum() < 1
