"""Merging the ends that are one optimum, without a niche radius.

An end is no optimum of its own if it is within the resolution of one that is at least as good, if
no hill lies between the two, or if a curved floor of equal values joins them.
"""

import numpy as np

from jaxpso.optima.checking import RADII
from jaxpso.optima.known import Known, State
from jaxpso.optima.landscape import Landscape
from jaxpso.optima.points import Points
from jaxpso.results.optima import are_same

_PARTNERS_OF_FLAT = 3  # the nearest end of a wide floor may belong to another one
_FRACTIONS = 0.236, 0.493, 0.764  # of a chord, at which its hill is measured
_SHORTER = 0.9  # the share of the last chord between two floors, below which another is tried
_HALVINGS = 8  # of a chord
_LONGEST_HALF = 0.95  # of a chord; a descent that leaves more has slid back to one of its ends
_SUNKEN = 1e-3  # the share of its first height at which a hill is put down to the floor's curve


class Twins:
    """Compares ends with their nearest neighbours that are at least as good, each pair once."""

    def __init__(self, landscape: Landscape, known: Known) -> None:
        self._landscape = landscape
        self._known = known
        self._compared: set[tuple[int, int, bool]] = set()
        self._tried_lengths: dict[frozenset[int], float] = {}  # by the owners of two floors

    def merge(self, suspects: np.ndarray) -> None:
        """Merge each of the ends in `suspects` into the optimum that it belongs to, if any.

        One that joins a floor is compared further, as it may link two parts that had seemed apart.
        """
        while pairs := self._new_pairs(np.intersect1d(suspects, self._known.live)):
            self._merge_pairs(*np.array(pairs).T)

    def affected_by(self, new: np.ndarray) -> np.ndarray:
        """The ends in `new`, and the listed ones that may prove to belong to one of those."""
        table = self._known.table
        listed = self._known.where(State.LISTED)
        distances = self._landscape.geometry.distances(table["x"][listed], table["x"][new])
        is_close = (distances <= RADII[0]).any(axis=1)
        return np.union1d(new, listed[is_close | table["is_flat"][listed]])

    def _new_pairs(self, suspects: np.ndarray) -> list[tuple[int, int]]:
        """Each suspect with its nearest possible twins, unless they have been compared."""
        if not len(suspects):
            return []
        geometry = self._landscape.geometry
        live = self._known.live
        own = self._known.table[suspects]
        others = self._known.table[live]
        is_checked = own["state"] != State.UNCHECKED

        tolerance = np.maximum(own["tolerance"][:, None], others["tolerance"])
        is_possible = others["f"] <= own["f"][:, None] + tolerance
        is_possible &= others["owner"] != own["owner"][:, None]
        # An unchecked end may yet be refuted, so it must not take a minimum with it.
        is_possible &= ~is_checked[:, None] | (others["state"] != State.UNCHECKED)
        if geometry.is_whole.any():
            wholes = own["x"] * geometry.is_whole, others["x"] * geometry.is_whole
            is_possible &= own["is_flat"][:, None] | (geometry.distances(*wholes) == 0)
        distances = np.where(is_possible, geometry.distances(own["x"], others["x"]), np.inf)

        pairs = []
        for row, suspect in enumerate(suspects.tolist()):
            for _ in range(_PARTNERS_OF_FLAT if own["is_flat"][row] else 1):
                nearest = distances[row].argmin()
                if distances[row, nearest] == np.inf:
                    break
                distances[row, others["owner"] == others["owner"][nearest]] = np.inf
                partner = int(live[nearest])
                # The check may move an end and widen its tolerance, so a pair is compared anew.
                key = suspect, partner, bool(is_checked[row])
                if key not in self._compared:
                    self._compared.add(key)
                    pairs.append((suspect, partner))
        return pairs

    def _merge_pairs(self, suspects: np.ndarray, partners: np.ndarray) -> None:
        landscape = self._landscape
        first = self._known.table[suspects]
        second = self._known.table[partners]
        tolerance = np.maximum(first["tolerance"], second["tolerance"])
        level = np.maximum(first["f"], second["f"]) + tolerance
        is_tied = np.abs(first["f"] - second["f"]) <= tolerance
        shares = np.minimum(first["resolution"], second["resolution"])
        resolution = shares[:, None] * landscape.geometry.real_width

        is_near = are_same(first["x"], second["x"], resolution)
        is_level = np.zeros(len(suspects), bool)
        rows = np.flatnonzero(~is_near)
        is_level[rows] = ~landscape.have_hill_between(
            first["x"][rows], second["x"][rows], level[rows]
        )
        is_flat = first["is_flat"] | second["is_flat"]
        # Even a very short chord leaves the feasible side of a curved constraint.
        is_close = landscape.geometry.lengths(first["x"] - second["x"]) <= RADII[-1]
        rows = np.flatnonzero(~is_near & ~is_level & is_tied & (is_flat | is_close))
        rows = self._shortest_links(first, second, rows)
        is_level[rows] = _share_floor(
            landscape, first["x"][rows], second["x"][rows], level[rows], 2 * tolerance[rows]
        )

        for row in np.flatnonzero(are_same(first["x"], second["x"], resolution, is_level[:, None])):
            self._merge_pair(suspects[row], partners[row], is_tied[row], is_flat[row])

    def _shortest_links(
        self, first: np.ndarray, second: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """The pairs of optima that are closer than any pair tried between their floors.

        It is dear to follow a floor, and the closest pair has the best chance.
        """
        lengths = self._landscape.geometry.lengths(first["x"] - second["x"])
        chosen = []
        for row in rows[np.argsort(lengths[rows], kind="stable")]:
            owners = frozenset((first["owner"][row], second["owner"][row]))
            if lengths[row] < _SHORTER * self._tried_lengths.get(owners, np.inf):
                self._tried_lengths[owners] = lengths[row]
                chosen.append(row)
        return np.array(chosen, int)

    def _merge_pair(self, suspect: int, partner: int, is_tied: bool, is_flat: bool) -> None:
        table = self._known.table
        twin, keeper = table["owner"][[suspect, partner]]
        # An earlier pair of the same batch may have settled either of them.
        if twin == keeper or State.DISMISSED in table["state"][[twin, keeper]]:
            return
        if is_tied and table["state"][twin] > table["state"][keeper]:
            twin, keeper = keeper, twin
        is_checked = table["state"][keeper] != State.UNCHECKED
        self._known.merge(twin, keeper, is_same_floor=is_tied and is_flat and is_checked)


def _share_floor(
    landscape: Landscape,
    first: np.ndarray,
    second: np.ndarray,
    level: np.ndarray,
    depth: np.ndarray,
) -> np.ndarray:
    """For pairs of equally good points, whether a curved floor joins them.

    The floor lies up to `depth` below `level`. A descent from the top of the chord splits the chord
    in two, and so on with each half. Over a curved floor the hills sink quickly, whereas a ridge
    between two basins keeps its height.
    """
    geometry = landscape.geometry
    if not len(first) or not geometry.n_real:
        return np.zeros(len(first), bool)
    tops = _tops(landscape, first, second)
    sunken_f = level + _SUNKEN * np.maximum(tops.f - level, 0)
    sunken_violation = _SUNKEN * tops.violation
    is_shared = np.isfinite(tops.f)
    pair = np.arange(len(first))  # to which each chord belongs
    is_open = is_shared.copy()  # for each chord, whether it is still to be split
    for _ in range(_HALVINGS):
        if not is_open.any():
            break
        first, second, pair = (each[is_open] for each in (first, second, pair))
        tops = tops[is_open]
        length = geometry.lengths(second - first)
        middle = _descend_to(landscape, tops.x, length / 10, level[pair])
        longer_half = np.maximum(*(geometry.lengths(middle.x - end) for end in (first, second)))
        is_on_floor = (middle.height <= level[pair]) & (middle.f >= (level - depth)[pair])
        is_shared[pair[~is_on_floor | (longer_half > _LONGEST_HALF * length)]] = False

        goes_on = is_shared[pair]
        first = np.concatenate([first[goes_on], middle.x[goes_on]])
        second = np.concatenate([middle.x[goes_on], second[goes_on]])
        pair = np.tile(pair[goes_on], 2)
        tops = _tops(landscape, first, second)
        is_open = (tops.f > sunken_f[pair]) | (tops.violation > sunken_violation[pair])
    is_shared[pair[is_open]] = False
    return is_shared


def _descend_to(
    landscape: Landscape, starts: np.ndarray, reach: np.ndarray, level: np.ndarray
) -> Points:
    """The ends of descents that each stop once they are at their `level`."""
    return landscape.descend(
        starts, reach, lambda rows, here: here.height <= level[rows], is_thorough=False
    )


def _tops(landscape: Landscape, first: np.ndarray, second: np.ndarray) -> Points:
    """The worst of a few points on the chord of each pair."""
    x = [landscape.geometry.between(first, second, fraction) for fraction in _FRACTIONS]
    chords = landscape.budget.evaluate(np.concatenate(x))
    shape = len(_FRACTIONS), len(first)
    worst = np.lexsort((chords.f.reshape(shape), chords.violation.reshape(shape)), axis=0)[-1]
    return chords[worst * len(first) + np.arange(len(first))]
