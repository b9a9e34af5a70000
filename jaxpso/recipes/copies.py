"""Copies of one node side by side, under `vmap`, so that their code is compiled once."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpso._util.control import in_chunks
from jaxpso.parts import (
    Derivatives,
    Evaluation,
    Evidence,
    Ledger,
    ProblemView,
    Swarm,
    select,
    state,
)
from jaxpso.parts.method import Feedback, Flag, Proposal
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


class _Notes(NamedTuple):
    """What the copies need again when they learn."""

    proposals: Proposal  # stacked
    fits: Array  # a mask of the copies that take part in this generation


class Copies(Node):
    """A node that takes part `count` times in every generation, each time with its own state."""

    def __init__(self, node: Node, count: int) -> None:
        self.node = node
        self.count = count

    def size(self, problem: ProblemView) -> int:
        return self.count * self.node.size(problem)

    def requests_alone(self, problem: ProblemView) -> bool:
        return not problem.in_python or self.node.requests_alone(problem)

    def runs_whole_variants(self, problem: ProblemView) -> bool:
        return self.node.runs_whole_variants(problem)

    def first(self, sample: Swarm, start: Start, scope: Scope) -> CopiesState:
        def first_of(number: Array) -> Any:
            own = _of_copy(scope, number, turn=False)
            return self.node.first(sample, _start_of(number, start, own), own)

        return CopiesState(account=start.account, copies=jax.vmap(first_of)(self._numbers))

    def begin(self, state: CopiesState, start: Start, scope: Scope) -> CopiesState:
        def begun(number: Array, copy: Any) -> Any:
            own = _of_copy(scope, number, turn=False)
            return self.node.begin(copy, _start_of(number, start, own), own)

        return CopiesState(
            account=start.account, copies=jax.vmap(begun)(self._numbers, state.copies)
        )

    def adopt(self, state: CopiesState, best: Account, scope: Scope) -> CopiesState:
        """Only the first copy goes on from a better point, or they would all do the same."""

        def adopted(number: Array, copy: Any) -> Any:
            own = _of_copy(scope, number, turn=False)
            is_due = (number == 0) & (best.score < state.account.score)
            return select(is_due, self.node.adopt(copy, best, own), copy)

        copies = jax.vmap(adopted)(self._numbers, state.copies)
        return CopiesState(account=state.account.offered(best.x, best.score), copies=copies)

    def propose(self, state: CopiesState, scope: Scope) -> tuple[CopiesState, Proposal | None]:
        """Where the rows are limited, as many copies take part as fit, and the others wait."""

        def proposed(number: Array, copy: Any) -> tuple[Any, Proposal | None]:
            return self.node.propose(copy, self._scope(number, copy, scope))

        copies, proposals = jax.vmap(proposed)(self._numbers, state.copies)
        state = replace(state, copies=copies)
        if proposals is None:
            return state, None
        fits = jnp.ones(self.count, bool)
        if scope.context.rows is not None:
            total_prices = jnp.cumsum(jax.vmap(lambda each: each.price(scope.problem))(proposals))
            fits = (total_prices <= scope.context.rows) | (self._numbers == 0)
        proposals = replace(
            proposals,
            wanted=jax.vmap(lambda each: each.mask)(proposals) & fits[:, None],
            differentiate=proposals.differentiate & fits,
        )
        gradients_wanted = jax.vmap(lambda each: each.gradients_wanted)(proposals)
        return state, Proposal(
            proposals.x.reshape(-1, scope.problem.dim),
            proposals.mask.ravel(),
            notes=_Notes(proposals, fits),
            is_sample=jnp.any(proposals.is_sample),
            is_leading=False,
            n_gradients=gradients_wanted.sum(dtype=jnp.int32),
        )

    def learn(
        self, state: CopiesState, proposal: Any, feedback: Feedback | None, run: Any, scope: Scope
    ) -> tuple[CopiesState, Any]:
        problem = scope.problem
        notes: Any = (None, jnp.ones(self.count, bool)) if proposal is None else proposal.notes
        proposals, fits = notes
        feedbacks = None
        if feedback is not None:
            feedbacks, run = self._parted(proposals, feedback, run, problem)

        def learnt(run: Any, entries: tuple[Any, ...], scope: Scope = scope) -> tuple[Any, Any]:
            number, copy, takes_part, own_proposal, own_feedback = entries
            own = self._scope(number, copy, scope).in_run(run)
            own = own._replace(turn=both(own.turn, takes_part))
            copy, run = self.node.learn(copy, own_proposal, own_feedback, run, own)
            return run, copy

        def learnt_aside(entries: tuple[Any, ...]) -> tuple[Ledger, Any]:
            context = scope.context._replace(problem=batches.aside(problem))
            aside = scope._replace(context=context).within(run.ledger.left)
            after, copy = learnt(run, entries, aside)
            return after.ledger, copy

        entries = self._numbers, state.copies, fits, proposals, feedbacks
        if not self.node.requests_alone(problem):
            copies = jax.vmap(lambda own_entries: learnt(run, own_entries)[1])(entries)
        elif problem.in_python or self.node.runs_whole_variants(problem):
            run, copies = lax.scan(learnt, run, entries)  # a request is for one batch of one run
        else:
            ledgers, copies = in_chunks(learnt_aside, entries, problem.objective.eval_chunk)
            run = replace(run, ledger=_merged(run.ledger, ledgers, problem))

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
        own = _of_copy(scope, number, both(scope.turn, left > 0))._replace(is_beside=True)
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

        def derivatives_of(proposal: Proposal) -> Evaluation:
            return batches.derivatives_of(proposal, run.ledger, problem)

        prices = jnp.cumsum(proposals.differentiate, dtype=jnp.int32) * problem.n_objectives
        is_paid = proposals.differentiate & (prices <= run.ledger.left)
        paid = replace(proposals, differentiate=is_paid)
        derivatives = in_chunks(derivatives_of, paid, problem.objective.eval_chunk)
        feedbacks, ledger = batches.with_derivatives(feedbacks, derivatives, run.ledger, problem)
        return feedbacks, replace(run, ledger=ledger)


def _of_copy(scope: Scope, number: Array, turn: Flag) -> Scope:
    """The scope of the copy with that number. The rows on offer are for all copies together."""
    own = scope.for_member(number, turn)
    return own._replace(context=own.context._replace(rows=None, copy=number))


def _merged(before: Ledger, ledgers: Ledger, problem: ProblemView) -> Ledger:
    """The run's ledger with what all copies have found and spent, each from `before` on."""
    best = ledgers.fg.argmin()
    return replace(
        before,
        g=ledgers.g[best],
        fg=ledgers.fg[best],
        best_x=problem.decode(ledgers.g[best]),
        n_evals=before.n_evals + (ledgers.n_evals - before.n_evals).sum(dtype=jnp.int32),
        n_gradients=before.n_gradients
        + (ledgers.n_gradients - before.n_gradients).sum(dtype=jnp.int32),
    )


def _start_of(number: Array, start: Start, scope: Scope) -> Start:
    """The first copy begins at the start, and the others anywhere."""
    problem = scope.problem
    anywhere = problem.start_box.at(scope.rng.uniform("copy", (problem.dim,)))
    given = start.x, start.score, jnp.asarray(start.radius, anywhere.dtype)
    elsewhere = anywhere, start.score.worst(), jnp.zeros((), anywhere.dtype)
    return Start(*select(number == 0, given, elsewhere))
