"""`annealing`: the method, which hands its generations to an iterated local search."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.methods import extra, gradients
from jaxpso.methods.annealing.descents import Reals
from jaxpso.methods.annealing.moves import encoding_of
from jaxpso.methods.annealing.search import DiscreteState, IteratedSearch
from jaxpso.parts import (
    ProblemView,
    Seen,
    Swarm,
    Traits,
    options,
    select,
)
from jaxpso.parts.method import (
    FEWEST_POINTS,
    Context,
    Feedback,
    Flag,
    Method,
    Proposal,
    first_sample,
    usual_batch,
)

_BATCH = 8
_FIRST_SHARE, _MOST_FIRST = 6, 24  # the first swarm has one in so many evaluations, up to a limit
_PATIENCE = 200  # generations without a gain, after which an attempt is done


def suits(problem: ProblemView) -> bool:
    """Whether `auto` anneals: on a discrete space, unless noise would leave it a lucky point."""
    return problem.encoding is not None and not problem.noisy


def _checked_gradient(name: str, value: Any) -> str | None:
    """The option `gradient`, which may be None although that is not its default."""
    return options.choice(None, "off", "autodiff", "finite").metadata["check"](name, value)


class SimulatedAnnealing(Method):
    """Simulated annealing with restarts: for masks, orders and categorical choices.

    A generation tries a few neighbours of the current point, and moves to the best. A worse one is
    taken by Metropolis's rule,

        with the probability exp(-rise / T)

    where the temperature T is controlled so that the share of such moves falls to 0 over the
    budget. It learns which kinds of move pay, and perturbs the point when they are used up. On real
    coordinates its moves are steps of random lengths.

    Args:
        n_particles: The most points in a generation. None is 8.
        gradient: "off" makes no descents. Otherwise those of `sqp` refine the real coordinates in
            between, with this option as there.
    """

    name = "annealing"

    n_particles: int = options.size(None, least=FEWEST_POINTS)
    gradient: str | None = options.option("off", _checked_gradient, static=True)

    owns_points = True

    @property
    def traits(self) -> Traits:
        return Traits(gradients=gradients.may_use_autodiff(self.gradient), light=True)

    def workload(self, problem: ProblemView) -> tuple[Traits, int]:
        has_descents = self.gradient != "off" and bool(encoding_of(problem).reals)
        traits = self.traits._replace(staged=has_descents, light=not has_descents)
        return traits, self.n_particles or _BATCH

    def swarm_size(self, dim: int) -> int:
        return self.n_particles or usual_batch(dim)

    def least_evals(self, dim: int) -> int:
        return FEWEST_POINTS

    def first_state(self, problem: ProblemView, key: Array, max_evals: Any, x0: Any) -> Any:
        count = jnp.minimum(max_evals // _FIRST_SHARE, _MOST_FIRST)
        sample = first_sample(problem, key, self.swarm_size(problem.dim), max_evals, x0, count)
        return self.prepare(sample, problem)

    def prepare(self, swarm: Swarm, problem: ProblemView) -> DiscreteState:
        return self._search(problem).first_state(swarm, self.n_particles or _BATCH)

    def propose(self, swarm: DiscreteState, context: Context) -> Proposal:
        return self._search(context.problem).propose(swarm)

    def learn(
        self, swarm: DiscreteState, proposal: Proposal, feedback: Feedback, context: Context
    ) -> DiscreteState:
        return self._search(context.problem).learn(swarm, proposal, feedback)

    def begin(self, swarm: DiscreteState, context: Context, radius: Any) -> DiscreteState:
        start = context.problem.rounded(swarm.g)
        score = swarm.ledger.fg
        # It forgets its local optima, but for the start.
        is_first = jnp.arange(len(swarm.p)) == 0
        swarm = replace(swarm, fp=swarm.fp.worst()).remember(
            start[None], select(is_first, score[None], swarm.fp.worst())
        )
        return swarm.moved(start, score)

    def adopt(self, swarm: DiscreteState, context: Context) -> DiscreteState:
        return swarm.moved(context.problem.rounded(swarm.g), swarm.ledger.fg)

    def is_done(self, swarm: DiscreteState, context: Context) -> Flag:
        return swarm.stall > _PATIENCE

    def extra_points(self, seen: Seen, count: int, rng: np.random.Generator) -> np.ndarray:
        return extra.points(seen, count, rng)

    def _search(self, problem: ProblemView) -> IteratedSearch:
        if self.gradient == "off":
            return IteratedSearch(problem, reals=None)
        derivatives = gradients.derivatives_for(self.gradient, problem)
        return IteratedSearch(problem, Reals.of(problem, derivatives))
