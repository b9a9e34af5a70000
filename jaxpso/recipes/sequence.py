"""`sequence`: one variant after another."""

import functools
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpso._util import checks
from jaxpso.parts import Variant, options, when
from jaxpso.recipes.combinator import (
    Combinator,
    CombinatorState,
    check_one_share_each,
    checked_shares,
)
from jaxpso.recipes.node import NARROW, Scope, Start, both


def sequence(*members: Any, shares: Any = None) -> Variant:
    """A variant that runs its members one after another, each from the best point so far.

    A member's schedules, such as a falling inertia, follow its own share of the budget. The last
    member spends all that is left.

        jaxpso.sequence("rlpso", "sqp", shares=(0.8, 0.2))

    Args:
        *members: Variants or their names. They may be recipes too.
        shares: Each member's share of the budget; they must sum to 1. None gives equal shares, and
            lets a member that has converged hand the rest of its share to the next.
    """
    return Sequence(members=members, shares=shares)


class Sequence(Combinator):
    """The combinator that `sequence` makes."""

    shares: tuple[Any, ...] | None = options.option(None, checked_shares, static=False)

    def check(self) -> None:
        if self.shares is None:
            return
        check_one_share_each(self.shares, self.members)
        if checks.is_traced(self.shares):
            return
        if min(self.shares) == 0 or abs(sum(self.shares) - 1) > 1e-3:
            raise ValueError(f"shares must be above 0 and sum to 1, got {self.shares}")

    def limited(self, state: CombinatorState, number: int, scope: Scope) -> Scope:
        left = scope.left
        if number < len(self.members) - 1:
            left = jnp.minimum(jnp.maximum(self._left_for(number, state, scope), 1), left)
        return scope.with_own_budget(state.members[number].account.n_evals, left)

    def schedule(
        self, before: CombinatorState, state: CombinatorState, scope: Scope, scopes: list[Scope]
    ) -> CombinatorState:
        nodes = self.nodes(scope.problem)
        start = Start(state.account.x, state.account.score, NARROW)
        is_done = self.member_is_done(state, scopes)
        scheduled = replace(state, is_done=is_done & (state.turn == len(nodes) - 1))
        for number, _, own in self.taking_part(scopes):
            if (following := number + 1) == len(nodes):
                continue
            is_over = (self._left_for(number, state, scope) <= 0) | scope.is_stuck
            if self.shares is None:
                is_over |= is_done
            hands_over = both(own.turn, is_over & (scope.left > 0))
            begin = functools.partial(nodes[following].begin, start=start, scope=scopes[following])
            begun = when(hands_over, begin, scheduled.members[following], cheap=True)
            scheduled = scheduled.with_member(following, begun)
            scheduled = replace(scheduled, turn=scheduled.turn + hands_over)
        return scheduled

    def _left_for(self, number: int, state: CombinatorState, scope: Scope) -> Array:
        """The evaluations until a member's share ends. They follow a budget that is raised."""
        shares = self.shares or [1 / len(self.members)] * len(self.members)
        spent = state.account.n_evals
        end = sum(shares[: number + 1]) * (spent + scope.left).astype(float)
        return jnp.round(end).astype(jnp.int32) - spent
