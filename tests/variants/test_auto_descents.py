from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxpso
from jaxpso import Problem
from jaxpso._compile.internals import enable_x64

CENTRE = np.linspace(-2, 3, 6)


def ellipsoid(x):
    return ((x - CENTRE).cumsum() ** 2 * 10.0 ** np.arange(6)).sum()


ELLIPSOID = Problem(ellipsoid, -5, 5, 6)


def test_autodiff_is_used_and_paid_for():
    result = jaxpso.run("auto", ELLIPSOID, 0, 4, max_evals=200)
    assert result.best_f.max() < 1e-10
    assert (result.n_evals == 200).all() and (result.n_gradients > 5).all()


def test_finite_differences_need_no_gradient():
    result = jaxpso.run(jaxpso.auto(gradient="finite"), ELLIPSOID, 0, 4, max_evals=600)
    assert result.best_f.max() < 1e-8 and not result.n_gradients.any()


def test_off_makes_no_descents():
    result = jaxpso.run(jaxpso.auto(gradient="off"), ELLIPSOID, 0, 4, max_evals=600)
    assert result.best_f.min() > 1e-3 and not result.n_gradients.any()


@enable_x64(False)
def test_it_works_in_float32():
    result = jaxpso.run("auto", ELLIPSOID, 0, 4, max_evals=300)
    assert result.best_f.dtype == np.float32 and result.best_f.max() < 1e-5


def looped(x):
    return jax.lax.while_loop(
        lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] / 2), (0, ellipsoid(x))
    )[1]


def called_back(x):
    shape = jax.ShapeDtypeStruct((), x.dtype)
    return jax.pure_callback(lambda x: ellipsoid(np.asarray(x)), shape, x, vmap_method="sequential")


def nan_gradient(x):
    return ellipsoid(x) + jnp.where(x[0] > 9, jnp.sqrt(x[0] - 9), 0)


def wrong_gradient(x):
    return jax.lax.stop_gradient(2 * ellipsoid(x)) - ellipsoid(x)


def zero_gradient(x):
    return jax.lax.stop_gradient(ellipsoid(x))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("f", [looped, called_back, nan_gradient, wrong_gradient, zero_gradient])
def test_without_a_useful_gradient_it_turns_to_differences(f):
    assert jaxpso.run("auto", ELLIPSOID.replace(f=f), 0, 4, max_evals=1000).best_f.max() < 1e-7


@pytest.mark.filterwarnings("error")
def test_descents_end_on_steps():
    steps = ELLIPSOID.replace(f=lambda x: jnp.floor(jnp.abs(x - CENTRE) * 4).sum())
    assert not jaxpso.run("auto", steps, 0, 4, max_evals=3000).best_f.any()


@pytest.mark.parametrize("f", [looped, jaxpso.from_python(ellipsoid)])
def test_autodiff_that_was_asked_for_is_not_silently_dropped(f):
    with pytest.raises((TypeError, ValueError), match="differentiate"):
        jaxpso.run(jaxpso.auto(gradient="autodiff"), ELLIPSOID.replace(f=f), 0, 1, max_evals=200)


@pytest.mark.parametrize("gradient", [None, "finite"])
def test_the_walls_integers_and_pinned_coordinates_hold(gradient):
    lower, upper = [-5, -5, 0.5, -5, 1, -5], [5, -1.5, 5, 5, 1, 5]
    wanted = optimize.lsq_linear(
        (a := 10.0 ** np.arange(0, 3, 0.5)[:, None] * np.tri(6))[:, [0, 1, 2, 3, 5]],
        a @ CENTRE - a[:, 4],
        (np.delete(lower, 4), np.delete(upper, 4)),
        "bvls",
    )
    problem = Problem(
        lambda x: ellipsoid(x[:6]) + (x[6] - 0.8) ** 2,
        [*lower, 0],
        [*upper, 1],
        integrality=np.arange(7) == 6,
    )
    result = jaxpso.run(jaxpso.auto(gradient=gradient), problem, 0, 4, max_evals=3000)
    np.testing.assert_allclose(result.x, [*np.insert(wanted.x, 4, 1), 1], atol=1e-4)


def test_a_second_budget_goes_on_from_x0():
    valley, variant = jaxpso.functions.rosenbrock(6), jaxpso.auto(gradient="finite")
    start = np.array([0.9, 0.8, 0.7, 0.5, 0.2, 0.0])
    warm = jaxpso.run(variant, valley, 0, 4, max_evals=300, x0=start)
    cold = jaxpso.run(variant, valley, 0, 4, max_evals=300)
    assert warm.best_f.max() < 1e-4 * valley(start) < np.median(cold.best_f)


def test_differences_are_asked_for_as_one_batch():
    search, sizes = jaxpso.Search("auto", 0, lower=-5, upper=5, dim=6, max_evals=60), []
    while not search.done:
        points = search.ask()
        sizes.append(len(points))
        search.tell([ellipsoid(x) for x in points])
    assert sizes[1] == 7 and sizes.count(6) >= 3


@pytest.mark.usefixtures("optimised")
def test_in_many_dimensions_the_memory_is_limited():
    weights = np.logspace(0, 3, 300)
    problem = Problem(lambda x: weights @ (x - 1) ** 2 + (x - 1).sum() ** 2, -5, 5, 300)
    result = jaxpso.run("auto", problem, 0, 1, max_evals=1500)
    assert result.fun < 1e-8
    assert max(leaf.size for leaf in jax.tree.leaves(result.state)) <= 80 * 300


@pytest.mark.parametrize(
    ("before", "polishes", "effort"), [(2.0, False, 2 - 6), (0.5, False, 2 + 6), (2.0, True, 2 + 6)]
)
def test_only_a_gradient_for_a_new_best_point_earns_another(before, polishes, effort):
    recipe = jaxpso.auto().recipe(ELLIPSOID)
    tree = recipe.init(0, ELLIPSOID, 1000).tree
    best = replace(tree.account.score, f=jnp.float64(1))
    old = replace(
        tree,
        account=replace(tree.account, score=best),
        before=replace(best, f=jnp.float64(before)),
        polishes=jnp.bool(polishes),
    )
    descent = old.members[0]
    ledger = replace(descent.swarm.ledger, n_evals=2, n_gradients=1)
    new = old.with_member(0, replace(descent, swarm=replace(descent.swarm, ledger=ledger)))
    assert recipe._effort(old, new) == effort


@pytest.mark.parametrize("gradient", ["finite", "autodiff"])
def test_a_descent_that_has_reached_a_zero_of_f_leaves_the_budget_to_the_global_search(gradient):
    valley = jaxpso.functions.rosenbrock(3).replace(lower=-2, upper=2)
    result = jaxpso.run(jaxpso.auto(gradient=gradient), valley, 0, 16, max_evals=4000)
    assert result.best_f.max() < 1e-12
    assert result.state.tree.effort.max() < 2000


def test_a_descent_that_creeps_does_not_keep_the_global_search_waiting():
    """By differences, this valley would take a descent the whole budget."""
    budget = 20_000
    valley = jaxpso.functions.rosenbrock(40).replace(lower=-30, upper=30)
    result = jaxpso.run(
        jaxpso.auto(gradient="finite"), valley, 0, 1, max_evals=budget, record=lambda s: s.tree.turn
    )
    first_turn_of_the_search = result.history.evals[0][result.history.recorded[0].argmax()]
    assert result.history.recorded[0].argmax() > 0 and first_turn_of_the_search < 0.35 * budget
    assert result.history.recorded[0][70] == 0  # the descent, which still leads, has gone on


def test_cheap_gradients_buy_a_trial_of_hopping_unless_the_starts_keep_coming_back():
    def rings(x):
        radius = jnp.linalg.norm(x - 1.5)
        return radius**2 / 20 + 1 - jnp.cos(2 * np.pi * radius)

    def count_descents(f):
        result = jaxpso.run("auto", f, 0, 1, max_evals=4000, lower=-5, upper=5, dim=20)
        return result.state.tree.n_descents[0]

    assert count_descents(rings) >= 20 + 2 * 20
    assert count_descents(lambda x: ((x - 1.5) ** 2).sum()) < 30


def test_a_hop_is_from_the_best_point_or_from_the_last_end():
    """On a plateau each descent ends where it began, and the first point stays the best."""
    points = []
    f = jaxpso.from_python(lambda x: points.append(x[0]) or 0.0)
    jaxpso.run(jaxpso.sqp(hops=1), f, 0, 1, x0=[500.0], max_evals=900, lower=0, upper=1000, dim=1)
    from_best = np.abs(np.array(points) - 500)
    from_last = np.abs(np.diff(points, prepend=500))
    assert 200 < np.minimum(from_best, from_last).max() <= 351
    assert from_best.max() > 351 and np.median(from_best) < 120


def test_adam_takes_over_at_a_kink_and_only_there():
    """The largest of 60 planes and their mirror images, which is least at x = 0.5."""
    planes = np.random.default_rng(0).normal(size=(60, 20))
    box = {"lower": -3, "upper": 3, "dim": 20, "max_evals": 6000}

    def turns_and_value(f):
        result = jaxpso.run("auto", f, 0, 1, record=lambda state: state.tree.turn, **box)
        return set(result.history.recorded.ravel().tolist()), result.fun

    def kinked(x):
        return jnp.abs(planes @ (x - 0.5)).max()

    turns, value = turns_and_value(kinked)
    assert 2 in turns and value < jaxpso.run("sqp", kinked, 0, 1, **box).fun
    turns, value = turns_and_value(lambda x: ((planes @ (x - 0.5)) ** 2).sum())
    assert 2 not in turns and value < 1e-15
