"""An accelerator's loop and forms, forced on the CPU, against the plain mode."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxpso
from jaxpso import Status
from jaxpso._util import platforms
from jaxpso.driver import scheduler, strides
from jaxpso.driver.plans import placement
from jaxpso.driver.plans.placement import Hardware, Sizes
from jaxpso.parts import Traits
from tests.helpers import BOWL, LOWER, UPPER, bowl, calls_of

pytestmark = pytest.mark.usefixtures("gpu_forms")

GPU = Hardware(False, 1, 8e10, is_accelerator=True)
RUNS = 3
BUDGET = 1207


@jax.custom_jvp
def terraces(x):
    """Its values are whole, so that rounding cannot change a comparison, and runs often stall."""
    return jnp.floor(100 * bowl(x))


@terraces.defjvp
def _slope_of_the_bowl(primals, tangents):
    return terraces(*primals), 100 * jax.jvp(bowl, primals, tangents)[1]


def separable_terraces(x):
    return jnp.floor(100 * (x - 0.7) ** 2).sum()


def solve(variant, f=terraces, runs=RUNS, **keywords):
    keywords = {"max_evals": BUDGET, "n_records": 37} | keywords
    return jax.device_get(jaxpso.run(variant, BOWL.replace(f=f), 0, runs, **keywords))


def assert_same(found, expected):
    """In every field, the last state included."""
    chex.assert_trees_all_close(found, expected, rtol=1e-6, atol=1e-7)
    chex.assert_trees_all_equal(found.history.evals, expected.history.evals)


def plain_on_a_cpu(variant, monkeypatch, **keywords):
    with monkeypatch.context() as patch:
        patch.setattr(platforms, "FORCED", None)
        return solve(variant, execution="plain", **keywords)


# Small swarms, so that the budget lasts for several strides.
CASES = {
    "pso": (jaxpso.pso(n_particles=8), terraces),
    "rlpso": (jaxpso.rlpso(n_particles=8, reverse_after=3, reverse_for=4), terraces),
    "ncopso": (jaxpso.ncopso(n_particles=8), terraces),
    "acpso": (jaxpso.acpso(n_particles=8, mutate_after=3), terraces),
    "opso": (jaxpso.opso(n_particles=8), terraces),
    "alsqe": (jaxpso.alsqe(n_particles=8, threshold=0.5, search_evals=20), terraces),
    "swpso, coupled": (jaxpso.swpso(n_particles=4, detect_every=500, trials=8), terraces),
    "swpso, separable": (jaxpso.swpso(n_particles=4, detect_every=500), separable_terraces),
    "dms_l_pso": (jaxpso.dms_l_pso(n_particles=6, search_every=40, search_evals=9), terraces),
    "polish": (jaxpso.polish(jaxpso.pso(n_particles=8), optax.adam(0.1), evals=9, every=50), bowl),
    "cma_es": (jaxpso.cma_es(doublings=1), terraces),
    "lshade": (jaxpso.lshade(n_particles=12), terraces),
    "auto": (jaxpso.auto(n_particles=8), terraces),
}


@pytest.mark.parametrize("case", CASES)
def test_strides_take_the_steps_of_the_plain_mode(case, monkeypatch):
    variant, f = CASES[case]
    with calls_of(strides.advance) as traced:
        found = solve(variant, f)
    assert traced and found.state.rng.generation.min() > placement._STRIDE
    assert_same(found, plain_on_a_cpu(variant, monkeypatch, f=f))


@pytest.mark.parametrize("case", ["rlpso", "alsqe", "cma_es"])
def test_a_single_run_takes_a_branch_only_when_it_is_due(case, monkeypatch):
    """It has no vmap, and on a CPU no select either."""
    variant, f = CASES[case]
    assert_same(solve(variant, f, runs=1), plain_on_a_cpu(variant, monkeypatch, f=f, runs=1))


@pytest.mark.parametrize(
    ("stop", "status"),
    [
        ({"target": 100}, Status.TARGET),
        ({"patience": 45}, Status.PATIENCE),
        ({"tol": 1e-3}, Status.CONVERGED),
    ],
)
def test_a_stop_within_a_stride_is_exact(stop, status, monkeypatch):
    variant = jaxpso.pso(n_particles=8, inertia=0.7, c1=1.5, c2=1.5)
    found = solve(variant, max_evals=8000, **stop)
    assert (found.status == status).all() and len(set(found.n_evals)) > 1
    assert_same(found, plain_on_a_cpu(variant, monkeypatch, max_evals=8000, **stop))


@pytest.mark.parametrize("generations", [0, 1, 31, 32, 33, 64])
def test_a_budget_that_ends_at_the_edge_of_a_stride(generations, monkeypatch):
    variant, budget = CASES["pso"][0], 8 * (1 + generations)
    found = solve(variant, max_evals=budget)
    assert (found.state.rng.generation == generations).all()
    assert_same(found, plain_on_a_cpu(variant, monkeypatch, max_evals=budget))


@pytest.mark.parametrize("stride", [2, 7])
def test_results_do_not_depend_on_the_stride(stride, monkeypatch):
    variant, f = CASES["alsqe"]
    expected = solve(variant, f)
    monkeypatch.setattr(placement, "_STRIDE", stride)
    assert_same(solve(variant, f), expected)


@pytest.mark.usefixtures("optimised")
def test_the_bits_do_not_depend_on_where_the_rounds_end(monkeypatch):
    variant = jaxpso.rlpso(n_particles=8)
    expected = solve(variant, bowl, max_evals=4000)
    monkeypatch.setattr(scheduler, "_ROUND_SECONDS", 0)
    chex.assert_trees_all_equal(solve(variant, bowl, max_evals=4000), expected)


def test_strides_under_the_callers_transformations():
    def least(shift, execution=None):
        problem = jaxpso.Problem(lambda x: bowl(x) + shift * x[0], LOWER, UPPER)
        variant = jaxpso.pso(n_particles=8, inertia=0.7, c1=1.5, c2=1.5)
        return jaxpso.run(variant, problem, 0, 2, max_evals=2500, execution=execution).fun

    shifts = jnp.array([0.0, 0.5])
    with calls_of(strides.advance) as traced:
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(least)))(shifts)
    assert traced
    # The bowl's inverse Hessian has 0.4 on its diagonal, and its centre has x[0] = 1.
    np.testing.assert_allclose(values, 1 + shifts - 0.2 * shifts**2, rtol=1e-6)
    np.testing.assert_allclose(slopes, 1 - 0.4 * shifts, rtol=1e-3)


def test_a_callback_and_record_see_every_generation():
    variant, seen = CASES["pso"][0], []
    solve(variant, max_evals=400, callback=lambda so_far: seen.append(so_far.n_evals[0]))
    assert seen == list(range(16, 401, 8))
    found = solve(variant, record=lambda state: state.n_evals)
    np.testing.assert_array_equal(found.history.recorded, found.history.evals)


@pytest.mark.parametrize(
    ("traits", "changes", "has_strides"),
    [
        (Traits(), {}, True),
        (Traits(), {"runs": 1000}, True),
        (Traits(), {"runs": 4, "dim": 100_000}, False),
        (Traits(), {"work": 10**6}, False),
        (Traits(), {"has_open_loop": True}, False),
        (Traits(), {"has_callback": True}, False),
        (Traits(staged=True), {}, True),
        (Traits(staged=True), {"dim": 33}, False),
        (Traits(staged=True), {"constrained": True}, False),
    ],
)
def test_only_quick_generations_go_in_strides(traits, changes, has_strides):
    sizes = Sizes(30, 40, 30, 100_000, work=100)._replace(**changes)
    assert (placement.place("fused", traits, sizes, GPU).stride > 1) == has_strides
    assert placement.place("plain", traits, sizes, GPU).stride == 1
    assert placement.place("fused", traits, sizes, Hardware(True, 2, 8e9)).stride == 1
