"""What evolution strategies share: each draws x = m + sigma y about a mean, and learns from ranks.

Their lengths are in box widths. A point beyond a wall is evaluated at its mirror image, and they
learn from the step to there. Otherwise a wide Gaussian may never shrink to fit the box.
"""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._core import options
from jaxpso._core.bounds import mirror
from jaxpso._core.box import Box
from jaxpso._core.method import Context, Feedback, Flag, Method, Proposal
from jaxpso._core.swarm import Swarm, scatter_leading
from jaxpso._core.view import ProblemView
from jaxpso._util.kernels import lookup, materialize
from jaxpso._util.trees import pytree_dataclass

WIDEST = 0.4  # of the box. Mirrored samples of a wider Gaussian are uniform, and teach nothing
AT_SCALE = 0.5  # the deviation that is the user's `scale`
SMALLEST = 1e-13  # the deviation, in box widths, at which a strategy has converged
_LEAST_PATIENCE = 100  # generations without a gain, or 2 D if that is more


def usual_size(dim: int) -> int:
    """Hansen's lambda."""
    return 4 + int(3 * math.log(dim))


def recombination(rank: Array, dtype: Any) -> tuple[Array, float]:
    """Each point's weight, ln(mu + 1/2) - ln i for the i-th of the better half, and mu_w."""
    parents = len(rank) // 2
    weights = np.maximum(math.log(parents + 0.5) - np.log(np.arange(1, len(rank) + 1)), 0)
    weights /= weights.sum()
    return lookup(jnp.asarray(weights, dtype), rank), float(1 / (weights**2).sum())


def path(old: Array, rate: Any, mass: float, step: Array) -> Array:
    """An evolution path, which stays standard normal if the selection is random."""
    return (1 - rate) * old + (mass * rate * (2 - rate)) ** 0.5 * step


def expected_length(dim: int) -> float:
    """That of a standard normal vector."""
    return dim**0.5 * (1 - 1 / (4 * dim) + 1 / (21.0 * dim**2))


def points(distribution: Any, y: Array, box: Box) -> Array:
    """Where the steps `y` lead."""
    return mirror(distribution.mean + distribution.sigma * box.width * y, box)


def bends(distribution: Any, y: Array, box: Box) -> Array:
    """What the walls add to the steps `y`."""
    unit = distribution.sigma * box.width
    aimed = distribution.mean + unit * y
    is_outside = (aimed < box.lower) | (aimed > box.upper)
    return jnp.where(is_outside, (mirror(aimed, box) - aimed) / unit, 0)


@pytree_dataclass
class StrategyState(Swarm):
    """x and fx are the last sample. There are no velocities and no personal bests."""

    distribution: Any


class Strategy(Method):
    """A subclass gives its `distribution`, which can `shape` normal numbers and `learn`."""

    n_particles: int = options.size(None, least=2)
    sigma: float | None = options.positive(None)

    adopts = False  # its mean is the average of many points, and is worth more than one of them

    def distribution(self, mean: Array, sigma: Any) -> Any:
        raise NotImplementedError

    def swarm_size(self, dim: int) -> int:
        return self.least_evals(dim)

    def least_evals(self, dim: int) -> int:
        return self.n_particles or usual_size(dim)

    def first_sigma(self, problem: ProblemView) -> Any:
        if self.sigma is not None:
            return self.sigma
        return AT_SCALE if problem.scaled else 0.3

    def first_state(self, problem: ProblemView, key: Array, max_evals: Any, x0: Any) -> Any:
        n, count = self.swarm_size(problem.dim), self.least_evals(problem.dim)
        return self.prepare(scatter_leading(problem, key, n, count, max_evals, x0), problem)

    def prepare(self, swarm: Swarm, problem: ProblemView) -> StrategyState:
        distribution = self.distribution(swarm.g, self.first_sigma(problem))
        return swarm.without("v", "p", "fp").extend(StrategyState, distribution=distribution)

    def propose(self, swarm: Any, context: Context) -> Proposal:
        z = swarm.rng.normal("z", (len(swarm.fx.f), context.problem.dim))
        y = swarm.distribution.shape(z)
        x = materialize(points(swarm.distribution, y, context.problem.box))
        return Proposal(x, notes=(z, y), is_sample=True, is_leading=False)

    def learn(self, swarm: Any, proposal: Proposal, feedback: Feedback, context: Context) -> Any:
        z, y = proposal.notes
        distribution = swarm.distribution.learn(z, y, feedback.scores.rank(), context.problem.box)
        return replace(swarm, fx=feedback.scores, distribution=distribution)

    def begin(self, swarm: Any, context: Context, radius: Any) -> Any:
        sigma = jnp.where(radius > 0, radius, self.first_sigma(context.problem))
        return replace(swarm, distribution=self.distribution(swarm.g, sigma))

    def is_done(self, swarm: Any, context: Context) -> Flag:
        """It has contracted to a point, its values are all equal, or it has long gained nothing."""
        has_contracted = ~(swarm.distribution.sigma > SMALLEST)
        is_level = ~(swarm.fx[swarm.fx.argmin()] < swarm.fx[swarm.fx.argmax()])
        patience = max(2 * context.problem.dim, _LEAST_PATIENCE)
        return has_contracted | is_level | (swarm.stall > patience)
