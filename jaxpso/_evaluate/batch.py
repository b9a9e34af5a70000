"""The points of a request on the host, with their numbers."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpso._evaluate import conditions, residuals


class Outcome(NamedTuple):
    """What has come of one point."""

    outputs: Any  # None if an exception has ended the runs, and the point is still to evaluate
    constraints: Any
    seconds: float = math.nan
    error: str | None = None


@dataclasses.dataclass
class Batch:
    """The wanted points of a request on the host, and what is known of them so far."""

    wanted: np.ndarray  # which rows of the request these are
    points: np.ndarray
    outputs: np.ndarray
    constraints: np.ndarray  # each point's `conditions.summary`, or only a 0 if there are none
    done: np.ndarray
    # A fit's, by row. Only the rows of finite differences are keys, and the others' are not kept.
    residuals: dict[int, np.ndarray | None] = dataclasses.field(default_factory=dict)
    n_residuals: int | None = None
    labels: Sequence[Any] = ()  # of the rows, for whoever has made the batch

    @classmethod
    def of(
        cls,
        points: np.ndarray,
        wanted: np.ndarray,
        constrained: bool,
        n_outputs: int,
        differences: Any = False,
    ) -> "Batch":
        """`differences` says which runs take those of a fit's residuals."""
        points = points[wanted]
        n, dim = points.shape
        constraints = np.zeros((n, 1 + constrained * conditions.capacity(dim)))
        batch = cls(wanted, points, np.full((n, n_outputs), np.nan), constraints, np.zeros(n, bool))
        if np.any(differences):
            are_kept = np.broadcast_to(np.asarray(differences)[..., None], wanted.shape)[wanted]
            batch.residuals = dict.fromkeys(np.flatnonzero(are_kept).tolist())
        return batch

    @property
    def f(self) -> np.ndarray:
        return self.outputs[:, 0]

    @property
    def runs(self) -> np.ndarray:
        """The run of each row. The request of a single run has no axis for runs."""
        return np.nonzero(np.atleast_2d(self.wanted))[0]

    def record(self, rows: Any, outputs: Any, constraints: Any) -> None:
        """Take the numbers of some rows. They may come in any order."""
        self.take_outputs(rows, outputs)
        self.constraints[rows] = constraints
        if self.constraints.shape[1] > 1:
            self.constraints[rows, 0] = representable(self.constraints[rows, 0], self.points.dtype)
        self.done[rows] = True

    def take_outputs(self, rows: Any, outputs: Any) -> None:
        """Take the outputs of some rows. Those of a fit may be followed by its residuals."""
        if not np.ndim(outputs) or outputs.shape[-1] == self.outputs.shape[1]:
            self.outputs[rows] = outputs
            return
        if outputs.ndim == 1:
            self._keep(rows, outputs)
        else:
            for row, whole in zip(range(len(self.done))[rows], outputs, strict=True):
                self._keep(row, whole)
        self.outputs[rows] = outputs[..., :1]

    def factors(self) -> np.ndarray:
        """Each run's `residuals.factor`, which is 0 unless it has taken differences."""
        size = self.points.shape[1] + 1
        numbers = np.where(self.wanted, np.cumsum(self.wanted).reshape(self.wanted.shape) - 1, -1)
        places = numbers.reshape(-1, numbers.shape[-1])[:, :size].tolist()
        runs = [list(map(self.residuals.get, each)) for each in places]
        found = np.zeros((len(runs), size, size), self.points.dtype)
        if due := [i for i, rows in enumerate(runs) if rows[0] is not None]:
            rows = [[runs[i][0] if r is None else r for r in runs[i]] for i in due]
            with np.errstate(all="ignore"):
                found[due] = residuals.factor_of_differences(np.array(rows, float), True, np)
        return found.reshape(*self.wanted.shape[:-1], size, size)

    def _keep(self, row: int, outputs: np.ndarray) -> None:
        if not outputs[0] < np.inf:
            return
        self.n_residuals = checked_count(outputs, self.n_residuals)
        if row in self.residuals:
            self.residuals[row] = outputs[1:]

    def spread(self) -> list[np.ndarray]:
        """The outputs, and the constraints if there are any, in their places in the request."""
        found = []
        for numbers in [self.outputs, self.constraints][: 1 + (self.constraints.shape[1] > 1)]:
            found.append(np.full((*self.wanted.shape, numbers.shape[1]), np.nan, self.points.dtype))
            with np.errstate(over="ignore"):
                found[-1][self.wanted] = numbers
        return found


def representable(violations: np.ndarray, dtype: Any) -> np.ndarray:
    """Violations whose cast to `dtype` makes no infeasible point a feasible or a failed one."""
    limits = np.finfo(dtype)
    is_finite = (violations > 0) & (violations < np.inf)
    return np.where(is_finite, np.clip(violations, limits.tiny, limits.max), violations)


def checked_count(outputs: np.ndarray, earlier: int | None) -> int | None:
    """The number of residuals after a fit's value, in one row of outputs or in several.

    It raises if that is not the `earlier` number. Rows of failed calls do not count.
    """
    if not (outputs[..., 0] < np.inf).any():
        return earlier
    count = outputs.shape[-1] - 1
    if earlier not in (None, count):
        raise ValueError(
            f"a fit needs the same residuals at every point, but got {earlier} and "
            f"then {count}. Give NaN for those that cannot be computed"
        )
    return count
