"""`portfolio`: variants that take turns on one best point, mostly the one that is gaining."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpso._util import checks
from jaxpso.methods.fronts.base import frame_of
from jaxpso.parts import Score, Variant, options, state, when
from jaxpso.parts.method import Flag, Proposal, Turn
from jaxpso.recipes.combinator import (
    Combinator,
    CombinatorState,
    check_one_share_each,
    checked_shares,
)
from jaxpso.recipes.node import Node, Scope, Start, either
from jaxpso.recipes.turns import TurnRecord

_GUARANTEED = 0.3  # of the evaluations, for all members together, unless the user gives shares
_GENERATIONS = 4  # in a turn of the usual length
_FEWEST_TURNS = 20  # that the budget must cover


def portfolio(*members: Any, shares: Any = None, turn: int | None = None) -> Variant:
    """A variant whose members take turns, and which gives most turns to the one that gains fastest.

    Each member first has a turn in order. A member is told of a better point that another finds,
    and most go on from there. `sep_cma_es` and `lm_ma_es` keep their own means, and `cso`, `llso`
    and `cpso` have no use for it. With several objectives the gain is that of the hypervolume.

        jaxpso.portfolio("cma_es", "lshade", "coordinate_search")

    Args:
        *members: Variants or their names. They may be recipes too.
        shares: The least share of the evaluations that each member gets, whatever it gains. They
            may sum to 1 at most. None divides 30% equally.
        turn: The evaluations in a turn, up to a twentieth of the budget. None is 2 D, or four of
            the largest generations if that is more. A descent ends its iteration first.
    """
    return Portfolio(members=members, shares=shares, turn=turn)


@state
class PortfolioTurns(CombinatorState):
    """The state of members that take turns by their gains."""

    record: TurnRecord
    before: Score  # the best score when the present turn began, or those of the whole front


class Portfolio(Combinator):
    """The combinator that `portfolio` makes."""

    shares: tuple[Any, ...] | None = options.option(None, checked_shares, static=False)
    turn: int | None = options.count(None)

    def check(self) -> None:
        if self.shares is None:
            return
        check_one_share_each(self.shares, self.members)
        if not checks.is_traced(self.shares) and sum(self.shares) > 1 + 1e-3:
            raise ValueError(f"shares may sum to 1 at most, got {self.shares}")

    def started(self, members: list[Any], start: Start, scope: Scope) -> PortfolioTurns:
        state = PortfolioTurns(
            **CombinatorState.fields_at(start, members),
            record=TurnRecord.blank(len(members), start.x.dtype),
            before=_standing(start.score, scope),
        )
        are_ready, _ = self._claims(state, scope)
        return replace(state, turn=are_ready.argmax().astype(jnp.int32))

    def passed_on(self, state: PortfolioTurns, scope: Scope) -> PortfolioTurns:
        """A point from outside is no member's gain. Each member gets it with its next turn."""
        return replace(state, before=state.account.score)

    def limited(self, state: PortfolioTurns, number: int, scope: Scope) -> Scope:
        if (distribution := state.distribution) is None:
            return scope
        return scope._replace(context=scope.context._replace(shape=distribution.shape))

    def propose(self, state: PortfolioTurns, scope: Scope) -> tuple[Any, Proposal | None]:
        if scope.problem.n_objectives == 1:
            for number, node, own in self.taking_part(self.scopes(state, scope)):
                adopted = node.adopt(state.members[number], state.account, own)
                state = state.with_member(number, adopted, own.turn)
        return super().propose(state, scope)

    def schedule(
        self, before: PortfolioTurns, state: PortfolioTurns, scope: Scope, scopes: list[Scope]
    ) -> PortfolioTurns:
        is_front = scope.problem.n_objectives > 1
        turn = Turn(
            spent=state.account.n_evals - state.record.began,
            length=self._length(scope),
            has_gained=jnp.asarray(is_front or state.account.score < state.before),
            gained_before=state.record.has_gained[state.turn],
        )

        def ends_turn(node: Node, member: Any, own: Scope) -> Flag:
            is_unready = ~jnp.asarray(node.claim(member, own).is_ready)
            return either(node.ends_turn(member, own, turn), is_unready)

        is_over = (self.of_turn(state, scopes, ends_turn) | scope.is_stuck) & (scope.left > 0)
        state = replace(state, is_done=jnp.zeros((), bool))
        return when(is_over, lambda ended: self._next_turn(ended, scope), state, cheap=not is_front)

    def _next_turn(self, state: PortfolioTurns, scope: Scope) -> PortfolioTurns:
        """Note the gain of the turn that has ended, and choose the next member."""
        if (archive := scope.context.run.archive) is None:
            gain = state.before.level(state.before) - state.account.score.level(state.before)
        else:
            gain = frame_of(scope.context).gain(state.before.vector, archive.f)
        record = state.record.after(state.turn, state.account.n_evals, gain)
        are_ready, hopes = self._claims(state, scope)
        shares = self.shares or [_GUARANTEED / len(self.members)] * len(self.members)
        return replace(
            state,
            record=record,
            turn=record.next_member(state.turn, are_ready, jnp.array(shares, hopes.dtype), hopes),
            before=_standing(state.account.score, scope),
            is_done=~(are_ready & (record.rates > 0)).any(),
        )

    def _claims(self, state: PortfolioTurns, scope: Scope) -> tuple[Array, Array]:
        """For each member, whether it can use a turn, and the rate that it is taken to have."""
        claims = [
            node.claim(state.members[number], scope.for_member(number, turn=False))
            for number, node in enumerate(self.nodes(scope.problem))
        ]
        are_ready = jnp.array([claim.is_ready for claim in claims])
        hopes = jnp.array([claim.hope for claim in claims], state.account.x.dtype)
        return are_ready, hopes

    def _length(self, scope: Scope) -> Array:
        """The evaluations in a turn of the usual length."""
        length = self.turn
        if length is None:
            length = max(2 * scope.problem.dim, _GENERATIONS * self.size(scope.problem))
        return jnp.minimum(length, scope.context.budget // _FEWEST_TURNS)


def _standing(best: Score, scope: Scope) -> Score:
    """What a turn's gain is measured from: the best score, or the scores of the front."""
    if (archive := scope.context.run.archive) is None:
        return best
    return Score.of_outputs(archive.f, None, valid=True)
