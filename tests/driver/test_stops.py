"""`callback`, `max_seconds`, `tol` and `resume`."""

import itertools
import types
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import Problem, Result, Search, Status, from_python
from jaxpso.driver import watch
from tests.helpers import BOWL, KINDS, LOWER, UPPER, bowl

RELEASED = Path(__file__).parent.parent / "fixtures" / "released" / "7e14dfa"
IN_PYTHON = BOWL.replace(f=from_python(bowl))


def after(count):
    """A callback that stops at its call number `count`."""
    numbers = itertools.count(1)
    return lambda _: next(numbers) == count


@pytest.fixture
def clock(monkeypatch):
    """The time, which only a test moves."""
    now = types.SimpleNamespace(seconds=0.0)
    now.monotonic = lambda: now.seconds
    monkeypatch.setattr(watch, "time", now)
    return now


@pytest.mark.parametrize("name", KINDS)
def test_a_run_stops_and_goes_on(name, tmp_path):
    def solve(**keywords):
        return jaxpso.run(name, BOWL, 0, 2, **{"max_evals": 1500, "tol": 0.0} | keywords)

    stopped, unbroken = solve(callback=after(2)), solve()
    assert (stopped.status == Status.CALLBACK).all()
    stopped.save(tmp_path / "result")
    loaded = Result.load(tmp_path / "result")
    assert jax.tree.structure(loaded) == jax.tree.structure(stopped)
    resumed = solve(resume=loaded)
    chex.assert_trees_all_equal(
        (resumed.best_x, resumed.n_evals), (unbroken.best_x, unbroken.n_evals)
    )

    longer = solve(resume=unbroken, max_evals=1900)
    assert ((longer.n_evals == 1900) | (longer.status == Status.CONVERGED)).all()
    assert (longer.best_f <= unbroken.best_f).all()
    np.testing.assert_allclose(bowl(longer.best_x), longer.best_f, rtol=1e-14)
    assert (np.diff(longer.history.best_f) <= 0).all()
    assert (np.diff(longer.history.evals) >= 0).all()
    np.testing.assert_array_equal(longer.history.evals[:, -1], longer.n_evals)

    for points, score in longer.state.known_points():
        known = np.isfinite(score.f)
        np.testing.assert_allclose(bowl(points)[known], score.f[known], rtol=1e-14)

    loose = solve(tol=10.0)
    assert (loose.status == Status.CONVERGED).all()
    assert (loose.n_evals < 1500).all()


def test_tol_is_scipys_test_on_the_personal_bests(either_loop):
    spreads = []

    def note(so_far):
        spreads.append(np.std(so_far.state.fp.f) / np.mean(so_far.state.fp.f))

    result = jaxpso.run("constriction", BOWL, 0, 1, tol=1e-6, max_evals=40_000, callback=note)
    assert result.status == Status.CONVERGED
    assert spreads[-1] <= 1e-6 < min(spreads[:-1])


@pytest.mark.parametrize("name", ["constriction", "auto"])
def test_tol_works_under_jit_where_the_minimum_is_0(name):
    sphere = jaxpso.functions.shifted(jaxpso.functions.sphere(2), 0)
    result = jax.jit(lambda tol: jaxpso.run(name, sphere, 0, 2, tol=tol))(1e-7)
    assert (result.status == Status.CONVERGED).all()
    assert result.n_evals.max() < 30_000
    assert result.best_f.max() < 1e-9


def test_the_callback_sees_each_generation_and_changes_nothing(either_loop):
    seen = []
    result = jaxpso.run("pso", BOWL, 0, 3, max_evals=400, callback=lambda r: seen.append(r) or 7)
    chex.assert_trees_all_equal(result, jaxpso.run("pso", BOWL, 0, 3, max_evals=400))
    assert [each.n_evals.tolist() for each in seen] == [[n] * 3 for n in range(80, 401, 40)]
    assert [each.status[0] for each in seen] == [Status.RUNNING] * 8 + [Status.BUDGET]
    np.testing.assert_allclose([bowl(each.x) for each in seen], [each.fun for each in seen])


def test_ways_to_stop_from_a_callback(either_loop):
    def by_raising(so_far):
        raise StopIteration

    for callback in (by_raising, lambda so_far: so_far.fun < np.inf):
        result = jaxpso.run("pso", BOWL, 0, 3, callback=callback, keep_state=False, max_evals=400)
        assert (result.status.tolist(), result.n_evals.tolist()) == ([6] * 3, [80] * 3)
    with pytest.raises(ValueError, match=r"\.any\(\)"):
        jaxpso.run("pso", BOWL, 0, 3, max_evals=400, callback=lambda so_far: so_far.best_f < 0)
    with pytest.raises(ZeroDivisionError) as caught:
        jaxpso.run("pso", BOWL, 0, 3, max_evals=400, callback=lambda _: 1 / 0)
    assert caught.value.result.n_evals.tolist() == [80] * 3


@pytest.mark.parametrize("seconds", [0, 7, 53])
def test_max_seconds_stops_between_calls_and_loses_none(clock, seconds):
    values = []

    def slow(x):
        clock.seconds += 1
        values.append(bowl(x))
        return values[-1]

    result = jaxpso.run("pso", BOWL.replace(f=from_python(slow)), 0, 1, max_seconds=seconds)
    assert len(values) == result.n_evals[0] == max(seconds, 1)
    assert (result.fun, result.status[0]) == (min(values), Status.TIME)


def test_max_seconds_ends_a_compiled_loop():
    result = jaxpso.run("pso", BOWL, 0, 2, max_evals=2 * 10**9, max_seconds=0.5)
    assert (result.status == Status.TIME).all()
    np.testing.assert_allclose(bowl(result.best_x), result.best_f)


@pytest.mark.parametrize(
    ("stop", "status", "told"),
    [
        ({"callback": lambda so_far: so_far.n_evals >= 120}, Status.CALLBACK, 120),
        ({"max_seconds": 3.5}, Status.TIME, 160),
        ({"tol": 10}, Status.CONVERGED, 80),
    ],
)
def test_the_stops_of_a_search_survive_a_file(clock, tmp_path, stop, status, told):
    search = Search("pso", 0, lower=LOWER, upper=UPPER, **stop)
    while not search.done:
        clock.seconds += 1
        search.tell(bowl(search.ask()))
        search.save(tmp_path / "search")
        clock.seconds += 100  # a search on disk uses no time
        search = Search.load(tmp_path / "search", callback=stop.get("callback"))
    assert (search.result().status[0], search.result().n_evals[0]) == (status, told)


@pytest.mark.parametrize("name", ["callback", "max_seconds", "resume"])
def test_what_needs_the_host_says_so_under_jit(name):
    value = {
        "callback": print,
        "max_seconds": 5,
        "resume": Result.load(RELEASED / "auto_result.npz"),
    }
    with pytest.raises(ValueError, match=f"{name} needs the host"):
        jax.jit(lambda key: jaxpso.run("pso", BOWL, key, **{name: value[name]}))(0)


def test_schedules_follow_the_new_total():
    variant = jaxpso.pso(inertia=(1.0, 0.0), c1=0, c2=0, vmax=1e-4)
    first = jaxpso.run(variant, BOWL, 0, 1, max_evals=80)
    second = jaxpso.run(variant, BOWL, 0, 1, max_evals=320, resume=first, callback=after(1))
    np.testing.assert_allclose(second.state.v, (1 - 80 / 320) * first.state.v)


def test_a_python_function_is_called_only_for_the_added_budget():
    seen = []
    problem = BOWL.replace(f=from_python(lambda x: seen.append(x) or bowl(x)))
    first = jaxpso.run("auto", problem, 0, 2, max_evals=100)
    second = jaxpso.run("auto", problem, 0, 2, max_evals=250, resume=first)
    assert len(seen) == second.n_evals.sum() == 500
    jaxpso.run("auto", problem, 0, 2, max_evals=250, resume=second)
    assert len(seen) == 501  # the budget has no room for the check of the best point


def test_noisy_auto_takes_up_its_search_again():
    def f(x, key):
        return bowl(x) + jax.random.normal(key)

    problem = Problem(f, LOWER, UPPER, noisy=True)
    first = jaxpso.run("auto", problem, 0, 4, max_evals=40)
    second = jaxpso.run("auto", problem, 0, 4, max_evals=6000, resume=first)
    assert bowl(second.best_x).max() < 1.5 < bowl(first.best_x).min()


def test_a_loaded_auto_state_can_be_stepped(tmp_path):
    result = jaxpso.run("auto", BOWL, 0, 1, max_evals=1500, callback=after(2))
    result.save(tmp_path / "result")
    states = [
        jaxpso.auto().step(jax.tree.map(lambda leaf: leaf[0], each.state), BOWL)
        for each in (result, Result.load(tmp_path / "result"))
    ]
    chex.assert_trees_all_equal(*states)
    assert states[0].n_evals > result.n_evals[0]


def test_raising_the_budget_of_a_checkpoint_is_resuming(tmp_path, either_loop):
    first = jaxpso.run("pso", BOWL, 0, 3, max_evals=400, checkpoint=tmp_path)
    raised = jaxpso.run("pso", BOWL, 0, 3, max_evals=800, checkpoint=tmp_path)
    chex.assert_trees_all_equal(raised, jaxpso.run("pso", BOWL, 0, 3, max_evals=800, resume=first))
    assert (raised.n_evals == 800).all()
    with pytest.raises(ValueError, match="max_evals was 800, but is now 400"):
        jaxpso.run("pso", BOWL, 0, 3, max_evals=400, checkpoint=tmp_path)


def test_a_checkpoint_goes_on_after_a_stop_of_the_host(tmp_path):
    keywords = {"max_evals": 400, "checkpoint": tmp_path}
    assert jaxpso.run("pso", IN_PYTHON, 0, 1, max_seconds=0, **keywords).n_evals == 1
    assert jaxpso.run("pso", IN_PYTHON, 0, 1, callback=after(1), **keywords).n_evals == 80
    chex.assert_trees_all_equal(
        jaxpso.run("pso", IN_PYTHON, 0, 1, **keywords),
        jaxpso.run("pso", IN_PYTHON, 0, 1, max_evals=400),
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"f": BOWL.replace(f=lambda x: bowl(x) + 0.01)}, "of another problem"),
        ({"f": BOWL.replace(f=from_python(np.sum))}, "of another problem"),
        ({"f": BOWL.replace(upper=LOWER + 0.1)}, "outside the box"),
        ({"f": BOWL.replace(constraints=jnp.sum)}, "other options, constraints"),
        (
            {"variant": jaxpso.pso(n_particles=8)},
            r"\(40, 4\), but pso on this problem has \(8, 4\)",
        ),
        ({"variant": "clpso"}, "which clpso cannot use"),
        ({"n_runs": 2}, "n_runs is 2, but the result to resume has 3"),
        ({"max_evals": 200}, "the new total"),
        ({"x0": LOWER}, "leave x0 out"),
        ({"record": "positions"}, "other record"),
        ({"resume": "result.npz"}, "resume must be a Result"),
    ],
)
def test_a_result_of_another_call_is_not_resumed(change, message):
    call = {"variant": "pso", "f": BOWL, "key": 0, "n_runs": 3, "max_evals": 400}
    with pytest.raises((TypeError, ValueError), match=message):
        jaxpso.run(**call | {"resume": jaxpso.run(**call), "max_evals": 800} | change)
