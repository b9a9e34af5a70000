"""Copies of one node side by side, under `vmap`, so that their code is compiled once."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpso.parts import Derivatives, Evidence, ProblemView, Swarm, select, state
from jaxpso.parts.method import Feedback, Proposal
from jaxpso.recipes import batches
from jaxpso.recipes.node import Account, Node, NodeState, Scope, Start, both


@state
class CopiesState(NodeState):
    """The states of the copies, stacked on a first axis."""

    account: Account
    copies: Any

    def has_settled(self, evidence: Evidence) -> Any:
        xp = evidence.xp
        copies_first = jax.tree.map(lambda leaf: xp.moveaxis(leaf, evidence.f.ndim, 0), self.copies)
        found = copies_first.has_settled(evidence)
        # A state that answers from the evidence alone gives no axis of copies.
        return found.any(axis=0) if xp.ndim(found) > evidence.f.ndim else found


class Copies(Node):
    """A node that takes part `count` times in every generation, each time with its own state."""

    def __init__(self, node: Node, count: int) -> None:
        self.node = node
        self.count = count

    def size(self, problem: ProblemView) -> int:
        return self.count * self.node.size(problem)

    def requests_alone(self, problem: ProblemView) -> bool:
        return not problem.in_python or self.node.requests_alone(problem)

    def first(self, sample: Swarm, start: Start, scope: Scope) -> CopiesState:
        def first_of(number: Array) -> Any:
            own = scope.for_member(number, turn=False)
            return self.node.first(sample, _start_of(number, start, own), own)

        return CopiesState(account=start.account, copies=jax.vmap(first_of)(self._numbers))

    def begin(self, state: CopiesState, start: Start, scope: Scope) -> CopiesState:
        def begun(number: Array, copy: Any) -> Any:
            own = scope.for_member(number, turn=False)
            return self.node.begin(copy, _start_of(number, start, own), own)

        return CopiesState(
            account=start.account, copies=jax.vmap(begun)(self._numbers, state.copies)
        )

    def adopt(self, state: CopiesState, best: Account, scope: Scope) -> CopiesState:
        """Only the first copy goes on from a better point, or they would all do the same."""

        def adopted(number: Array, copy: Any) -> Any:
            own = scope.for_member(number, turn=False)
            is_due = (number == 0) & (best.score < state.account.score)
            return select(is_due, self.node.adopt(copy, best, own), copy)

        copies = jax.vmap(adopted)(self._numbers, state.copies)
        return CopiesState(account=state.account.offered(best.x, best.score), copies=copies)

    def propose(self, state: CopiesState, scope: Scope) -> tuple[CopiesState, Proposal | None]:
        def proposed(number: Array, copy: Any) -> tuple[Any, Proposal | None]:
            return self.node.propose(copy, self._scope(number, copy, scope))

        copies, proposals = jax.vmap(proposed)(self._numbers, state.copies)
        state = replace(state, copies=copies)
        if proposals is None:
            return state, None
        x = proposals.x.reshape(-1, scope.problem.dim)
        wanted = proposals.mask.ravel()
        is_sample = jnp.any(proposals.is_sample)
        return state, Proposal(x, wanted, proposals, is_sample=is_sample, is_leading=False)

    def learn(
        self, state: CopiesState, proposal: Any, feedback: Feedback | None, run: Any, scope: Scope
    ) -> tuple[CopiesState, Any]:
        proposals: Any = None if proposal is None else proposal.notes
        feedbacks = None
        if feedback is not None:
            feedbacks, run = self._parted(proposals, feedback, run, scope.problem)

        def learnt(run: Any, entries: tuple[Any, ...]) -> tuple[Any, Any]:
            number, copy, own_proposal, own_feedback = entries
            own = self._scope(number, copy, scope).in_run(run)
            copy, run = self.node.learn(copy, own_proposal, own_feedback, run, own)
            return run, copy

        entries = self._numbers, state.copies, proposals, feedbacks
        if self.node.requests_alone(scope.problem):  # a request is for one batch of one run
            run, copies = lax.scan(learnt, run, entries)
        else:
            copies = jax.vmap(lambda own_entries: learnt(run, own_entries)[1])(entries)

        accounts = copies.account
        best = accounts.score.argmin()
        account = state.account.offered(accounts.x[best], accounts.score[best], scope.turn)
        n_evals = accounts.n_evals.sum(dtype=jnp.int32)
        return CopiesState(account=replace(account, n_evals=n_evals), copies=copies), run

    @property
    def _numbers(self) -> Array:
        return jnp.arange(self.count, dtype=jnp.int32)

    def _scope(self, number: Array, copy: Any, scope: Scope) -> Scope:
        """The scope of one copy, with its share of the budget."""
        size = self.node.size(scope.problem)
        share = batches.allowance(scope.left, scope.left, self.count, size, scope.problem)
        left = jnp.clip(scope.left - number * share, 0, share)
        own = scope.for_member(number, both(scope.turn, left > 0))._replace(is_beside=True)
        return own.with_own_budget(copy.account.n_evals, left)

    def _parted(
        self, proposals: Proposal, feedback: Feedback, run: Any, problem: ProblemView
    ) -> tuple[Feedback, Any]:
        """The feedback of each copy, stacked, and the run that has paid for their derivatives."""
        values = feedback.found._replace(
            output_jacobian=None, constraint_jacobian=None, differentiated=None
        )
        feedbacks = jax.tree.map(
            lambda rows: rows.reshape(self.count, -1, *rows.shape[1:]),
            feedback._replace(found=values),
        )
        if proposals.derivatives == Derivatives.NONE:
            return feedbacks, run

        def differentiated(ledger: Any, entries: tuple[Feedback, Proposal]) -> tuple[Any, Feedback]:
            own_feedback, ledger = batches.with_derivatives(*entries, ledger, problem)
            return ledger, own_feedback

        ledger, feedbacks = lax.scan(differentiated, run.ledger, (feedbacks, proposals))
        return feedbacks, replace(run, ledger=ledger)


def _start_of(number: Array, start: Start, scope: Scope) -> Start:
    """The first copy begins at the start, and the others anywhere."""
    problem = scope.problem
    anywhere = problem.start_box.at(scope.rng.uniform("copy", (problem.dim,)))
    given = start.x, start.score, jnp.asarray(start.radius, anywhere.dtype)
    elsewhere = anywhere, start.score.worst(), jnp.zeros((), anywhere.dtype)
    return Start(*select(number == 0, given, elsewhere))
