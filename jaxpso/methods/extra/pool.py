"""The calls that a proposal looks at, in units of the start region's widths."""

from typing import Any, NamedTuple, Self

import numpy as np

from jaxpso.parts import ProblemView, Seen

FEWEST = 4  # calls with a value, for a model
NUMBERS = 2**20  # in an array of points, at a large D
_BEST = 300  # calls are looked at, and a third as many others
_HUGE = 1e100  # its square is finite


class Region:
    def __init__(self, problem: ProblemView) -> None:
        self._problem = problem
        self._origin, end = np.array(problem.flat_box(*problem.start_bounds, np))
        walls = problem.search_box(np)
        self.moves = walls.upper > walls.lower
        whole_width = np.where(self.moves, walls.width, 1)
        self._width = np.where(end > self._origin, end - self._origin, whole_width)
        self._start = (end - self._origin) / self._width
        self._walls = self.unit(walls.lower), self.unit(walls.upper)
        whole, encoding = problem.are_rounded(np), problem.encoding
        self.cell = whole / self._width  # 0 for a real coordinate
        self.choices = [] if encoding is None else list(encoding.choices)
        if encoding is not None:
            self.cell[encoding.are_logs(problem.dim)] *= 0.1
        self.is_discrete = bool((whole | ~self.moves).all())

    def unit(self, x: Any) -> np.ndarray:
        return (x - self._origin) / self._width

    def point(self, u: np.ndarray) -> np.ndarray:
        return self._problem.rounded(self._origin + u * self._width, np) + 0.0  # never -0.0

    def inside(self, u: np.ndarray) -> np.ndarray:
        u = np.clip(u, *self._walls)
        return self.unit(self.point(u)) if self.cell.any() else u

    def anywhere(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return self._start * rng.random((n, len(self._start)))


class Pool(NamedTuple):
    """Best first. Several objectives are ranked by a random scalarisation."""

    u: np.ndarray
    values: np.ndarray  # the objectives, and then the constraints; a failed call has the worst
    apart: np.ndarray  # the distance to the nearest better one, for each coordinate
    weights: np.ndarray  # of the objectives
    ideal: np.ndarray

    @classmethod
    def of(cls, seen: Seen, region: Region, rng: np.random.Generator) -> Self | None:
        has_values = np.isfinite(seen.f).all(axis=1) & np.isfinite(seen.violation)
        if has_values.sum() < FEWEST:
            return None
        f = np.clip(seen.f, -_HUGE, _HUGE)
        ideal, middling = f[has_values].min(axis=0), np.median(f[has_values], axis=0)
        weights = rng.exponential(size=len(ideal)) / np.where(middling > ideal, middling - ideal, 1)
        rows = np.lexsort((_chebyshev(f, weights, ideal), seen.violation, ~has_values))
        size = int(np.clip(NUMBERS // seen.problem.dim, 3 * FEWEST, _BEST))
        if len(rows) > size + size // 3:
            others = size + np.sort(rng.choice(len(rows) - size, size // 3, replace=False))
            rows = rows[np.r_[:size, others]]
        values = np.hstack([f[rows], np.clip(seen.limits[rows], -_HUGE, _HUGE)])
        is_known = np.isfinite(values) & has_values[rows, None]
        values = np.where(is_known, values, np.where(is_known, values, -_HUGE).max(axis=0))
        u = region.unit(seen.x[rows])
        is_better = np.tri(len(u), k=-1, dtype=bool)
        apart = np.where(is_better, distances(u - u[0], u - u[0]), np.inf).min(axis=1)
        return cls(u, values, apart / u.shape[1] ** 0.5, weights, ideal)

    def thinned(self, resolution: float) -> Self:
        """Without those that are this close to a better one."""
        kept = self.apart > resolution
        return self._replace(u=self.u[kept], values=self.values[kept], apart=self.apart[kept])

    def order(self, values: np.ndarray) -> np.ndarray:
        """The indices of the rows of `values`, best first: by violation, then by the objectives."""
        f, limits = np.split(values, [len(self.weights)], axis=1)
        return np.lexsort((_chebyshev(f, self.weights, self.ideal), limits.clip(0).sum(axis=1)))


def distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    squares = (a * a).sum(axis=1)[:, None] + (b * b).sum(axis=1) - 2 * a @ b.T
    return np.sqrt(np.maximum(squares, 0))


def _chebyshev(f: np.ndarray, weights: np.ndarray, ideal: np.ndarray) -> np.ndarray:
    weighted = weights * (f - ideal)
    return weighted.max(axis=1) + 0.01 * weighted.sum(axis=1)
