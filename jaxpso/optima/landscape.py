"""What a search can ask of a problem: values, local searches, and whether there is a hill."""

import numpy as np

from jaxpso._core.problem import Problem
from jaxpso._evaluate.traced import Traces
from jaxpso.driver.watch import Watch
from jaxpso.optima import whole
from jaxpso.optima.budget import Budget
from jaxpso.optima.descents import Descents, EarlyEnd
from jaxpso.optima.points import Geometry, Points

# Of the way from a point to a better one. A strict minimum shows its slope at the first already.
# None is a simple ratio, at which a periodic function would have another minimum.
_HILL_FRACTIONS = 0.021, 0.382, 0.707, 0.146, 0.0013, 0.057, 0.263, 0.541, 0.887
_ROUNDING_ERRORS = 32  # in a value of f, as its sums and products each add some


class Landscape:
    """A problem with its budget, its local searches and the random numbers of one search."""

    def __init__(
        self,
        problem: Problem,
        traces: Traces,
        max_evals: int,
        watch: Watch,
        rng: np.random.Generator,
    ) -> None:
        self.rng = rng
        self.geometry = Geometry(problem)
        self.budget = Budget(problem, traces, self.geometry, max_evals, watch)
        self.eps = float(np.finfo(self.geometry.dtype).eps)  # the relative rounding error of f
        self._descents = None
        if self.geometry.n_real:
            self._descents = Descents(problem, self.geometry, self.budget, traces.plain)

    def learn_precision(self, sample: Points) -> None:
        """Notice a function that computes in float32, although it gets float64."""
        values = sample.f[np.isfinite(sample.f)]
        with np.errstate(over="ignore"):
            is_single = (values.astype(np.float32) == values).all()
        if is_single and (values % 1).any():
            self.eps = float(np.finfo(np.float32).eps)

    def rounding(self, f: np.ndarray) -> np.ndarray:
        """The differences from the values `f` that their rounding alone may explain."""
        return _ROUNDING_ERRORS * self.eps * np.abs(f)

    def descend(
        self,
        starts: np.ndarray,
        reach: np.ndarray,
        may_end: EarlyEnd | None = None,
        is_thorough: bool = True,
    ) -> Points:
        """The ends of descents in the real coordinates, as in `Descents.run`."""
        if self._descents is None:
            return self.budget.evaluate(starts)
        return self._descents.run(starts, reach, may_end, is_thorough)

    def minimize(
        self, starts: np.ndarray, reach: np.ndarray, may_end: EarlyEnd | None = None
    ) -> Points:
        """The ends of local searches, in which the real and the whole coordinates take turns."""
        ends = self.descend(starts, reach, may_end, is_thorough=False)
        moving = np.arange(len(ends) if self.geometry.is_whole.any() else 0)
        while len(moving):
            before = ends.x[moving]
            for row in moving[:, None]:
                ends[row] = whole.walk_down(self.geometry, self.budget, ends[row], self.rng)
            if self._descents is None:
                break
            walked = ends[moving]
            has_moved = (walked.x != before).any(axis=1)
            moving = moving[has_moved]
            ends[moving] = self.descend(ends.x[moving], reach[moving], is_thorough=False)
        return ends

    def have_hill_between(
        self, first: np.ndarray, second: np.ndarray, level: np.ndarray
    ) -> np.ndarray:
        """For pairs of points, whether the line between them is infeasible or above `level`."""
        has_hill = np.zeros(len(first), bool)
        for fraction in _HILL_FRACTIONS:
            rows = np.flatnonzero(~has_hill)
            if not len(rows):
                break
            x = self.geometry.between(first[rows], second[rows], fraction)
            has_hill[rows] = self.budget.evaluate(x).height > level[rows]
        return has_hill
