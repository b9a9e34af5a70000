"""Evolution strategies for a noisy problem. They read `context.noise`, which the audits provide.

Noise would make a Gaussian shrink until its ranks mean nothing. So these keep it wide enough for
the values to differ by more than the noise.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpso.methods.sized import SizedCMAES
from jaxpso.parts import ProblemView, Score, Swarm, select, state
from jaxpso.parts.method import Context, Feedback, Flag, Noise, Proposal
from jaxpso.parts.strategies import points
from jaxpso.variants.cma_es import CMAState, Progress
from jaxpso.variants.lm_ma_es import LMMAES

_WIDEN_BELOW = 1.3  # the spread of a generation's values, over the noise
_WIDENING = 1.1  # of CMA-ES, in a generation whose values differ by little more than noise
_LOCAL_SIGMA = 0.05  # in box widths, of CMA-ES around the recommended point

_PAIRS_WIDENING = 1.02
_PAIRS_WIDEST = 0.2  # of the box. Wider pairs would mostly feel the walls, and drift wider still
_SETTLING = 0.5  # the share of the budget over which the steps of the pairs' mean shrink to 0


def deviation(f: Array, among: Array) -> Array:
    """The mean absolute deviation of the finite values `among` those of `f`, or 0 without any."""
    among &= jnp.isfinite(f)
    return jnp.nan_to_num(jnp.abs(f - f.mean(where=among)).mean(where=among))


@state
class NoisyCMAState(CMAState):
    """The state of CMA-ES under noise."""

    is_local: Array  # whether it has turned to the recommended point


class NoisyCMAES(SizedCMAES):
    """`sized_cma_es` for use inside `audited`, which tells it when to stay near its answer."""

    name = "noisy_cma_es"

    def prepare(self, swarm: Swarm, problem: ProblemView) -> NoisyCMAState:
        return super().prepare(swarm, problem).extend(NoisyCMAState, is_local=jnp.zeros((), bool))

    def plan(self, swarm: NoisyCMAState, context: Context, due: Flag) -> NoisyCMAState:
        """Once the search is local, an attempt that is elsewhere moves to the recommended point."""
        noise = _noise(self.name, context)
        turns_local = due & noise.is_local & ~swarm.is_local
        is_elsewhere = (swarm.distribution.age == 0) | (noise.estimate < swarm.cma_best)
        recentred = swarm.restarted(noise.recommended, _LOCAL_SIGMA, swarm.size)
        swarm = select(turns_local & is_elsewhere, recentred, swarm)
        return replace(swarm, is_local=swarm.is_local | turns_local)

    def learn(self, swarm: Any, proposal: Proposal, feedback: Feedback, context: Context) -> Any:
        swarm = super().learn(swarm, proposal, feedback, context)
        scores = feedback.scores
        spread = deviation(scores.f, scores.feasible)
        is_mostly_feasible = 2 * scores.feasible.sum() > swarm.size
        is_drowned = spread < _WIDEN_BELOW * _noise(self.name, context).level
        widens = swarm.is_local & is_mostly_feasible & is_drowned
        sigma = jnp.where(widens, _WIDENING, 1) * swarm.distribution.sigma
        return replace(swarm, distribution=replace(swarm.distribution, sigma=sigma))

    def is_over(self, swarm: Any, progress: Progress, context: Context) -> Array:
        is_over = super().is_over(swarm, progress, context)
        return jnp.where(swarm.is_local, progress.has_converged, is_over)

    def restart(self, swarm: Any, context: Context) -> CMAState:
        recommended = _noise(self.name, context).recommended
        recentred = swarm.restarted(recommended, _LOCAL_SIGMA, swarm.size)
        return select(swarm.is_local, recentred, super().restart(swarm, context))


class PairedLMMAES(LMMAES):
    """`lm_ma_es` on pairs of opposite points, for noise at a large D, inside `audited`.

    The two points of a pair get the same key, so much of the noise cancels in their difference. The
    mean's steps shrink towards the end of the budget, which averages out the rest.

    Args:
        n_particles: The points in a generation, which must be an even number.
    """

    name = "paired_lm_ma_es"

    def propose(self, swarm: Any, context: Context) -> Proposal:
        n = len(swarm.fx.f)
        z = swarm.rng.normal("z", (n // 2, context.problem.dim))
        y = _with_opposites(swarm.distribution.shape(z))
        x = points(swarm.distribution, y, context.problem.box)
        return Proposal(x, jnp.ones(n, bool), notes=(z, y), paired=True, is_sample=True)

    def learn(self, swarm: Any, proposal: Proposal, feedback: Feedback, context: Context) -> Any:
        noise = _noise(self.name, context)
        box = context.problem.box
        scores = feedback.scores
        z, y = proposal.notes
        old = swarm.distribution
        new = old.learn(_with_opposites(z), y, _ranks(scores, noise.level), box)

        share_left = swarm.ledger.left / context.budget
        gain = jnp.minimum(1, share_left.astype(old.mean.dtype) / _SETTLING)
        mean = box.clip(old.mean + gain * (new.mean - old.mean))

        is_drowned = paired_deviation(scores) < _WIDEN_BELOW * noise.paired_level
        widens = (
            is_drowned & scores.feasible.all() & (new.sigma < self.first_sigma(context.problem))
        )
        sigma = jnp.where(widens, _PAIRS_WIDENING, 1) * new.sigma
        sigma = jnp.minimum(sigma, _PAIRS_WIDEST * box.span)
        return replace(swarm, fx=scores, distribution=replace(new, mean=mean, sigma=sigma))


def paired_deviation(scores: Score) -> Array:
    """The mean absolute deviation of the differences within the pairs of a batch."""
    differences = scores.f[:-1:2] - scores.f[1::2]
    return deviation(differences, jnp.isfinite(differences))


def _noise(name: str, context: Context) -> Noise:
    if context.noise is None:
        raise ValueError(f"{name} needs audits of the noise, so put it inside recipes.audited")
    return context.noise


def _ranks(scores: Score, noise: Array) -> Array:
    """Ranks in which the better point of each pair comes before all the worse ones.

    What the two have in common shows the curvature, and counts as far as it exceeds the `noise`.
    """
    partners = scores[jnp.arange(len(scores.f)) ^ 1]
    common = (scores.f + partners.f) / 2
    is_known = jnp.isfinite(common)
    spread = deviation(common, is_known)
    usual = jnp.nan_to_num(common.mean(where=is_known))
    luck = jnp.where(spread > noise, (noise / spread) ** 2, 1)
    f = scores.f - luck * jnp.where(is_known, common, usual)
    return Score.of(f, scores.violation, valid=scores < partners).rank()


def _with_opposites(rows: Array) -> Array:
    """Each row, followed by its negative."""
    return jnp.stack([rows, -rows], axis=1).reshape(2 * len(rows), -1)
