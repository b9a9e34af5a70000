"""`auto` on a wide batch, and the pieces that it is made of."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import recipes
from jaxpso._compile.graph import equations
from jaxpso.methods.mutations import _merged
from jaxpso.parts import Score

WIDTH = 64
CENTRE = np.array([0.3, -1.1, 0.7, 1.9])
BOX = {"lower": -4.0, "upper": 5.0, "dim": 4}
TIMES = np.linspace(0, 1, 20)


def rugged(x, xp=jnp):
    z = x - CENTRE
    return (z**2 + 3 * (1 - xp.cos(2 * np.pi * z))).sum()


def wave(x):
    return x[0] * jnp.sin(10 * x[1] * TIMES) - 2 * np.sin(33 * TIMES)


def misplaced(order):
    return jnp.abs(order - np.arange(12)[::-1]).sum().astype(float)


def two_bowls(x):
    return jnp.stack([(x**2).sum(), ((x - 1) ** 2).sum()])


def noisy_bowl(x, key):
    return ((x - CENTRE) ** 2).sum() + 0.1 * jax.random.normal(key)


def is_on_the_pareto_set(result):
    x = result.front.x
    return len(x) == 30 and np.median(np.ptp(x, axis=1)) < 0.1 and np.ptp(x[:, 0]) > 0.9


# Each problem, and a test of the answer.
KINDS = {
    "rugged": (jaxpso.Problem(rugged, **BOX), lambda result: result.fun < 1e-9),
    "constrained": (
        jaxpso.Problem(lambda x: x.sum(), constraints=lambda x: x @ x - 4, **BOX),
        lambda result: abs(result.fun + 4) < 1e-6,
    ),
    "fit": (
        jaxpso.Problem(wave, 0.0, 5.0, dim=2, residuals=True),
        lambda result: np.allclose(result.x, [2, 3.3]),
    ),
    "order": (
        jaxpso.Problem(misplaced, space=jaxpso.Permutation(12)),
        lambda result: result.fun == 0,
    ),
    "front": (
        jaxpso.Problem(two_bowls, n_objectives=2, front_size=30, **BOX),
        is_on_the_pareto_set,
    ),
    "large": (
        jaxpso.Problem(lambda x: ((x - 1) ** 2).sum(), -4.0, 5.0, dim=130),
        lambda result: result.fun < 1e-9,
    ),
    "noisy": (
        jaxpso.Problem(noisy_bowl, noisy=True, **BOX),
        lambda result: np.abs(result.x - CENTRE).max() < 0.2,
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_generation_fills_the_width_and_the_answer_is_right(kind):
    problem, is_right = KINDS[kind]
    spent = []
    result = jaxpso.run(
        jaxpso.auto(n_particles=WIDTH),
        problem,
        0,
        1,
        max_evals=100 * WIDTH + 7,
        callback=lambda so_far: spent.append(int(so_far.n_evals[0])),
    )
    # The first count has the first batch too. At the end a noisy run makes its last estimate.
    used = np.diff([WIDTH, *spent])[:94]
    assert used.min() >= 0.9 * WIDTH and used.max() <= WIDTH
    assert result.n_evals == 100 * WIDTH + 7
    assert is_right(result)


def test_a_python_function_gets_whole_batches_and_rows_move_to_what_gains():
    batches = []

    def recorded(points):
        batches.append(np.array(points))
        return [rugged(x, np) for x in points]

    f = jaxpso.from_python(recorded, vectorized=True)
    rows_of_last = []

    def note(so_far):
        rows_of_last.append(int(np.diff(so_far.state.tree.last_rows[0])[0]))

    result = jaxpso.run(
        jaxpso.auto(n_particles=256), f, 0, 1, max_evals=256 * 60, callback=note, **BOX
    )
    assert [len(batch) for batch in batches] == [256] * 60
    assert all(len(np.unique(batch, axis=0)) >= 0.9 * 256 for batch in batches)
    assert result.fun == min(rugged(x, np) for x in np.concatenate(batches)) < 1e-9
    assert len(set(rows_of_last[1:])) > 5


def test_a_member_that_gains_gets_more_rows_than_its_equal_that_does_not():
    """From equal coordinates, no change of a single one lowers their maximum."""
    members = recipes.mutations(n_particles=100), recipes.elastic_cma_es(n_particles=100)
    variant = recipes.packed(*members, shares=(0.5, 0.5), n_particles=100)
    result = jaxpso.run(variant, jnp.max, 0, 1, x0=np.full(4, 3.0), max_evals=401, **BOX)
    weight = 0.4 + 0.6 * 0.8**3  # in the fourth generation, beside a weight of 1
    first_row, end = result.state.tree.last_rows[0]
    assert (first_row, end) == (int(100 * weight / (weight + 1)), 100)


@pytest.mark.parametrize("eval_chunk", [None, 2])
def test_the_gradients_of_copies_are_one_batch(eval_chunk):
    batches = []

    def note(x):
        batches.append(x.shape[:-1])
        return 2 * (x - CENTRE)

    @jax.custom_jvp
    def bowl(x):
        return ((x - CENTRE) ** 2).sum()

    @bowl.defjvp
    def slope(primals, tangents):
        (x,), (change,) = primals, tangents
        return bowl(x), jax.pure_callback(note, x, x, vmap_method="expand_dims") @ change

    copies = jaxpso.restarts("sqp", copies=6)
    result = jaxpso.run(copies, bowl, 0, 1, max_evals=200, eval_chunk=eval_chunk, **BOX)
    assert {np.prod(shape) for shape in batches} == {eval_chunk or 6}
    assert result.fun < 1e-12 and result.n_gradients > 6


def test_runs_in_different_stages_may_each_ask_for_the_gradients_of_copies():
    """A dear objective makes the host join the runs' requests."""
    matrix = np.random.default_rng(0).normal(size=(3000, 4))
    variant = jaxpso.sequence("coordinate_search", jaxpso.restarts("sqp", copies=3))
    result = jaxpso.run(
        variant, lambda x: ((matrix @ (x - CENTRE)) ** 2).sum(), 0, 2, max_evals=240, **BOX
    )
    np.testing.assert_allclose(result.best_x, [CENTRE] * 2, atol=1e-7)
    assert (result.n_gradients > 3).all() and (result.n_evals == 240).all()


def test_mutations_merge_the_gains_that_do_not_overlap():
    x = np.array(
        [[0, 0, 0, 0], [1, 0, 0, 0], [2, 0, 0, 0], [3, 3, 0, 0], [0, 0, 4, 0], [0, 0, 0, 5.0]]
    )
    scores = Score.of(jnp.array([10, 9, 7, 8, 9.5, 11]), None, valid=True)
    np.testing.assert_array_equal(_merged(jnp.asarray(x), scores), [2, 0, 4, 0])


def test_a_descent_that_looks_ahead_needs_fewer_generations():
    valley = jaxpso.functions.rosenbrock(4)

    def generations(looks_ahead):
        variant = jaxpso.sqp(gradient="finite", looks_ahead=looks_ahead)
        result = jaxpso.run(variant, valley, 0, 1, x0=np.zeros(4), target=1e-8, max_evals=2000)
        assert result.fun <= 1e-8
        return int(result.state.rng.generation[0])

    assert generations(True) < 0.7 * generations(False)


def test_tol_judges_the_large_population():
    def bowl(x):
        return 1 + ((x - CENTRE) ** 2).sum()

    result = jaxpso.run(jaxpso.auto(n_particles=WIDTH), bowl, 0, 1, tol=1e-6, **BOX)
    assert result.status == jaxpso.Status.CONVERGED and result.fun < 1 + 1e-6


@pytest.mark.parametrize("kind", KINDS)
def test_no_array_or_state_grows_with_the_square_of_the_width(kind):
    problem, _ = KINDS[kind]

    def largest(width):
        variant = jaxpso.auto(n_particles=width)

        def two_generations(key):
            return variant.step(variant.init(key, problem, 100 * width), problem)

        jaxpr = jax.make_jaxpr(two_generations)(jax.random.key(0)).jaxpr
        return max(out.aval.size for each in equations(jaxpr) for out in each.outvars)

    assert largest(65_536) < 65_536 * 2000


def test_a_wide_recipe_prints_as_its_code():
    recipe = jaxpso.auto(n_particles=1024).recipe(KINDS["rugged"][0])
    assert repr(eval(repr(recipe), vars(jaxpso))) == repr(recipe)
    assert repr(recipe).startswith("recipes.packed(")


def test_a_crowd_refuses_what_is_no_method():
    with pytest.raises(TypeError, match="a crowd needs a method such as sqp, got pso"):
        recipes.crowd("pso", 4)


@pytest.mark.parametrize("budget", [331, 400])
def test_as_a_member_it_keeps_to_the_budget(budget):
    calls = []

    def counted(x):
        calls.append(x)
        return np.asarray(x) - [1.0, 2.0]

    beside = jaxpso.parallel("levenberg", jaxpso.auto(n_particles=WIDTH, gradient="off"))
    box = {"lower": 0, "upper": 5, "dim": 2, "residuals": True}
    result = jaxpso.run(beside, jaxpso.from_python(counted), 0, 1, max_evals=budget, **box)
    assert result.n_evals == len(calls) == budget


def test_it_can_share_a_request_with_a_member_that_wants_derivatives():
    variant = jaxpso.sequence("sqp", jaxpso.auto(n_particles=WIDTH))
    problem, _ = KINDS["rugged"]
    state = jax.eval_shape(lambda: variant.init(0, problem, 1000))
    after = jax.eval_shape(lambda state: variant.step(state, problem), state)
    assert after.x.shape == (WIDTH, 4)
