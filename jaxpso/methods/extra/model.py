"""A model of the values around a point, in coordinates where the good calls have unit variance."""

from typing import NamedTuple, Self

import numpy as np

from jaxpso.methods.extra.pool import distances

MOST_CORRELATED = 40  # coordinates
_TINY = 1e-300
_ROUGH = 0.003  # the weight of the Matern kernel
_RIDGE, _SMOOTHING = 1e-8, 1e-2
_SEPARABLE_CROSS = 0.02  # the weight that is left to the products of two coordinates


class Frame(NamedTuple):
    centre: np.ndarray
    deviations: np.ndarray
    root: np.ndarray | None = None  # of the covariance, unless it is diagonal
    inverse: np.ndarray | None = None  # of that

    @classmethod
    def of(cls, centre: np.ndarray, elite: np.ndarray, cell: np.ndarray, diagonal: bool) -> Self:
        steps = elite - centre
        sizes = np.linalg.norm(steps, axis=1)
        steps *= np.minimum(1, 2 * np.median(sizes) / (sizes + _TINY))[:, None]
        variances, least = (steps**2).mean(axis=0), (0.3 * cell) ** 2
        variances += 1e-4 * variances.mean() + least + 1e-30
        if diagonal:
            return cls(centre, variances**0.5)
        shrinkage = 0.02 if len(steps) > 1.5 * len(centre) else 0.3
        covariance = steps.T @ steps / len(steps) + np.diag(shrinkage * variances + least)
        root = np.linalg.cholesky(covariance)
        return cls(centre, variances**0.5, root, np.linalg.inv(root))

    def z(self, u: np.ndarray) -> np.ndarray:
        steps = u - self.centre
        return steps / self.deviations if self.inverse is None else steps @ self.inverse.T

    def steps(self, z: np.ndarray) -> np.ndarray:
        return z * self.deviations if self.root is None else z @ self.root.T


class Model:
    """Kernel ridge regression: a quadratic, which needs no least number of points.

    Unless it is `smooth`, a rough part takes up the residuals, so that each call changes it.
    """

    def __init__(self, z: np.ndarray, values: np.ndarray, smooth: bool, separable: bool) -> None:
        self._unit = np.sqrt(np.median((z * z).sum(axis=1))) + 1e-30
        self._z, self._base = z / self._unit, values[0]
        self._rough = 0 if smooth else _ROUGH
        self._cross = _SEPARABLE_CROSS if separable else 1
        gram = self._kernel(self._z)
        ridge = np.diag((_SMOOTHING if smooth else _RIDGE) * np.diag(gram))
        self._alpha = np.linalg.solve(gram + ridge, values - self._base)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return self._base + self._kernel(z / self._unit) @ self._alpha

    def newton_points(self, weights: np.ndarray, radius: float) -> np.ndarray:
        """Towards the minimum of the objectives' weighted quadratics, with rising damping."""
        z, dim = self._z, self._z.shape[1]
        alpha = self._alpha[:, : len(weights)] @ weights
        alpha /= np.abs(alpha).max() + _TINY
        slope, axes = 4 * alpha @ z, None
        if dim > MOST_CORRELATED:
            curvatures = 2 * dim * alpha @ z**2
        else:
            scales = self._cross + (1 - self._cross) * dim * np.eye(dim)
            curvatures, axes = np.linalg.eigh(2 * scales * (z.T @ (alpha[:, None] * z)))
            slope = slope @ axes
        damping = (np.abs(curvatures).max() + 1e-30) * np.geomspace(1e-6, 10, 15)[:, None]
        steps = -self._unit * slope / (curvatures - min(curvatures.min(), 0) + damping)
        steps *= (radius / np.maximum(np.linalg.norm(steps, axis=1), radius))[:, None]
        return steps if axes is None else steps @ axes.T

    def _kernel(self, z: np.ndarray) -> np.ndarray:
        dots, r = z @ self._z.T, 2 * distances(z, self._z)
        squares = z.shape[1] * (z**2 @ self._z.T**2)
        quadratic = 1 + 4 * dots + self._cross * dots**2 + (1 - self._cross) * squares
        return quadratic + self._rough * (1 + r) * np.exp(-r)
