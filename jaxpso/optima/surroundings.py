"""Candidates around the known ends: hops, combinations and zooms."""

import numpy as np

from jaxpso.optima.known import Known
from jaxpso.optima.landscape import Landscape
from jaxpso.optima.points import Points

_STARTS_AT_ONCE = 4  # around one end, in one round
_SHORT_HOPS = 0.1  # the share of the hops that look for a very close neighbour
_WIDE_HOPS = 0.3  # the share that look as far as the next better end
_SHORTEST_HOP = 1e-6  # in box widths
_NEIGHBOURS = 6  # the fewest with which an end is combined
_NARROWING = 16  # the factor by which one stage of a zoom narrows
_FEWEST_STAGES = 2
_MOST_STAGES = 8
_RUGGED = _NARROWING**-0.8  # the values of a smooth function gather at least as fast as the points


class Surroundings:
    """Three sources of candidates. Each is a method that returns up to `count` of them.

    The candidates are evaluated. `effort` is the number of points from which each is chosen.
    """

    def __init__(self, landscape: Landscape, known: Known) -> None:
        self._landscape = landscape
        self._geometry = landscape.geometry
        self._rng = landscape.rng
        self._known = known

    def hops(self, count: int, effort: int) -> Points:
        """Points around promising ends, about as far away as their nearest known neighbours."""
        table = self._known.table
        parents = self._parents(count, "hops")
        n = len(parents)
        usual = table["spacing"][parents] * 10 ** self._rng.uniform(-0.7, 0.3, n)
        wide = np.minimum(table["isolation"][parents], 0.5) * 10 ** self._rng.uniform(-1, 0, n)
        short = _SHORTEST_HOP * (usual / _SHORTEST_HOP) ** self._rng.random(n)
        lots = self._rng.random(n)
        length = np.select([lots < _SHORT_HOPS, lots > 1 - _WIDE_HOPS], [short, wide], usual)

        shape = n, max(effort // 4, 1), self._geometry.dim
        steps = self._rng.normal(size=shape)
        # Half of the hops change few coordinates, as a problem may be nearly separable.
        lots = self._rng.random(shape)
        is_moved = lots <= np.maximum(1 / shape[2], lots.min(axis=2, keepdims=True))
        steps *= is_moved | (self._rng.random((n, 1, 1)) < 0.5)
        steps *= length[:, None, None] / np.linalg.norm(steps, axis=2, keepdims=True)
        groups = table["x"][parents, None] + steps * self._geometry.width
        points, order = self._ranked(groups)
        return points[order[:, 0]]

    def combinations(self, count: int, effort: int) -> Points:
        """The best of some points that continue a pattern of the known ends."""
        known = self._known
        everyone = known.distinct
        best_first = everyone[np.argsort(known.table["f"][everyone], kind="stable")]
        peers = known.table["x"][best_first[: max(len(known.good(everyone)), _NEIGHBOURS)]]
        n = min(count * effort, self._known.largest_batch)
        x = peers[self._rng.integers(len(peers), size=n)]
        size = 1 + max(_NEIGHBOURS, 2 * self._geometry.dim)
        nearest = np.argsort(self._geometry.distances(x, peers), axis=1, kind="stable")[:, :size]

        def neighbour() -> np.ndarray:
            return peers[nearest[np.arange(n), self._rng.integers(nearest.shape[1], size=n)]]

        anyone = peers[self._rng.integers(len(peers), size=n)]
        kinds = [
            x + neighbour() - neighbour(),
            x + x - neighbour(),
            np.where(self._rng.random(x.shape) < 0.5, x, anyone),
        ]
        x = self._geometry.valid(np.array(kinds)[self._rng.integers(3, size=n), np.arange(n)])

        # Many of them are known ends again, or are one another.
        distances = self._geometry.distances(x, known.table["x"][everyone])
        radii = 0.2 * known.table["spacing"][everyone]
        is_known = (distances < radii).any(axis=1)
        is_close = self._geometry.distances(x, x) < radii[distances.argmin(axis=1)]
        is_repeated = np.tril(is_close, k=-1).any(axis=1)
        points = self._landscape.budget.evaluate(x[~is_known & ~is_repeated])
        return points[points.best_first()[:count]]

    def zooms(self, count: int, effort: int) -> Points:
        """The best points of ever narrower samples, each around the best part of the one before.

        The mean of several points follows the trend of a rugged function, where a descent would
        stop at the first ripple. A zoom goes on until the function looks smooth at its scale.
        Its samples have a size of their own, whatever the `effort`.
        """
        table = self._known.table
        parents = self._parents(count, "zooms")
        widest = np.minimum(table["isolation"][parents], 0.6) / 2
        narrowest = np.minimum(3 * table["spacing"][parents], widest)
        radius = widest * (narrowest / widest) ** self._rng.random(len(parents))
        centres = table["x"][parents]
        best = Points.unevaluated(centres)
        spread = np.zeros(len(parents))
        rows = np.arange(len(parents))
        for stage in range(1, _MOST_STAGES + 1):
            before = spread[rows]
            centres[rows], best[rows], spread[rows] = self._zoom_stage(
                centres[rows], radius[rows], best[rows]
            )
            radius /= _NARROWING
            if stage >= _FEWEST_STAGES:
                rows = rows[spread[rows] > _RUGGED * before]
            if not len(rows) or self._landscape.budget.left < 2 * len(rows) * self.zoom_cost:
                break
        return best

    @property
    def zoom_cost(self) -> int:
        """The evaluations of the shortest zoom."""
        n_pairs, n_samples = self._stage_shape
        return _FEWEST_STAGES * 2 * n_pairs * n_samples

    @property
    def _stage_shape(self) -> tuple[int, int]:
        """The pairs of opposite points in each sample of a zoom, and the samples in a stage."""
        dim = self._geometry.dim
        return 3 + int(2 * np.log(dim)), 6 + 3 * dim // 2

    def _zoom_stage(
        self, centres: np.ndarray, radius: np.ndarray, best: Points
    ) -> tuple[np.ndarray, Points, np.ndarray]:
        """The new centres and best points of some zooms, and the spread of their values."""
        n, dim = centres.shape
        n_pairs, n_samples = self._stage_shape
        weights = np.log(n_pairs + 0.5) - np.log(1 + np.arange(n_pairs))
        spreads = []
        for share in np.geomspace(1, 1 / _NARROWING, n_samples, endpoint=False):
            deviation = share * radius[:, None, None] / np.sqrt(dim) * self._geometry.width
            steps = deviation * self._rng.normal(size=(n, n_pairs, dim))
            points, order = self._ranked(centres[:, None] + np.hstack([steps, -steps]))
            centres = np.average(points.x[order[:, :n_pairs]], axis=1, weights=weights)
            leaders = points[order[:, 0]]
            is_better = leaders.are_better_than(best)
            best[is_better] = leaders[is_better]
            values = points.f[order]
            spreads.append(np.ptp(np.where(np.isfinite(values), values, 0), axis=1))
        return centres, best, np.median(spreads, axis=0)

    def _ranked(self, groups: np.ndarray) -> tuple[Points, np.ndarray]:
        """Evaluate groups of points. Also returns the indices of each group's, best first."""
        n, size, dim = groups.shape
        points = self._landscape.budget.evaluate(self._geometry.mirrored(groups.reshape(-1, dim)))
        order = np.lexsort((points.f.reshape(n, size), points.violation.reshape(n, size)))
        return points, size * np.arange(n)[:, None] + order

    def _parents(self, count: int, tries: str) -> np.ndarray:
        """Choose ends around which to draw, and add 1 to their column `tries` for each choice.

        An end is promising if it is good, or if it is the best within a wide region. Each try
        makes it less so.
        """
        known = self._known
        rows = known.distinct
        ends = known.table[rows]
        rank = np.argsort(np.argsort(ends["f"], kind="stable")) / len(rows)
        promise = ends["isolation"] * np.exp(-3 * rank)
        is_good = np.isin(rows, known.good(rows))
        n_tries = 1 + ends[tries][:, None] + np.arange(_STARTS_AT_ONCE)
        if tries == "hops":  # a good end may have a good neighbour, however close the next one is
            promise[is_good] = np.median(ends["isolation"][is_good])
            priority = promise[:, None] / n_tries
        else:  # a zoom seldom improves a good end, or one that it has failed at
            promise[is_good] /= 4
            priority = promise[:, None] / n_tries**2
        priority *= self._rng.uniform(0.5, 1, priority.shape)
        chosen = rows[np.argsort(-priority, axis=None, kind="stable")[:count] // _STARTS_AT_ONCE]
        np.add.at(known.table[tries], chosen, 1)
        return chosen
