"""Which method of a portfolio has the next turn: mostly the one that has gained fastest."""

import enum
from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxpso.parts import Ledger, Score, state


class Method(enum.IntEnum):
    """In the order of their first turns."""

    DESCENT = 0
    COORDINATES = 1
    STRATEGY = 2
    JUMPS = 3
    POPULATION = 4


# Of the evaluations, whatever it gains. A global search shows no gain until it has caught up.
LEAST_SHARES = 0.03, 0.03, 0.15, 0.03, 0.05
_MEMORY = 0.3  # one poor turn lowers a method's rate to this share at most


@state
class Turns:
    method: Array
    began: Array  # the present turn, in evaluations
    before: Score  # the best score then
    rates: Array  # by how much each method lowers that for an evaluation; inf until it is tried
    ended: Array  # each one's last turn, in evaluations
    lengths: Array  # of those turns

    @classmethod
    def first(cls, ledger: Ledger, eligible: Array) -> Self:
        counts = jnp.zeros(len(Method), jnp.int32)
        return cls(
            method=jnp.argmax(eligible).astype(jnp.int32),
            began=ledger.n_evals,
            before=ledger.fg,
            rates=jnp.full(len(Method), jnp.inf, ledger.g.dtype),
            ended=counts,
            lengths=counts,
        )

    @property
    def has_gained(self) -> Array:
        """Whether each method did in its last turn."""
        return (self.rates > 0) & (self.rates < jnp.inf)

    def following(self, ledger: Ledger, eligible: Array) -> Self:
        """End the present turn. The next is an overdue method's, or else the fastest one's."""
        length = jnp.maximum(ledger.n_evals - self.began, 1)
        gain = self.before.level(self.before) - ledger.fg.level(self.before)
        rate = jnp.where(ledger.fg < self.before, jnp.nan_to_num(gain) / length, 0)
        remembered = jnp.where((rate > 0) & self.has_gained, _MEMORY * self.rates, 0)
        own = jnp.arange(len(Method)) == self.method
        rates = jnp.where(own, jnp.maximum(rate, remembered), self.rates)
        ended = jnp.where(own, ledger.n_evals, self.ended)
        lengths = jnp.where(own, length, self.lengths)

        shares = jnp.asarray(LEAST_SHARES, rates.dtype)
        # A method that has just ended counts as having waited for half a turn.
        owed = jnp.where(eligible, shares * (ledger.n_evals - ended + length / 2), -1)
        overdue = (owed >= lengths) & (rates < jnp.inf)
        hopes = jnp.where(eligible, rates, 0)
        fastest = jnp.where(hopes.max() > 0, hopes.argmax(), owed.argmax())
        method = jnp.where(overdue.any(), jnp.where(overdue, owed, -1).argmax(), fastest)
        begun = replace(self, method=method.astype(jnp.int32), began=ledger.n_evals)
        return replace(begun, before=ledger.fg, rates=rates, ended=ended, lengths=lengths)
