import collections
import dataclasses
import itertools
import multiprocessing
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import Problem, Status, from_python
from jaxpso._compile.internals import enable_x64
from tests.helpers import KINDS, compilations

BOX = {"lower": [-1, 0], "upper": [0.1, 2]}  # 0.1 rounds upwards in float32


def run(fn, *args, **keywords):
    return jaxpso.run("pso", fn, 0, 2, max_evals=500, args=args, **BOX | keywords)


def test_it_gives_the_numbers_of_the_same_jax_function(precision):
    seen, settings = [], {"centre": 1, "name": "bowl", "unhashable": {1}}

    def f(x, given):
        assert given is settings
        seen.append(x)
        return float(np.sum((x - given["centre"]) ** 2))

    result = run(from_python(f), settings, x0=[0.1, 1])
    assert len(seen) == result.n_evals.sum() == 1000
    assert {x.dtype for x in seen} == {np.dtype(float)}
    assert np.max(seen, axis=0)[0] <= 0.1
    compiled = run(lambda x: ((x - 1) ** 2).sum(), x0=[0.1, 1])
    np.testing.assert_allclose(result.state.x, compiled.state.x, atol=1e-3)


def test_a_thread_of_its_own_keeps_float64():
    jax.config.update("jax_enable_x64", False)
    try:
        with enable_x64(True):
            result = run(from_python(lambda x: 1 + 1e-12))
    finally:
        jax.config.update("jax_enable_x64", True)
    assert result.best_f.tolist() == [1 + 1e-12] * 2


def test_vectorized_threads_and_maps_agree_and_share_one_program():
    expected, threads = run(from_python(np.sum)).best_f, set()

    def slow(x):
        threads.add(threading.current_thread().name.rpartition("_")[2])
        time.sleep(1e-4)
        return x.sum()

    with compilations() as compiled:
        for wrapped in (
            from_python(lambda x: x.sum(axis=1), vectorized=True),
            from_python(slow, workers=3),
            from_python(np.sum, workers=map),
        ):
            np.testing.assert_array_equal(run(wrapped).best_f, expected)
    assert not compiled
    assert len(threads) == 3


@pytest.mark.parametrize("workers", [None, 2])
def test_an_exception_reaches_the_caller_as_it_was(workers, capfd):
    calls = []

    def f(x):
        calls.append(x)
        if len(calls) > 100:
            raise KeyError("the mesh did not converge")
        return 0.0

    with pytest.raises(KeyError, match=r"(?s)did not converge.*evaluating x = array"):
        run(from_python(f, workers=workers))
    assert len(calls) <= 102
    assert not capfd.readouterr().err


@pytest.mark.parametrize(
    ("wrapped", "message"),
    [
        (from_python(lambda x: x), r"must return a scalar, got shape \(2,\)"),
        (from_python(lambda x: None), "must return real numbers, got None"),
        (from_python(lambda x: 1j), "must return real numbers"),
        (from_python(np.sum, vectorized=True), "must return 80 rows"),
        (lambda x: float(x[0]), "from_python"),
        (lambda x: np.cos(x).sum(), "from_python"),
        (lambda x: x[0] if x[0] > 0 else 0.0, "from_python"),
    ],
)
def test_wrong_functions(wrapped, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(wrapped)


def test_traced_arguments_under_jit_and_vmap():
    f = from_python(lambda x, centre: np.sum((x - centre) ** 2))
    found = jax.jit(jax.vmap(lambda centre: run(f, centre).x))(np.array([[0, 0.5], [-0.5, 1.5]]))
    np.testing.assert_allclose(found, [[0, 0.5], [-0.5, 1.5]], atol=0.03)


def test_ctrl_c_keeps_the_best_and_the_count(ctrl_c):
    values = []

    def f(x):
        if len(values) == 130:
            ctrl_c()
        time.sleep(0.02 * (len(values) >= 130))
        values.append(x.sum())
        return values[-1]

    with pytest.warns(UserWarning, match="interrupted"):
        result = run(from_python(f))
    assert (result.status == Status.INTERRUPTED).all()
    assert (result.fun, result.n_evals.sum()) == (min(values), len(values))
    assert len(values) < 160


@pytest.mark.parametrize("name", [*KINDS, "rlpso", "ncopso", "alsqe", "cpso"])
def test_variants_on_a_dictionary_with_integers_and_constraints(name):
    """The function's own log is the independent count of rule 2."""
    seen = []

    def f(x):
        seen.append([x["count"], *x["size"]])
        return (x["count"] - 9) ** 2 + np.sum(x["size"] ** 2)

    problem = Problem(
        from_python(f),
        lower={"count": 0.5, "size": [-1, -1]},
        upper={"count": 4.7, "size": 2},
        integrality={"count": True, "size": False},
        constraints=lambda x: 1 - x["size"][0],
    )
    result = jaxpso.run(name, problem, 0, 3, max_evals=1201, target=26.01)
    points = np.array(seen)
    assert len(points) == result.n_evals.sum()
    assert set(points[:, 0]) == {1, 2, 3, 4}
    assert np.abs(points[:, 1:] - 0.5).max() <= 1.5
    assert (result.violation == 0).all()
    assert result.fun == min((c - 9) ** 2 + (a**2 + b**2) for c, a, b in seen if a >= 1)
    assert result.fun == problem(result.x)


def test_without_workers_it_runs_on_the_callers_thread_and_may_search_itself():
    threads, variant = set(), jaxpso.pso(n_particles=4)

    def inner(y, x):
        threads.add(threading.get_ident())
        return np.sum((y - x) ** 2)

    def outer(x):
        return jaxpso.run(variant, from_python(inner), 0, 1, max_evals=8, args=x, **BOX).fun

    problem = Problem(from_python(outer), **BOX)
    jaxpso.run(variant, problem, 0, 1, max_evals=8)
    variant.step(variant.init(0, problem), problem)
    assert threads == {threading.get_ident()}


@pytest.mark.parametrize("workers", [None, 2, "pool", "jit"])
def test_jax_inside_it_has_the_calls_precision(workers):
    seen = set()

    def f(x):
        seen.add(jnp.asarray(x).dtype.name)
        return x.sum()

    with ThreadPoolExecutor(2) as pool, enable_x64(False):  # the other threads' default is on
        wrapped = from_python(f, workers={"pool": pool.map, "jit": None}.get(workers, workers))
        jax.block_until_ready(jax.jit(lambda: run(wrapped))() if workers == "jit" else run(wrapped))
    assert seen == {"float32"}


@pytest.mark.parametrize("workers", [None, 2])
def test_constraints_and_objective_go_point_by_point_each_with_its_own_x(workers):
    log = collections.defaultdict(list)

    def spoiler(name):
        def function(x):
            log[threading.current_thread()].append((name, x.tolist()))
            x[:] = 99
            return 0.0

        return function

    run(from_python(spoiler("f"), workers=workers), constraints=from_python(spoiler("c")))
    assert (threading.current_thread() in log) == (workers is None)
    assert sum(map(len, log.values())) == 2000
    for calls in log.values():
        assert calls[1::2] == [("f", x) for _, x in calls[::2]]
        assert {name for name, _ in calls[::2]} == {"c"}


def test_a_process_pool_also_with_constraints_that_it_cannot_pickle():
    expected = run(from_python(np.sum), constraints=from_python(np.negative))
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        for limits in (np.negative, lambda x: -x):
            found = run(from_python(np.sum, workers=pool.map), constraints=from_python(limits))
            np.testing.assert_array_equal(found.best_x, expected.best_x)
        with pytest.raises(np.linalg.LinAlgError, match="In a worker process"):
            run(from_python(np.linalg.det, workers=pool.map))


@dataclasses.dataclass(frozen=True)
class Frozen(Exception):
    code: int


@pytest.mark.parametrize("workers", [None, 2, map])
@pytest.mark.parametrize("after", [0, 30, 130])
@pytest.mark.parametrize("error", [StopIteration, SystemExit, GeneratorExit, lambda: Frozen(3)])
def test_any_exception_arrives_with_the_result_so_far(error, after, workers):
    values, error = [], error()

    def f(x):
        if len(values) >= after:
            raise error
        values.append(x.sum())
        return x.sum()

    try:
        run(from_python(f, workers=workers))
    except BaseException as caught:
        assert caught is error
    result = jax.device_get(error.result)
    assert (result.fun, result.n_evals.sum()) == (min(values, default=np.inf), len(values))
    assert (result.status == Status.INTERRUPTED).all()


def test_an_exceptions_own_result_is_kept():
    def f(x):
        error = RuntimeError()
        error.result = "the solver's log"
        raise error

    with pytest.raises(RuntimeError, match="jaxpso_result") as caught:
        run(from_python(f))
    assert caught.value.result == "the solver's log"
    assert caught.value.jaxpso_result.n_evals.sum() == 0


def test_a_checkpoint_goes_on_after_exceptions_and_repeats_no_evaluation(tmp_path):
    seen, failures = [], [7, 45, 62, 63, 300]

    def f(x):
        if failures and len(seen) == failures[0]:
            raise OSError(failures.pop(0))
        seen.append(x)
        return x.sum()

    def solve(folder):
        keywords = {"max_evals": 500, "version": "1"}  # which spares the calls that check f
        return jaxpso.run("swpso", from_python(f), 0, 1, checkpoint=folder, **BOX, **keywords)

    while failures:
        with pytest.raises(OSError) as caught:
            solve(tmp_path)
        assert caught.value.result.n_evals.sum() == len(seen)
    resumed = solve(tmp_path)
    assert len(seen) == 500
    chex.assert_trees_all_equal(resumed, solve(None))


@pytest.mark.parametrize("workers", [None, 2])
def test_a_second_ctrl_c_leaves_a_hung_call(workers, ctrl_c):
    calls, release = itertools.count(), threading.Event()

    def f(x):
        if next(calls) == 100:
            for delay in (0.1, 0.4):
                threading.Timer(delay, ctrl_c).start()
            assert release.wait(60)
        return x.sum()

    with pytest.warns(UserWarning, match="interrupted"):
        result = run(from_python(f, workers=workers))
    ours = [thread for thread in threading.enumerate() if "jaxpso" in thread.name]
    assert all(thread.daemon or "compiler" in thread.name for thread in ours)
    release.set()
    assert result.n_evals.sum() == next(calls) - 1
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_an_interrupted_inner_search_is_no_value(ctrl_c):
    def inner(y):
        for _ in range(2):
            ctrl_c()
            time.sleep(0.05)
        return 0.0

    with pytest.warns(UserWarning, match="interrupted"):
        assert run(from_python(lambda x: run(from_python(inner)).fun)).n_evals.sum() == 0


@pytest.mark.parametrize("use", ["jaxpso.functions.sphere(2)([1, 1])", "job()"])
def test_a_forked_child_is_told_to_use_spawn(use):
    script = f"""
import multiprocessing, jaxpso, pytest
def job():
    return jaxpso.minimize(sum, [(0, 1)], variant="pso", max_evals=40).nfev == 40
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.apply_async(job).get(100)  # JAX had not started
{use}
with multiprocessing.get_context("fork").Pool(1) as pool:
    with pytest.raises(RuntimeError, match="spawn"):
        pool.apply_async(job).get(100)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_ctrl_c_to_the_process_group():
    command = [sys.executable, Path(__file__).with_name("in_a_group.py")]
    done = subprocess.run(command, start_new_session=True, capture_output=True, timeout=200)
    assert done.returncode == 0, done.stderr.decode()


def test_a_run_that_a_stop_kept_from_starting_is_stopped_and_not_failed():
    result = run(from_python(lambda x: np.nan), max_seconds=0)
    assert result.n_evals.tolist() == [1, 0]
    assert result.status.tolist() == [Status.NO_FINITE_VALUE, Status.TIME]
