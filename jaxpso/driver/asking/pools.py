"""The life of a problem's worker processes: they start with a call of `run`, and end with it."""

from typing import Any

from jaxpso._core.problem import Problem
from jaxpso._evaluate.processes import Processes


def start_workers(problem: Problem) -> None:
    """Let the worker processes start in the background, while the optimizer is compiled."""
    for pool, function in _on_processes(problem):
        pool.follow_caller()
        pool.start([function])


def release_workers(problem: Problem) -> None:
    """End the worker processes, as those of one call must not serve the next."""
    for pool, _ in _on_processes(problem):
        pool.release()


def _on_processes(problem: Problem) -> list[tuple[Processes, Any]]:
    given = (each.python for each in problem.objective.in_python)
    return [(each.workers, each.fn) for each in given if isinstance(each.workers, Processes)]
