"""CMA-ES for a packed recipe, whose sample takes the rows that are on offer."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpso.methods.sized import SizedCMAES
from jaxpso.parts import ProblemView, Score, Swarm, select, state
from jaxpso.parts.method import FEWEST_POINTS, Context, Flag
from jaxpso.variants.cma_es import CMAState, Progress

# An attempt that trails a settled best point is over once it has narrowed to one basin.
_SETTLED = 8  # generations
_ONE_BASIN = 1e-3  # in box widths
_NARROWEST, _WIDEST = 0.04, 0.1  # the first deviations around the best point, in box widths


@state
class ElasticCMAState(CMAState):
    """The state of CMA-ES in a packed recipe."""

    leader: Score  # the best score of the whole run
    leader_age: Array  # the generations for which that has stood
    n_restarts: Array


class ElasticCMAES(SizedCMAES):
    """`cma_es` whose sample has as many points as `packed` offers it in each generation.

    Generations are what counts in a wide batch, so it adapts faster than `cma_es`. It keeps its own
    mean when another member finds a better point. Its restarts take turns: one is around the best
    point of the run, for a better basin nearby, and the next is anywhere.

    Args:
        n_particles: The most points in a generation.
    """

    name = "elastic_cma_es"

    adopts = False
    is_hurried = True

    def prepare(self, swarm: Swarm, problem: ProblemView) -> ElasticCMAState:
        zero = jnp.int32(0)
        prepared = super().prepare(swarm, problem)
        leader = swarm.ledger.fg
        return prepared.extend(ElasticCMAState, leader=leader, leader_age=zero, n_restarts=zero)

    def plan(self, swarm: ElasticCMAState, context: Context, due: Flag) -> ElasticCMAState:
        leader = context.run.fg
        planned = replace(
            swarm,
            size=jnp.maximum(context.offered(self.n_particles), FEWEST_POINTS),
            leader=leader,
            leader_age=jnp.where(leader < swarm.leader, 0, swarm.leader_age + 1),
        )
        return select(due, planned, swarm)

    def is_over(self, swarm: Any, progress: Progress, context: Context) -> Array:
        is_outdone = (swarm.leader_age >= _SETTLED) & (swarm.leader < swarm.cma_best)
        is_narrow = swarm.distribution.reach < _ONE_BASIN
        # An attempt around the best point goes on until it has gathered, which `tol` waits for.
        is_from_anywhere = swarm.n_restarts % 2 == 0
        is_cut_short = is_from_anywhere & is_outdone & is_narrow
        return super().is_over(swarm, progress, context) | is_cut_short

    def restart(self, swarm: Any, context: Context) -> ElasticCMAState:
        problem = context.problem
        is_near = swarm.n_restarts % 2 == 0
        anywhere = problem.start_box.at(swarm.rng.uniform("start", (problem.dim,)))
        near_sigma = _WIDEST * (_NARROWEST / _WIDEST) ** swarm.rng.uniform("sigma")
        mean = jnp.where(is_near, context.run.g, anywhere)
        sigma = jnp.where(is_near, near_sigma, self.first_sigma(problem))
        return replace(swarm.restarted(mean, sigma, swarm.size), n_restarts=swarm.n_restarts + 1)
