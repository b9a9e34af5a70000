"""Extra points, for workers that would wait: the most promising ones by a model of the calls.

For each point it picks a scale at random, fits a model to the calls around a good one, and takes
the best of many candidates by that model. This is NumPy on the host, and it keeps no state.
"""

import os
from typing import Any, NamedTuple

import numpy as np

from jaxpso.parts import Seen

P = dict(fine=0.5, other=0.2, coord=0.4, rough=0.03, rounds=3, near=0.05, ratio=2.0, lo=0.3, hi=2.0, glob=0.1, elite=2, clip=1, rand=0.03, ridge=1e-8, most=150)
P.update(eval(os.environ.get("P", "{}")))

_POOL = 300  # the calls that are looked at: the best ones, and a third as many at random
_CANDIDATES = 100
_MOST_FITS = 16  # for one request; a larger one takes several points from each
_FULL_COVARIANCE = 40  # the largest D for which correlations are learnt
_NUMBERS = 2**20  # in the pool, at a large D


def points(seen: Seen, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` new points, or fewer if a discrete space has no more."""
    region = _Region(seen)
    taken = {row.tobytes() for row in np.vstack([seen.x, seen.pending]) + 0.0} if region.is_discrete else set()
    found: list[np.ndarray] = []
    share = -(-count // _MOST_FITS)
    for attempt in range(2 * _MOST_FITS + 20):
        if len(found) == count:
            break
        wanted = min(share, count - len(found))
        pending = region.unit(np.vstack([seen.pending, *found]))
        pool = _pool(seen, region, rng)
        is_blind = pool is None or attempt >= 2 * _MOST_FITS or rng.random() < P["rand"]
        if is_blind:
            ranked = region.anywhere(max(wanted, _CANDIDATES * region.is_discrete), rng)
        else:
            ranked = _promising(pool, pending, region, wanted, rng)
        for x in region.point(ranked):
            if wanted and x.tobytes() not in taken:
                taken.add(x.tobytes())
                found.append(x)
                wanted -= 1
    return np.array(found).reshape(-1, seen.problem.dim)


class _Region:
    """The box, in units of the start region's widths."""

    def __init__(self, seen: Seen) -> None:
        problem = self._problem = seen.problem
        self._origin, end = problem.flat_box(*problem.start_bounds, np)
        walls = problem.search_box(np)
        self.moves = walls.upper > walls.lower
        self._width = np.where(end > self._origin, end - self._origin, np.where(self.moves, walls.width, 1))
        self._start = (end - self._origin) / self._width
        self._walls = self.unit(walls.lower), self.unit(walls.upper)
        whole = np.zeros(problem.dim, bool)
        if problem.integrality is not None:
            whole = problem.layout.ravel(problem.integrality, np) != 0
        self.cell = whole / self._width
        self.is_discrete = bool((whole | ~self.moves).all()) and not problem.noisy

    def unit(self, x: np.ndarray) -> np.ndarray:
        return (x - self._origin) / self._width

    def point(self, u: np.ndarray) -> np.ndarray:
        return self._problem.rounded(self._origin + u * self._width, np) + 0.0

    def inside(self, u: np.ndarray) -> np.ndarray:
        u = np.clip(u, *self._walls)
        return self.unit(self.point(u)) if self.cell.any() else u

    def anywhere(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return self._start * rng.random((n, len(self._start)))


class _Pool(NamedTuple):
    """Some calls, best first."""

    u: np.ndarray
    values: np.ndarray  # the objectives, and then the constraints; all finite
    weights: np.ndarray  # of the objectives
    ideal: np.ndarray
    apart: np.ndarray  # the distance to the nearest better one

    def order(self, values: np.ndarray) -> np.ndarray:
        n = len(self.weights)
        violation = values[:, n:].clip(0).sum(axis=1)
        return np.lexsort((_scalar(values[:, :n], self.weights, self.ideal), violation))


def _scalar(f: np.ndarray, weights: np.ndarray, ideal: np.ndarray) -> np.ndarray:
    """The augmented Chebyshev function, of which each point of a front is an optimum."""
    weighted = weights * (f - ideal)
    return weighted.max(axis=1) + 0.01 * weighted.sum(axis=1)


def _pool(seen: Seen, region: _Region, rng: np.random.Generator) -> _Pool | None:
    has_values = np.isfinite(seen.f).all(axis=1) & np.isfinite(seen.violation)
    if has_values.sum() < 4:
        return None
    f = np.clip(seen.f, -1e100, 1e100)
    ideal, middling = f[has_values].min(axis=0), np.median(f[has_values], axis=0)
    weights = rng.exponential(size=len(ideal)) / np.where(middling > ideal, middling - ideal, 1)
    rows = np.lexsort((_scalar(f, weights, ideal), seen.violation, ~has_values))
    size = int(np.clip(_NUMBERS // seen.problem.dim, 12, _POOL))
    if len(rows) > size + size // 3:
        others = size + np.sort(rng.choice(len(rows) - size, size // 3, replace=False))
        rows = rows[np.r_[:size, others]]
    values = np.hstack([f[rows], seen.limits[rows]])
    is_known = np.isfinite(values) & has_values[rows, None]
    worst = np.where(is_known, values, -1e100).max(axis=0)
    u = region.unit(seen.x[rows])
    between = _distances(u - u[0], u - u[0])
    apart = np.where(np.tri(len(u), k=-1, dtype=bool), between, np.inf).min(axis=1)
    return _Pool(u, np.where(is_known, values, worst), weights, ideal, apart / u.shape[1] ** 0.5)


def _distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    squares = (a * a).sum(axis=1)[:, None] + (b * b).sum(axis=1) - 2 * a @ b.T
    return np.sqrt(np.maximum(squares, 0))


def _promising(pool, pending, region, wanted, rng) -> np.ndarray:
    """Candidates, best first."""
    dim = pool.u.shape[1]
    is_fine = rng.random() < P["fine"]
    resolution = 10 ** (rng.uniform(-6, -3) if is_fine else rng.uniform(-2.5, -0.8))
    keep = pool.apart > resolution
    keep[:] |= keep.sum() < 4 and pool.apart > 1e-6
    if keep.sum() < 4:
        return region.anywhere(max(wanted, _CANDIDATES * region.is_discrete), rng)
    u, values = pool.u[keep], pool.values[keep]
    centre, n_elite = u[0], min(max(int(P["elite"] * dim), 6), max(len(u) // 2, 3))
    elite = u[1 : n_elite + 1]
    if not is_fine and rng.random() < P["other"] / (1 - P["fine"]):
        leaders = np.argsort(-pool.apart[keep][: max(len(u) // 3, 2)])[1:4]
        centre = u[rng.choice(leaders)]
        elite = u[np.argsort(((u - centre) ** 2).sum(axis=1))[1 : n_elite + 1]]
    steps = elite - centre
    sizes = np.linalg.norm(steps, axis=1)
    steps = steps * np.minimum(1, 2 * np.median(sizes) / (sizes + 1e-300))[:, None]
    variances = (steps**2).mean(axis=0)
    variances += 1e-4 * variances.mean() + (0.3 * region.cell) ** 2 + 1e-30
    if dim <= _FULL_COVARIANCE:
        blend = 0.02 if len(steps) > 1.5 * dim else 0.3
        root = np.linalg.cholesky(steps.T @ steps / len(steps) + np.diag(blend * variances + (0.3 * region.cell) ** 2))
        inverse = np.linalg.inv(root)
        white = lambda v: (v - centre) @ inverse.T
        shaped = lambda z: z @ root.T
    else:
        white = lambda v: (v - centre) / variances**0.5
        shaped = lambda z: z * variances**0.5
    z = white(u)
    n_near = min(int(P["ratio"] * (dim + 1) * (dim + 2) / 2) + 4, P["most"])
    is_global = not is_fine and rng.random() < P["glob"] / (1 - P["fine"])
    near = np.argsort((z * z).sum(axis=1))[: 300 if is_global else n_near]
    model = _Model(z[near], values[near], smooth=is_global)
    n = int(max(np.clip(_NUMBERS // 8 // dim, 4, _CANDIDATES), 2 * wanted))
    scale = np.exp(rng.uniform(np.log(P["lo"]), np.log(P["hi"])))
    if not is_global and rng.random() < P["coord"]:
        moved = rng.random((n, dim)) < rng.uniform(0, 1 / dim)
        moved[np.arange(n), rng.choice(np.flatnonzero(region.moves), n)] = True
        spread = np.maximum(scale * variances**0.5 if is_fine else 10 ** rng.uniform(-1.5, -0.4), region.cell)
        candidates = region.inside(centre + moved * spread * rng.normal(size=(n, dim)))
        predicted = model(white(candidates))
    else:
        candidates, predicted, mean = np.zeros((0, dim)), np.zeros((0, values.shape[1])), centre
        for round in range(P["rounds"]):
            new = region.inside(mean + shaped(scale * 0.5**round * rng.normal(size=(n, dim))))
            candidates = np.vstack([candidates, new])
            predicted = np.vstack([predicted, model(white(new))])
            mean = candidates[pool.order(predicted)[: max(n // 10, 1)]].mean(axis=0)
        new = region.inside(centre + shaped(model.steps(pool.weights, scale * dim**0.5)))
        candidates = np.vstack([candidates, new])
        predicted = np.vstack([predicted, model(white(new))])
    candidates = candidates[pool.order(predicted)]
    nearest = _distances(white(candidates), white(np.vstack([pool.u, pending]))).min(axis=1)
    is_crowded = nearest < P["near"] * scale * dim**0.5
    return candidates[np.argsort(is_crowded, kind="stable")]


class _Model:
    """Kernel regression: a quadratic, and a small rough part for what that cannot fit."""

    def __init__(self, z, values, smooth):
        self._unit = np.sqrt(np.median((z * z).sum(axis=1))) + 1e-30
        self._z, self._base = z / self._unit, values[0]
        self._rough = 0 if smooth else P["rough"]
        gram = self._kernel(self._z)
        ridge = (1e-2 if smooth else P["ridge"]) * np.diag(gram)
        self._alpha = np.linalg.solve(gram + np.diag(ridge), values - self._base)

    def _kernel(self, z):
        r = 2 * _distances(z, self._z)
        dots = z @ self._z.T
        return 1 + 4 * dots + dots**2 + self._rough * (1 + r) * np.exp(-r)

    def __call__(self, z):
        return self._base + self._kernel(z / self._unit) @ self._alpha

    def steps(self, weights, radius):
        """Towards the quadratic's minimum, with less and less damping."""
        dim = self._z.shape[1]
        alpha = self._alpha[:, : len(weights)] @ weights
        slope = 4 * alpha @ self._z
        if dim > _FULL_COVARIANCE:
            steps = -np.geomspace(0.01, 1, 8)[:, None] * slope * radius / (np.linalg.norm(slope) + 1e-300)
            return steps
        curvatures, axes = np.linalg.eigh(2 * self._z.T @ (alpha[:, None] * self._z))
        damping = max(-curvatures[0], 0) + (np.abs(curvatures).max() + 1e-300) * np.geomspace(1e-6, 10, 15)
        steps = -self._unit * ((slope @ axes) / (curvatures + damping[:, None])) @ axes.T
        return steps * np.minimum(1, 2 * radius / (np.linalg.norm(steps, axis=1) + 1e-300))[:, None]
