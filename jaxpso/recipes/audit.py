"""Noise: a recommended point, and an estimate of its mean that no selection has biased.

An audit takes two generations. In the contest, a challenger and the incumbent share a batch. Then
the winner gets a batch to itself, and only those values enter its estimate.
"""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.methods import settled
from jaxpso.methods.noisy import deviation
from jaxpso.parts import Evidence, Ledger, ProblemView, PyTree, Score, select, state

_SEARCH, _CONTEST, _ESTIMATE = range(3)
_LAST_SHARE = 0.04  # of the budget, for the last audit
_FEWEST_TERMS = 10  # a run has converged after so many generations in which noise hid any gain
_LUCK = 5  # mean absolute deviations
_LAST_GENERATIONS = 3  # whose extra points must leave it some


@state
class Audit:
    stage: Array
    waited: Array  # generations since the last audit
    is_local: Array  # the search now stays around the incumbent
    is_last: Array
    average: Array  # of CMA-ES's means
    terms: Array  # in that average
    challenger: Array
    replaces: Array  # the challenger has won the contest
    x: Array  # the incumbent
    best_x: PyTree  # as the objective sees it
    estimate: Score
    count: Array  # the values in the estimate
    noise: Array  # their mean absolute deviation

    @classmethod
    def first(cls, problem: ProblemView, x: Array, fx: Score, best: Array) -> Self:
        """The incumbent is the first point with a value, as the best one's value is biased."""
        zero, no, row = jnp.int32(0), jnp.zeros((), bool), jnp.argmax(fx.f < jnp.inf)
        return cls(
            stage=jnp.int32(_ESTIMATE),
            waited=zero,
            is_local=no,
            is_last=no,
            average=best,
            terms=zero,
            challenger=best,
            replaces=~no,
            x=x[row],
            best_x=problem.decode(x[row]),
            estimate=fx[row],
            count=(fx.f[row] < jnp.inf).astype(jnp.int32),
            noise=jnp.zeros((), x.dtype),
        )

    def answer(self, ledger: Ledger) -> tuple[PyTree, Score]:
        return select(self.count > 0, (self.best_x, self.estimate), (ledger.best_x, ledger.fg))

    @property
    def due(self) -> Array:
        return self.stage != _SEARCH

    @property
    def estimates(self) -> Array:
        return self.stage == _ESTIMATE

    def has_settled(self, evidence: Evidence) -> Any:
        """For a batch of finished runs, whether the noise hides all that is left to gain."""
        has_averaged = evidence.xp.asarray(self.terms) >= _FEWEST_TERMS
        return has_averaged | settled.has_settled(evidence, has_descended=False)

    def reopened(self) -> Self:
        """Back in the search."""
        stage, no = 0 * self.stage + _SEARCH, self.is_last & False
        return replace(self, stage=stage, is_last=no, waited=0 * self.waited)

    def after_extra_points(self, ledger: Ledger, spent: Any) -> Self:
        """In NumPy. The last audit comes sooner, as extra points would take its budget.

        Its challenger is the best point if luck cannot explain the lead of that.
        """
        reserve = _LAST_SHARE * ledger.max_evals + 8 + _LAST_GENERATIONS * spent
        begins = (spent > 0) & ~self.due & (ledger.max_evals - ledger.n_evals <= reserve)
        stage: Any = np.where(begins, _CONTEST, self.stage).astype(np.int32)
        leads = begins & (ledger.fg.f + _LUCK * self.noise < self.estimate.f)
        challenger: Any = np.where(leads[:, None], ledger.g, self.challenger)
        return replace(self, stage=stage, is_last=self.is_last | begins, challenger=challenger)

    def propose(self, n: int, size: Array, left: Array) -> tuple[Array, Array]:
        """`n` points, and which of them to evaluate."""
        row = jnp.arange(n)
        contest = self.stage == _CONTEST
        challenges = jnp.where(contest, row % 2 == 0, self.replaces)
        x = jnp.where(challenges[:, None], self.challenger, self.x)
        size = jnp.where(self.is_last, n, size)
        return x, row < jnp.where(contest, jnp.minimum(size, left // 2), size)

    def learn(self, problem: ProblemView, fx: Score, trusted: Array) -> Self:
        """A `trusted` challenger wins unless clearly worse. Failed evaluations are left out."""
        counted = fx.f < jnp.inf
        even = jnp.arange(len(counted)) % 2 == 0
        challenger, incumbent = _mean(fx, counted & even), _mean(fx, counted & ~even)
        doubt = trusted * 5 * self.noise / jnp.sqrt(jnp.maximum(counted.sum(), 1))  # 2 std errors
        wins = (replace(challenger, f=challenger.f - doubt) < incumbent) | (self.count == 0)
        judged = replace(self, stage=jnp.int32(_ESTIMATE), replaces=wins)

        fresh, new = _mean(fx, counted), counted.sum(dtype=jnp.int32)
        count = jnp.where(self.replaces, 0, self.count) + new
        pooled = self.estimate.f + (fresh.f - self.estimate.f) * new / count
        x = jnp.where(self.replaces, self.challenger, self.x)
        estimated = replace(
            self,
            stage=jnp.where(self.is_last, _ESTIMATE, _SEARCH).astype(jnp.int32),
            waited=jnp.int32(0),
            replaces=jnp.zeros((), bool),
            x=x,
            best_x=problem.decode(x),
            estimate=replace(fresh, f=jnp.where(count == new, fresh.f, pooled)),
            count=count,
            noise=deviation(fx.f, counted),
        )
        # A batch without a value, as when the budget is spent, says nothing of the mean.
        kept = replace(self, stage=estimated.stage, waited=estimated.waited)
        estimated = select(new > 0, estimated, kept)
        return select(self.stage == _CONTEST, judged, estimated)

    def averaged(self, mean: Array, goes_on: Array) -> Self:
        """Add to the average, or begin it anew. The weights grow as the cube of the generation."""
        terms = jnp.where(goes_on, self.terms + 1, 1)
        average = self.average + (mean - self.average) * (4 / (terms.astype(float) + 3))
        return replace(self, average=average, terms=terms)

    def wait(self, challenger: Array, ledger: Ledger, size: Array, period: Any) -> Self:
        """Count a generation of the search, and begin a contest if one is due."""
        is_last = ledger.left <= jnp.maximum(_LAST_SHARE * ledger.max_evals, 8) + size
        begins = is_last | (self.waited >= period - 3)
        stage = jnp.where(begins, _CONTEST, _SEARCH).astype(jnp.int32)
        waited = replace(self, stage=stage, waited=self.waited + 1)
        return replace(waited, is_last=is_last, challenger=challenger)


def _mean(fx: Score, among: Array) -> Score:
    """A point counts as feasible only if it is so every time."""
    violation = None if fx.violation is None else fx.violation.max(where=among, initial=0)
    return Score.of(fx.f.mean(where=among), violation, valid=among.any())
