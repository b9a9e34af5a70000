"""A growing sample of the start box, whose most isolated good points become candidates."""

import warnings

import numpy as np
from scipy.stats import qmc

from jaxpso.optima.known import Known
from jaxpso.optima.landscape import Landscape
from jaxpso.optima.points import Points

_EFFORT = 3  # times that of the other sources, as a sample shows small basins for little
_MOST_NEW = 1024  # points in one round
_MOST_KEPT = 8192  # points, after which a new sample begins


class Sample:
    """Points that fill the start box evenly, each with its distance to the nearest better one.

    A point that is far from any better one is likely to lie in a basin of its own.
    """

    def __init__(self, landscape: Landscape, known: Known) -> None:
        self._landscape = landscape
        self._geometry = landscape.geometry
        self._known = known
        self._sobol = None
        if self._geometry.dim <= qmc.Sobol.MAXDIM:
            self._sobol = qmc.Sobol(self._geometry.dim, rng=landscape.rng.integers(2**32))
        self._points = Points.unevaluated(np.zeros((0, self._geometry.dim)))
        self._isolation = np.zeros(0)

    def grow(self, count: int) -> Points:
        """Evaluate `count` more points, and return them."""
        new = self._landscape.budget.evaluate(self._geometry.at(self._fractions(count)))
        if len(self._points) + count > _MOST_KEPT:
            self._points = self._points[:0]
            self._isolation = self._isolation[:0]
        n_old = len(self._points)
        self._points = self._points.followed_by(new)
        rank = np.argsort(self._points.best_first())
        distances = self._geometry.distances(new.x, self._points.x)
        is_worse = rank[n_old:, None] > rank
        of_old = distances.min(axis=0, where=~is_worse, initial=np.inf)[:n_old]
        of_new = distances.min(axis=1, where=is_worse, initial=np.inf)
        self._isolation = np.concatenate([np.minimum(self._isolation, of_old), of_new])
        return new

    def candidates(self, count: int, effort: int) -> Points:
        """Grow, and hand out the points that are farthest from any better point or known end."""
        self.grow(min(_EFFORT * effort * count, _MOST_NEW))
        rows = self._points.best_first()
        # Only every other time, as the points in a narrow well are poor, however deep it is.
        if self._landscape.rng.random() < 0.5:
            rows = rows[: 1 + len(rows) // 2]
        rows = self._most_isolated(rows, self._known.largest_batch)

        ends = self._known.points(self._known.live)
        distances = self._geometry.distances(self._points.x[rows], ends.x)
        is_better = ends.f <= self._points.height[rows, None]
        to_ends = distances.min(axis=1, where=is_better, initial=np.inf)
        self._isolation[rows] = np.minimum(self._isolation[rows], to_ends)
        rows = self._most_isolated(rows, count)
        self._isolation[rows] = 0  # so that none is handed out twice
        return self._points[rows]

    def _most_isolated(self, rows: np.ndarray, count: int) -> np.ndarray:
        return rows[np.argsort(-self._isolation[rows], kind="stable")[:count]]

    def _fractions(self, count: int) -> np.ndarray:
        if self._sobol is None:
            return self._landscape.rng.random((count, self._geometry.dim))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")  # of one draw by itself
            return self._sobol.random(count)
