"""Quasi-Newton descents towards the ends of a front, and into its gaps."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpso.methods import gradients
from jaxpso.methods.fronts.aims import Aim, in_a_gap
from jaxpso.methods.fronts.base import FrontMethod, best_for, frame_of
from jaxpso.methods.sqp import Descent, Units, first_method
from jaxpso.methods.sqp.method import FAR
from jaxpso.parts import (
    Derivatives,
    ProblemView,
    Swarm,
    Traits,
    options,
    pareto,
    select,
    state,
    when,
)
from jaxpso.parts.method import Claim, Context, Feedback, Flag, Proposal, Turn

_AT_ENDS = 0.2  # the share of the descents after the opening that aim at an end
_FIRST_STEP = 0.03  # of the descents after the opening, in box widths
_FEWEST_GRADIENTS = 4  # that the budget must cover, for a descent to begin

# The shares of the budget that a descent may spend.
_FIRST_SHARE = 0.1
_ENDS_SHARE = 0.14  # for those of the opening that aim at the ends, together
_LATER_SHARE = 0.04

# The gains of an aim that no longer count.
_EXACT = 1e-12  # in the opening
_ENOUGH = 1e-4


@state
class FrontSQPState(Swarm):
    """The state of the descents on a front."""

    descent: Descent
    aim: Aim
    count: Array  # of the descents that have begun
    began: Array  # the evaluations before the present one
    slow: Array  # its iterations in a row without a gain that counts

    @property
    def opens(self) -> Array:
        """Whether the next descent belongs to the opening."""
        return self.count <= len(self.aim.unit)


class FrontSQP(FrontMethod):
    """The descents of `sqp` on scalarisations: for smooth and constrained problems.

    The opening has a descent on the sum of the objectives, and one on each. The later ones aim at a
    gap of the front, or now and then at an end.

    Args:
        gradient: None uses autodiff where that works, and finite differences elsewhere. "autodiff"
            is an error if JAX cannot differentiate the problem, and "finite" never asks it to.
    """

    name = "front_sqp"

    gradient: str | None = options.choice(None, "autodiff", "finite")

    @property
    def traits(self) -> Traits:
        return super().traits._replace(gradients=gradients.may_use_autodiff(self.gradient))

    def prepare(self, swarm: Swarm, problem: ProblemView) -> FrontSQPState:
        return swarm.without("v", "p", "fp").extend(
            FrontSQPState,
            descent=Descent.idle(swarm.g, problem.constrained),
            aim=Aim.blank(problem.n_objectives, swarm.g.dtype),
            count=jnp.int32(0),
            began=jnp.int32(0),
            slow=jnp.int32(0),
        )

    def begin(self, swarm: FrontSQPState, context: Context, radius: Any) -> FrontSQPState:
        """Copies side by side share out the opening, and the others go to the gaps at once."""
        return replace(swarm, count=jnp.maximum(swarm.count, context.copy))

    def plan(self, swarm: FrontSQPState, context: Context, due: Flag) -> FrontSQPState:
        return when(due & ~swarm.descent.active, lambda idle: self._aimed(idle, context), swarm)

    def propose(self, swarm: FrontSQPState, context: Context) -> Proposal:
        units = Units.of(context.problem)
        stencil = swarm.descent.stencil(units)
        x, wanted = swarm.descent.propose(stencil, units, self.n_particles)
        return Proposal(
            x,
            wanted,
            notes=stencil,
            differentiate=swarm.descent.differentiates,
            derivatives=gradients.derivatives_for(self.gradient, context.problem),
        )

    def learn(
        self, swarm: FrontSQPState, proposal: Proposal, feedback: Feedback, context: Context
    ) -> FrontSQPState:
        """A descent ends early once it gains too little, or has spent its share of the budget."""
        n_objectives = context.problem.n_objectives
        old = swarm.descent
        descent = old.learn(
            swarm.aim.evaluation(feedback.found),
            proposal.notes,
            Units.of(context.problem),
            due=True,
            thorough=jnp.zeros((), bool),
        )
        has_stepped = descent.iterations > old.iterations
        in_opening = swarm.count <= n_objectives + 1

        gain = jnp.abs(old.values[0] - descent.values[0])
        is_feasible = (descent.values[1:] <= 0).all()
        is_slow = is_feasible & (gain < jnp.where(in_opening, _EXACT, _ENOUGH))
        slow = jnp.where(has_stepped, jnp.where(is_slow, swarm.slow + 1, 0), swarm.slow)

        allowed = jnp.where(in_opening, _ENDS_SHARE / n_objectives, _LATER_SHARE)
        allowed = jnp.where(swarm.count == 1, _FIRST_SHARE, allowed)
        is_dear = has_stepped & (swarm.n_evals - swarm.began > allowed * context.budget)
        descent = replace(descent, active=descent.active & (slow < 2) & ~is_dear)
        return replace(swarm, descent=descent, slow=slow)

    def claim(self, swarm: FrontSQPState, context: Context) -> Claim:
        """The opening comes before any other method's turn."""
        problem = context.problem
        has_autodiff = gradients.derivatives_for(self.gradient, problem) != Derivatives.NONE
        by_autodiff = has_autodiff & (swarm.descent.sides == 0)
        price = jnp.where(by_autodiff, problem.n_objectives, problem.dim)
        can_begin = Units.of(problem).movable & (swarm.ledger.left > _FEWEST_GRADIENTS * price)
        return Claim(swarm.descent.active | can_begin, hope=jnp.where(swarm.opens, jnp.inf, 0))

    def ends_turn(self, swarm: FrontSQPState, context: Context, turn: Turn) -> Flag:
        return ~swarm.descent.active

    def _aimed(self, swarm: FrontSQPState, context: Context) -> FrontSQPState:
        """The state at the start of a new descent, on a new aim."""
        rng = swarm.rng
        frame = frame_of(context)
        archive: Any = context.run.archive
        n_ends = len(pareto.corners(context.problem.n_objectives))
        end = jnp.where(swarm.opens, swarm.count - 1, rng.integers("which end", (), n_ends))
        # The opening measures the objectives by their first spread, as there is no front yet.
        spread = frame.unit if context.spread is None else context.spread
        of_sum = Aim.of_sum(frame.ideal, jnp.where(swarm.opens, spread, frame.unit), end)
        has_no_gap = pareto.count(frame.proper) < 2
        is_sum = swarm.opens | has_no_gap | (rng.uniform("at an end") < _AT_ENDS)
        aim, x = select(is_sum, (of_sum, best_for(of_sum, context)), in_a_gap(archive, frame, rng))

        slopes = first_method(gradients.derivatives_for(self.gradient, context.problem))
        descent = swarm.descent.planned(jnp.where(swarm.opens, FAR, _FIRST_STEP), slopes).begin(x)
        # The aims in gaps are alike, so one's curvature serves the next.
        is_alike = ~is_sum & (swarm.aim.sharpness > 0) & (swarm.descent.age > 1)
        return replace(
            swarm,
            descent=select(is_alike, descent.with_known_curvature(), descent),
            aim=aim,
            count=swarm.count + 1,
            began=swarm.n_evals,
            slow=jnp.zeros_like(swarm.slow),
        )
