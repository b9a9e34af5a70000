"""Spending little on the basins that are known: before a descent, and while it is under way."""

import numpy as np

from jaxpso.optima.known import Known
from jaxpso.optima.landscape import Landscape
from jaxpso.optima.points import Points

_SLOPE_FRACTIONS = 0.47, 0.21, 0.74  # of the way from a candidate to a known end
_NEAREST = 2  # known ends, in whose basins a candidate is sought
_ARRIVED = 0.1  # the share of its distance to a known end at which a descent is ended
_NEGLIGIBLE = 1e-3  # a step's gain, as a share of what its descent has gained and still lacks
_SLOW_STEPS = 2  # in a row with such a gain, after which a descent is given up


def in_known_basins(landscape: Landscape, known: Known, candidates: Points) -> np.ndarray:
    """For each candidate, whether f falls all the way from it to one of the nearest known ends."""
    ends = known.points(known.live)
    is_inside = np.zeros(len(candidates), bool)
    if not len(ends) or not landscape.geometry.n_real:
        return is_inside
    distances = landscape.geometry.distances(candidates.x, ends.x)
    distances[ends.f > candidates.f[:, None]] = np.inf
    distances[candidates.violation > 0] = np.inf
    for _ in range(_NEAREST):
        rows = np.flatnonzero(~is_inside & np.isfinite(distances).any(axis=1))
        nearest = distances[rows].argmin(axis=1)
        is_inside[rows] = _falls(landscape, candidates[rows], ends[nearest])
        distances[rows, nearest] = np.inf
    return is_inside


def _falls(landscape: Landscape, upper: Points, lower: Points) -> np.ndarray:
    """For pairs of points, whether f never rises at a few places from the upper to the lower."""
    falls = np.ones(len(upper), bool)
    profile = {0.0: upper.f, 1.0: lower.f}
    for fraction in _SLOPE_FRACTIONS:
        rows = np.flatnonzero(falls)
        x = landscape.geometry.between(upper.x[rows], lower.x[rows], fraction)
        profile[fraction] = np.full(len(upper), np.inf)
        profile[fraction][rows] = landscape.budget.evaluate(x).height
        heights = np.array([profile[place][rows] for place in sorted(profile)])
        falls[rows] = (heights[1:] <= heights[:-1]).all(axis=0)
    return falls


class Shortcuts:
    """Ends descents that are arriving at a known end, or settling far above the limit `within`.

    Args:
        starts: Those of the descents. There must be a known end.
        is_allowed: For each descent, whether it may be ended before it is at a known end itself.
    """

    def __init__(
        self, landscape: Landscape, known: Known, starts: np.ndarray, is_allowed: np.ndarray
    ) -> None:
        self.arrived_at = np.full(len(starts), -1)  # the index of a known end, or -1
        self._geometry = landscape.geometry
        self._is_allowed = is_allowed
        self._rows = known.distinct
        self._ends = known.points(self._rows)
        distances = self._geometry.distances(starts, self._ends.x)
        radii = _ARRIVED * np.minimum(distances, 2 * known.table["spacing"][self._rows])
        self._radii = np.where(is_allowed[:, None], radii, known.table["resolution"][self._rows])
        self._limit = self._ends.f.min() + known.within
        self._first_values = np.full(len(starts), np.inf)
        self._last_values = np.full(len(starts), np.inf)
        self._slow_steps = np.zeros(len(starts), int)

    def __call__(self, descents: np.ndarray, here: Points) -> np.ndarray:
        """Which of some descents, which are now at the points `here`, need not go on."""
        is_inside = self._geometry.distances(here.x, self._ends.x) < self._radii[descents]
        is_inside &= here.f[:, None] >= self._ends.f
        has_arrived = is_inside.any(axis=1)
        self.arrived_at[descents[has_arrived]] = self._rows[is_inside[has_arrived].argmax(axis=1)]
        return has_arrived | (self._are_hopeless(descents, here) & self._is_allowed[descents])

    def _are_hopeless(self, descents: np.ndarray, here: Points) -> np.ndarray:
        has_stepped = here.height < self._last_values[descents]
        stepped = descents[has_stepped]
        f = here.f[has_stepped]
        is_first = np.isinf(self._first_values[stepped])
        self._first_values[stepped[is_first]] = f[is_first]
        scale = np.minimum(self._first_values[stepped] - f, f - self._limit)
        is_slow = self._last_values[stepped] - f < _NEGLIGIBLE * scale
        self._slow_steps[stepped] = np.where(is_slow, self._slow_steps[stepped] + 1, 0)
        self._last_values[stepped] = f
        return self._slow_steps[descents] >= _SLOW_STEPS
