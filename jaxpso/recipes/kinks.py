"""The turns that `memetic` gives a method such as `adam`, where a descent has stalled at a kink."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpso.methods.sqp.method import NEAR
from jaxpso.parts import select
from jaxpso.parts.kernels import materialize
from jaxpso.parts.method import Turn
from jaxpso.recipes.node import Node, Scope, Start

# The members of `memetic`.
DESCENT, SEARCH, AT_KINKS = range(3)

_BACK_OFF = 4  # times the evaluations so far: the wait after a turn that has gained nothing


def with_turn_begun(state: Any, node: Node, scope: Scope, may_begin: Array) -> Any:
    """The state of `memetic` with the turn at `node`, if the leading descent has just stalled.

    A descent has stalled if it has ended on a slope, or has crept for so long that it is paused.
    """
    has_handed_over = (state.turn == SEARCH) & state.leads
    has_stalled = (state.resumes_at > 0) | state.members[DESCENT].swarm.has_ended_on_slope
    has_waited = scope.spent >= state.kinks_wait_until
    is_due = materialize(may_begin & has_handed_over & has_stalled & has_waited)

    start = Start(state.account.x, state.account.score, NEAR)
    begun = node.begin(state.members[AT_KINKS], start, scope)
    turned = replace(state.with_member(AT_KINKS, begun), turn=jnp.int32(AT_KINKS))
    return select(is_due, turned, state)


def with_turn_ended(state: Any, node: Node, scope: Scope, must_end: Array) -> Any:
    """The state of `memetic` after a generation of `node`, whose turn may be over."""
    member = state.members[AT_KINKS]
    spent = member.account.n_evals
    has_gained = member.account.score < state.polished
    turn = Turn(spent, length=jnp.int32(0), has_gained=has_gained, gained_before=jnp.asarray(False))
    is_over = must_end | node.ends_turn(member, scope, turn)

    wait = jnp.where(has_gained, spent, _BACK_OFF * scope.spent.astype(float))
    ended = replace(
        state,
        turn=jnp.int32(SEARCH),
        found=select(has_gained & ~state.polishes, state.account.score, state.found),
        kinks_wait_until=scope.spent + jnp.minimum(wait, scope.left).astype(jnp.int32),
    )
    return select(is_over, ended, state)
