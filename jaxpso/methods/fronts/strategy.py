"""CMA-ES on the middle of a front, and on its ends."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxpso.methods.fronts.aims import Aim
from jaxpso.methods.fronts.base import FrontMethod, best_for, frame_of, is_early
from jaxpso.parts import ProblemView, Swarm, pareto, select, state, when
from jaxpso.parts.method import Claim, Context, Feedback, Flag, Proposal
from jaxpso.parts.strategies import usual_size
from jaxpso.variants.cma_es import CMAES, CMAState

_SIGMA = 0.2  # the first deviation, in box widths
_GENERATIONS = 80  # for each coordinate, that it would have in the whole budget

# An attempt ends once its reach and the spread of its values are below these.
_GATHERED = 0.01
_LEVEL = 2e-3

# It shows no gain until it has caught up. So it is taken to be worth this share of the
# hypervolume over the whole budget.
_HOPE = 0.5


@state
class FrontCMAState(CMAState):
    """The state of CMA-ES on a front. Its scores are those of its aim."""

    aim: Aim
    count: Array  # of the attempts that have begun
    is_active: Array


class FrontCMAES(FrontMethod):
    """`cma_es` on scalarisations: for rugged, coupled problems.

    Its attempts aim at the middle of the front, and then at each end. One lasts for many turns.
    """

    name = "front_cma_es"

    def prepare(self, swarm: Swarm, problem: ProblemView) -> FrontCMAState:
        return self._strategy.prepare(swarm, problem).extend(
            FrontCMAState,
            aim=Aim.blank(problem.n_objectives, swarm.g.dtype),
            count=jnp.int32(0),
            is_active=jnp.zeros((), bool),
        )

    def plan(self, swarm: FrontCMAState, context: Context, due: Flag) -> FrontCMAState:
        def aimed(swarm: FrontCMAState) -> FrontCMAState:
            ideal, unit, _ = frame_of(context)
            end = swarm.count % (len(pareto.corners(len(unit))) + 1) - 1
            aim = select(end < 0, Aim.beyond(ideal, unit), Aim.of_sum(ideal, unit, end))
            swarm = swarm.restarted(best_for(aim, context), _SIGMA, self._size(context))
            return replace(swarm, aim=aim, count=swarm.count + 1, is_active=jnp.ones((), bool))

        return when(due & ~swarm.is_active, aimed, swarm)

    def propose(self, swarm: FrontCMAState, context: Context) -> Proposal:
        return self._strategy.propose(swarm, context)

    def learn(
        self, swarm: FrontCMAState, proposal: Proposal, feedback: Feedback, context: Context
    ) -> FrontCMAState:
        z, y = proposal.notes
        scores = swarm.aim.score(feedback.scores)
        swarm, progress = swarm.updated(z, y, scores, context.problem.box)
        is_level = progress.middling.feasible & (progress.middling.f - progress.best.f < _LEVEL)
        has_gathered = is_level & (swarm.distribution.reach < _GATHERED)
        is_over = progress.has_converged | progress.is_stuck | has_gathered
        return replace(swarm, is_active=~is_over)

    def claim(self, swarm: FrontCMAState, context: Context) -> Claim:
        return Claim(is_early(swarm.ledger.left, context), hope=_HOPE / context.budget)

    @property
    def _strategy(self) -> CMAES:
        return CMAES(n_particles=self.n_particles, sigma=_SIGMA, doublings=0)

    def _size(self, context: Context) -> Array:
        """The points in a generation, as many as the budget can afford."""
        dim = context.problem.dim
        least = min(usual_size(dim), self.n_particles)
        return jnp.clip(context.budget // dim // _GENERATIONS, least, self.n_particles)
