"""Measures of a set of points with several objectives, all minimised. Each point is a row."""

import functools
import math
from collections.abc import Sequence

import numpy as np

REFERENCE = 1.1  # of hypervolumes, where the objectives run from 0 to 1
EXACT_UP_TO = 4  # objectives. The time for an exact hypervolume grows exponentially with them
_DIRECTIONS = 2**16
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
    """From its length in fixed directions, which are spread evenly (Deng and Zhang, 2019)."""
    m, lengths = sides.shape[1], np.zeros(_DIRECTIONS, np.float32)
    for box in sides.astype(np.float32):
        lengths = np.maximum(lengths, (box[:, None] * _reciprocals(m)).min(axis=0))
    return (lengths.astype(float) ** m).mean() * math.pi ** (m / 2) / math.gamma(m / 2 + 1) / 2**m


@functools.lru_cache(1)
def _reciprocals(m: int) -> np.ndarray:
    """Of the entries of unit vectors, with a column for each."""
    from scipy import stats

    directions = stats.halfnorm.ppf(stats.qmc.Sobol(m, seed=0).random(_DIRECTIONS)).T + 1e-30
    return np.ascontiguousarray(np.linalg.norm(directions, axis=0) / directions, np.float32)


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
