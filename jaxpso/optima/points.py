"""Evaluated points on the host, and the geometry of the box in which they lie."""

import dataclasses
from typing import Self

import jax.numpy as jnp
import numpy as np
from scipy.spatial.distance import cdist

from jaxpso._core.box import farthest
from jaxpso._core.encoding import Encoding
from jaxpso._core.view import ProblemView

Rows = np.ndarray | slice  # indices, a mask or a slice


@dataclasses.dataclass
class Points:
    """Flat points with their values, which are minimised. A failed evaluation has +inf for both."""

    x: np.ndarray
    f: np.ndarray
    violation: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, f: np.ndarray, violation: np.ndarray) -> Self:
        """Points from the numbers of an evaluation, among which there may be NaN."""
        is_valid = np.isfinite(f) & np.isfinite(violation)
        f = np.where(is_valid, f, np.inf)
        violation = np.where(is_valid, violation, np.inf)
        return cls(x.astype(float), f.astype(float), violation.astype(float))

    @classmethod
    def unevaluated(cls, x: np.ndarray) -> Self:
        """Points that rank worst, until others are assigned to their rows."""
        return cls(x.copy(), np.full(len(x), np.inf), np.full(len(x), np.inf))

    @property
    def height(self) -> np.ndarray:
        """The value of each feasible point, and +inf for the others."""
        return np.where(self.violation > 0, np.inf, self.f)

    def best_first(self) -> np.ndarray:
        """The indices of the points: feasible ones by their value, then the others by violation."""
        return np.lexsort((self.f, self.violation))

    def are_better_than(self, others: "Points") -> np.ndarray:
        """For pairs of points, whether this one has less violation, or else a lower value."""
        is_as_feasible = self.violation == others.violation
        return np.where(is_as_feasible, self.f < others.f, self.violation < others.violation)

    def followed_by(self, others: "Points") -> "Points":
        """One set of evaluated points, in which `others` come after these."""
        return Points(
            np.concatenate([self.x, others.x]),
            np.concatenate([self.f, others.f]),
            np.concatenate([self.violation, others.violation]),
        )

    def __len__(self) -> int:
        return len(self.f)

    def __getitem__(self, rows: Rows) -> "Points":
        return Points(self.x[rows], self.f[rows], self.violation[rows])

    def __setitem__(self, rows: Rows, points: "Points") -> None:
        self.x[rows] = points.x
        self.f[rows] = points.f
        self.violation[rows] = points.violation


class Geometry:
    """A problem's box and the kinds of its coordinates, in NumPy. Lengths are in box widths."""

    def __init__(self, problem: ProblemView) -> None:
        self._view = problem.flattened()
        box = self._view.search_box(np)
        self.dim = problem.dim
        self.dtype = np.dtype(jnp.result_type(float))
        self.box = box
        self.start_box = self._view.flat_box(*self._view.start_bounds, np)
        self.encoding = problem.encoding or Encoding((), (), (), (), ())
        self.is_whole = self._view.are_rounded(np)
        self.width = np.asarray(box.width, float)
        self.real_width = np.where(self.is_whole, 0, self.width)  # 0 where a descent cannot move
        self.n_real = int(np.count_nonzero(self.real_width))
        self._unit = np.where(self.width > 0, self.width, 1)

        self.is_unordered = np.isin(np.arange(self.dim), self.encoding.choices)
        for start, stop in self.encoding.masks:
            self.is_unordered[start:stop] = True

    def valid(self, x: np.ndarray) -> np.ndarray:
        """The nearest points that are inside the box, whole where need be, and representable."""
        inside = np.clip(x, self.box.lower, self.box.upper)
        return self._view.rounded(inside, np).astype(self.dtype).astype(float)

    def mirrored(self, x: np.ndarray) -> np.ndarray:
        """Valid points for `x`, whose coordinates beyond a bound are reflected in it."""
        inside = np.clip(x, self.box.lower, self.box.upper)
        return self.valid(inside + (inside - x))

    def at(self, fractions: np.ndarray) -> np.ndarray:
        """The valid points that lie `fractions` of the way across the start box."""
        lower, upper = map(np.asarray, self.start_box)
        return self.valid(lower + fractions * (upper - lower))

    def between(self, first: np.ndarray, second: np.ndarray, fraction: float) -> np.ndarray:
        """For pairs of points, the valid one that lies `fraction` of the way to the second."""
        x = first + fraction * (second - first)
        if self.is_unordered.any():
            # Bits and choices have nothing between two values, so they change one after another.
            differs = self.is_unordered & (first != second)
            turn = differs.cumsum(axis=1) / (1 + differs.sum(axis=1, keepdims=True))
            x = np.where(differs, np.where(fraction > turn, second, first), x)
        return self.valid(x)

    def lengths(self, steps: np.ndarray) -> np.ndarray:
        """The Euclidean length of each step."""
        return np.linalg.norm(steps / self._unit, axis=-1)

    def distances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The matrix of the distances from each of the first points to each of the second."""
        return cdist(first / self._unit, second / self._unit)

    def rounding(self, x: np.ndarray) -> np.ndarray:
        """For each point, the largest rounding error of its real coordinates."""
        sizes = np.where(self.real_width > 0, np.abs(x) / self._unit, 0)
        return np.finfo(self.dtype).eps * sizes.max(axis=-1)

    def has_diverged(self, x: np.ndarray) -> np.ndarray:
        """For each point, whether it has run off towards an infinite bound."""
        return (np.abs(x) > farthest() / 2).any(axis=-1)
