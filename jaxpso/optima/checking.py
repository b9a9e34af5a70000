"""Telling a minimum from a saddle, an inflection or a place where a descent has got stuck.

A minimum attracts: descents from two opposite perturbations of it come back. One that ends lower
refutes it, and one that ends elsewhere at the same value shows a flat floor.
"""

import dataclasses

import numpy as np

from jaxpso.optima import whole
from jaxpso.optima.landscape import Landscape
from jaxpso.optima.points import Points

# The lengths of the perturbations, in box widths. A long one shows a weak saddle, but may cross
# into another basin. So a shorter one is tried after each that has not come back.
RADII = 1e-3, 3e-5, 1e-6
BACK = 1e-3  # the share of its perturbation within which a descent has come back


@dataclasses.dataclass
class Findings:
    """What the check has shown of each of some ends of local searches."""

    ends: Points  # each at the lowest point that is the same as itself
    lower: Points  # a better point nearby, which refutes the end; +inf if there is none
    is_flat: np.ndarray  # whether equally good points lie next to it
    tolerance: np.ndarray  # the difference in value that counts as none
    resolution: np.ndarray  # the distance that counts as none, in box widths

    @property
    def is_minimum(self) -> np.ndarray:
        """For each end, whether nothing has refuted it."""
        return np.isinf(self.lower.f)


def check(landscape: Landscape, ends: Points) -> Findings:
    """Check the feasible ends of local searches, in their real and their whole coordinates."""
    findings = Findings(
        ends=ends[np.arange(len(ends))],
        lower=Points.unevaluated(ends.x),
        is_flat=np.zeros(len(ends), bool),
        tolerance=landscape.rounding(ends.f),
        resolution=np.zeros(len(ends)),
    )
    rows = np.arange(len(ends) if landscape.geometry.n_real else 0)
    for radius in RADII:
        if len(rows):
            rows = _perturb(landscape, findings, rows, radius)
    if landscape.geometry.is_whole.any():
        for row in np.flatnonzero(findings.is_minimum).tolist():
            _compare_with_neighbours(landscape, findings, row)
    return findings


def _perturb(
    landscape: Landscape, findings: Findings, rows: np.ndarray, nominal_radius: float
) -> np.ndarray:
    """Descend from two perturbations of the ends in `rows`. Returns the rows still in doubt."""
    geometry = landscape.geometry
    centres = findings.ends[rows]
    radius = np.maximum(nominal_radius, geometry.rounding(centres.x) / BACK)
    # Each coordinate moves by a similar amount, so that none can hide a way down.
    signs = landscape.rng.choice([-1, 1], centres.x.shape)
    steps = signs * landscape.rng.uniform(0.5, 1, centres.x.shape) * geometry.real_width
    steps *= (radius / geometry.lengths(steps))[:, None]
    starts = geometry.mirrored(np.concatenate([centres.x + steps, centres.x - steps]))
    owner = np.tile(np.arange(len(rows)), 2)
    start_values = np.full(len(starts), np.nan)

    def is_back(indices: np.ndarray, here: Points) -> np.ndarray:
        is_first = np.isnan(start_values[indices])
        start_values[indices[is_first]] = here.f[is_first]
        distance = geometry.lengths(here.x - centres.x[owner[indices]])
        return distance <= BACK * radius[owner[indices]]

    ends = landscape.descend(starts, radius[owner], is_back)
    have_returned = is_back(np.arange(len(starts)), ends).reshape(2, -1).all(axis=0)
    heights = ends.height.reshape(2, -1)
    lowest = ends[heights.argmin(axis=0) * len(rows) + np.arange(len(rows))]

    # Where f is near 0, its rounding errors follow the size of its terms, which its rise shows.
    rise = np.nan_to_num(np.abs(start_values.reshape(2, -1) - centres.f), posinf=0).min(axis=0)
    tolerance = landscape.rounding(centres.f) + np.sqrt(landscape.eps) * rise
    is_measured = have_returned | (nominal_radius == RADII[0])
    findings.tolerance[rows[is_measured]] = tolerance[is_measured]
    findings.resolution[rows] = BACK * radius
    tolerance = findings.tolerance[rows]

    is_near = geometry.lengths(lowest.x - centres.x) <= BACK * radius
    is_polished = is_near & (lowest.height < centres.f)
    findings.ends[rows[is_polished]] = lowest[is_polished]
    findings.lower.f[rows[have_returned]] = np.inf
    is_tied = np.abs(heights - centres.f) <= tolerance
    findings.is_flat[rows] = ~have_returned & is_tied.any(axis=0)

    escaped = np.flatnonzero(~is_near & (lowest.height < centres.f - tolerance))
    findings.lower[rows[escaped]] = lowest[escaped]
    level = (centres.f + tolerance)[escaped]
    in_doubt = np.array(~have_returned)
    in_doubt[escaped] = landscape.have_hill_between(centres.x[escaped], lowest.x[escaped], level)
    return rows[in_doubt]


def _compare_with_neighbours(landscape: Landscape, findings: Findings, row: int) -> None:
    """Refute one end by a better neighbour in its whole coordinates, or find it flat by a tie."""
    tolerance = findings.tolerance[row]
    for x in whole.neighbours(landscape.geometry, findings.ends.x[row], landscape.rng):
        neighbours = landscape.budget.evaluate(x)
        changes = neighbours.height - findings.ends.f[row]
        if (changes < -tolerance).any():
            findings.lower[np.array([row])] = neighbours[neighbours.best_first()[:1]]
            return
        findings.is_flat[row] |= (changes <= tolerance).any()
