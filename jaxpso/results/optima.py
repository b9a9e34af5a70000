"""The distinct optima among the ends of runs."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpso._util.trees import PyTree


@dataclasses.dataclass(frozen=True)
class Optimum:
    """Where some runs have ended.

    Args:
        x, fun, violation: Those of the best of these runs.
        count: The number of these runs.
        runs: Their indices, best first.
    """

    x: PyTree
    fun: float
    count: int
    violation: float
    runs: tuple[int, ...]


def grouped(result: Any, are_same: Callable[[int, Any], Any]) -> list[Optimum]:
    """Each run joins the first optimum whose best run is the same, by `are_same(run, bests)`."""
    f, violation = np.asarray(result.best_f), np.asarray(result.violation)
    groups: list[list[int]] = []
    for run in np.lexsort((f, violation)).tolist():
        if not f[run] < np.inf:
            continue
        matches = np.flatnonzero(are_same(run, np.array([each[0] for each in groups], int)))
        if len(matches):
            groups[matches[0]].append(run)
        else:
            groups.append([run])
    return [
        Optimum(
            result.point(best), float(f[best]), 1 + len(rest), float(violation[best]), (best, *rest)
        )
        for best, *rest in groups
    ]
