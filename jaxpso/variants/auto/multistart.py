"""Multistart: when a descent begins, from where, and how much descents may spend."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxpso.local.levenberg import Restarts
from jaxpso.local.sqp import Descent, Units
from jaxpso.parts import Box, Ledger, Rng, Score, select, state

FAR, NEAR = 0.3, 1e-3  # the first step from a random point and from a good one, in box widths
_SAME = 1e-3  # in box widths: minima this close count as one
_LEAST_KEPT = 0.4  # of the best point's coordinates, in a start that is drawn at random
_SURE = 3  # at this `confidence`, only the opening allowance is left for random starts
_SMALL_BUDGET = 100  # evaluations for each coordinate
_LAST_STEPS = 15  # of the last descent, beside two for each coordinate
PERIOD = 20  # generations of the global search between two chances for a random start


class Allowance(NamedTuple):
    """What descents may spend. A gradient counts as D evaluations, however it was found."""

    opening: float = 0.04  # of the budget, or `least` if that is more, up to a half
    least: float = 50  # evaluations for each coordinate
    unbeaten: float = 0.2  # of the evaluations so far, while the global search has done no better
    late: float = 1  # of the evaluations of CMA-ES since the L-SHADE phase
    keeps: bool = True  # a random start keeps some coordinates of the best point


FOR_FITS = Allowance(least=450, unbeaten=0.5)


@state
class Multistart:
    effort: Array  # of all descents
    polishes: Array  # the present descent began at a point that the global search found
    g: Array  # the run's best point when it began
    before: Score  # and its score
    polished: Score  # the run's best when the last descent that led to it ended
    found: Score  # as `polished`, but without help from the global search
    confidence: Array  # gains 1 when a random start comes back to the best point, or else loses 2
    late: Array  # the evaluations of the global search since the L-SHADE phase ended

    @classmethod
    def first(cls, ledger: Ledger) -> Self:
        best = ledger.fg
        return cls(
            effort=jnp.zeros_like(best.f),
            polishes=jnp.zeros((), bool),
            g=ledger.g,
            before=best.worst(),
            polished=best.worst(),
            found=best.worst(),
            confidence=jnp.int32(_SURE - 1),
            late=jnp.int32(0),
        )

    def leads(self, ledger: Ledger) -> Array:
        """Whether the present descent has the run's best point."""
        return self.polishes | (ledger.fg < self.before)

    def charged(self, old: Ledger, new: Ledger) -> Self:
        """A gradient by autodiff that serves a new best point earns one for a later start."""
        gradients = len(new.g) * (new.n_gradients - old.n_gradients).astype(float)
        pays = ~self.polishes & (new.fg < self.before)
        spent = (new.n_evals - old.n_evals) + jnp.where(pays, -gradients, gradients)
        return replace(self, effort=self.effort + spent)

    def wary(self, descent: Descent, ledger: Ledger, others: Array) -> tuple[Self, Array]:
        """A small budget gets no more random starts once values have proved flat or noisy."""
        is_small = ledger.max_evals <= _SMALL_BUDGET * len(ledger.g)
        is_blind = is_small & descent.is_blind(others)
        return replace(self, effort=self.effort + is_blind * ledger.max_evals), is_blind

    def cannot_pay(
        self, descent: Descent, ledger: Ledger, allowance: Allowance, is_closing: Any
    ) -> Array:
        """Whether the descent has overdrawn the allowance, or its next slopes would the budget."""
        overdrawn = (self.effort > 1.5 * self._limit(ledger, allowance)) | is_closing
        overdrawn &= ~self.leads(ledger)
        return overdrawn | ((descent.cursor == 1) & (descent.sides * len(ledger.g) >= ledger.left))

    def ended(self, descent: Descent | Restarts, ledger: Ledger, units: Units) -> Self:
        led = self.leads(ledger)
        same = jnp.abs(units.measure(descent.x - self.g)).max() < _SAME
        return replace(
            self,
            polished=select(led, ledger.fg, self.polished),
            found=select(led & ~self.polishes, ledger.fg, self.found),
            confidence=self.confidence + ~self.polishes * jnp.where(same, jnp.int32(1), -2),
        )

    def due(
        self, ledger: Ledger, allowance: Allowance, chance: Array, pause: Array, is_closing: Any
    ) -> tuple[Array, Array]:
        """Whether a descent may begin, and whether at the best point.

        `chance` allows a random start, and `pause` says that the global search restarts.
        """
        polishes = (pause | is_closing) & (ledger.fg < self.polished)
        scatters = (chance | pause) & (self.effort < self._limit(ledger, allowance))
        scatters &= ~jnp.asarray(is_closing)
        return (polishes | scatters) & (ledger.left > 2), polishes

    def planned(self, ledger: Ledger, polishes: Array) -> Self:
        return replace(self, polishes=polishes, before=ledger.fg)

    def start(self, best: Array, box: Box, rng: Rng, allowance: Allowance) -> Array:
        """The first point of the descent that begins."""
        return jnp.where(self.polishes, best, scattered(best, box, rng, allowance.keeps))

    def _limit(self, ledger: Ledger, allowance: Allowance) -> Array:
        budget = ledger.max_evals.astype(float)
        opening = jnp.minimum(allowance.least * len(ledger.g), budget / 2)
        opening = jnp.maximum(allowance.opening * budget, opening)
        # The global search does not beat a descent by finding the same minimum to another digit.
        tie = jnp.finfo(budget.dtype).eps ** 0.5 * jnp.abs(ledger.fg.f)
        beaten = replace(ledger.fg, f=ledger.fg.f + tie) < self.found
        later = ~beaten * allowance.unbeaten * ledger.n_evals + allowance.late * self.late
        return opening + (self.confidence < _SURE) * later


def is_closing(ledger: Ledger, batch_size: int) -> Array:
    """Whether what is left of the budget must be kept for a last descent by autodiff.

    A derivative through `run` needs a point at which a descent has ended.
    """
    reserve = 2 * (_LAST_STEPS + 2 * len(ledger.g)) + batch_size  # a step takes two evaluations
    return ledger.left <= jnp.minimum(reserve, ledger.max_evals // 4)


def scattered(best: Array, box: Box, rng: Rng, keeps: bool = True) -> Array:
    """A random point that `keeps` some coordinates of the best."""
    places, lots, shares = rng.uniform("descent", (3, len(best)))
    share = _LEAST_KEPT + (1 - _LEAST_KEPT) * shares[0]
    return jnp.where(keeps & (lots < jnp.minimum(share, lots.max())), best, box.at(places))
