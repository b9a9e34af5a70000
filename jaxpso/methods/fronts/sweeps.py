"""Coordinate search on the sum of several objectives."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpso.methods.coordinate_search import Sweep, is_due
from jaxpso.methods.fronts.aims import Aim
from jaxpso.methods.fronts.base import FrontMethod, best_for, frame_of, is_early
from jaxpso.parts import ProblemView, Score, Swarm, select, state, when
from jaxpso.parts.kernels import lookup
from jaxpso.parts.method import Claim, Context, Feedback, Flag, Proposal, Turn

_JUMPS = 0.75  # the share of the generations
_LENGTH = 30  # of an attempt, in evaluations for each coordinate
_FEWEST_ATTEMPTS = 20  # that the budget must cover


@state
class FrontSweepState(Swarm):
    """The state of the coordinate search on a front."""

    sweep: Sweep
    aim: Aim
    best: Array  # the best point of this attempt
    best_score: Score  # by its aim
    ends_at: Array  # the evaluations after which the attempt is over


class FrontCoordinateSearch(FrontMethod):
    """`coordinate_search` on the sum of the objectives: for separable problems with local fronts.

    Each turn is an attempt from the archive's best point for that sum, and mostly jumps.
    """

    name = "front_coordinate_search"

    def prepare(self, swarm: Swarm, problem: ProblemView) -> FrontSweepState:
        return swarm.without("v", "p", "fp").extend(
            FrontSweepState,
            sweep=Sweep.at(swarm.g),
            aim=Aim.blank(problem.n_objectives, swarm.g.dtype),
            best=swarm.g,
            best_score=swarm.ledger.fg,
            ends_at=jnp.int32(0),
        )

    def begin(self, swarm: FrontSweepState, context: Context, radius: Any) -> FrontSweepState:
        return replace(swarm, ends_at=jnp.zeros_like(swarm.ends_at))

    def plan(self, swarm: FrontSweepState, context: Context, due: Flag) -> FrontSweepState:
        def aimed(swarm: FrontSweepState) -> FrontSweepState:
            frame = frame_of(context)
            aim = Aim.of_sum(frame.ideal, frame.unit, end=jnp.int32(-1))
            x = best_for(aim, context)
            length = jnp.minimum(_LENGTH * len(x), context.budget // _FEWEST_ATTEMPTS)
            return replace(
                swarm,
                sweep=replace(swarm.sweep, x=x),
                aim=aim,
                best=x,
                best_score=swarm.best_score.worst(),
                ends_at=swarm.n_evals + length,
            )

        return when(due & self.is_done(swarm, context), aimed, swarm)

    def propose(self, swarm: FrontSweepState, context: Context) -> Proposal:
        jumps = is_due(swarm.rng, _JUMPS)
        visit = swarm.sweep.visit(context.problem, swarm.rng, self.n_particles, jumps)
        x, wanted = swarm.sweep.propose(visit)
        return Proposal(x, wanted, notes=visit)

    def learn(
        self, swarm: FrontSweepState, proposal: Proposal, feedback: Feedback, context: Context
    ) -> FrontSweepState:
        scores = swarm.aim.score(feedback.scores)
        before = swarm.best, swarm.best_score
        sweep = swarm.sweep.learn(context.problem, proposal.notes, scores, *before)
        row = scores.argmin()
        found = lookup(proposal.x, row), scores[row]
        best, best_score = select(scores[row] < swarm.best_score, found, before)
        return replace(swarm, sweep=sweep, best=best, best_score=best_score)

    def is_done(self, swarm: FrontSweepState, context: Context) -> Flag:
        return swarm.n_evals >= swarm.ends_at

    def claim(self, swarm: FrontSweepState, context: Context) -> Claim:
        return Claim(is_early(swarm.ledger.left, context))

    def ends_turn(self, swarm: FrontSweepState, context: Context, turn: Turn) -> Flag:
        return self.is_done(swarm, context)
