"""`parallel`: several variants side by side, whose points are evaluated together."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpso.parts import Derivatives, ProblemView, Variant, state
from jaxpso.parts.method import Feedback, Flag, Proposal
from jaxpso.recipes import batches
from jaxpso.recipes.combinator import Combinator, CombinatorState
from jaxpso.recipes.node import Scope, Start, both


def parallel(*members: Any) -> Variant:
    """A variant whose members all take every generation, and evaluate their points as one batch.

    The members search apart, and the run returns the best point of them all. That fills a wide
    batch, or many workers.

        jaxpso.parallel("cma_es", jaxpso.restarts("sqp", copies=32))

    Args:
        *members: Variants or their names. They may be recipes too. If a member evaluates several
            times in a generation, as `rlpso` does, its later batches follow by themselves.
    """
    return Parallel(members=members)


@state
class ParallelState(CombinatorState):
    """The state of members side by side."""

    were_done: Array  # for each member, whether it has ended an attempt since they began

    def sample_rows(self, n: int) -> Flag:
        return True


class Parallel(Combinator):
    """The combinator that `parallel` makes. It has one stage, in which all members take part."""

    def swarm_size(self, dim: int) -> int:
        return sum(member.swarm_size(dim) for member in self.members)

    def resized(self, n_particles: int) -> Variant:
        return super().resized(n_particles // len(self.members))

    def size(self, problem: ProblemView) -> int:
        return sum(node.size(problem) for node in self.nodes(problem))

    def n_stages(self, problem: ProblemView) -> int:
        return 1

    def next_stage(self, state: ParallelState, problem: ProblemView) -> int:
        return 0

    def requests_alone(self, problem: ProblemView) -> bool:
        """Whether `learn` may make requests, as it does for the members' derivatives."""
        may_differentiate = self.traits.gradients and not problem.in_python
        return may_differentiate or super().requests_alone(problem)

    def started(self, members: list[Any], start: Start, scope: Scope) -> ParallelState:
        fields = CombinatorState.fields_at(start, members)
        return ParallelState(**fields, were_done=jnp.zeros(len(members), bool))

    def scopes(self, state: ParallelState, scope: Scope) -> list[Scope]:
        found = []
        unclaimed = scope.left
        for number, node in enumerate(self.nodes(scope.problem)):
            size = node.size(scope.problem)
            left = batches.allowance(scope.left, unclaimed, len(self.members), size, scope.problem)
            unclaimed -= left
            own = scope.for_member(number, both(scope.turn, left > 0))._replace(is_beside=True)
            found.append(own.with_own_budget(state.members[number].account.n_evals, left))
        return found

    def joined(self, proposals: list[Proposal | None], scopes: list[Scope]) -> Proposal | None:
        return batches.side_by_side(proposals)

    def parted(
        self, proposals: Any, number: int, feedback: Feedback, run: Any, scope: Scope
    ) -> tuple[Feedback, Any]:
        start = sum(len(each.x) for each in proposals[:number] if each is not None)
        own = feedback.rows(start, len(proposals[number].x))
        if proposals[number].derivatives == Derivatives.NONE:
            return own, run
        is_paid = proposals[number].differentiate & (run.ledger.left >= scope.problem.n_objectives)
        paid = replace(proposals[number], differentiate=is_paid)
        derivatives = batches.derivatives_of(paid, run.ledger, scope.problem)
        own, ledger = batches.with_derivatives(own, derivatives, run.ledger, scope.problem)
        return own, replace(run, ledger=ledger)

    def schedule(
        self, before: ParallelState, state: ParallelState, scope: Scope, scopes: list[Scope]
    ) -> ParallelState:
        are_done = [
            both(own.turn, node.is_done(state.members[number], own))
            for number, node, own in self.taking_part(scopes)
        ]
        were_done = state.were_done | jnp.array(are_done)
        return replace(state, were_done=were_done, is_done=were_done.all())
