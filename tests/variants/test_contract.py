"""The ten rules of docs/architecture.md, for every variant in the registry."""

import dataclasses
import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import Problem, Status
from jaxpso._compile.graph import inner_jaxprs
from jaxpso._compile.internals import enable_x64
from jaxpso.parts.bounds import fly
from jaxpso.variants import REGISTRY
from tests.helpers import as_fit_for_levenberg, compilations

RUNS, BUDGET = 4, 1507  # a prime, so the last generation is cut short
LOWER, UPPER = np.array([-5.0, -1.0, 0.0]), np.array([5.0, 4.0, 0.5])

RECIPES = {
    "sequence": jaxpso.sequence("pso", "sqp", shares=(0.8, 0.2)),
    "restarts": jaxpso.restarts("coordinate_search", copies=3, start="unexplored", max_evals=150),
    "portfolio": jaxpso.portfolio("lshade", "constriction"),
    "parallel": jaxpso.parallel("pso", "sep_cma_es"),
}


def terrain(x, centre, hole, filler):
    """A bowl, with `filler` in place of its values wherever x[0] < hole."""
    return jnp.where(x[0] < hole, filler, jnp.sum((x - centre) ** 2))


def terrain_residuals(x, centre, hole, filler):
    return jnp.where(x[0] < hole, filler, x - centre)


def problem(centre=0.3, hole=-np.inf, filler=0.0, lower=LOWER, upper=UPPER, known=0.0):
    return Problem(terrain, lower, upper, args=(centre, hole, filler), f_opt=known, x_opt=known)


def solve(variant, task, key=0, runs=RUNS, budget=BUDGET, **keywords):
    task = as_fit_for_levenberg(variant, task, terrain_residuals)
    return jax.device_get(jaxpso.run(variant, task, key, runs, max_evals=budget, **keywords))


def assert_sound(result, task, budget=BUDGET):
    x, dtype = result.best_x, result.best_x.dtype
    assert (result.n_evals == budget).all()
    assert (result.status == Status.BUDGET).all()
    assert ((x >= task.lower.astype(dtype)) & (x <= task.upper.astype(dtype))).all()
    centre, hole, _ = task.args
    assert (x[:, 0] >= hole).all()
    expected = ((x - dtype.type(centre)) ** 2).sum(axis=1)
    np.testing.assert_allclose(result.best_f, expected, rtol=8 * np.finfo(dtype).eps, atol=1e-37)
    curve = result.history.best_f
    assert (curve[:, 1:] <= curve[:, :-1]).all()
    assert (curve[:, -1] == result.best_f).all()


# One test for all the rules that share a compiled program, so that one worker compiles it.
@pytest.mark.parametrize("name", [*REGISTRY, *RECIPES])
def test_rules_of_a_run(name, tmp_path):
    variant = RECIPES.get(name) or REGISTRY[name]()
    first = solve(variant, problem())
    assert_sound(first, problem())
    assert first.best_f.dtype == first.best_x.dtype == np.float64
    assert (first.best_f < first.history.best_f[:, 0]).any()
    assert len({x.tobytes() for x in first.history.best_f}) == RUNS

    fewer = solve(variant, problem(), runs=RUNS - 1)
    chex.assert_trees_all_equal(fewer.history, jax.tree.map(lambda a: a[:-1], first.history))

    with compilations() as compiled:
        chex.assert_trees_all_equal(first, solve(variant, problem()))
        chex.assert_trees_all_equal(first, solve(variant, problem(known=0.25)))
        assert (solve(variant, problem(), key=1).history.best_f != first.history.best_f).any()

        nudged = jax.tree.map(lambda a: a * 1.01 if isinstance(a, float) else a, variant)
        assert_sound(solve(nudged, problem()), problem())
        smallest = variant.swarm_size(3)
        for budget in (smallest, smallest + 1, 3 * smallest - 1):
            assert_sound(solve(variant, problem(), budget=budget), problem(), budget)

        pinned = np.array([-5.0, 4.0, 0.0])
        for task in (
            problem(centre=100.0),  # every point outside the box would be better
            problem(lower=pinned),
            problem(lower=UPPER),
            problem(hole=1.0, filler=np.nan),
            problem(hole=1.0, filler=np.inf),
        ):
            result = solve(variant, task)
            assert_sound(result, task)
            assert np.isfinite(result.state.x).all()

        hopeless = solve(variant, problem(hole=np.inf, filler=np.nan))
        assert (hopeless.status == Status.NO_FINITE_VALUE).all()
        assert (hopeless.n_evals == BUDGET).all()
        assert (hopeless.best_f == np.inf).all()
        assert np.isfinite(hopeless.best_x).all()
    assert not compiled

    stopped = solve(variant, problem(), callback=lambda so_far: so_far.n_evals.max() > 200)
    stopped.save(tmp_path / "result")
    loaded = jaxpso.Result.load(tmp_path / "result")
    assert jax.tree.structure(loaded) == jax.tree.structure(stopped)
    chex.assert_trees_all_equal(solve(variant, problem(), resume=loaded).best_x, first.best_x)
    longer = solve(variant, problem(), budget=1900, resume=first)
    assert_sound(longer, problem(), 1900)
    for points, score in longer.state.known_points():
        known = np.isfinite(score.f)
        np.testing.assert_allclose(((points - 0.3) ** 2).sum(-1)[known], score.f[known], 1e-14)


@pytest.mark.parametrize("name", REGISTRY)
def test_all_modes_take_the_steps_of_the_plain_one(name):
    plain = solve(name, problem(), execution="plain")
    assert_sound(plain, problem())
    assert plain.n_gradients.any() == REGISTRY[name]().traits.gradients
    for execution in ("apart", "fused"):
        found = solve(name, problem(), execution=execution)
        assert_sound(found, problem())
        # They round differently, which a search amplifies in time.
        curves = found.history.best_f[:, :15], plain.history.best_f[:, :15]
        np.testing.assert_allclose(*curves, rtol=1e-3, atol=1e-9)
        with compilations() as compiled:
            same = problem(centre=0.2).replace(f=lambda *given: terrain(*given))
            solve(name, same, execution=execution)
        assert not compiled


@pytest.mark.parametrize("name", ["pso", "ncopso", "swpso", "auto"])
def test_rules_with_the_shipped_options(name, optimised, fused):
    """The other tests compile without optimising. At this size most swarms are transposed."""
    variant, budget = REGISTRY[name](), 20_011
    lower, upper = np.resize(LOWER, 17), np.resize(UPPER, 17)
    pinned = np.where(np.arange(17) == 1, upper, lower)

    def solved(**changes):
        task = problem(**{"lower": lower, "upper": upper} | changes)
        return task, solve(variant, task, budget=budget)

    task, first = solved()
    assert_sound(first, task, budget)
    chex.assert_trees_all_equal(first, solved()[1])
    for changes in ({"centre": 100.0}, {"lower": pinned}, {"hole": 1.0, "filler": np.nan}):
        task, result = solved(**changes)
        assert_sound(result, task, budget)
        assert np.isfinite(result.state.x).all()
    assert (solved(hole=np.inf, filler=np.nan)[1].status == Status.NO_FINITE_VALUE).all()


@pytest.mark.parametrize("name", REGISTRY)
@enable_x64(False)
def test_own_loop_in_one_dimension(name):
    """A float32 sweep of options and data under jit, vmap and scan, with one hopeless run."""
    options = {"n_particles": 20} if name == "cmopso" else {}  # its hundred are slow to thin
    # In one dimension, a generation of these has only one to three points.
    length = 2000 if name in ("sqp", "levenberg", "adam", "coordinate_search") else 500

    @jax.jit
    @jax.vmap
    def loop(variant, hole):
        task = Problem(terrain, -5.0, 5.0, 1, args=(0.0, hole, np.nan))
        task = as_fit_for_levenberg(name, task, terrain_residuals)
        state = variant.init(jax.random.key(0), task, max_evals=2000)
        # scan refuses a state whose shapes or dtypes change.
        return jax.lax.scan(lambda s, _: (variant.step(s, task), s.best_f), state, length=length)

    def sweep(value):
        return jnp.array([value, value, value * 1.01 if isinstance(value, float) else value])

    variants = jax.tree.map(sweep, REGISTRY[name](**options))
    state, curve = jax.device_get(loop(variants, jnp.array([-np.inf, np.inf, -np.inf])))
    assert dataclasses.is_dataclass(state)
    assert (state.n_evals == 2000).all()
    assert state.x.dtype == state.best_f.dtype == np.float32
    assert (curve[:, 1:] <= curve[:, :-1]).all()
    assert state.best_f[1] == np.inf
    assert (state.best_f[::2] < 1e-3).all()


def on_a_gpu(jaxpr):
    """The equations that are lowered for one."""
    for equation in jaxpr.eqns:
        inner = inner_jaxprs(equation)
        if platforms := equation.params.get("branches_platforms"):
            inner = [
                next(j for j, to in zip(inner, platforms, strict=True) if not to or "cuda" in to)
            ]
        else:
            yield equation
        for each in inner:
            yield from on_a_gpu(each)


TRIGGERED = {"auto", "rlpso", "ncopso", "swpso", "alsqe", "acpso", "opso", "gopso", "dms_l_pso"}


@pytest.mark.parametrize("name", REGISTRY)
@enable_x64(False)
def test_program(name):
    """It lowers for accelerators, calls no host, keeps its branches, and is linear in memory."""
    dim = 2000 if name == "levenberg" else 20_000
    runs = 2
    call = functools.partial(jaxpso.run, name, n_runs=runs, max_evals=10**7)
    task = Problem(lambda x: jnp.sum(x**2), -1.0, 1.0, dim)
    task = as_fit_for_levenberg(name, task, lambda x: x)
    traced = jax.jit(lambda task, key: call(task, key).best_x).trace(task, jax.random.key(0))
    text = traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert "stablehlo.while" in text
    assert "callback" not in text
    assert "optimization_barrier" not in text
    assert "optimization_barrier" in traced.lower(lowering_platforms=("cpu",)).as_text()

    # A TPU's lookups compare with every entry, in one kernel that stores no such array.
    program = list(on_a_gpu(traced.jaxpr.jaxpr))
    assert name not in TRIGGERED or any(e.primitive.name == "cond" for e in program)
    largest = max(getattr(out.aval, "size", 0) for e in program for out in e.outvars)
    rows = dim if name == "cma_es" else 5 * REGISTRY[name]().swarm_size(dim)
    assert largest <= runs * rows * dim


@pytest.mark.parametrize("name", REGISTRY)
def test_wrong_options_fail_before_compiling(name):
    factory = getattr(jaxpso, name)
    assert factory is REGISTRY[name]
    with compilations() as compiled:
        for wrong in (0, -3, 2.5, "many"):
            with pytest.raises((TypeError, ValueError), match=f"n_particles.*{wrong}"):
                factory(n_particles=wrong)
        with pytest.raises(TypeError, match=r"'n_particle'.*did you mean 'n_particles'"):
            factory(n_particle=10)
        for field in dataclasses.fields(factory):
            with pytest.raises((TypeError, ValueError), match=field.name):
                factory(**{field.name: "nonsense"})
        with pytest.raises(ValueError, match=r"max_evals is 2.*raise max_evals"):
            solve(name, problem(), budget=2)
    assert not compiled


@pytest.mark.parametrize("name", REGISTRY)
def test_a_setting_keeps_every_move_in_the_box(name):
    """The optimum is outside, so a swarm that can leave the box will."""
    factory = REGISTRY[name]
    variant = factory(bounds="reflect") if getattr(factory(), "bounds", None) is fly else factory()
    result = solve(variant, problem(centre=100.0))
    assert_sound(result, problem(centre=100.0))
    assert not result.state.ledger.n_outside.any()
