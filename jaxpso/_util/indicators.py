"""Measures of a set of points with several objectives, all minimised. Each point is a row."""

import math
from collections.abc import Sequence

import numpy as np

REFERENCE = 1.1  # of hypervolumes, where the objectives run from 0 to 1
EXACT_UP_TO = 4  # objectives. The time for an exact hypervolume grows exponentially with them
_STANDARD_ERROR = 0.003  # of an estimated hypervolume, relative to it
_DRAWS = 2**15  # of points at a time
_BOXES_AT_ONCE = 2048
_CHUNK = 2**22  # pairs that are compared at once


def nondominated(f: np.ndarray) -> np.ndarray:
    """The indices of the rows that no other dominates, in rising order of the first objective.

    Of equal rows, only the first is taken.
    """
    left = np.lexsort(f.T[::-1])
    if f.shape[1] == 2:
        return left[f[left, 1] < np.minimum.accumulate(np.r_[np.inf, f[left, 1]])[:-1]]
    kept = []
    while len(left):
        kept.append(left[0])
        left = left[(f[left] < f[left[0]]).any(axis=1)]
    return np.array(kept, int)


def hypervolume(f: np.ndarray, reference: np.ndarray) -> float:
    """The volume that the points dominate below `reference`. Beyond `EXACT_UP_TO`, an estimate."""
    sides = (reference - f)[(f < reference).all(axis=1)]
    if not len(sides):
        return 0.0
    units = sides.max(axis=0)
    measure = _union if f.shape[1] <= EXACT_UP_TO else _estimated_union
    return float(measure(sides / units) * units.prod())


def _union(sides: np.ndarray) -> float:
    """The volume of boxes that share the origin as a corner."""
    sides = sides[nondominated(-sides)]
    if sides.shape[1] == 2:
        return sides[:, 0] @ np.diff(sides[:, 1], prepend=0)
    # Each box adds what its base has outside the bases of the longer ones.
    total, bases = 0.0, sides[:0, 1:]
    for length, base in zip(sides[:, 0], sides[:, 1:], strict=True):
        total += length * (base.prod() - _union(np.minimum(bases, base)))
        bases = np.vstack([bases[(bases > base).any(axis=1)], base])
    return total


def _estimated_union(sides: np.ndarray) -> float:
    """The volume of boxes that share the origin as a corner, to within `_STANDARD_ERROR`.

    It draws points from the boxes, and counts each as one over the number of boxes that hold it
    (Karp and Luby, 1983). Unlike rays from the origin, that cannot miss a long and thin box.
    """
    volumes = sides.prod(axis=1)
    random = np.random.default_rng(0)
    shares = np.zeros(0)
    while not len(shares) or shares.std() > _STANDARD_ERROR * shares.mean() * len(shares) ** 0.5:
        boxes = random.choice(len(sides), _DRAWS, p=volumes / volumes.sum())
        points = sides[boxes] * random.random((_DRAWS, sides.shape[1]))
        groups = np.array_split(sides, math.ceil(len(sides) / _BOXES_AT_ONCE))
        shares = np.append(shares, 1 / sum(_count_holding(group, points) for group in groups))
    return volumes.sum() * shares.mean()


def _count_holding(sides: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For each point, the number of boxes that hold it. A set of boxes is a row of bits."""
    holding = np.full((1, 1), 255, np.uint8)
    for lengths, coordinates in zip(sides.T, points.T, strict=True):
        thresholds = np.append(np.sort(lengths), np.inf)
        reaching = np.packbits(lengths >= thresholds[:, None], axis=1)
        holding = holding & reaching[np.searchsorted(thresholds, coordinates)]
    return np.bitwise_count(holding).sum(axis=1, dtype=int)


def igd_plus(f: np.ndarray, targets: np.ndarray) -> float:
    """The mean over the targets of the distance by which the nearest point falls short of each."""
    if not len(f):
        return math.inf
    parts = np.array_split(targets, math.ceil(len(targets) * f.size / _CHUNK))
    squares = [(np.maximum(f - z[:, None], 0) ** 2).sum(axis=2).min(axis=1) for z in parts]
    return float(np.sqrt(np.concatenate(squares)).mean())


def compared(fronts: Sequence[np.ndarray], best: np.ndarray | None) -> dict[str, np.ndarray]:
    """Each front's hypervolume, its gap to that of the `best` front, and its IGD+.

    The best front runs from 0 to 1. If it is not known, all the others together stand for it.
    """
    if best is None:
        best = np.vstack(fronts)
        best = best[nondominated(best)]
    corner = np.full(best.shape[1], REFERENCE)
    whole = hypervolume(shares(best, best), corner) if len(best) else 0

    def measures(f: np.ndarray) -> tuple[float, float, float]:
        if not len(f):
            return 0, math.inf, math.inf
        volume = hypervolume(shares(f, best), corner)
        return volume, whole - volume, igd_plus(shares(f, best), shares(best, best))

    columns = np.array(list(map(measures, fronts)), float).T
    return dict(zip(("hypervolume", "gap", "igd_plus"), columns, strict=True))


def shares(f: np.ndarray, among: np.ndarray) -> np.ndarray:
    """`f` in units in which each objective runs from 0 to 1 `among` some points."""
    span = np.ptp(among, axis=0)
    return (f - among.min(axis=0)) / np.where(span > 0, span, 1)
