"""`sqp`: one quasi-Newton descent after another."""

import enum
from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxpso._core.bounds import mirror
from jaxpso.methods import gradients
from jaxpso.methods.sqp import curvature
from jaxpso.methods.sqp.descent import AUTODIFF, MOST_TRIALS, Descent, first_method
from jaxpso.methods.sqp.units import Units
from jaxpso.parts import (
    Box,
    Derivatives,
    Evidence,
    ProblemView,
    Rng,
    Score,
    Swarm,
    Traits,
    is_small,
    options,
    select,
    state,
    when,
)
from jaxpso.parts.kernels import materialize
from jaxpso.parts.method import (
    FEWEST_POINTS,
    Claim,
    Context,
    Feedback,
    Flag,
    Method,
    Proposal,
    Turn,
    first_sample,
    usual_batch,
)

# The length of a first step from a random point and from a good one, in box widths.
FAR = 0.3
NEAR = 1e-3

_LEAST_KEPT = 0.4  # of the best point's coordinates, in a start that is drawn at random
_SHORTEST_HOP, _LONGEST_HOP = 0.035, 0.35  # the limits of a coordinate's step, in box widths
_WALKS = 1 / 3  # the share of the hops that are from the last descent's end, to leave a funnel
_SMALL_BUDGET = 100  # evaluations for each coordinate
_FEW_COORDINATES = 64  # up to which a line search may cost as much as a whole batch


class Stage(enum.IntEnum):
    """The kinds of generation of a descent with many coordinates."""

    STEP = 0  # a line search or a gradient by autodiff, which need only a few rows
    DIFFERENCES = 1


@state
class SQPState(Swarm):
    """The state of `sqp`. x and fx are the last batch."""

    descent: Descent
    reached: Score  # the best score after the last generation; a better one has come from outside
    leads: Array  # whether the descent holds the best point, or is to begin there
    best_end: Score  # the best score at which a descent has ended
    first_values: Array  # from all over the box, which show what slopes are believable
    is_blind: Array  # whether finite differences have shown nothing, or only noise

    def population(self, before: Self) -> tuple[Array, Score, Array]:
        """The best point, which counts as gathered once its descent has ended."""
        has_ended = ~(self.ledger.fg < self.best_end)
        twice = jnp.zeros(2, int)
        return self.g[None][twice], self.ledger.fg[None][twice], jnp.full(2, has_ended)

    @property
    def has_ended_on_slope(self) -> Array:
        """Whether the best descent has ended where f is not level, as at a kink."""
        rest: Any = self.descent.rest
        highest = self.first_values.max(where=self.first_values < jnp.inf, initial=rest.f)
        return rest.least_range > jnp.abs(rest.f) + highest - rest.f

    def has_settled(self, evidence: Evidence) -> Any:
        return self.descent.has_found_minimum(evidence)


class SQP(Method):
    """Quasi-Newton descents: for smooth problems, with or without constraints.

    It is the BFGS method, kept inside the box, and L-BFGS above D = 128. With constraints it is
    sequential quadratic programming (Han and Powell). With g the gradient, B the estimate of the
    Hessian and c the constraints, a step d solves

        minimise  g.d + d.B.d / 2    subject to  c + (grad c).d <= 0,  x + d in the box

    and a line search along d follows. The first descent begins at `x0`, or at the best of a few
    random points. When one has ended, the next begins at a new point. Whole numbers stay as they
    are within a descent.

    Args:
        n_particles: The most points in a generation, which finite differences can fill. None is
            2 D + 1, up to 80.
        gradient: None uses autodiff where that works, and finite differences elsewhere. "autodiff"
            is an error if JAX cannot differentiate the problem, and "finite" never asks it to.
        keeps: A new start keeps at least 40% of the best point's coordinates, and draws the others.
            False draws them all.
        hops: The share of the new starts that are instead a uniform step of up to 35% of the box,
            as in basin hopping. It is from the best point, or one time in three from the last end.
        gives_up: Without constraints, a descent by autodiff ends once its last gain and the one
            that it expects next are both below this share of its lag behind the best value.
        stiff: The share of the descents whose first estimate of the Hessian is nearly as large as
            the curvature that they meet. The others take far less, which suits a narrow valley.
        looks_ahead: Take finite differences around each trial of a line search. That spends more
            evaluations, but needs half as many generations.
    """

    n_particles: int = options.size(None, least=FEWEST_POINTS)
    gradient: str | None = options.choice(None, "autodiff", "finite")
    keeps: bool = options.flag(True)
    hops: float = options.number(0.0, most=1)
    gives_up: float = options.number(0.0, most=1)
    stiff: float = options.number(0.0, most=1)
    looks_ahead: bool = options.flag(False)

    counts_stall = False

    @property
    def traits(self) -> Traits:
        return Traits(local_search=True, gradients=gradients.may_use_autodiff(self.gradient))

    def swarm_size(self, dim: int) -> int:
        return self.n_particles or max(min(2 * dim + 1, usual_batch(dim)), FEWEST_POINTS)

    def least_evals(self, dim: int) -> int:
        return FEWEST_POINTS

    def check_problem(self, problem: ProblemView) -> None:
        super().check_problem(problem)
        gradients.refuse_noise(self.name, problem)

    def uses_autodiff(self, problem: ProblemView) -> bool:
        """Whether its descents on this problem first try autodiff."""
        return self._first_method(problem) == AUTODIFF

    def first_state(self, problem: ProblemView, key: Array, max_evals: Any, x0: Any) -> SQPState:
        sample = first_sample(problem, key, self.swarm_size(problem.dim), max_evals, x0)
        return self.prepare(sample, problem)

    def prepare(self, swarm: Swarm, problem: ProblemView) -> SQPState:
        descent = Descent.idle(swarm.g, problem.constrained)
        return swarm.without("v", "p", "fp").extend(
            SQPState,
            descent=descent.planned(FAR, self._first_method(problem)),
            reached=swarm.ledger.fg,
            leads=jnp.ones((), bool),
            best_end=swarm.ledger.fg.worst(),
            first_values=swarm.fx.f,
            is_blind=jnp.zeros((), bool),
        )

    def begin(self, swarm: SQPState, context: Context, radius: Any) -> SQPState:
        return self._planned(swarm, context, jnp.where(radius > 0, radius, FAR), at_best=True)

    def restart(self, swarm: SQPState, context: Context) -> SQPState:
        return self._planned(swarm, context, FAR, at_best=False)

    def adopt(self, swarm: SQPState, context: Context) -> SQPState:
        """A descent that is under way moves there with what it has learnt of the curvature."""
        descent = swarm.descent.moved(swarm.g, Units.of(context.problem))
        moved = replace(swarm, descent=descent, reached=swarm.ledger.fg, leads=jnp.ones((), bool))
        planned = self._planned(swarm, context, NEAR, at_best=True)
        return select(swarm.descent.is_planned, planned, moved)

    def plan(self, swarm: SQPState, context: Context, due: Flag) -> SQPState:
        """Choose the start of a descent that has been planned."""
        if not context.is_member:  # no recipe tells it of points that the host has evaluated
            swarm = select(swarm.ledger.fg < swarm.reached, self.adopt(swarm, context), swarm)

        def begun(descent: Descent) -> Descent:
            elsewhere = scattered(swarm.g, context.problem.start_box, swarm.rng, self.keeps)
            walks = swarm.rng.uniform("walks") < _WALKS
            nearby = hopped(jnp.where(walks, descent.x, swarm.g), context.problem.box, swarm.rng)
            elsewhere = jnp.where(swarm.rng.uniform("hops") < self.hops, nearby, elsewhere)
            return descent.begin(jnp.where(swarm.leads, swarm.g, elsewhere))

        begins = due & swarm.descent.is_planned
        if is_small(swarm.g):  # a test would cost more than the random numbers
            return replace(swarm, descent=select(begins, begun(swarm.descent), swarm.descent))
        return replace(swarm, descent=when(begins, begun, swarm.descent))

    def propose(self, swarm: SQPState, context: Context) -> Proposal:
        problem = context.problem
        rows = len(swarm.first_values)
        derivatives = gradients.derivatives_for(self.gradient, problem)
        if self.n_stages(problem) > 1 and context.stage == Stage.STEP:
            rows = min(rows, MOST_TRIALS)
        if context.stage == Stage.DIFFERENCES:
            derivatives = Derivatives.NONE
        units = Units.of(problem)
        stencil = swarm.descent.stencil(units, self.looks_ahead)
        x, wanted = swarm.descent.propose(stencil, units, rows, self.looks_ahead)
        differentiate = swarm.descent.differentiates
        return Proposal(x, wanted, stencil, differentiate=differentiate, derivatives=derivatives)

    def learn(
        self, swarm: SQPState, proposal: Proposal, feedback: Feedback, context: Context
    ) -> SQPState:
        problem = context.problem
        leads = swarm.leads | (swarm.ledger.fg < swarm.reached)
        is_stiff = swarm.rng.uniform("stiff") < self.stiff
        stiffness = jnp.where(is_stiff, curvature.STIFF, curvature.SOFT).astype(swarm.g.dtype)
        descent = swarm.descent.learn(
            feedback.found,
            proposal.notes,
            Units.of(problem),
            due=True,
            thorough=leads,
            looks_ahead=self.looks_ahead,
            stiffness=stiffness,
        )
        # A small budget cannot afford wider differences in the hope that they show more.
        has_small_budget = context.budget <= _SMALL_BUDGET * problem.dim
        is_blind = has_small_budget & descent.is_blind(swarm.first_values)
        lag = descent.values[0] - context.run.fg.f
        is_hopeless = descent.has_slowed(swarm.descent, self.gives_up * lag)
        has_ended = materialize(~descent.active | is_blind | is_hopeless)
        # Of all attempts of a recipe, only the best one's end can show that the run has converged.
        is_best_end = has_ended & ~is_hopeless & leads & ~(swarm.best_end < swarm.ledger.fg)
        swarm = replace(
            swarm,
            descent=replace(descent, rest=select(is_best_end, descent.rest, swarm.descent.rest)),
            reached=swarm.ledger.fg,
            leads=leads,
            best_end=select(is_best_end, swarm.ledger.fg, swarm.best_end),
            is_blind=has_small_budget & (swarm.is_blind | is_blind),
        )
        return select(has_ended, self.restart(swarm, context), swarm)

    def is_done(self, swarm: SQPState, context: Context) -> Flag:
        return swarm.descent.is_planned

    def claim(self, swarm: SQPState, context: Context) -> Claim:
        """A descent can use a turn if some coordinate can move and the budget covers a gradient."""
        descent = swarm.descent
        needs_slopes = (descent.cursor == 0) | (descent.cursor == 1)
        price = jnp.where(needs_slopes, descent.sides * context.problem.dim + 1, 0)
        can_pay = swarm.ledger.left > price
        return Claim(Units.of(context.problem).movable & can_pay)

    def ends_turn(self, swarm: SQPState, context: Context, turn: Turn) -> Flag:
        """A turn ends between two iterations.

        Autodiff makes a descent so much faster than other methods that it keeps its turn for up to
        half of what is left.
        """
        descent = swarm.descent
        by_autodiff = descent.method == AUTODIFF
        is_due = jnp.where(by_autodiff, turn.spent >= swarm.ledger.left, descent.cursor == 1)
        return descent.is_planned | (is_due & (turn.spent >= turn.length // 2))

    def n_stages(self, problem: ProblemView) -> int:
        return len(Stage) if problem.dim > _FEW_COORDINATES else 1

    def next_stage(self, swarm: SQPState, problem: ProblemView) -> Any:
        return self.n_stages(problem) > 1 and swarm.descent.takes_differences

    def _planned(self, swarm: SQPState, context: Context, reach: Any, at_best: bool) -> SQPState:
        """The state in which the next generation begins a descent, with a first step of `reach`."""
        descent = swarm.descent.planned(reach, self._first_method(context.problem))
        return replace(swarm, descent=descent, reached=swarm.ledger.fg, leads=jnp.asarray(at_best))

    def _first_method(self, problem: ProblemView) -> int:
        return first_method(gradients.derivatives_for(self.gradient, problem))


def scattered(best: Array, box: Box, rng: Rng, keeps: bool) -> Array:
    """A random point in the box, which `keeps` some coordinates of the best point."""
    places, lots, shares = rng.uniform("descent", (3, len(best)))
    share = _LEAST_KEPT + (1 - _LEAST_KEPT) * shares[0]
    is_kept = keeps & (lots < jnp.minimum(share, lots.max()))
    return jnp.where(is_kept, best, box.at(places))


def hopped(x: Array, box: Box, rng: Rng) -> Array:
    """A uniform step from `x`, within a limit that is drawn evenly on a log scale."""
    limit = _LONGEST_HOP * (_SHORTEST_HOP / _LONGEST_HOP) ** rng.uniform("hop size")
    return mirror(x + limit * box.width * rng.signed("hop", x.shape), box)
