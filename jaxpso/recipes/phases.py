"""`with_phase`: a search with restarts, which another search interrupts once."""

import functools
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpso.methods import settled
from jaxpso.parts import Evidence, Variant, is_small, options, state, when
from jaxpso.parts.method import Flag
from jaxpso.recipes.combinator import Combinator, CombinatorState
from jaxpso.recipes.node import NARROW, Scope, Start, both

_MAIN, _PHASE = range(2)


def with_phase(
    main: Any, phase: Any, *, after: float = 0.2, share: float = 0.85, until: float = 1.0
) -> Variant:
    """A variant that runs `main`, and interrupts it once to run `phase`.

    The phase begins at the first restart of `main` after the share `after` of the budget. It is not
    told the best point, so it may find another basin. Then `main` goes on from the best point.

    Args:
        main: A variant that restarts by itself, such as `cma_es`.
        phase: The variant that interrupts it.
        after: The share of the budget before which the phase does not begin.
        share: The phase's share of what is left when it begins.
        until: The share of the budget at which the phase ends in any case.
    """
    return WithPhase(members=(main, phase), after=after, share=share, until=until)


@state
class PhaseState(CombinatorState):
    """The state of a search with one phase of another."""

    ends_at: Array  # the evaluations after which the phase is over
    held_for: Array  # the budget in which the phase has begun, or 0; a raised one gets another

    def has_settled(self, evidence: Evidence) -> Any:
        return settled.has_settled(evidence, has_descended=False)


class WithPhase(Combinator):
    """The combinator that `with_phase` makes."""

    name = "with_phase"

    after: float = options.number(0.2)
    share: float = options.number(0.85, most=1)
    until: float = options.number(1.0, most=1)

    def started(self, members: list[Any], start: Start, scope: Scope) -> PhaseState:
        fields = CombinatorState.fields_at(start, members)
        return PhaseState(**fields, ends_at=jnp.int32(0), held_for=jnp.int32(0))

    def passed_on(self, state: PhaseState, scope: Scope) -> PhaseState:
        main = self.nodes(scope.problem)[_MAIN]
        return state.with_member(_MAIN, main.adopt(state.members[_MAIN], state.account, scope))

    def limited(self, state: PhaseState, number: int, scope: Scope) -> Scope:
        if number == _MAIN:
            return scope
        left = jnp.minimum(jnp.maximum(state.ends_at - scope.spent, 1), scope.left)
        return scope.with_own_budget(state.members[_PHASE].account.n_evals, left)

    def schedule(
        self, before: PhaseState, state: PhaseState, scope: Scope, scopes: list[Scope]
    ) -> PhaseState:
        is_done = self.member_is_done(state, scopes)
        begins = both(scopes[_MAIN].turn, is_done & self._is_due(state, scope))
        ends = both(scopes[_PHASE].turn, is_done | (scope.spent >= state.ends_at))
        state = replace(state, is_done=is_done | ends)
        if begins is not False:
            state = self._begin_phase(state, scope, scopes[_PHASE], begins)
        if ends is not False:
            state = self._end_phase(state, scope, scopes[_MAIN], ends)
        return state

    def is_exhausted(self, state: PhaseState, scope: Scope) -> Flag:
        return (state.turn == _MAIN) & (state.held_for > 0) & ~self._is_due(state, scope)

    def _is_due(self, state: PhaseState, scope: Scope) -> Array:
        """Whether the phase may take the place of a restart."""
        budget = scope.context.budget
        progress = scope.spent.astype(float) / budget.astype(float)
        is_new_budget = (state.held_for == 0) | (budget > 1.1 * state.held_for)
        return is_new_budget & (progress >= self.after) & (progress < self.until)

    def _begin_phase(self, state: PhaseState, scope: Scope, own: Scope, due: Flag) -> PhaseState:
        problem = scope.problem
        budget = scope.context.budget
        start = Start(state.members[_PHASE].account.x, state.account.score.worst())
        begun = self.nodes(problem)[_PHASE].begin(state.members[_PHASE], start, own)
        end = jnp.ceil(jnp.minimum(scope.spent + self.share * scope.left, self.until * budget))
        return replace(
            state.with_member(_PHASE, begun, due),
            turn=jnp.where(due, _PHASE, state.turn),
            ends_at=jnp.where(due, end.astype(jnp.int32), state.ends_at),
            held_for=jnp.where(due, budget, state.held_for),
        )

    def _end_phase(self, state: PhaseState, scope: Scope, own: Scope, due: Flag) -> PhaseState:
        run = scope.context.run
        start = Start(run.g, run.fg, NARROW)
        begin = functools.partial(self.nodes(scope.problem)[_MAIN].begin, start=start, scope=own)
        begun = when(due, begin, state.members[_MAIN], cheap=is_small(run.g))
        return replace(state.with_member(_MAIN, begun), turn=jnp.where(due, _MAIN, state.turn))
