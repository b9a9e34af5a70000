"""The leaves of a recipe: a method, or any other variant, with a ledger of its own.

A leaf's ledger holds its best point and its share of the budget. So a variant cannot tell whether
it runs alone, and its schedules follow its share.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._core.convergence import Tolerance, has_converged
from jaxpso._core.variant import step
from jaxpso.parts import (
    Derivatives,
    Evidence,
    Ledger,
    ProblemView,
    Score,
    Swarm,
    Variant,
    if_any,
    is_small,
    select,
    state,
    when,
)
from jaxpso.parts.method import Claim, Feedback, Flag, Method, Proposal, Turn
from jaxpso.recipes import intercept
from jaxpso.recipes.node import Account, Node, NodeState, Scope, Start, both

# A swarm has ended an attempt once it has gathered so closely, or has so long gained nothing.
_GATHERED = Tolerance(relative=1e-10, absolute=0.0, widths=1e-6)
_PATIENCE = 100  # generations


@state
class LeafState(NodeState):
    """A variant's own state.

    It lacks what a generation can work out anew, such as the limit of its budget, because each
    array of a state costs time in every call.
    """

    swarm: Any
    is_new: Array | None = None  # whether its next generation is a first swarm; None for a method

    @property
    def account(self) -> Account:
        ledger = self.swarm.ledger
        return Account(x=ledger.g, score=ledger.fg, n_evals=ledger.n_evals)

    @property
    def distribution(self) -> Any:
        return getattr(self.swarm, "distribution", None)

    def known_points(self) -> list[tuple[Array, Score]]:
        return [] if self.swarm.x is None else self.swarm.known_points()

    def has_settled(self, evidence: Evidence) -> Any:
        return self.swarm.has_settled(evidence)


class MethodLeaf(Node):
    """A method, whose points join those of the other leaves in one request."""

    def __init__(self, method: Method) -> None:
        self.method = method

    def size(self, problem: ProblemView) -> int:
        return self.method.workload(problem)[1]

    def n_stages(self, problem: ProblemView) -> int:
        return self.method.n_stages(problem)

    def requests_alone(self, problem: ProblemView) -> bool:
        return self.method.requests_alone

    def first(self, sample: Swarm, start: Start, scope: Scope) -> LeafState:
        """The method prepares itself from the run's first points, and then begins at the start."""
        n = self.method.swarm_size(scope.problem.dim)

        def leading(rows: Array) -> Array:
            return rows[:n] if n <= len(rows) else rows[jnp.arange(n) % len(rows)]

        x, fx = jax.tree.map(leading, (sample.x, sample.fx))
        ledger = replace(sample.ledger, noise=None, negated=None, archive=None)
        own = replace(sample, x=x, v=jnp.zeros_like(x), fx=fx, p=x, fp=fx, ledger=ledger)
        swarm = self.method.prepare(replace(own, rng=scope.rng), scope.problem)
        swarm = swarm if self.method.owns_points else swarm.without("x")
        return self.begin(LeafState(swarm=self._closed(swarm)), start, scope)

    def begin(self, state: LeafState, start: Start, scope: Scope) -> LeafState:
        def begun(swarm: Any) -> Any:
            return self.method.begin(swarm, scope.context, start.radius)

        return self._changed(begun, _at_start(state.swarm, start), scope)

    def restart(self, state: LeafState, best: Account, scope: Scope) -> LeafState:
        """The state in which the method begins anew by its own rule, knowing the `best` point."""
        restart = functools.partial(self.method.restart, context=scope.context)
        return self._changed(restart, _with_best(state.swarm, best.x, best.score), scope)

    def adopt(self, state: LeafState, best: Account, scope: Scope) -> LeafState:
        if not self.method.adopts:
            return state
        adopt = functools.partial(self.method.adopt, context=scope.context)
        adopted = self._changed(adopt, _with_best(state.swarm, best.x, best.score), scope)
        return select(best.score < state.account.score, adopted, state)

    def propose(self, state: LeafState, scope: Scope) -> tuple[LeafState, Proposal | None]:
        swarm = self.method.plan(self._opened(state.swarm, scope), scope.context, scope.turn)
        state = LeafState(swarm=self._closed(swarm))
        if self.method.requests_alone:
            return state, None

        def proposed() -> Proposal:
            proposal = self.method.propose(swarm, scope.context)
            return (
                proposal.within(swarm.ledger, scope.problem) if scope.has_own_budget else proposal
            )

        return state, _in_turn(proposed, scope, swarm.g)

    def learn(
        self, state: LeafState, proposal: Any, feedback: Feedback | None, run: Any, scope: Scope
    ) -> tuple[LeafState, Any]:
        def learnt(before: Any) -> Any:
            swarm = self._opened(before, scope)
            if feedback is None:
                swarm = _able_to_evaluate(swarm, scope.within(run.ledger.left))
                swarm = self.method.advance(swarm, scope.context)
            else:
                swarm = replace(swarm, ledger=_paid(swarm.ledger, proposal, feedback, scope))
                swarm = self.method.learn(swarm, proposal, feedback, scope.context)
            if self.method.counts_stall:
                stall = jnp.where(swarm.ledger.fg < before.ledger.fg, 0, before.stall + 1)
                swarm = replace(swarm, stall=stall)
            return self._closed(swarm)

        after = when(scope.turn, learnt, state.swarm)
        if feedback is None:
            run = replace(run, ledger=_charged(run.ledger, state.swarm.ledger, after.ledger, scope))
        return LeafState(swarm=after), run

    def next_stage(self, state: LeafState, problem: ProblemView) -> Any:
        return self.method.next_stage(state.swarm, problem)

    def is_done(self, state: LeafState, scope: Scope) -> Flag:
        return self.method.is_done(self._opened(state.swarm, scope), scope.context)

    def claim(self, state: LeafState, scope: Scope) -> Claim:
        return self.method.claim(self._opened(state.swarm, scope), scope.context)

    def ends_turn(self, state: LeafState, scope: Scope, turn: Turn) -> Flag:
        return self.method.ends_turn(self._opened(state.swarm, scope), scope.context, turn)

    def _changed(self, change: Callable[[Any], Any], swarm: Any, scope: Scope) -> LeafState:
        return LeafState(swarm=self._closed(change(self._opened(swarm, scope))))

    def _opened(self, swarm: Any, scope: Scope) -> Any:
        """The method's state with its budget and its random numbers for this generation."""
        ledger = replace(
            swarm.ledger, max_evals=swarm.ledger.n_evals + scope.left, is_open=np.True_
        )
        if ledger.n_gradients is None:
            ledger = replace(ledger, n_gradients=np.int32(0))
        return replace(swarm, ledger=ledger, rng=scope.rng)

    def _closed(self, swarm: Any) -> Any:
        """The method's state as it is kept."""
        unused = ["best_x", "max_evals", "is_open", "n_outside"]
        if not self.method.traits.gradients:
            unused.append("n_gradients")
        ledger = replace(swarm.ledger, **dict.fromkeys(unused))
        swarm = replace(swarm, ledger=ledger).without("rng")
        return swarm if self.method.counts_stall else swarm.without("stall")


class VariantLeaf(Node):
    """Any other variant, such as a paper's swarm. It takes its whole generation in `learn`.

    Beside other members, the first request of that generation joins theirs if it can.
    """

    def __init__(self, variant: Variant) -> None:
        self.variant = variant

    def size(self, problem: ProblemView) -> int:
        return self.variant.workload(problem)[1]

    def requests_alone(self, problem: ProblemView) -> bool:
        return True

    def runs_whole_variants(self, problem: ProblemView) -> bool:
        return True

    def first(self, sample: Swarm, start: Start, scope: Scope) -> LeafState:
        """Until its first turn it has zeros and worst scores: a first swarm costs evaluations."""

        def first_state() -> Any:
            x0 = sample.x[:1]
            return self.variant.first_state(scope.problem, jax.random.key(0), scope.left, x0)

        def blank(node: Any) -> Any:
            zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), node)
            return zeros.worst() if isinstance(node, Score) else zeros

        shapes = jax.eval_shape(first_state).with_points(lambda _: None)
        swarm = jax.tree.map(blank, shapes, is_leaf=lambda node: isinstance(node, Score))
        return self.begin(LeafState(swarm=swarm), start, scope)

    def begin(self, state: LeafState, start: Start, scope: Scope) -> LeafState:
        return LeafState(swarm=_at_start(state.swarm, start), is_new=jnp.ones((), bool))

    def adopt(self, state: LeafState, best: Account, scope: Scope) -> LeafState:
        swarm = _with_best(state.swarm, best.x, best.score)
        if swarm.p is not None:
            swarm = swarm.offer(swarm.fp.argmin(), best.x, best.score)
        return select(best.score < state.account.score, replace(state, swarm=swarm), state)

    def propose(self, state: LeafState, scope: Scope) -> tuple[LeafState, Proposal | None]:
        if not scope.is_beside:
            return state, None
        swarm = _able_to_evaluate(state.swarm, scope)
        generation = functools.partial(step, self.variant, state=swarm)
        if (request := intercept.first_request(generation, scope.problem)) is None:
            return state, None
        wanted = request.wanted & ~state.is_new  # type: ignore[operator]
        return state, Proposal(request.points, wanted, is_leading=False)

    def learn(
        self, state: LeafState, proposal: Any, feedback: Feedback | None, run: Any, scope: Scope
    ) -> tuple[LeafState, Any]:
        problem = scope.problem
        is_new: Any = state.is_new

        def first_swarm(swarm: Any) -> Any:
            key = jax.random.wrap_key_data(scope.rng.bits("key", (2,)), impl="threefry2x32")
            x0 = self._starts(swarm, scope)
            return self.variant.first_state(problem, key, swarm.ledger.left, x0)

        def generation(swarm: Any) -> Any:
            seen = problem if feedback is None else intercept.answered(problem, feedback.found)
            return step(self.variant, seen, swarm)

        # The run has paid for a request that was joined.
        paid = 0 if feedback is None else (feedback.counted & scope.turn).sum(dtype=jnp.int32)
        after = _able_to_evaluate(state.swarm, scope.within(run.ledger.left + paid))
        after = when(both(scope.turn, is_new), first_swarm, after)
        after = when(both(scope.turn, ~is_new), generation, after).with_points(lambda _: None)

        ledger = _charged(run.ledger, state.swarm.ledger, after.ledger, scope)
        ledger = replace(ledger, n_evals=ledger.n_evals - paid)
        run = replace(run, ledger=ledger).showing(after.x, after.fx, True, scope.turn)
        return LeafState(swarm=after, is_new=is_new & ~jnp.asarray(scope.turn)), run

    def is_done(self, state: LeafState, scope: Scope) -> Flag:
        swarm = state.swarm
        is_stalled = swarm.stall > _PATIENCE
        if scope.problem.n_objectives > 1:
            return is_stalled
        return is_stalled | has_converged(_GATHERED, swarm, swarm, scope.problem.box)

    def _starts(self, swarm: Swarm, scope: Scope) -> Array:
        """The points that join its first swarm: its start, or the front so far."""
        if (archive := scope.context.run.archive) is None:
            return swarm.g[None]
        n = self.variant.swarm_size(scope.problem.dim)
        anywhere = scope.problem.start_box.at(scope.rng.uniform("starts", archive.x[:n].shape))
        return select(archive.live[:n], archive.x[:n], anywhere)


def leaf_of(variant: Variant) -> Node:
    """The leaf for a variant. A method whose `generation` a user has replaced is run whole."""
    if isinstance(variant, Method) and type(variant).generation is Method.generation:
        return MethodLeaf(variant)
    return VariantLeaf(variant)


def _with_best(swarm: Any, x: Array, score: Score) -> Any:
    """A leaf's state with another best point."""
    return replace(swarm, ledger=replace(swarm.ledger, g=x, fg=score))


def _at_start(swarm: Any, start: Start) -> Any:
    """A leaf's state with the start as its best point, and with nothing spent."""
    ledger = swarm.ledger
    counts = {name: getattr(ledger, name) for name in ("n_evals", "n_gradients", "n_outside")}
    zeros, stall = jax.tree.map(jnp.zeros_like, (counts, swarm.stall))
    swarm = replace(swarm, ledger=replace(ledger, **zeros), stall=stall)
    return _with_best(swarm, start.x, start.score)


def _able_to_evaluate(swarm: Any, scope: Scope) -> Any:
    """A leaf's state whose ledger can make requests, in the runs whose turn it is."""
    ledger = swarm.ledger
    ledger = replace(ledger, max_evals=ledger.n_evals + scope.left, is_open=jnp.asarray(scope.turn))
    best_x = scope.problem.decode(swarm.g)
    return replace(swarm, ledger=ledger).with_points(lambda _: best_x)


def _paid(ledger: Ledger, proposal: Proposal, feedback: Feedback, scope: Scope) -> Ledger:
    """A method's ledger with its part of a request that the run has made."""
    ledger = ledger.noting(proposal.x, feedback.scores, feedback.counted)
    if proposal.derivatives == Derivatives.NONE:
        return ledger
    return ledger.charge(feedback.found.differentiated * scope.problem.n_objectives)


def _in_turn(propose: Callable[[], Proposal], scope: Scope, x: Array) -> Proposal:
    """`propose()`, wanting nothing in a run whose turn it is not. If no run's, all rows are `x`."""
    if scope.turn is True:
        return propose()
    traced = jax.jit(propose)  # so that it is traced once, for its shapes and for the branch
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), traced.eval_shape())
    blank = replace(blank, x=jnp.broadcast_to(x, blank.x.shape))
    proposal = if_any(scope.turn, traced, blank, cheap=is_small(blank.x))
    return replace(
        proposal,
        wanted=proposal.mask & scope.turn,
        differentiate=proposal.differentiate & scope.turn,
        paired=proposal.paired & scope.turn,
        is_sample=proposal.is_sample & scope.turn,
    )


def _charged(run: Ledger, before: Ledger, after: Ledger, scope: Scope) -> Ledger:
    """The run's ledger with what a leaf has found and spent by itself, from `before` to `after`."""

    def change(name: str) -> Any:
        count = getattr(after, name)
        return 0 if count is None else count - getattr(before, name)

    g, fg = select(both(scope.turn, after.fg < run.fg), (after.g, after.fg), (run.g, run.fg))
    archive = run.archive
    if archive is not None and (own := after.archive) is not None:
        archive = when(scope.turn, lambda old: old.offered(own.x, own.f, own.live), archive)
    return replace(
        run,
        g=g,
        fg=fg,
        best_x=scope.problem.decode(g),
        n_evals=run.n_evals + change("n_evals"),
        n_gradients=run.n_gradients + change("n_gradients"),
        n_outside=run.n_outside + change("n_outside"),
        archive=archive,
    )
