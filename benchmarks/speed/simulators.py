"""Slow simulators on 8 workers: how busy they are, and what has been found after the same time.

pip install ".[bench]"
python -m benchmarks.speed.simulators compare --seeds 5 --jobs 5
python -m benchmarks.speed.simulators busy
python -m benchmarks.speed.simulators dask

A call sleeps for a log-normal time with sigma = 1, whatever its point. Each solver runs in a new
process with no compiled programs, and its clock starts after the imports.
"""

import argparse
import functools
import itertools
import os
import signal
import statistics
import tempfile
import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxpso
from benchmarks.harness import describe_machine, in_new_process, print_table
from jaxpso import functions

WORKERS = 8
MEDIAN = 0.25  # seconds
MEAN = MEDIAN * np.exp(0.5)
SOLVERS = {
    "asynchronous": "`auto`, asynchronous",
    "synchronous": "`auto`",
    "TPE": "Optuna's TPE",
    "CMA-ES": "Optuna's CMA-ES",
}
# Each function's D, and whether it is rotated. All are shifted.
PROBLEMS = {
    "rosenbrock": (5, False),
    "different_powers": (10, True),
    "schwefel_2_22": (8, True),
    "step": (12, False),
    "griewank": (6, True),
    "ackley": (8, True),
    "salomon": (5, False),
    "alpine": (6, False),
    "rastrigin": (5, True),
    "weierstrass": (4, True),
}


class Simulator:
    """`calls` has the start, the end and the value of each."""

    def __init__(self, name: str, seed: int) -> None:
        dim, is_rotated = PROBLEMS[name]
        problem = getattr(functions, name)(dim)
        problem = functions.shifted(
            functions.rotated(problem, seed) if is_rotated else problem, seed
        )
        self.box = {end: np.broadcast_to(getattr(problem, end), dim) for end in ("lower", "upper")}
        self.calls: list[tuple[float, float, float]] = []
        self._f = jax.jit(problem.f)
        self._f(np.zeros(dim))
        self._rng = np.random.default_rng(seed)

    def __call__(self, x: np.ndarray) -> float:
        started = time.perf_counter()
        value = float(self._f(x))
        time.sleep(MEDIAN * self._rng.lognormal())
        self.calls.append((started, time.perf_counter(), value))
        return value


def with_auto(f: Any, box: Any, seed: int, workers: Any, asynchronous: bool, **stops: Any) -> Any:
    objective = jaxpso.from_python(f, workers=workers, asynchronous=asynchronous, on_error="nan")
    return jaxpso.run("auto", objective, seed, 1, **box, **stops)


def solver(name: str) -> Callable[[Simulator, int, int, float | None], Any]:
    """It takes a simulator, a seed, and the most calls and seconds."""
    if name in ("asynchronous", "synchronous"):
        return lambda f, seed, calls, seconds: with_auto(
            f, f.box, seed, WORKERS, name == "asynchronous", max_evals=calls, max_seconds=seconds
        )
    import cmaes  # noqa: F401
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    tpe = functools.partial(optuna.samplers.TPESampler, constant_liar=True)
    sampler = tpe if name == "TPE" else optuna.samplers.CmaEsSampler

    def solve(f: Simulator, seed: int, calls: int, seconds: float | None) -> None:
        def attempt(trial: Any) -> float:
            box = enumerate(zip(*f.box.values(), strict=True))
            return f(np.array([trial.suggest_float(f"x{i}", *ends) for i, ends in box]))

        study = optuna.create_study(sampler=sampler(seed=seed))
        study.optimize(attempt, calls, seconds, WORKERS)

    return solve


def best_in_time(name: str, problem: str, seed: int, seconds: float) -> tuple[float, int]:
    """The least value among the calls that have ended by then, and their number."""
    solve, f = solver(name), Simulator(problem, seed)
    started = time.perf_counter()
    solve(f, seed, int(1.3 * WORKERS * seconds / MEAN), seconds)
    values = [value for _, ended, value in f.calls if ended <= started + seconds]
    return min(values, default=np.inf), len(values)


def busy_share(name: str, seed: int, calls: int) -> tuple[float, float, float]:
    """From the first call's start to the last end and to the last start, and the time before."""
    solve, f = solver(name), Simulator(list(PROBLEMS)[seed % len(PROBLEMS)], seed)
    started = time.perf_counter()
    solve(f, seed, calls, None)
    times = np.array(f.calls)[:, :2]
    return _busy(times), _busy(times.clip(max=times[:, 0].max())), times.min() - started


def _busy(times: np.ndarray) -> float:
    return float(np.diff(times).sum() / (WORKERS * np.ptp(times)))


def compare(options: Any) -> None:
    cases = list(itertools.product(SOLVERS, PROBLEMS, range(options.seeds)))
    cases.sort(key=lambda case: case[:0:-1])  # so that all solvers meet the same load
    found = dict(zip(cases, _each(best_in_time, cases, options.seconds, options.jobs), strict=True))

    def median(name: str, problems: Any, entry: int) -> float:
        chosen = itertools.product(problems, range(options.seeds))
        return statistics.median(found[name, *each][entry] for each in chosen)

    best = {problem: [median(name, [problem], 0) for name in SOLVERS] for problem in PROBLEMS}
    rows = [[f"{k}, D = {PROBLEMS[k][0]}", *(f"{f:.2g}" for f in row)] for k, row in best.items()]
    rows.append(["Calls", *(f"{median(name, PROBLEMS, 1):.0f}" for name in SOLVERS)])
    print_table(["", *SOLVERS.values()], rows)
    wins = sum(ours < min(others) for ours, *others in best.values())
    print(f"\nAsynchronous `auto` beats all three on {wins} of {len(PROBLEMS)}.")


def busy(options: Any) -> None:
    def row(name: str) -> list[str]:
        cases = [(name, seed) for seed in range(options.seeds)]
        whole, early, waits = np.array(_each(busy_share, cases, options.calls, options.jobs)).T
        spread = f"{np.median(whole):.0%} ({whole.min():.0%} to {whole.max():.0%})"
        return [SOLVERS[name], spread, f"{np.median(early):.0%}", f"{np.median(waits):.1f}"]

    print_table(
        ["", "Busy", "Until the last call begins", "Seconds to the first call"],
        map(row, options.only),
    )


def _each(function: Any, cases: list[Any], last: Any, jobs: int) -> list[Any]:
    """The processes mostly sleep. They start apart, as a start takes a core."""
    turn = threading.Lock()

    def run(case: Any) -> Any:
        with turn:
            time.sleep(4 * (jobs > 1))
        return in_new_process(function, *case, last)

    with ThreadPoolExecutor(jobs) as pool:
        return list(pool.map(run, cases))


def on_dask(options: Any) -> None:
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=WORKERS, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):

        def simulate(x: np.ndarray) -> float:
            note, started = Path(folder, uuid.uuid4().hex), time.time()
            note.touch()
            if len(os.listdir(folder)) >= options.calls // 2:
                try:
                    os.mkdir(f"{folder}/killed")
                except FileExistsError:
                    pass
                else:
                    os.kill(os.getpid(), signal.SIGKILL)
            time.sleep(MEDIAN * np.random.default_rng().lognormal())
            note.write_text(f"{started} {time.time()}")
            return float(np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))

        box = {"lower": -2, "upper": 2, "dim": 5}
        result = with_auto(simulate, box, 0, client.get_executor(), True, max_evals=options.calls)
        notes = [each.read_text() for each in Path(folder).iterdir() if each.is_file()]
    times = np.array([note.split() for note in notes if note], float)
    row = [len(notes), len(times), np.isfinite(result.trials["f"]).sum(), f"{_busy(times):.0%}"]
    print_table(["Calls begun", "Ended", "Values", "Busy", "Best"], [[*row, f"{result.fun:.2g}"]])


if __name__ == "__main__":
    tasks = {"compare": compare, "busy": busy, "dask": on_dask}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("task", choices=tasks)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=20, help="of each run, for compare")
    parser.add_argument("--calls", type=int, default=1000, help="of each run, for busy and dask")
    parser.add_argument("--only", nargs="+", choices=SOLVERS, default=SOLVERS, help="for busy")
    parser.add_argument("--jobs", type=int, default=1, help="the runs at a time")
    options = parser.parse_args()
    print(describe_machine(["optuna", "distributed"]))
    tasks[options.task](options)
