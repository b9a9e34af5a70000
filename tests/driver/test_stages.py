"""`auto` stage by stage: the same steps as in one program, and no wait for those still to come."""

import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso._compile import background, cache, options
from jaxpso.driver.plans import placement
from jaxpso.recipes.phases import PhaseState
from tests.helpers import BOWL, LOWER, UPPER, bowl, compilations, node_state

PLACE = placement.place


def rugged(x):
    return jnp.sum((x - 0.3) ** 2 + 2 * jnp.sin(3 * x) ** 2)


def positions(state):
    """Where each member of `auto` stands."""
    descent, search = state.tree.members
    strategy, population = search.members
    return descent.swarm.descent.x, strategy.distribution.mean, population.swarm.x


def place_with(monkeypatch, **changes):
    monkeypatch.setattr(placement, "place", lambda *given: PLACE(*given)._replace(**changes))


@pytest.mark.parametrize(
    ("dim", "budget", "stages"),
    # A descent, CMA-ES and L-SHADE; and a descent's steps, its differences and CMA-ES.
    [(3, 9000, {0, 1, 2}), (65, 4000, {0, 1, 2})],
)
def test_each_stage_takes_the_step_of_the_whole_variant(dim, budget, stages):
    auto, problem = jaxpso.auto(gradient="finite"), jaxpso.Problem(rugged, -2, 3, dim)
    whole = jax.jit(auto.step)
    parts = {number: jax.jit(each.step) for number, each in auto.variants_by_stage(problem).items()}
    state, seen = auto.init(0, problem, budget), set()
    while state.n_evals < budget:
        seen.add(stage := int(auto.next_stage_of(state)))
        found, state = parts[stage](state, problem), whole(state, problem)
        assert (found.n_evals, auto.next_stage_of(found)) == (
            state.n_evals,
            auto.next_stage_of(state),
        )
        kept = [(s.g, positions(s)) for s in (found, state)]
        chex.assert_trees_all_close(*kept, rtol=1e-5, atol=1e-5)
    assert seen >= stages


def test_each_stage_of_a_front_takes_the_step_of_the_whole_variant():
    def two(x):
        return jnp.stack([rugged(x), rugged(x - 1)])

    problem = jaxpso.Problem(two, -2, 3, 3, n_objectives=2, front_size=8)
    auto = jaxpso.auto(n_particles=8)
    whole = jax.jit(auto.step)
    parts = {number: jax.jit(each.step) for number, each in auto.variants_by_stage(problem).items()}
    state = auto.init(0, problem, 600)
    seen = set()
    while state.n_evals < 600:
        seen.add(stage := int(auto.next_stage_of(state)))
        found = parts[stage](state, problem)
        state = whole(state, problem)
        assert (found.n_evals, found.stage) == (state.n_evals, state.stage)
        chex.assert_trees_all_close(found.ledger.archive, state.ledger.archive, atol=1e-9)
    assert seen == {0, 1, 2, 3}


def test_a_long_job_goes_through_the_loops_of_its_stages_as_through_one(monkeypatch):
    def solve(by_stage):
        place_with(monkeypatch, size=1, by_stage=by_stage)
        problem = jaxpso.Problem(lambda x: jnp.floor(100 * rugged(x)), -2, 3, 3)
        return jaxpso.run("auto", problem, 0, 2, max_evals=9000, execution="fused")

    staged = solve(by_stage=True)
    assert (node_state(staged.state, PhaseState).held_for > 0).all()
    whole = solve(by_stage=False)
    chex.assert_trees_all_equal(staged.history, whole.history)
    np.testing.assert_allclose(staged.best_x, whole.best_x, atol=1e-6)


def test_beginning_a_generation_early_changes_no_bit(monkeypatch):
    def solve(looks_ahead):
        place_with(monkeypatch, looks_ahead=looks_ahead)
        return jaxpso.run("auto", jaxpso.Problem(rugged, -2, 3, 3), 0, 2, max_evals=9000)

    early = solve(True)
    assert (node_state(early.state, PhaseState).held_for > 0).all()
    chex.assert_trees_all_equal(early, solve(False))


def test_an_objective_with_effects_sees_no_generation_that_is_thrown_away():
    seen = []

    def watched(x):
        jax.debug.callback(lambda point: seen.append(tuple(point.tolist())), x)
        return rugged(x)

    auto = jaxpso.auto(gradient="finite")
    jaxpso.run(auto, jaxpso.Problem(watched, -2, 3, 3), 0, 1, max_evals=2000, target=1e9)
    jax.effects_barrier()
    assert len(set(seen)) == 2000 // 50 - 6  # the first batch: 16 + 6 D points


@pytest.mark.parametrize("constraints", [None, lambda x: x[0] + x[1] + 3])
def test_runs_in_different_stages_share_a_batch_and_get_their_own_values(constraints):
    sizes = []

    def rows(x):
        sizes.append(len(x))
        return bowl(x) + 5 * np.sin(3 * x[:, 0])

    problem = BOWL.replace(f=jaxpso.from_python(rows, vectorized=True), constraints=constraints)
    alone = jaxpso.run("auto", problem, 0, 1, max_evals=1500)
    sizes.clear()
    three = jaxpso.run("auto", problem, 0, 3, max_evals=1500)
    assert sum(sizes) == 3 * 1500
    assert max(sizes) > 40
    np.testing.assert_array_equal(three.history.best_f[0], alone.history.best_f[0])
    np.testing.assert_allclose(three.best_f, rows(np.asarray(three.best_x)), rtol=1e-12)


def test_all_stages_compile_while_a_simulator_does_its_first_batch(monkeypatch):
    monkeypatch.setenv("JAXPSO_CACHE", "off")
    cache.clear()
    counts = []

    def simulator(x):
        if counts:  # as if this call took longer than the compiler
            background.finish()
        counts.append(len(compiled))
        return bowl(x) + 5 * np.sin(3 * x[0])

    with compilations() as compiled:
        found = jaxpso.run(
            "auto", BOWL.replace(f=jaxpso.from_python(simulator)), 0, 1, max_evals=9000
        )
    assert node_state(found.state, PhaseState).held_for > 0
    assert counts[0] < counts[1] == counts[-1]


def test_a_descent_does_not_wait_for_the_global_search(monkeypatch):
    monkeypatch.setenv("JAXPSO_CACHE", "off")
    cache.clear()
    solved, compile_now = threading.Event(), options.compiled

    def held_back(lowered, chosen):
        if "erf_inv" in lowered.as_text():  # for normal numbers
            assert solved.wait(60)
        return compile_now(lowered, chosen)

    monkeypatch.setattr(options, "compiled", held_back)
    try:
        found = jaxpso.run("auto", BOWL, 0, 2, max_evals=5000, target=1 + 1e-9)
        assert background.is_busy()
    finally:
        solved.set()
    assert (found.status == jaxpso.Status.TARGET).all()


def test_a_failure_in_the_background_is_raised_and_not_kept(monkeypatch):
    monkeypatch.setenv("JAXPSO_CACHE", "off")
    cache.clear()
    problem = jaxpso.Problem(jaxpso.from_python(bowl), LOWER, UPPER)
    with monkeypatch.context() as broken:
        broken.setattr(options, "compiled", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            jaxpso.run("auto", problem, 0, 1, max_evals=300)
        background.finish()
    assert jaxpso.run("auto", problem, 0, 1, max_evals=300).fun == pytest.approx(1)
