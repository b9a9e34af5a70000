"""A recipe is a variant: it nests, prints, is stored, and works under JAX's transformations."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import Problem, parallel, portfolio, restarts, sequence
from jaxpso.parts import Variant
from tests.helpers import BOWL, CENTRE, LOWER, UPPER, bowl, compilations

HYBRID = sequence(jaxpso.pso(n_particles=6), "sqp", shares=(0.6, 0.4))
NESTED = sequence(
    portfolio(restarts(jaxpso.pso(n_particles=5), max_evals=60), "annealing"),
    parallel(restarts(sequence(jaxpso.pso(n_particles=4), "sqp"), copies=2), "sep_cma_es"),
)
SPHERE = jaxpso.functions.sphere
KINDS = {
    "small": SPHERE(4),
    "large": SPHERE(200),
    "fit": Problem(lambda x: x - 1, -2, 2, 3, residuals=True),
    "large fit": Problem(lambda x: x - 1, -2, 2, 200, residuals=True),
    "noisy": Problem(lambda x, key: x @ x, -2, 2, 3, noisy=True),
    "large noisy": Problem(lambda x, key: x @ x, -2, 2, 200, noisy=True),
    "front": jaxpso.functions.zdt(1),
    "discrete": Problem(jnp.sum, space=jaxpso.Binary(5)),
}


def rebuilt(variant):
    return eval(repr(variant), vars(jaxpso))


@pytest.mark.parametrize("recipe", [HYBRID, NESTED, *map(jaxpso.auto().recipe, KINDS.values())])
def test_it_prints_as_the_code_that_makes_it(recipe):
    assert jax.tree.flatten(rebuilt(recipe)) == jax.tree.flatten(recipe)


def test_it_prints_only_the_options_that_were_changed():
    assert repr(HYBRID) == "sequence(pso(n_particles=6), sqp(), shares=(0.6, 0.4))"
    assert max(map(len, repr(NESTED).splitlines())) <= 88


def test_auto_runs_its_recipe():
    expected = jaxpso.run("auto", BOWL, 0, 1, max_evals=3000)
    found = jaxpso.run(rebuilt(jaxpso.auto().recipe(BOWL)), BOWL, 0, 1, max_evals=3000)
    np.testing.assert_allclose(found.history.best_f, expected.history.best_f, rtol=1e-9)
    assert found.n_gradients == expected.n_gradients > 0


def test_nested_recipes_call_python_once_for_each_evaluation():
    calls = []
    problem = BOWL.replace(f=jaxpso.from_python(lambda x: calls.append(x) or bowl(x)))
    result = jaxpso.run(NESTED, problem, 0, 1, max_evals=1201)
    assert len(calls) == result.n_evals == 1201
    assert ((calls >= LOWER) & (calls <= UPPER)).all()
    assert result.fun == min(map(bowl, calls)) < 1 + 1e-6


def test_auto_is_a_member_like_any_other():
    recipe = sequence(jaxpso.auto(gradient="off"), "sqp", shares=(0.7, 0.3))
    result = jaxpso.run(recipe, BOWL, 0, 1, max_evals=300)
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-6)


def test_the_derivative_of_its_optimum_under_jit_and_vmap():
    def optimum(shift):
        problem = Problem(lambda x: ((x - shift**2) ** 2).sum() + shift, -5, 5, 2)
        result = jaxpso.run(HYBRID, problem, 0, 2, max_evals=300)
        return result.x[0] + result.fun

    slopes = jax.jit(jax.vmap(jax.grad(optimum)))(jnp.array([0.5, -1.0]))
    np.testing.assert_allclose(slopes, [2.0, -1.0], rtol=1e-6)


def test_its_shares_can_be_swept_in_a_loop_of_ones_own():
    @jax.vmap
    def spent_by_the_first(share):
        recipe = sequence("cma_es", "coordinate_search", shares=(share, 1 - share))
        state = recipe.init(0, BOWL, max_evals=204)
        state = jax.lax.fori_loop(0, 60, lambda _, state: recipe.step(state, BOWL), state)
        return state.tree.members[0].account.n_evals, state.n_evals

    first, total = jax.jit(spent_by_the_first)(jnp.array([0.25, 0.5]))
    assert first.tolist() == [50, 100] and total.tolist() == [204, 204]


def test_a_search_goes_on_from_its_file_as_if_unbroken(tmp_path):
    search = jaxpso.Search(HYBRID, 0, lower=LOWER, upper=UPPER, max_evals=100)
    while not search.done:
        search.tell(bowl(search.ask()))
        search.save(tmp_path / "search")
        search = jaxpso.Search.load(tmp_path / "search")
    unbroken = jaxpso.run(HYBRID, BOWL.replace(f=jaxpso.from_python(bowl)), 0, 1, max_evals=100)
    np.testing.assert_allclose(search.result().best_x, unbroken.best_x)


@pytest.mark.parametrize("first", ["coordinate_search", jaxpso.rlpso(n_particles=4)], ids=str)
def test_asking_for_more_points_than_a_generation_has_keeps_the_budget(first):
    search = jaxpso.Search(sequence(first, "sqp"), 0, lower=LOWER, upper=UPPER, max_evals=75)
    sizes = []
    while not search.done:
        sizes.append(len(points := search.ask(20)))
        search.tell(bowl(points), points=points)
    assert sum(sizes) == search.result().n_evals == 75
    assert (20 in sizes) == (first == "coordinate_search")  # a swarm's recipe gets no extra points


def test_a_checkpoint_goes_on_and_refuses_another_member(tmp_path):
    def solve(recipe, **keywords):
        return jaxpso.run(recipe, BOWL, 0, 2, max_evals=400, **keywords)

    solve(HYBRID, checkpoint=tmp_path, callback=lambda so_far: so_far.n_evals.min() > 100)
    chex.assert_trees_all_equal(solve(HYBRID, checkpoint=tmp_path).history, solve(HYBRID).history)
    other = sequence(jaxpso.pso(n_particles=6, c1=1), "sqp", shares=(0.6, 0.4))
    with pytest.raises(ValueError, match=r"variant member 1 c1 was .*, but is now 1"):
        solve(other, checkpoint=tmp_path)


def test_a_study_labels_recipes_by_their_code(tmp_path):
    recipes = [HYBRID, sequence(jaxpso.pso(n_particles=6), "sqp", shares=(0.9, 0.1))]
    spec = {"variants": recipes, "functions": ["sphere"], "dims": [2], "runs": 2, "max_evals": 300}
    runs = jaxpso.study.run(spec, tmp_path)
    assert set(runs["variant"]) == set(map(repr, recipes)) and (runs["error"] < 1e-12).all()
    assert jaxpso.study.run(spec, tmp_path).equals(runs)


def test_a_variant_of_ones_own_is_a_member():
    class RandomSearch(Variant):
        def generation(self, swarm, problem):
            return swarm.visit(problem, problem.box.at(swarm.rng.uniform("x", swarm.x.shape)))

    result = jaxpso.run(sequence(RandomSearch(), "sqp"), BOWL, 0, 1, max_evals=300)
    assert result.n_evals == 300 and result.fun == pytest.approx(1)


@pytest.mark.parametrize(
    ("recipe", "kind", "reason"),
    [
        (
            sequence("pso", "levenberg"),
            "small",
            "member of sequence.*levenberg needs the residuals",
        ),
        (parallel("nsga2", "pso"), "front", "member of parallel.*pso takes one objective"),
        (restarts("sqp"), "noisy", "member of restarts.*sqp follows slopes"),
        (portfolio("auto", "pso"), "noisy", "auto answers a noisy problem with its own estimate"),
    ],
)
def test_a_member_that_cannot_serve_is_refused_with_the_reason(recipe, kind, reason):
    with compilations() as compiled, pytest.raises(ValueError, match=reason):
        jaxpso.run(recipe, KINDS[kind], 0)
    assert not compiled


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sequence(), "at least one member"),
        (lambda: sequence(["pso", "sqp"]), "one by one"),
        (lambda: sequence("pso", "anealing"), "did you mean 'annealing'"),
        (lambda: sequence("pso", "sqp", shares=(1.0,)), "each of the 2 members"),
        (lambda: sequence("pso", "sqp", shares=(0.5, 0.2)), "sum to 1"),
        (lambda: sequence("pso", "sqp", shares=0.8), "a number for each member"),
        (lambda: portfolio("pso", "sqp", shares=(0.9, 0.9)), "sum to 1 at most"),
        (lambda: restarts("sqp", copies=0), "copies"),
        (lambda: restarts("sqp", start="nearbest"), "did you mean 'near_best'"),
    ],
)
def test_a_wrong_argument_is_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
