"""`audited`: a search on a noisy problem, whose answer is a recommended point and its mean."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxpso.methods.noisy import deviation, paired_deviation
from jaxpso.methods.sized import affordable_sample
from jaxpso.parts import (
    Evidence,
    ProblemView,
    PyTree,
    Score,
    Swarm,
    Variant,
    options,
    select,
    state,
)
from jaxpso.parts.method import Feedback, Flag, Noise, Proposal
from jaxpso.recipes import batches
from jaxpso.recipes.audit import Audit
from jaxpso.recipes.combinator import Recipe, node_of
from jaxpso.recipes.node import Node, both
from jaxpso.recipes.root import RecipeState

_AVERAGE_BELOW = 3.0  # the spread of a generation's values, over the noise


def audited(
    search: Any,
    *,
    period: int = 20,
    local_from: float = 0.5,
    paired: bool = False,
    fills: bool = False,
) -> Variant:
    """A variant that runs a search on a noisy problem, and returns a recommended point.

    It evaluates that point again and again, for an unbiased estimate of its mean value. It must be
    the outermost recipe.

    Now and then the search's favourite point challenges the recommended one, and the winner gets a
    batch to itself. The favourite is the mean of the search's evolution strategy, or else the best
    point of its last batch.

    Args:
        search: A variant or its name.
        period: The generations from one audit to the next.
        local_from: The share of the budget after which the search is told to stay near the
            recommended point, and its favourite wins unless it is clearly worse.
        paired: The search evaluates pairs of points with one key, and averages its own steps. The
            two rivals of a contest then share their keys too.
        fills: An audit takes as many points as the search has room for, whatever the budget.
    """
    return Audited(
        members=(search,), period=period, local_from=local_from, paired=paired, fills=fills
    )


@state
class AuditedState(RecipeState):
    """The state of a recipe whose answer is the recommended point of its audits."""

    audit: Audit
    paired_noise: Array  # the noise that a shared key leaves in a difference, by the last contest

    @property
    def next_stage(self) -> Any:
        """The audits are stage 0, as a run begins with one."""
        return ~self.audit.due * (self.stage + 1)

    def answer(self) -> tuple[PyTree, Score]:
        return self.audit.answer(self.ledger)

    def has_settled(self, evidence: Evidence) -> Any:
        return self.audit.has_settled(evidence)

    def with_points(self, convert: Callable[[PyTree], PyTree]) -> Self:
        audit = replace(self.audit, best_x=convert(self.audit.best_x))
        return replace(Swarm.with_points(self, convert), audit=audit)

    def after_extra_points(self, spent: Any, has_gained: Any) -> Self:
        state = RecipeState.after_extra_points(self, spent, has_gained)
        return replace(state, audit=self.audit.after_extra_points(self.ledger, spent))

    def with_more_budget(self) -> Self:
        """Allow further audits, because the budget was raised after the final one."""
        return replace(self, audit=self.audit.reopened())


class Audited(Recipe):
    """The variant that `audited` makes. It can only be the top of a recipe."""

    period: int = options.count(20, least=4)
    local_from: float = options.number(0.5, most=1)
    paired: bool = options.flag(False)
    fills: bool = options.flag(False)

    def node(self, problem: ProblemView) -> Node:
        return node_of(self.members[0], problem)

    def count_stages(self, problem: ProblemView) -> int:
        return 1 + super().count_stages(problem)

    def begun(self, sample: Swarm, problem: ProblemView, radius: float) -> AuditedState:
        audit = Audit.first(problem, sample.x, sample.fx, sample.g)
        audit = replace(audit, is_local=jnp.asarray(self.local_from == 0))
        state = super().begun(sample, problem, radius)
        return state.extend(AuditedState, audit=audit, paired_noise=audit.noise)

    def generation(self, swarm: Any, problem: ProblemView) -> AuditedState:
        audit = swarm.audit
        node = self.node(problem)
        audits, searches = self._turns(swarm)
        search_stage = self._known_stage - 1 if self._known_stage else None
        noise = Noise(audit.noise, swarm.paired_noise, audit.is_local, audit.x, audit.estimate)
        scope = self.scope(swarm, problem, search_stage)
        scope = scope._replace(context=scope.context._replace(noise=noise), turn=searches)

        run, tree = self.with_news(swarm, scope)
        of_audit = None if audits is False else self._propose_audit(swarm, problem, audits)
        of_search = None
        if searches is not False:
            tree, of_search = node.propose(tree, scope)
        feedback: Any = None
        if (proposal := batches.one_of([of_audit, of_search], [audits, searches])) is not None:
            run, feedback = self.evaluated(run, proposal, problem)

        if searches is not False:
            before = tree.distribution
            if of_search is None:  # it makes its own requests
                tree, run = node.learn(tree, None, None, run, scope.in_run(run))
                x, scores = run.x, run.fx
            else:
                own_feedback = feedback.rows(0, len(of_search.x))
                tree, run = node.learn(tree, of_search, own_feedback, run, scope.in_run(run))
                x, scores = of_search.x, own_feedback.scores
            waited = self._waited(run, x, scores, before, tree.distribution, problem)
            run = replace(run, audit=select(searches, waited, run.audit))
        if of_audit is not None:
            learnt = self._learn_audit(run, feedback.rows(0, len(of_audit.x)), problem)
            run = select(audits, learnt, run)
        return self.with_tree(run, tree, problem)

    def _turns(self, swarm: AuditedState) -> tuple[Flag, Flag]:
        """Whether this generation is an audit's, and whether it is the search's."""
        if self._known_stage is not None:
            return self._known_stage == 0, self._known_stage > 0
        is_live = swarm.ledger.left > 0
        return is_live & swarm.audit.due, is_live & ~swarm.audit.due

    def _batch_size(self, run: AuditedState, problem: ProblemView) -> Array:
        """The points in a generation of an audit: as many as in one of the search."""
        n = self.swarm_size(problem.dim)
        if self.paired or self.fills:
            return jnp.int32(n)
        return affordable_sample(run.ledger.max_evals, problem.dim, n)

    def _propose_audit(self, swarm: AuditedState, problem: ProblemView, due: Flag) -> Proposal:
        audit = swarm.audit
        n = self.swarm_size(problem.dim)
        x, wanted = audit.propose(n, self._batch_size(swarm, problem), swarm.ledger.left)
        return Proposal(x, wanted & due, paired=both(self.paired, due & ~audit.estimates))

    def _learn_audit(self, run: AuditedState, feedback: Feedback, problem: ProblemView) -> Any:
        audit = run.audit
        paired_noise = jnp.where(
            audit.estimates, run.paired_noise, paired_deviation(feedback.scores)
        )
        learnt = audit.learn(problem, feedback.scores, trusted=audit.is_local)
        return replace(run, audit=learnt, paired_noise=paired_noise)

    def _waited(
        self,
        run: AuditedState,
        x: Array,
        scores: Score,
        before: Any,
        after: Any,
        problem: ProblemView,
    ) -> Audit:
        """The audit after the search's batch `x`. Its Gaussian was `before`, and is `after`."""
        audit = run.audit
        size = self._batch_size(run, problem)
        challenger = x[scores.argmin()]
        if after is not None:
            # Where noise hides most differences, the average of the means is best (Polyak).
            is_drowned = deviation(scores.f, scores.feasible) < _AVERAGE_BELOW * audit.noise
            if not self.paired:
                audit = audit.averaged(after.mean, goes_on=is_drowned & (after.age > 1))
            has_sampled = (after.age > 0) & (after.age != before.age)
            # The mean of feasible points need not be feasible.
            is_mostly_feasible = 2 * scores.feasible.sum() > size
            centre = after.mean if self.paired else audit.average
            challenger = jnp.where(has_sampled & is_mostly_feasible, centre, challenger)
        has_incumbent = audit.estimate.feasible & (audit.count > 0)
        challenger = problem.box.clip(jnp.where(has_incumbent, challenger, run.g))
        audit = audit.wait(challenger, run.ledger, size, self.period)
        return replace(audit, is_local=audit.is_local | (run.progress >= self.local_from))
