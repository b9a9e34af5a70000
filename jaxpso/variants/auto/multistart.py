"""Multistart: when a descent begins, from where, and when it is given up."""

from dataclasses import replace
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxpso._core.control import select
from jaxpso._core.ledger import Ledger
from jaxpso._core.problem import Box
from jaxpso._core.random import Rng
from jaxpso._core.score import Score
from jaxpso._util.trees import pytree_dataclass
from jaxpso.local.sqp import Descent, Space

FAR, NEAR = 0.3, 1e-3  # the first step from a random point and from a good one, in box widths
_SAME = 1e-3  # in box widths: minima this close count as one
_REPEATS = 3  # after this many descents have come back to the best point, no more are needed


class Allowance(NamedTuple):
    """What descents may spend. A gradient counts as D evaluations, however it was found."""

    opening: float = 0.04  # of the budget, or 50 D evaluations if that is more, up to a half
    unbeaten: float = 0.2  # of the evaluations so far, while the global search has done no better
    closing: float = 0.1  # of the budget, or 30 D (D + 3) evaluations if that is less
    max_behind: float = 30  # a descent is given up when it trails by this x its recent gain
    kept: float = 0.5  # of the best point's coordinates, in half of the random starts


@pytree_dataclass
class Multistart:
    effort: Array  # of all descents
    polishes: Array  # the present descent began at a point that the global search found
    g: Array  # the run's best point when it began
    before: Score  # and its score
    polished: Score  # the run's best when the last descent that led to it ended
    found: Score  # as `polished`, but without help from the global search
    repeats: Array  # the descents that have come back to the best point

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
            repeats=jnp.int32(0),
        )

    def leads(self, ledger: Ledger) -> Array:
        """Whether the present descent has the run's best point."""
        return self.polishes | (ledger.fg < self.before)

    def charged(self, old: Ledger, new: Ledger) -> Self:
        gradients = (new.n_gradients - old.n_gradients).astype(float)
        return replace(
            self,
            effort=self.effort + (new.n_evals - old.n_evals) + len(new.g) * gradients,
        )

    def gives_up(self, descent: Descent, ledger: Ledger, allowance: Allowance) -> Array:
        behind = descent.values[0] - ledger.fg.f
        lags = (descent.iterations >= 3) & (behind > allowance.max_behind * descent.gain)
        overdrawn = self.effort > 1.5 * self._limit(ledger, allowance)
        hopeless = ((lags & ledger.fg.feasible) | overdrawn) & ~self.leads(ledger)
        return hopeless | ((descent.cursor == 1) & (descent.method * len(ledger.g) >= ledger.left))

    def ended(self, descent: Descent, ledger: Ledger, space: Space) -> Self:
        led = self.leads(ledger)
        same = jnp.abs(space.measure(descent.x - self.g)).max() < _SAME
        return replace(
            self,
            polished=select(led, ledger.fg, self.polished),
            found=select(led & ~self.polishes, ledger.fg, self.found),
            repeats=jnp.where(same, self.repeats + ~self.polishes, jnp.where(led, 0, self.repeats)),
        )

    def due(
        self, ledger: Ledger, allowance: Allowance, ended: Array, pause: Array
    ) -> tuple[Array, Array]:
        """Whether a descent may begin, and whether at the best point.

        `ended` says that another has just ended, and `pause` that the global search restarts.
        """
        dim = len(ledger.g)
        closing = jnp.minimum(allowance.closing * ledger.max_evals, 30.0 * dim * (dim + 3))
        closes = ledger.left < closing
        polishes = (pause | closes) & (ledger.fg < self.polished)
        scatters = (ended | pause) & ~closes & (self.effort < self._limit(ledger, allowance))
        return (polishes | scatters) & (ledger.left > 2), polishes

    def begun(self, ledger: Ledger, polishes: Array) -> Self:
        return replace(self, polishes=polishes, g=ledger.g, before=ledger.fg)

    def start(self, box: Box, rng: Rng, allowance: Allowance) -> tuple[Array, Array]:
        """The first point of the descent that begins, and the length of its first step."""
        best = self.g
        anywhere = box.at(rng.uniform("descent", best.shape))
        share = jnp.where(rng.uniform("share", ()) < 0.5, 0, allowance.kept)
        anywhere = jnp.where(rng.uniform("kept", best.shape) < share, best, anywhere)
        return jnp.where(self.polishes, best, anywhere), jnp.where(self.polishes, NEAR, FAR)

    def _limit(self, ledger: Ledger, allowance: Allowance) -> Array:
        budget = ledger.max_evals.astype(float)
        opening = jnp.maximum(
            allowance.opening * budget, jnp.minimum(50.0 * len(ledger.g), budget / 2)
        )
        unbeaten = ~(ledger.fg < self.found) & (self.repeats < _REPEATS)
        return opening + unbeaten * allowance.unbeaten * ledger.n_evals
