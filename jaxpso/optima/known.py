"""The ends of all local searches so far, and what is known of each."""

import enum

import numpy as np

from jaxpso.optima.checking import BACK, RADII, Findings
from jaxpso.optima.points import Geometry, Points, Rows

_MOST_DISTANCES = 4_000_000


class State(enum.IntEnum):
    """How far an end has come on its way into the answer."""

    UNCHECKED = 0  # it is new, or too poor to be worth a check
    CHECKED = 1  # it is a minimum, but may yet be a twin
    LISTED = 2
    ON_FLOOR = 3  # it marks another place on the flat floor of its owner
    DISMISSED = 4


class Known:
    """A table of ends that only grows, so an end keeps its index. `table` has these columns:

    x, f: The point, which is feasible, and its value.
    state: Its `State`.
    owner: The index of the end that stands for it, which is its own unless it is `ON_FLOOR`.
    count: The local searches that have ended there.
    found_at: The evaluations that had been spent when it was found.
    is_flat, tolerance, resolution: As in `Findings`.
    spacing: The distance to the nearest other end.
    isolation: The distance to the nearest end that is better, or older and as good.
    hops, zooms: The starts of each kind that have been drawn around it.
    """

    def __init__(self, geometry: Geometry, within: float) -> None:
        self.within = within
        self._geometry = geometry
        columns: list[tuple[str, type, tuple[int, ...]]] = [("x", float, (geometry.dim,))]
        columns.append(("is_flat", bool, ()))
        for name in ("state", "owner", "count", "found_at", "hops", "zooms"):
            columns.append((name, int, ()))
        for name in ("f", "tolerance", "resolution", "spacing", "isolation"):
            columns.append((name, float, ()))
        self.table = np.zeros(0, columns)

    def where(self, *states: State) -> np.ndarray:
        """The indices of the ends that are in one of these states."""
        is_wanted = np.zeros(len(State), bool)
        is_wanted[list(states)] = True
        return np.flatnonzero(is_wanted[self.table["state"]])

    @property
    def distinct(self) -> np.ndarray:
        """The indices of the ends that stand for a basin each."""
        return self.where(State.UNCHECKED, State.CHECKED, State.LISTED)

    @property
    def live(self) -> np.ndarray:
        """The indices of all ends that have not been dismissed."""
        return np.flatnonzero(self.table["state"] != State.DISMISSED)

    @property
    def largest_batch(self) -> int:
        """The most points whose distances to all ends should be in memory at once."""
        return int(np.clip(_MOST_DISTANCES // (1 + len(self.table)), 32, 2048))

    def points(self, rows: Rows) -> Points:
        """Some of the ends as evaluated points."""
        f = self.table["f"][rows]
        return Points(self.table["x"][rows], f, np.zeros(len(f)))

    def good(self, rows: np.ndarray) -> np.ndarray:
        """The optima among `rows` that are no more than `within` worse than the best of them."""
        if not len(rows):
            return rows
        f = self.table["f"][rows]
        tolerance = self.table["tolerance"][rows]
        return rows[f - f.min() <= self.within + tolerance + tolerance[f.argmin()]]

    def add(self, ends: Points, tolerance: np.ndarray, n_evals: int) -> np.ndarray:
        """Add feasible ends as `UNCHECKED`, and return their indices."""
        indices = len(self.table) + np.arange(len(ends))
        new = np.zeros(len(ends), self.table.dtype)
        new["x"] = ends.x
        new["f"] = ends.f
        new["owner"] = indices
        new["count"] = 1
        new["found_at"] = n_evals
        new["tolerance"] = tolerance
        new["resolution"] = BACK * RADII[-1]
        new["spacing"] = new["isolation"] = 1
        self.table = np.concatenate([self.table, new])
        return indices

    def record(self, rows: np.ndarray, findings: Findings) -> None:
        """Take in what the check has shown of the ends in `rows`."""
        self.table["x"][rows] = findings.ends.x
        self.table["f"][rows] = findings.ends.f
        self.table["is_flat"][rows] = findings.is_flat
        self.table["tolerance"][rows] = findings.tolerance
        self.table["resolution"][rows] = findings.resolution
        self.table["state"][rows] = np.where(findings.is_minimum, State.CHECKED, State.DISMISSED)

    def measure(self, new: np.ndarray) -> None:
        """Bring `spacing` and `isolation` up to date, after the ends in `new` have been added."""
        everyone = self.distinct
        new = np.intersect1d(new, everyone)
        if not len(new):
            return
        table = self.table
        distances = self._geometry.distances(table["x"][new], table["x"][everyone])
        distances[new[:, None] == everyone] = np.inf
        excess = table["f"][new, None] - table["f"][everyone]
        is_tied = np.abs(excess) <= table["tolerance"][new, None] + table["tolerance"][everyone]
        is_behind = np.where(is_tied, new[:, None] > everyone, excess > 0)

        def shorten(column: str, rows: np.ndarray, lengths: np.ndarray) -> None:
            table[column][rows] = np.minimum(table[column][rows], lengths)

        shorten("spacing", new, distances.min(axis=1))
        shorten("spacing", everyone, distances.min(axis=0))
        shorten("isolation", new, distances.min(axis=1, where=is_behind, initial=np.inf))
        shorten("isolation", everyone, distances.min(axis=0, where=~is_behind, initial=np.inf))

    def merge(self, twin: int, keeper: int, is_same_floor: bool) -> None:
        """Let the end `keeper` stand for the end `twin`. Both must be their own owners."""
        table = self.table
        table["count"][keeper] += table["count"][twin]
        if table["state"][twin] == State.LISTED:  # the answer must not lose it, even for a moment
            table["state"][keeper] = State.LISTED
            table["found_at"][keeper] = table["found_at"][[twin, keeper]].min()
        members = table["owner"] == twin
        table["state"][members] = State.ON_FLOOR if is_same_floor else State.DISMISSED
        if is_same_floor:
            table["owner"][members] = keeper
            table["is_flat"][members] = True
            table["tolerance"][twin] = table["tolerance"][[twin, keeper]].max()
