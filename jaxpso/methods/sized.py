"""`cma_es`, `lshade` and `lm_ma_es` as `auto` uses them: with sizes that follow the budget."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpso.parts import ProblemView, options, strategies
from jaxpso.parts.kernels import materialize
from jaxpso.parts.method import Claim, Context, Feedback, Proposal
from jaxpso.variants.cma_es import CMAES, CMAState, Progress
from jaxpso.variants.lm_ma_es import LMMAES
from jaxpso.variants.lshade import FEWEST, LSHADE, Population

LARGE = 128  # above this D, a full covariance matrix costs too much
WIDE_SIGMA = 0.25  # the first deviation of an evolution strategy, in box widths

_CMA_GENERATIONS = 20  # for each coordinate, that the budget must leave CMA-ES
_FEWEST_AT_FIRST = 8  # members of L-SHADE


def affordable_sample(budget: Array, dim: int, most: int) -> Array:
    """The points in a generation of CMA-ES. A small budget needs many small generations."""
    least = min(strategies.usual_size(dim), most)
    return jnp.clip(budget // dim // _CMA_GENERATIONS, least, most).astype(jnp.int32)


def large_sigma(problem: ProblemView) -> float | None:
    """The first deviation at a large D, where it falls with D. None leaves it to a `scale`."""
    return None if problem.scaled else round(min(WIDE_SIGMA, 8 / problem.dim**0.5), 5)


class SizedCMAES(CMAES):
    """`cma_es` with as many points as the budget can afford, which gives up when far behind.

    Args:
        n_particles: The most points in a generation.
        max_lag: It also restarts when it trails the run's best by this many times the spread of
            its own values.
        fills: It takes `n_particles` points whatever the budget.
    """

    name = "sized_cma_es"

    doublings: int = options.size(0, least=0)
    max_lag: float = options.positive(30.0)
    fills: bool = options.flag(False)

    def first_size(self, dim: int, budget: Array) -> Array:
        if self.fills:
            return super().first_size(dim, budget)
        return affordable_sample(budget, dim, self.least_evals(dim))

    def learn(self, swarm: Any, proposal: Proposal, feedback: Feedback, context: Context) -> Any:
        """The sample grows at once if the budget has been raised."""
        swarm = super().learn(swarm, proposal, feedback, context)
        affordable = self.first_size(context.problem.dim, context.budget)
        return replace(swarm, size=jnp.maximum(swarm.size, affordable))

    def is_over(self, swarm: CMAState, progress: Progress, context: Context) -> Array:
        best = progress.best
        spread = progress.middling.level(best) - best.level(best)
        lag = swarm.cma_best.level(best) - context.run.fg.level(best)
        return super().is_over(swarm, progress, context) | (lag > self.max_lag * spread)


class SizedLSHADE(LSHADE):
    """`lshade` with a small archive, and as many members as its budget can afford.

    Args:
        n_particles: The most members.
        generations: The first population has budget / (`generations` x D) members, from 8 to
            `n_particles`. None gives it `n_particles`.
        last_share: The share of that first size to which the population shrinks.
        least_budget: In a portfolio, it gets turns only if the budget exceeds `least_budget` x D.
    """

    name = "sized_lshade"

    generations: int | None = options.count(None)
    last_share: float = options.number(1.0, most=1)
    least_budget: int = options.count(0, least=0)

    archive_share = 1.0

    def size(self, swarm: Population) -> Array:
        n, dim = swarm.x.shape
        first: Any = n
        if self.generations is not None:
            affordable = swarm.ledger.max_evals.astype(float) / (self.generations * dim)
            first = jnp.clip(affordable, min(_FEWEST_AT_FIRST, n), n)
        last = jnp.maximum(self.last_share * first, FEWEST)
        size = first + (last - first) * swarm.progress
        return jnp.round(jnp.clip(size, FEWEST, n)).astype(jnp.int32)

    def claim(self, swarm: Population, context: Context) -> Claim:
        return Claim(context.budget / context.problem.dim > self.least_budget)


class CentredLMMAES(LMMAES):
    """`lm_ma_es` that also evaluates its mean, which at a large D is far better than its sample.

    Args:
        n_particles: The points in a generation, the mean among them.
    """

    name = "centred_lm_ma_es"

    def propose(self, swarm: Any, context: Context) -> Proposal:
        n = len(swarm.fx.f)
        z = swarm.rng.normal("z", (n, context.problem.dim))
        is_mean = jnp.arange(n)[:, None] == 0
        y = jnp.where(is_mean, 0, swarm.distribution.shape(z))
        x = materialize(strategies.points(swarm.distribution, y, context.problem.box))
        return Proposal(x, jnp.ones(n, bool), notes=(z, y), is_sample=True)

    def learn(self, swarm: Any, proposal: Proposal, feedback: Feedback, context: Context) -> Any:
        z, y = proposal.notes
        # The mean is no step, so it ranks last and gets no weight.
        rank = jnp.pad(feedback.scores[1:].rank(), (1, 0), constant_values=len(z) - 1)
        distribution = swarm.distribution.learn(z, y, rank, context.problem.box)
        return replace(swarm, fx=feedback.scores, distribution=distribution)
