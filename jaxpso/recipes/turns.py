"""Which member of a portfolio has the next turn: mostly the one that has gained fastest."""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxpso.parts import state

_MEMORY = 0.3  # one poor turn lowers a member's rate to this share at most


@state
class TurnRecord:
    """How the members' last turns went. All times are counts of the portfolio's evaluations."""

    began: Array  # the present turn
    rates: Array  # each member's gain for an evaluation; inf until it has had a turn
    ended: Array  # each member's last turn
    lengths: Array  # of those turns

    @classmethod
    def blank(cls, n_members: int, dtype: Any) -> Self:
        """The record before the first turn."""
        counts = jnp.zeros(n_members, jnp.int32)
        rates = jnp.full(n_members, jnp.inf, dtype)
        return cls(began=jnp.int32(0), rates=rates, ended=counts, lengths=counts)

    @property
    def has_gained(self) -> Array:
        """For each member, whether its last turn gained anything."""
        return (self.rates > 0) & (self.rates < jnp.inf)

    def after(self, member: Array, now: Array, gain: Array) -> Self:
        """The record once that member's turn has ended, with its `gain`."""
        length = jnp.maximum(now - self.began, 1)
        rate = jnp.where(gain > 0, jnp.nan_to_num(gain) / length, 0)
        remembered = jnp.where((rate > 0) & self.has_gained, _MEMORY * self.rates, 0)
        is_own = jnp.arange(len(self.rates)) == member
        return replace(
            self,
            began=now,
            rates=jnp.where(is_own, jnp.maximum(rate, remembered), self.rates),
            ended=jnp.where(is_own, now, self.ended),
            lengths=jnp.where(is_own, length, self.lengths),
        )

    def next_member(self, last: Array, are_ready: Array, shares: Array, hopes: Array) -> Array:
        """The member for the next turn: one that is behind its share, or else the fastest.

        Args:
            last: The member whose turn has just ended.
            are_ready: A mask of the members that can use a turn.
            shares: The share of the evaluations that each gets, whatever it gains.
            hopes: The rate that each is taken to have at least.
        """
        # A member that has just ended counts as having waited for half a turn.
        waited = self.began - self.ended + self.lengths[last] / 2
        owed = jnp.where(are_ready, shares * waited, -1)
        is_overdue = (owed >= self.lengths) & (self.rates < jnp.inf)
        rates = jnp.where(are_ready, jnp.maximum(self.rates, hopes), 0)
        fastest = jnp.where(rates.max() > 0, rates.argmax(), owed.argmax())
        most_overdue = jnp.where(is_overdue, owed, -1).argmax()
        return jnp.where(is_overdue.any(), most_overdue, fastest).astype(jnp.int32)
