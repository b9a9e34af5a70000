"""Which method of a portfolio has the next turn: mostly the one that has gained fastest."""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxpso.parts import Ledger, Score, state

_MEMORY = 0.3  # one poor turn lowers a method's rate to this share at most

Batch = tuple[Array, Array]  # points, and which of them to evaluate


@state
class Turns:
    method: Array
    began: Array  # the present turn, in evaluations
    before: Score  # the best score then, or the front's
    rates: Array  # by how much each method improves that for an evaluation; inf until it is tried
    ended: Array  # each one's last turn, in evaluations
    lengths: Array  # of those turns

    @classmethod
    def first(cls, ledger: Ledger, best: Score, eligible: Array) -> Self:
        counts = jnp.zeros(len(eligible), jnp.int32)
        return cls(
            method=jnp.argmax(eligible).astype(jnp.int32),
            began=ledger.n_evals,
            before=best,
            rates=jnp.full(len(eligible), jnp.inf, ledger.g.dtype),
            ended=counts,
            lengths=counts,
        )

    @property
    def has_gained(self) -> Array:
        """Whether each method did in its last turn."""
        return (self.rates > 0) & (self.rates < jnp.inf)

    def skipped(self, spent: Any) -> Self:
        """Evaluations that were no method's do not count for the present turn."""
        return replace(self, began=self.began + spent)

    def after(
        self, ledger: Ledger, best: Score, gain: Array, eligible: Array, shares: Any, hopes: Any = 0
    ) -> Self:
        """End the present turn. The next is an overdue method's, or else the fastest one's.

        Whatever they gain, the methods get their `shares` of the evaluations, and are taken to have
        the rates of `hopes` at least.
        """
        length = jnp.maximum(ledger.n_evals - self.began, 1)
        rate = jnp.where(gain > 0, jnp.nan_to_num(gain) / length, 0)
        remembered = jnp.where((rate > 0) & self.has_gained, _MEMORY * self.rates, 0)
        own = jnp.arange(len(eligible)) == self.method
        rates = jnp.where(own, jnp.maximum(rate, remembered), self.rates)
        ended = jnp.where(own, ledger.n_evals, self.ended)
        lengths = jnp.where(own, length, self.lengths)

        shares = jnp.asarray(shares, rates.dtype)
        # A method that has just ended counts as having waited for half a turn.
        owed = jnp.where(eligible, shares * (ledger.n_evals - ended + length / 2), -1)
        overdue = (owed >= lengths) & (rates < jnp.inf)
        hopes = jnp.where(eligible, jnp.maximum(rates, hopes), 0)
        fastest = jnp.where(hopes.max() > 0, hopes.argmax(), owed.argmax())
        method = jnp.where(overdue.any(), jnp.where(overdue, owed, -1).argmax(), fastest)
        begun = replace(self, method=method.astype(jnp.int32), began=ledger.n_evals)
        return replace(begun, before=best, rates=rates, ended=ended, lengths=lengths)


def padded(batch: Batch, rows: int) -> Batch:
    """One method's batch, in the shape that all share."""
    x, wanted = batch
    missing = rows - len(x)
    if not missing:
        return batch
    return jnp.pad(x, ((0, missing), (0, 0)), "edge"), jnp.pad(wanted, (0, missing))
