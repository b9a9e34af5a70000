"""Calls that are slow, hang, raise or kill their worker."""

import itertools
import os
import subprocess
import sys
import threading
import time
import traceback
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from pathlib import Path

import chex
import numpy as np
import pytest

import jaxpso
from jaxpso import from_python

BOX = {"lower": -1, "upper": 1, "dim": 2}
PSO = jaxpso.pso(n_particles=8)
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it looks at /proc")


def bowl(x):
    return float(np.sum((x - 0.3) ** 2))


def run(f, variant="auto", n_runs=1, max_evals=60, **keywords):
    return jaxpso.run(variant, f, 0, n_runs, max_evals=max_evals, **BOX, **keywords)


def is_first(folder):
    try:
        Path(folder, "first").mkdir()
    except FileExistsError:
        return False
    return True


def has_ended(process):
    for _ in range(200):
        try:
            if Path(f"/proc/{process}/stat").read_text().rpartition(") ")[2][0] == "Z":
                return True
        except OSError:
            return True
        time.sleep(0.05)
    return False


@pytest.mark.parametrize("workers", [lambda: 3, lambda: ThreadPoolExecutor(3)])
@pytest.mark.parametrize("n_runs", [1, 3])
def test_no_worker_waits_for_a_slow_call(workers, n_runs):
    count, others_are_done = itertools.count(1), threading.Event()

    def f(x):
        if (number := next(count)) == 1:
            assert others_are_done.wait(60)
        elif number == 40 * n_runs:
            others_are_done.set()
        return bowl(x)

    result = run(from_python(f, workers=workers(), asynchronous=True), n_runs=n_runs, max_evals=40)
    assert (result.n_evals == 40).all() and next(count) == 40 * n_runs + 1
    for number, best in enumerate(result.best_f):
        assert best == result.trials["f"][result.trials["run"] == number].min() < 0.1


def test_a_published_variant_gives_the_same_numbers_asynchronously():
    found = run(from_python(bowl, workers=3, asynchronous=True), PSO)
    chex.assert_trees_all_equal(found, run(from_python(bowl), PSO))


@pytest.mark.parametrize("n_runs", [1, 2])
def test_batches_fill_the_workers_and_do_not_depend_on_timing(n_runs):
    def uneven(x):
        time.sleep(np.random.default_rng().uniform(0, 0.005))
        return bowl(x)

    counts = []
    watch = {"callback": lambda so_far: counts.append(so_far.n_evals.sum())}
    first, second = (run(from_python(uneven, workers=7), "auto", n_runs, **watch) for _ in "ab")
    chex.assert_trees_all_equal(first, second)
    assert (first.trials[["run", "x[0]", "f"]] == second.trials[["run", "x[0]", "f"]]).all()
    assert len(counts) > 4 and {count % 7 for count in counts[:2]} == {0}


def test_an_asynchronous_run_heeds_a_target_and_awaits_its_calls():
    calls = []

    def f(x):
        time.sleep(0.002)
        calls.append(bowl(x))
        return bowl(x)

    result = run(from_python(f, workers=4, asynchronous=True), max_evals=10_000, target=1e-3)
    assert result.status == jaxpso.Status.TARGET
    assert result.n_evals == len(result.trials) == len(calls) < 10_000 and result.fun == min(calls)


@pytest.mark.parametrize(
    "how", [{}, {"workers": 3}, {"workers": 3, "asynchronous": True}, {"workers": map}]
)
def test_exceptions_count_as_nan_with_one_warning(how):
    def f(x):
        if x[0] < 0:
            raise ZeroDivisionError("it has diverged")
        return bowl(x)

    with pytest.warns(UserWarning, match="ZeroDivisionError: it has diverged") as caught:
        result = run(from_python(f, on_error="nan", **how))
    trials = result.trials
    failed = trials["x[0]"] < 0
    assert len(caught) == 1 and str(caught[0].message).startswith(f"{failed.sum()} of the calls")
    assert (np.isnan(trials["f"]) == failed).all() and result.n_evals == 60 and result.fun < 0.05
    assert {*trials["error"][failed]} == {"ZeroDivisionError: it has diverged"}
    assert {*trials["error"][~failed]} == {None}


@pytest.mark.parametrize(("max_evals", "most"), [(10_000, 40), (10, 10)])
@pytest.mark.parametrize("how", [{}, {"workers": 3, "asynchronous": True}])
def test_a_function_that_always_fails_ends_early_with_its_first_traceback(how, max_evals, most):
    count = itertools.count()

    def misspelt(x):
        raise NameError(f"call {next(count)}")

    with pytest.raises(NameError, match=r"call [012]\b") as caught:
        run(from_python(misspelt, on_error="nan", **how), max_evals=max_evals)
    assert "in misspelt" in "".join(traceback.format_exception(caught.value))
    assert next(count) <= most


@on_linux
@pytest.mark.parametrize("processes", [False, True])
def test_a_timeout_ends_the_programs_of_a_call(processes, tmp_path):
    def f(x):
        if is_first(tmp_path):
            script = f"sleep 300 & echo $! > {tmp_path}/inner; echo $$ > {tmp_path}/outer; wait"
            subprocess.run(["sh", "-c", script], start_new_session=True, check=True)
        return float(x @ x)

    objective = from_python(f, workers=2, processes=processes, timeout=2, on_error="nan")
    with pytest.warns(UserWarning, match=r"1 TimeoutError.*timeout=2 seconds"):
        result = run(objective, PSO, max_evals=16)
    assert np.isfinite(result.trials["f"]).sum() == 15
    assert all(has_ended((tmp_path / name).read_text().strip()) for name in ("inner", "outer"))


def test_a_hung_thread_is_left_behind_and_the_error_says_so():
    release = threading.Event()
    with pytest.raises(TimeoutError, match="A thread cannot be ended"):
        run(from_python(lambda x: release.wait(60), timeout=0.1), PSO)
    release.set()


@on_linux
def test_a_dead_worker_is_replaced_and_takes_no_other_call_with_it(tmp_path):
    def f(x):
        if is_first(tmp_path):
            os._exit(9)
        time.sleep(0.05)
        return float(x @ x)

    with pytest.warns(UserWarning, match="^1 of the calls failed"):
        result = run(from_python(f, workers=2, processes=True, on_error="nan"), PSO, max_evals=24)
    assert np.isfinite(result.trials["f"]).sum() == 23
    (tmp_path / "first").rmdir()
    with pytest.raises(BrokenExecutor) as caught:
        run(from_python(f, workers=1, processes=True), PSO)
    assert "jaxpso was evaluating x" in "".join(caught.value.__notes__)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"asynchronous": True}, "needs workers"),
        ({"asynchronous": True, "workers": map}, "needs workers"),
        ({"timeout": 0}, "above 0"),
        ({"timeout": 1, "vectorized": True}, "one point at a time"),
        ({"on_error": "ignore"}, "on_error"),
    ],
)
def test_bad_keywords(keywords, message):
    with pytest.raises(ValueError, match=message):
        from_python(bowl, **keywords)
