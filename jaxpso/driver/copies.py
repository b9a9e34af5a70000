"""Worker processes import the user's modules anew, so their function may not be the caller's."""

import concurrent.futures
import contextlib
import pickle
from collections.abc import Iterator
from typing import Any

import cloudpickle

from jaxpso._core.problem import Problem
from jaxpso._evaluate.processes import Processes
from jaxpso._evaluate.workers import POLL_SECONDS
from jaxpso._util import checks
from jaxpso.store import reach


def release_workers(problem: Problem) -> None:
    """Those of one call must not serve the next."""
    for pool, _ in _on_processes(problem):
        pool.release()


@contextlib.contextmanager
def checked(problem: Problem) -> Iterator[None]:
    """Warn if a worker has other data in those modules. They start while the block runs."""
    asked = []
    for pool, function in _on_processes(problem):
        pool.follow_caller()
        asked.append((function, pool.start(_data, function)))
    yield
    for function, futures in asked:
        while concurrent.futures.wait(futures, POLL_SECONDS).not_done:
            pass
        future = futures[0]
        if future.exception() is not None:
            continue  # the first call will meet that again, and report it
        other = _differences(function, future.result())
        if other:  # unless they come from how the user's classes pickle themselves
            other = _differences(pickle.loads(cloudpickle.dumps(function)), future.result())
        if other:
            checks.warn(
                f"worker processes import your modules anew, and so have another value than this "
                f"process for {', '.join(other[:3])}. If they are to get yours, pass it in args"
            )


def _on_processes(problem: Problem) -> list[tuple[Processes, Any]]:
    given = (each.python for each in problem.objective.in_python)
    return [(each.workers, each.fn) for each in given if isinstance(each.workers, Processes)]


def _differences(function: Any, theirs: dict[str, str]) -> list[str]:
    return [path for path, mine in _data(function).items() if theirs.get(path, mine) != mine]


def _data(function: Any) -> dict[str, str]:
    """The digests of the values that its code names, without code and the objects of libraries."""
    parts = reach.survey({"f": function}).parts.items()
    named = ((path, part) for path, part in parts if " in " in path or path.startswith("the class"))
    return {path: part.digest for path, part in named if part.digest and not part.under}
