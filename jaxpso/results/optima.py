"""Distinct optima: when two are the same, and the list that holds them."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, SupportsIndex, overload

import numpy as np
from numpy.typing import ArrayLike

from jaxpso._core.status import Status
from jaxpso._util.trees import PyTree
from jaxpso.results.optima_table import OptimaTable


@dataclasses.dataclass(frozen=True)
class Optimum:
    """A point at which some runs, or some local searches of `find_optima`, have ended.

    Args:
        x, fun, violation: The point, its value and its constraint violation, of the best of them.
        count: The number of these runs or local searches.
        runs: The indices of the runs, best first. It is empty in an answer of `find_optima`.
    """

    x: PyTree
    fun: float
    count: int
    violation: float
    runs: tuple[int, ...]


class Optima(list[Optimum]):
    """A list of distinct `Optimum` objects, best first, which prints as a table.

    The attributes below describe a search by `find_optima`. In any other list they are None.

    Args:
        n_evals: The evaluations that were spent. A gradient by autodiff counts as one.
        last_found: The evaluations that had been spent when the latest of these optima was found.
            If it is close to `n_evals`, a larger budget is likely to find more.
        status: The `Status` that says why the search has ended.
    """

    def __init__(
        self,
        optima: Iterable[Optimum] = (),
        *,
        n_evals: int | None = None,
        last_found: int | None = None,
        status: Status | None = None,
        notes: Iterable[str] = (),
    ) -> None:
        super().__init__(optima)
        self.n_evals = n_evals
        self.last_found = last_found
        self.status = status
        self._notes = tuple(notes)  # the lines below the table

    @overload
    def __getitem__(self, index: SupportsIndex) -> Optimum: ...

    @overload
    def __getitem__(self, index: slice) -> "Optima": ...

    def __getitem__(self, index: SupportsIndex | slice) -> "Optimum | Optima":
        if isinstance(index, slice):
            return Optima(super().__getitem__(index))
        return super().__getitem__(index)

    def __repr__(self) -> str:
        return OptimaTable.of(self, self._notes).text()

    def _repr_html_(self) -> str:
        return OptimaTable.of(self, self._notes).html()


def are_same(
    first: np.ndarray, second: np.ndarray, resolution: ArrayLike, is_level: ArrayLike = False
) -> np.ndarray:
    """For pairs of flat points, whether the two are one optimum.

    They are if every coordinate either differs by no more than its resolution, or is level.

    Args:
        first, second: Points along the last axis. They are broadcast against each other.
        resolution: The least difference that counts in each coordinate, and 0 for whole numbers.
        is_level: For each coordinate, whether the two points are known to be equally good with no
            hill between them, however far apart they are in it.
    """
    is_near = np.abs(first - second) <= resolution
    return (is_near | np.asarray(is_level)).all(axis=-1)


def grouped(result: Any, matches: Callable[[int, np.ndarray], np.ndarray]) -> Optima:
    """Group the runs of a result, best first.

    Each run joins the first group whose best run it matches, by `matches(run, best_runs)`.
    """
    f, violation = np.asarray(result.best_f), np.asarray(result.violation)
    groups: list[list[int]] = []
    for run in np.lexsort((f, violation)).tolist():
        if not f[run] < np.inf:
            continue
        matching = np.flatnonzero(matches(run, np.array([each[0] for each in groups], int)))
        if len(matching):
            groups[matching[0]].append(run)
        else:
            groups.append([run])
    return Optima(
        Optimum(
            result.point(best), float(f[best]), 1 + len(rest), float(violation[best]), (best, *rest)
        )
        for best, *rest in groups
    )
