"""Workers behave like the calling thread, whether they are threads, processes or Dask's."""

import contextlib
import importlib
import itertools
import multiprocessing
import os
import pickle
import random
import subprocess
import sys
import tempfile
import threading
import time
import traceback
import uuid
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import cloudpickle
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

import jaxpso
from jaxpso import Status, from_python
from jaxpso._evaluate.failure import Failure

MODEL = """
import os, pathlib, time, types, uuid
import numpy as np
SHIFT = 0
NOISE = np.random.default_rng(0)
def cost(x):
    return {code} + SHIFT + float(os.environ["OFFSET"]) + float(pathlib.Path("input").read_text())
SCRATCH = types.SimpleNamespace(name=uuid.uuid4().hex)
class Plant:
    gain = 0
    def __call__(self, x, settings, folder):
        pathlib.Path(folder, str(os.getpid())).write_text(SCRATCH.name)
        while len(os.listdir(folder)) < 2:  # so that both workers get a call
            time.sleep(0.01)
        return SHIFT + settings.SET_LATER + self.gain + 4000
def grows_and_crashes(x, log):
    with log.open("a") as file:
        print(os.getpid(), file=file)
    count = len(log.read_text().split())
    if count == 2:
        np.table = np.ones(350_000_000 // 8)
        time.sleep(1.1)  # loky looks at a worker's memory once a second
    return os._exit(1) if count == 4 else 0.0
def noisy(x, folder):
    pathlib.Path(folder, repr(NOISE.normal())).touch()
    return 0.0
"""


def run(f, max_evals=12, **keywords):
    box = {"lower": -1, "upper": 1, "dim": 2, "max_evals": max_evals}
    return jaxpso.run(jaxpso.pso(n_particles=12), f, 0, 1, **box, **keywords)


def copying_map(function, tasks):
    """As a pool does, without its processes."""
    return [pickle.loads(cloudpickle.dumps(function))(task) for task in tasks]


@pytest.fixture(scope="module")
def dask():
    local = {"host": "127.0.0.1", "protocol": "tcp://", "processes": False}
    local |= {"dashboard_address": None, "scheduler_kwargs": {"dashboard": False, "port": 0}}
    with LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster, Client(cluster) as c:
        yield c.get_executor()


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    (tmp_path / "worker_model.py").write_text(MODEL.format(code=100))
    yield importlib.import_module("worker_model")
    del sys.modules["worker_model"]


def test_processes_have_the_folder_environment_and_modules_of_this_call(
    model, tmp_path, monkeypatch
):
    f = from_python(lambda x: model.cost(x), workers=1, processes=True)
    for case in (1, 2):
        (tmp_path / "worker_model.py").write_text(MODEL.format(code=100 * case))
        importlib.reload(model)
        (folder := tmp_path / str(case)).mkdir()
        (folder / "input").write_text(str(case))
        monkeypatch.chdir(folder)
        monkeypatch.setenv("OFFSET", str(10 * case))
        assert run(f).fun == 111 * case


def test_processes_have_the_callers_globals_and_code(model, tmp_path):
    model.SHIFT, model.SET_LATER, model.Plant.gain = 1, 20, 300
    (tmp_path / "worker_model.py").write_text(MODEL.format(code=7).replace("4000", "0"))
    (folder := tmp_path / "calls").mkdir()
    f = from_python(model.Plant(), workers=2, processes=True)
    assert set(run(f, args=(model, folder)).trials["f"]) == {4321}
    scratch_folders = {path.read_text() for path in folder.iterdir()}
    assert len(scratch_folders) == 2 and model.SCRATCH.name not in scratch_folders
    assert not any(psutil.pid_exists(int(path.name)) for path in folder.iterdir())


def test_a_global_that_cannot_be_sent_is_refused(model):
    model.SHIFT = threading.Lock()
    f = from_python(model.cost, workers=1, processes=True, on_error="nan")
    with pytest.raises(RuntimeError, match=r"another worker_model\.SHIFT.*processes=False"):
        run(f)


def test_a_worker_may_grow_and_none_outlives_a_call_with_a_crash(model, tmp_path):
    f = from_python(model.grows_and_crashes, workers=1, processes=True, on_error="nan")
    with pytest.warns(UserWarning, match="1 of the calls failed"):
        run(f, args=tmp_path / "ids")
    ids = list(map(int, (tmp_path / "ids").read_text().split()))
    assert len(set(ids[:4])) == 1 and len(set(ids)) == 2
    assert not any(map(psutil.pid_exists, ids))


KILLED = """
import ctypes, os, sys, jaxpso
def simulate(x):
    print(os.getpid(), flush=True)
    ctypes.PyDLL(None).sleep(100)  # it holds Python's lock, as a compiled solver may
f = jaxpso.from_python(simulate, workers=1, processes=True)
jaxpso.run("pso", f, 0, 1, lower=0, upper=1, dim=2, max_evals=40)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it needs process groups")
def test_a_worker_ends_with_its_killed_caller():
    with subprocess.Popen([sys.executable, "-c", KILLED], stdout=subprocess.PIPE) as caller:
        worker = psutil.Process(int(caller.stdout.readline()))
        caller.kill()
    deadline = time.monotonic() + 30
    with contextlib.suppress(psutil.NoSuchProcess):
        while worker.status() != psutil.STATUS_ZOMBIE:
            assert time.monotonic() < deadline
            time.sleep(0.05)


def test_each_process_draws_its_own_noise_from_a_modules_generator(model, tmp_path):
    (folder := tmp_path / "draws").mkdir()
    run(from_python(model.noisy, workers=2, processes=True), 24, args=folder, noisy=True)
    assert len(list(folder.iterdir())) == 24


@pytest.mark.parametrize("make", [np.random.default_rng, np.random.RandomState, random.Random])
def test_copies_of_a_generator_give_new_noise_that_its_seed_repeats(make, tmp_path):
    def draws(seed, **keywords):
        generator, path = make(seed), tmp_path / uuid.uuid4().hex

        def f(x):
            with path.open("a") as file:
                print(drawn := generator.random(), file=file)
            return drawn

        run(from_python(f, workers=copying_map), 36, integrality=True, **keywords)
        return path.read_text().split()

    first = draws(0, noisy=True)
    assert len(set(first)) == 36
    assert first == draws(0, noisy=True) != draws(1, noisy=True)
    with pytest.raises(ValueError, match=r"all would draw the same.*noisy=True"):
        draws(0)


class Counting:
    """It counts its calls, and its noise has that count for a seed."""

    count = 0

    def __init__(self, noise, seconds=0):
        self.noise, self.seconds = noise, seconds

    def __call__(self, x):
        self.count += 1
        time.sleep(self.seconds * (x[0] == 0))
        return x @ x + self.noise * np.random.default_rng(self.count).normal()


@pytest.mark.parametrize("noisy", [False, True])
def test_noise_from_a_counter_is_refused_but_a_counter_is_not(noisy):
    with pytest.raises(ValueError, match="all would draw the same"):
        run(from_python(Counting(noise=1), workers=copying_map), noisy=noisy)
    assert run(from_python(Counting(noise=0), workers=copying_map), noisy=noisy).n_evals == 12


def test_the_check_for_frozen_noise_is_no_part_of_a_timeout():
    f = from_python(Counting(noise=0, seconds=1.1), workers=copying_map, timeout=2)
    assert run(f, x0=[0, 0]).fun == 0


def test_a_generator_that_is_only_held_gives_no_warning():
    f = from_python(lambda x, generator: x.sum(), workers=copying_map)
    assert run(f, args=np.random.default_rng(0)).n_evals == 12


def test_dask_makes_every_call_also_at_equal_points(dask, tmp_path):
    def f(x):
        (tmp_path / uuid.uuid4().hex).touch()
        return 0.0

    run(from_python(f, workers=dask), 24, noisy=True, integrality=True)  # there are nine points
    assert len(list(tmp_path.iterdir())) == 24


SIMULATOR = """
def simulate(x, folder, fails):
    import os, time, uuid
    open(os.path.join(folder, "begun-" + uuid.uuid4().hex), "w").close()
    try:
        os.mkdir(os.path.join(folder, "first"))
    except FileExistsError:
        time.sleep(0.6)
    else:
        time.sleep(0.2)
        if fails:
            raise OSError("no licence")
    return 1.0
"""


@pytest.fixture(scope="module")
def pools(dask):
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(2) as threads, ProcessPoolExecutor(2, spawn) as processes:
        ready = [processes.submit(exec, "import jaxpso, time; time.sleep(0.5)") for _ in range(2)]
        assert not any(future.exception() for future in ready)
        yield {
            "threads": 2,
            "executor": threads,
            "eager map": lambda *call: list(threads.map(*call)),
            "processes": processes,
            "lazy map of processes": processes.map,
            "dask": dask,
        }


@pytest.mark.parametrize("fails", [True, False], ids=["exception", "clock"])
@pytest.mark.parametrize(
    "kind", ["threads", "executor", "eager map", "processes", "lazy map of processes", "dask"]
)
def test_after_a_stop_no_call_begins_and_those_that_had_are_kept(kind, fails, pools, tmp_path):
    names = {}
    exec(SIMULATOR, names)
    f = from_python(_ByValue(names["simulate"]), workers=pools[kind])
    try:
        result = run(f, 36, args=(str(tmp_path), fails), max_seconds=None if fails else 0)
    except OSError as error:
        result = error.result
    assert result.status == (Status.INTERRUPTED if fails else Status.TIME)
    begun = len(list(tmp_path.glob("begun-*")))
    assert result.n_evals == begun - fails
    # The clock stops them once there is a value, by when the workers may have gone on.
    assert begun <= (2 if fails else 12 if kind == "eager map" else 6)
    assert not list(Path(tempfile.gettempdir()).glob(f"jaxpso-halt-{os.getpid()}-*"))


class _ByValue:
    """A pool's own pickle could not import this module."""

    def __init__(self, function):
        self.function = function

    def __call__(self, *args):
        return self.function(*args)

    def __reduce__(self):
        return pickle.loads, (cloudpickle.dumps(self.function),)


class TwoArguments(Exception):
    def __init__(self, step, residual):
        super().__init__(f"diverged at step {step}, residual {residual}")


class Reworded(Exception):
    def __init__(self, step):
        super().__init__(f"diverged at step {step}")
        self.step = step


class Locked(Exception):
    def __init__(self):
        super().__init__("diverged at step 17")
        self.lock = threading.Lock()


class Secretive(Exception):
    __slots__ = ("lock",)

    def __str__(self):
        return f"diverged at step {17 + self.lock.locked()}"


def secretive():
    error = Secretive()
    error.lock = threading.Lock()
    return error


@pytest.mark.parametrize(
    ("make", "kind"),
    [
        (lambda: TwoArguments(17, 1e9), TwoArguments),
        (lambda: Reworded(17), Reworded),
        (Locked, Locked),
        (lambda: ValueError("diverged at step 17", threading.Lock()), ValueError),
        (lambda: FileNotFoundError(2, "diverged at step 17", "mesh"), FileNotFoundError),
        (secretive, RuntimeError),
    ],
)
def test_any_exception_survives_pickling_with_its_text_and_traceback(make, kind):
    def solver():
        raise make() from KeyError("the cause")

    try:
        solver()
    except Exception as error:
        text, arrived = str(error), pickle.loads(pickle.dumps(Failure(error))).error
    assert type(arrived) is kind
    assert str(arrived) == text or (kind is RuntimeError and text in str(arrived))
    shown = "".join(traceback.format_exception(arrived))
    assert "in solver" in shown and "the cause" in shown


def test_the_exceptions_of_other_calls_are_named():
    numbers, both = itertools.count(), threading.Barrier(2)

    def f(x):
        both.wait(30)
        raise OSError(f"fault {next(numbers)}")

    with pytest.raises(OSError, match=r"(?s)fault \d.*Another call raised OSError\('fault \d"):
        run(from_python(f, workers=2))


@pytest.mark.parametrize("workers", [2, copying_map])
def test_numpys_error_settings_reach_the_workers(workers):
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        run(from_python(lambda x: x[0] / np.float64(0), workers=workers))


def test_a_map_may_treat_its_tasks_as_points():
    seen = []

    def mapper(function, tasks):
        seen.extend(points := np.array(tasks))
        return map(function, points)

    assert run(from_python(np.sum, workers=mapper)).fun == min(map(np.sum, seen))


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="it needs Linux")
def test_minus_one_counts_the_usable_cores(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 32)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {3})
    assert from_python(time.sleep, workers=-1).workers == 1
