"""The rounds of `find_optima`: choose starts, descend, merge the twins, and check what is new."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxpso._core.status import Status
from jaxpso.optima import checking, screening
from jaxpso.optima.budget import Stopped
from jaxpso.optima.known import Known, State
from jaxpso.optima.landscape import Landscape
from jaxpso.optima.points import Points
from jaxpso.optima.sample import Sample
from jaxpso.optima.surroundings import Surroundings
from jaxpso.optima.twins import Twins

_ROUNDS = 40  # into which the budget is divided, once the rounds have grown to their full size
_DESCENTS_IN_A_ROUND = 12  # the fewest in one of full size, as they are evaluated together
_UNSCREENED = 0.1  # the share of the candidates that descend to their end, whatever is known
_REACH = 0.2  # of a first step, as a share of the distance to the nearest known end
_REACH_LIMITS = 1e-7, 0.005  # in box widths
_CHECKS_IN_A_ROUND = 4  # in a row, each of the points that have refuted the ends before
_MEMORY = 0.7  # the weight of a source's record after one more of its rounds
_GAIN_OF_A_STEP = 0.3  # for an end that is the best of its region, beside 1 for a new optimum
_GAIN_OF_A_RIPPLE = 0.1
_IDLE_ROUNDS = 30  # without an evaluation, after which a discrete space counts as used up


@dataclasses.dataclass
class Source:
    """A source of candidates, and its record. Earlier rounds count for less in that."""

    draw: Callable[[int, int], Points]
    needs: int  # known ends
    least_share: float  # of the evaluations, whatever its record
    price: float  # the evaluations that a candidate costs, with its descent
    gain: float = 0.0
    cost: float = 0.0
    credit: float = 0.0  # the evaluations by which it is behind its share


class OptimaSearch:
    """The state of one call of `find_optima`. `known` holds the answer so far at any moment."""

    def __init__(self, landscape: Landscape, within: float) -> None:
        self.landscape = landscape
        self.known = Known(landscape.geometry, within)
        self._budget = landscape.budget
        self._twins = Twins(landscape, self.known)
        self._descent_cost = 10.0 * (1 + landscape.geometry.dim)  # a guess, until it is measured
        self._sample = Sample(landscape, self.known)
        around = Surroundings(landscape, self.known)
        price = self._descent_cost
        self._zooms = Source(
            around.zooms, needs=6, least_share=0.04, price=price + around.zoom_cost
        )
        self._sources = [
            Source(self._sample.candidates, needs=0, least_share=0.25, price=price),
            Source(around.hops, needs=1, least_share=0.08, price=price),
            Source(around.combinations, needs=3, least_share=0.04, price=price),
            self._zooms,
        ]

    def first_sample(self) -> Points:
        """Evaluate a few points from all over the box, which show the precision of f."""
        sample = self._sample.grow(min(16, 1 + self._budget.max_evals // 20))
        self.landscape.learn_precision(sample)
        return sample

    def run(self, first_starts: np.ndarray) -> None:
        """Search until `Stopped` is raised."""
        self._explore(first_starts, np.zeros(len(first_starts), bool))
        idle_rounds = 0
        while idle_rounds < _IDLE_ROUNDS:
            before = self._budget.n_evals
            self._round()
            idle_rounds = idle_rounds + 1 if self._budget.n_evals == before else 0
        raise Stopped(Status.EXHAUSTED)

    def _round(self) -> None:
        """Give a round to the source that is farthest behind its share of the evaluations."""
        budget = self._budget
        n_known = len(self.known.distinct)
        ready = [each for each in self._sources[1:] if n_known >= each.needs]
        ready = [self._sources[0], *(each for each in ready if 4 * each.price < budget.left)]
        source = max(ready, key=lambda each: each.credit)

        # Rounds start small, as little is known, and end small, as the last one is cut short.
        full_size = max(budget.max_evals / _ROUNDS, _DESCENTS_IN_A_ROUND * self._descent_cost)
        size = min(budget.n_evals / 2, full_size, budget.left / 3)
        count = int(np.clip(size / source.price, 1, self.known.largest_batch // 4))
        effort = int(np.clip(self._descent_cost / 6, 2, 32))
        before = budget.n_evals
        gain = self._explore(*self._screened(source.draw(count, effort)))
        cost = max(budget.n_evals - before, 1)

        source.price = max(cost / count, source.price / 2, 1)
        source.gain = _MEMORY * source.gain + gain
        source.cost = _MEMORY * source.cost + cost
        source.credit -= cost
        least = np.array([each.least_share for each in ready])
        # While no source gains anything, the shares stay in the proportion of the least ones.
        gains = np.array([each.gain for each in ready]) + least
        rates = gains / (np.array([each.cost for each in ready]) + size + 1)
        shares = least + (1 - least.sum()) * rates / rates.sum()
        for each, share in zip(ready, shares, strict=True):
            each.credit += share * cost

    def _screened(self, candidates: Points) -> tuple[np.ndarray, np.ndarray]:
        """The candidates that are worth a descent, and whether each descent may stop early."""
        candidates = candidates[np.isfinite(candidates.f)]
        # The tests can mistake a small basin for the slope of a large one, so some skip them.
        is_screened = self.landscape.rng.random(len(candidates)) >= _UNSCREENED
        is_known = np.zeros(len(candidates), bool)
        screened = candidates[is_screened]
        is_known[is_screened] = screening.in_known_basins(self.landscape, self.known, screened)
        return candidates.x[~is_known], is_screened[~is_known]

    def _explore(self, x: np.ndarray, may_stop: np.ndarray) -> float:
        """Descend from `x`, and list the new optima. Returns what that has gained."""
        known = self.known
        if not len(x):
            return 0.0
        ends = self._new_ends(x, may_stop)
        first_row = len(known.table)
        self._add(ends[self._are_sound(ends)])
        self._check_good_ends()

        rows = known.distinct
        is_good = np.isin(rows, known.good(rows))
        leads = known.table["isolation"][rows] > 3 * known.table["spacing"][rows]
        gains = np.where(is_good, 1, _GAIN_OF_A_STEP * leads)
        is_new = rows >= first_row
        # Poor ends that keep turning up show a rugged function, which is what zooms are for.
        self._zooms.gain += _GAIN_OF_A_RIPPLE * np.count_nonzero(is_new & ~is_good)
        return float(gains[is_new].sum())

    def _new_ends(self, x: np.ndarray, may_stop: np.ndarray) -> Points:
        """The ends of the local searches from `x`, but for those that arrive at a known end."""
        geometry = self.landscape.geometry
        known = self.known
        distances = geometry.distances(x, known.table["x"][known.live])
        reach = np.clip(_REACH * distances.min(axis=1, initial=np.inf), *_REACH_LIMITS)
        shortcuts = None
        if len(known.distinct) and not geometry.is_whole.any():
            shortcuts = screening.Shortcuts(self.landscape, known, x, may_stop)

        before = self._budget.n_evals
        ends = self.landscape.minimize(x, reach, shortcuts)
        cost = (self._budget.n_evals - before) / len(x)
        self._descent_cost = max((self._descent_cost + cost) / 2, 1)
        if shortcuts is None:
            return ends
        has_arrived = shortcuts.arrived_at >= 0
        np.add.at(known.table["count"], shortcuts.arrived_at[has_arrived], 1)
        return ends[~has_arrived]

    def _are_sound(self, ends: Points) -> np.ndarray:
        return np.isfinite(ends.height) & ~self.landscape.geometry.has_diverged(ends.x)

    def _add(self, ends: Points) -> None:
        """Add ends to the known ones, and merge those that are twins."""
        rows = self.known.add(ends, self.landscape.rounding(ends.f), self._budget.n_evals)
        self._twins.merge(rows)
        self.known.measure(rows)

    def _check_good_ends(self) -> None:
        """Check the ends that are good enough for the answer, and list those that pass."""
        known = self.known
        for _ in range(_CHECKS_IN_A_ROUND):
            rows = np.intersect1d(known.good(known.distinct), known.where(State.UNCHECKED))
            if not len(rows):
                return
            # The best go first, as far as the budget is likely to last.
            affordable = max(int(self._budget.left / (4 * self._descent_cost)), 1)
            rows = rows[np.argsort(known.table["f"][rows], kind="stable")[:affordable]]
            findings = checking.check(self.landscape, known.points(rows))
            known.record(rows, findings)
            self._twins.merge(self._twins.affected_by(rows[findings.is_minimum]))
            known.table["state"][known.where(State.CHECKED)] = State.LISTED

            lower = findings.lower[~findings.is_minimum]
            if self.landscape.geometry.is_whole.any():
                lower = self.landscape.minimize(lower.x, np.full(len(lower), checking.RADII[0]))
            self._add(lower[self._are_sound(lower)])
