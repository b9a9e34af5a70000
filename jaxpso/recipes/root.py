"""The root of a recipe, which makes a tree of nodes a variant with one ledger and one request."""

import copy
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._core.method import evaluate
from jaxpso.methods import extra
from jaxpso.methods.fronts.frame import spread
from jaxpso.parts import (
    Evidence,
    ProblemView,
    Score,
    Seen,
    Swarm,
    Traits,
    Variant,
    options,
    select,
    state,
)
from jaxpso.parts.kernels import lookup
from jaxpso.parts.method import FEWEST_POINTS, Context, Feedback, Flag, Proposal, first_sample
from jaxpso.parts.strategies import AT_SCALE
from jaxpso.recipes.batches import filled, resized
from jaxpso.recipes.node import NARROW, Account, Node, Scope, Start, both

_LARGEST_SHOWN = 128  # the D up to which the state keeps the whole of the last batch
# Generations of known points after which a member must give way. The run ends after 100 of them.
_MOST_REPEATS = 15


@state
class RecipeState(Swarm):
    """The state of a recipe. x and fx are the last batch.

    Above D = 128 they are the best and the worst point of the last batch of a population.
    """

    tree: Any  # the state of the top node
    stage: Array  # of the next generation
    is_sample: Array  # whether the last batch was spread like a population
    has_news: Array  # whether a point from outside the recipe has become the best
    paid: Array  # the run's evaluations before the last generation
    repeats: Array  # the generations in a row that have cost nothing, as their points were known
    spread: Array | None  # with several objectives, how much each differs among the first points

    @property
    def next_stage(self) -> Any:
        """The stage of the next generation. The arrays may be NumPy's."""
        return self.stage

    def showing(self, x: Array, scores: Score, is_sample: Flag, due: Flag) -> Self:
        """The state with another batch as its last, in the runs that are `due`."""
        state = replace(self, is_sample=jnp.where(due, is_sample, self.is_sample))
        if x.shape[1] <= _LARGEST_SHOWN:
            x = resized(x, len(self.x))
            scores = jax.tree.map(lambda leaf: resized(leaf, len(self.x), jnp.inf), scores)
        elif (due := both(due, is_sample)) is not False:
            x, scores = _extremes(x, scores)
        else:
            return state
        x, scores = select(due, (x, scores), (self.x, self.fx))
        return replace(state, x=x, fx=scores)

    def population(self, before: Self) -> tuple[Array, Score, Array]:
        """The best point, and the feasible points of the last batch if that was a population's."""
        members = self.fx.is_sound & self.is_sample
        if self.x.shape[1] <= _LARGEST_SHOWN:
            members &= self.tree.sample_rows(len(self.x))
        members &= members.sum() >= min(FEWEST_POINTS, len(self.x))
        rows = self.x, self.fx, members
        best = self.g, self.ledger.fg, jnp.ones((), bool)
        return jax.tree.map(lambda many, one: jnp.concatenate([many, one[None]]), rows, best)

    def known_points(self) -> list[tuple[Array, Score]]:
        return [(self.x, self.fx), *self.tree.known_points()]

    def has_settled(self, evidence: Evidence) -> Any:
        return self.tree.has_settled(evidence)

    def after_extra_points(self, spent: Any, has_gained: Any) -> Self:
        return replace(self, has_news=self.has_news | has_gained)


class Root(Variant):
    """A variant whose generations are those of a tree of nodes. A subclass gives the top `node`."""

    n_particles: int = options.size(None)  # the members have their own

    _known_stage = None  # that of all runs, in the copies from `variants_by_stage`

    def node(self, problem: ProblemView) -> Node:
        """The top node of the tree."""
        raise NotImplementedError

    def count_stages(self, problem: ProblemView) -> int:
        """The number of programs into which a single run's generations are compiled."""
        return self.node(problem).n_stages(problem)

    def least_evals(self, dim: int) -> int:
        return FEWEST_POINTS

    def first_count(self) -> int | None:
        """The random points of the first batch. None is as many as a small budget can spare."""
        return None

    def workload(self, problem: ProblemView) -> tuple[Traits, int]:
        takes_turns = self.count_stages(problem) > 1
        return self.traits._replace(staged=takes_turns), self.node(problem).size(problem)

    def variants_by_stage(self, problem: ProblemView) -> dict[int, Variant]:
        copies: dict[int, Variant] = {}
        for stage in range(self.count_stages(problem)):
            copies[stage] = copy.copy(self)
            vars(copies[stage])["_known_stage"] = stage
        return copies

    def next_stage_of(self, swarm: RecipeState) -> Any:
        return swarm.next_stage

    def extra_points(self, seen: Seen, count: int, rng: np.random.Generator) -> np.ndarray:
        # A later request of the same generation would need the budget that they have taken.
        if self.node(seen.problem).requests_alone(seen.problem):
            return super().extra_points(seen, count, rng)
        return extra.points(seen, count, rng)

    def first_state(self, problem: ProblemView, key: Array, max_evals: Any, x0: Any) -> RecipeState:
        n = max(self.swarm_size(problem.dim), FEWEST_POINTS, 0 if x0 is None else len(x0))
        sample = first_sample(problem, key, n, max_evals, x0, self.first_count())
        if x0 is None:
            return self.prepare(sample, problem)
        return self.begun(sample, problem, radius=AT_SCALE if problem.scaled else NARROW)

    def prepare(self, swarm: Swarm, problem: ProblemView) -> RecipeState:
        return self.begun(swarm, problem, radius=0.0)

    def begun(self, sample: Swarm, problem: ProblemView, radius: float) -> RecipeState:
        """The state in which the tree is to begin at the best point of a first sample."""
        n = self.swarm_size(problem.dim)
        if problem.dim > _LARGEST_SHOWN:
            x, fx = _extremes(sample.x, sample.fx)
        else:
            x = resized(sample.x, n)
            fx = jax.tree.map(lambda leaf: resized(leaf, n, jnp.inf), sample.fx)
        run = replace(sample, x=x, fx=fx).without("v", "p", "fp")
        run = run.extend(
            RecipeState,
            tree=None,
            stage=jnp.int32(0),
            is_sample=jnp.zeros((), bool),
            has_news=jnp.zeros((), bool),
            paid=jnp.int32(0),
            repeats=jnp.int32(0),
            spread=spread(sample.fx) if problem.n_objectives > 1 else None,
        )
        start = Start(sample.g, sample.ledger.fg, radius)
        tree = self.node(problem).first(sample, start, self.scope(run, problem, stage=None))
        return self.with_tree(run, tree, problem)

    def generation(self, swarm: RecipeState, problem: ProblemView) -> RecipeState:
        node = self.node(problem)
        scope = self.scope(swarm, problem, self._known_stage)
        run, tree = self.with_news(swarm, scope)
        tree, proposal = node.propose(tree, scope)
        feedback = None
        if proposal is not None:
            run, feedback = self.evaluated(run, proposal, problem)
        tree, run = node.learn(tree, proposal, feedback, run, scope.in_run(run))
        return self.with_tree(run, tree, problem)

    def scope(self, run: RecipeState, problem: ProblemView, stage: int | None) -> Scope:
        """The scope of the top node. A known `stage` implies that the run has not stopped."""
        ledger = run.ledger
        context = Context(
            problem, ledger, ledger.max_evals, is_member=True, stage=stage, spread=run.spread
        )
        is_stuck = problem.in_python and run.repeats % _MOST_REPEATS == _MOST_REPEATS - 1
        turn = stage is not None or ledger.left > 0
        return Scope(context, run.rng, ledger.left, turn, is_stuck=is_stuck)

    def with_news(self, swarm: RecipeState, scope: Scope) -> tuple[Any, Any]:
        """The run without its tree, and the tree, after what the host has done between generations.

        For a Python function, the host may evaluate extra points, and repays those that were known.
        """
        tree = swarm.tree
        run = replace(swarm, tree=None)
        if not scope.problem.in_python:
            return run, tree
        if scope.problem.n_objectives == 1:
            best = Account(x=swarm.g, score=swarm.ledger.fg, n_evals=swarm.n_evals)
            tree = select(swarm.has_news, self.node(scope.problem).adopt(tree, best, scope), tree)
        repeats = jnp.where(swarm.n_evals == swarm.paid, swarm.repeats + 1, 0)
        return replace(run, has_news=jnp.zeros((), bool), paid=swarm.n_evals, repeats=repeats), tree

    def evaluated(self, run: Any, proposal: Proposal, problem: ProblemView) -> tuple[Any, Feedback]:
        """The run after the generation's one request, and the feedback."""
        if problem.n_objectives > 1:  # so that one compiled update of the front serves all stages
            proposal = filled(proposal, self.node(problem).size(problem))
        ledger, feedback = evaluate(run.ledger, problem, proposal)
        is_its_batch = self._known_stage is not None or feedback.counted.any()
        run = replace(run, ledger=ledger)
        return run.showing(proposal.x, feedback.scores, proposal.is_sample, is_its_batch), feedback

    def with_tree(self, run: Any, tree: Any, problem: ProblemView) -> Any:
        """The whole state between two generations."""
        stage = self.node(problem).next_stage(tree, problem)
        return replace(run, tree=tree, stage=jnp.asarray(stage, jnp.int32))


def _extremes(x: Array, scores: Score) -> tuple[Array, Score]:
    """The best point of a batch, and the worst of those that have a value."""
    best = scores.argmin()
    worst = select(scores.f < jnp.inf, scores, scores[best][None]).argmax()
    rows = jnp.stack([best, worst])
    return lookup(x, rows), scores[rows]
