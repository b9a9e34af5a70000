"""`restarts`: a variant that begins again whenever it has converged."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpso._core.bounds import mirror
from jaxpso.parts import ProblemView, Variant, is_small, options, select, state, when
from jaxpso.parts.method import Claim
from jaxpso.recipes.combinator import Combinator, CombinatorState
from jaxpso.recipes.copies import Copies
from jaxpso.recipes.node import Node, Scope, Start

_REMEMBERED = 32  # the ends of attempts that an unexplored start keeps away from
_CANDIDATES = 8  # for an unexplored start; more would only find the corners of the box


def restarts(
    member: Any,
    copies: int = 1,
    *,
    start: str = "anywhere",
    radius: float = 0.1,
    max_evals: int | None = None,
) -> Variant:
    """A variant that begins its member again each time that it has converged or is stuck.

    With a local search as its member this is multistart, or with `start="near_best"` basin hopping.

        jaxpso.restarts("sqp", start="near_best", radius=0.2)

    Args:
        member: A variant or its name. It may be a recipe too.
        copies: The number of independent copies, whose points are evaluated as one batch.
        start: Where an attempt begins. "anywhere" is a random point. "unexplored" is the one of 8
            random points that is farthest from the ends of the last 32 attempts. "near_best" is a
            random step from the best point of all attempts of the same copy. A population still
            draws most of its members anywhere.
        radius: The standard deviation of that step, in box widths. It is also the size of the first
            steps from a better point that another member of a recipe has found.
        max_evals: The most evaluations of one attempt, which its schedules follow. None sets no
            limit.
    """
    return Restarts(
        members=(member,), copies=copies, start=start, radius=radius, max_evals=max_evals
    )


@state
class AttemptsState(CombinatorState):
    """The state of one attempt after another."""

    has_lead: Array  # whether the best point came from outside, and no attempt has begun there
    ends: Array | None  # the best points of the last attempts, the newest first, or else inf


class Restarts(Combinator):
    """The combinator that `restarts` makes."""

    copies: int = options.size(1)
    start: str = options.choice("anywhere", "unexplored", "near_best")
    radius: float = options.positive(0.1)
    max_evals: int | None = options.count(None)

    def node(self, problem: ProblemView) -> Node:
        return self if self.copies == 1 else Copies(replace(self, copies=1), self.copies)

    def swarm_size(self, dim: int) -> int:
        return self.copies * super().swarm_size(dim)

    def resized(self, n_particles: int) -> Variant:
        return super().resized(n_particles // self.copies)

    def started(self, members: list[Any], start: Start, scope: Scope) -> AttemptsState:
        ends = None
        if self.start == "unexplored":
            ends = jnp.full((_REMEMBERED, len(start.x)), jnp.inf, start.x.dtype)
        fields = CombinatorState.fields_at(start, members)
        return AttemptsState(**fields, has_lead=jnp.zeros((), bool), ends=ends)

    def passed_on(self, state: AttemptsState, scope: Scope) -> AttemptsState:
        return replace(super().passed_on(state, scope), has_lead=jnp.ones((), bool))

    def limited(self, state: AttemptsState, number: int, scope: Scope) -> Scope:
        if self.max_evals is None:
            return scope
        spent = state.members[0].account.n_evals
        left = jnp.minimum(jnp.maximum(self.max_evals - spent, 1), scope.left)
        return scope.with_own_budget(spent, left.astype(jnp.int32))

    def schedule(
        self, before: AttemptsState, state: AttemptsState, scope: Scope, scopes: list[Scope]
    ) -> AttemptsState:
        (node,) = self.nodes(scope.problem)
        is_over = self.member_is_done(state, scopes) | scope.is_stuck
        if self.max_evals is not None:
            is_over |= state.members[0].account.n_evals >= self.max_evals
        has_gained = state.account.score < before.account.score
        state = replace(state, has_lead=state.has_lead & ~has_gained)

        def again(state: AttemptsState) -> AttemptsState:
            if state.ends is not None:
                end = state.members[0].account.x
                state = replace(state, ends=jnp.concatenate([end[None], state.ends[:-1]]))
            begun = node.begin(state.members[0], self._next_start(state, scope), scopes[0])
            return replace(state.with_member(0, begun), has_lead=jnp.zeros((), bool))

        return when(is_over, again, state, cheap=is_small(state.account.x))

    def claim(self, state: AttemptsState, scope: Scope) -> Claim:
        (node,) = self.nodes(scope.problem)
        return node.claim(state.members[0], scope)

    def _next_start(self, state: AttemptsState, scope: Scope) -> Start:
        problem = scope.problem
        best = state.account
        if self.start == "near_best":
            step = self.radius * problem.box.width * scope.rng.normal("hop", (problem.dim,))
            x = mirror(best.x + step.astype(best.x.dtype), problem.box)
            radius = self.radius
        else:
            x = self._random_point(state, scope)
            radius = 0.0
        x, score = select(state.has_lead, (best.x, best.score), (x, best.score.worst()))
        return Start(x, score, jnp.where(state.has_lead, self.radius, radius))

    def _random_point(self, state: AttemptsState, scope: Scope) -> Array:
        box = scope.problem.start_box
        if state.ends is None:
            return box.at(scope.rng.uniform("start", (scope.problem.dim,)))
        candidates = box.at(scope.rng.uniform("start", (_CANDIDATES, scope.problem.dim)))
        offsets = (candidates[:, None] - state.ends) / jnp.where(box.width > 0, box.width, 1)
        nearest = (offsets**2).sum(axis=2).min(axis=1)
        return candidates[nearest.argmax()]
