"""`from_python`: marking a function that JAX cannot trace."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from jaxpso._compile.background import cores
from jaxpso._evaluate.processes import Processes
from jaxpso._evaluate.workers import count_of
from jaxpso._util import checks
from jaxpso._util.order import map_in_order
from jaxpso._util.trees import PyTree


def from_python(
    fn: Callable[..., Any],
    vectorized: bool = False,
    workers: Any = None,
    *,
    processes: bool = False,
    asynchronous: bool = False,
    timeout: float | None = None,
    on_error: str = "raise",
    keep_trials: bool = True,
) -> "PythonFunction":
    """Wrap NumPy code or a simulator, as an objective, constraints or equalities.

    An objective is called once for each evaluation, with float64 NumPy arrays inside the box.

    Args:
        fn: `fn(x, *args)`.
        vectorized: `fn` takes points stacked on a first axis, and returns a row for each.
        workers: A number of threads (-1 for one per usable core), a `concurrent.futures.Executor`,
            or a `map`-like function. An objective's workers also call the Python constraints. None
            calls `fn` on the caller's thread. Threads share all that `fn` can reach.
        processes: The workers are processes, by default one per core. Each call gets its own copy
            of `fn`, which may be a lambda or a closure, and of `args`.
        asynchronous: A free worker gets its next point at once, if the variant has one, as `auto`
            always does. The result then depends on the order in which the calls end.
        timeout: The seconds after which a call counts as failed. With `processes=True` it is
            killed, with the programs that it has started. A thread can only be left to itself.
        on_error: What an exception, a time-out or a dead worker does. "raise" ends the runs. "nan"
            counts it as a NaN and goes on, unless the first 30 calls all fail.
        keep_trials: `Result.trials` lists every call. False keeps only the latest 128 MiB of them.
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function of one point, got {fn!r}")
    is_given = callable(workers) or isinstance(workers, Executor)
    if checks.boolean("processes", processes):
        if is_given:
            raise TypeError(f"with processes=True, workers must be a number; got {workers!r}")
        workers = Processes(_count(-1 if workers is None else workers))
    elif workers is not None and not is_given:
        workers = _count(workers)
    if checks.boolean("vectorized", vectorized) and workers is not None:
        raise ValueError("a vectorized fn gets all points in one call, so workers must be None")
    if checks.boolean("asynchronous", asynchronous) and count_of(workers) is None:
        raise ValueError(
            "asynchronous=True needs workers whose number is known: a number, processes=True, or "
            f"an Executor of concurrent.futures, loky, mpi4py or Dask; got workers={workers!r}"
        )
    timeout = None if timeout == math.inf else timeout
    if timeout is not None:
        if (timeout := checks.real("timeout", timeout)) <= 0:
            raise ValueError(f"timeout must be above 0 seconds, or None; got {timeout!r}")
        if vectorized:
            raise ValueError("timeout is for one point at a time, so vectorized must be False")
        timeout = min(timeout, threading.TIMEOUT_MAX)
    on_error = checks.one_of("on_error", on_error, ["raise", "nan"])
    keep_trials = checks.boolean("keep_trials", keep_trials)
    return PythonFunction(fn, vectorized, workers, asynchronous, timeout, on_error, keep_trials)


def _count(workers: Any) -> int:
    if hasattr(workers, "get_executor"):
        raise TypeError("workers must be an Executor; for a Dask client, pass its get_executor()")
    return cores() if workers == -1 else checks.whole("workers", workers)


class PythonFunction:
    """What `from_python` returns: a function, and how it is to be called."""

    def __init__(
        self,
        fn: Any,
        vectorized: bool = False,
        workers: Any = None,
        asynchronous: bool = False,
        timeout: float | None = None,
        on_error: str = "raise",
        keeps_trials: bool = True,
    ) -> None:
        self.fn = fn
        self.vectorized = vectorized
        self.workers = workers
        self.asynchronous = asynchronous
        self.timeout = timeout
        self.on_error = on_error
        self.keeps_trials = keeps_trials
        # If set, infeasible points get no call. This gets their number, and gives their value.
        self.if_infeasible: Callable[[int], float] | None = None
        # Whether the best points are evaluated again in the end. None does so if values vary.
        self.rechecks_best: bool | None = None
        self.n_checks = 0  # the calls that this has taken
        self.n_tasks = 0  # that have been sent to workers
        self.__name__ = checks.name_of(fn)

    def __call__(self, x: PyTree, *args: Any) -> Any:
        """At one point, of which `fn` gets a float64 copy."""
        if self.vectorized:
            return self.fn(map_in_order(lambda leaf: np.array(leaf, float)[None], x), *args)[0]
        return self.fn(map_in_order(lambda leaf: np.array(leaf, float), x), *args)
