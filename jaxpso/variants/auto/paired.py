"""`auto` with noise at a large D: LM-MA-ES on pairs of opposite points, with audits.

The two points of a pair get the same key, so much of the noise cancels in their difference. The
mean's steps shrink towards the end, which averages out the rest.
"""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxpso.parts import Evidence, ProblemView, Score, Swarm, select, state, when
from jaxpso.parts.strategies import StrategyState, points
from jaxpso.variants.auto.audit import Audit, Audited, deviation
from jaxpso.variants.auto.noise import WIDEN_BELOW
from jaxpso.variants.auto.portfolio import first_sigma
from jaxpso.variants.lm_ma_es import LowRankGaussian

_SETTLING = 0.5  # the share of the budget over which the mean's steps shrink to 0
_WIDEST = 0.2  # of the box. Wider pairs would mostly feel the walls, and drift wider still
_WIDENING = 1.02  # in a generation whose pairs differ by little more than noise
_PERIOD = 50  # generations from one audit to the next


@state
class PairedState(Audited, StrategyState):
    audit: Audit
    lead_noise: Array  # the noise that a shared key leaves in a difference, from the last contest

    def has_settled(self, evidence: Evidence) -> Any:
        return self.audit.has_settled(evidence)

    def population(self, before: Self) -> tuple[Array, Score, Array]:
        return self.x, self.fx, jnp.full(len(self.x), ~before.audit.due)


def first_state(swarm: Swarm, problem: ProblemView, size: int, radius: float | None) -> PairedState:
    """`size` is rounded down to whole pairs."""
    audit, rows = Audit.first(problem, swarm.x, swarm.fx, swarm.g), slice(size - size % 2)
    distribution = LowRankGaussian.at(swarm.g, first_sigma(problem, radius))
    swarm = replace(swarm.without("v", "p", "fp"), x=swarm.x[rows], fx=swarm.fx[rows])
    return swarm.extend(PairedState, distribution=distribution, audit=audit, lead_noise=audit.noise)


def generation(swarm: PairedState, problem: ProblemView) -> PairedState:
    (n, dim), audit, box = swarm.x.shape, swarm.audit, problem.box
    z = swarm.rng.normal("z", (n // 2, dim))
    y = _with_opposites(swarm.distribution.shape(z))
    batch = points(swarm.distribution, y, box), jnp.ones(n, bool)
    x, wanted = select(audit.due, audit.propose(n, jnp.int32(n), swarm.ledger.left), batch)
    ledger, fx, _ = swarm.ledger.evaluate_leading(problem, x, wanted, paired=~audit.estimates)
    leads = fx.f[::2] - fx.f[1::2]
    spread = deviation(leads, jnp.isfinite(leads))
    lead_noise = jnp.where(audit.due & ~audit.estimates, spread, swarm.lead_noise)

    def learn(both: tuple[LowRankGaussian, Audit]) -> tuple[LowRankGaussian, Audit]:
        old, audit = both
        new = old.learn(_with_opposites(z), y, _ranks(fx, audit.noise), box)
        gain = jnp.minimum(1, (1 - swarm.progress) / _SETTLING)
        mean = box.clip(old.mean + gain * (new.mean - old.mean))
        widens = spread < WIDEN_BELOW * lead_noise
        widens &= (new.sigma < first_sigma(problem, None)) & fx.feasible.all()
        sigma = jnp.minimum(jnp.where(widens, _WIDENING, 1) * new.sigma, _WIDEST * box.span)
        # The mean of feasible points need not be feasible.
        challenger = jnp.where(2 * fx.feasible.sum() > n, mean, x[fx.argmin()])
        waited = audit.wait(challenger, ledger, jnp.int32(n), _PERIOD)
        return replace(new, mean=mean, sigma=sigma), waited

    searches = ~audit.due & (swarm.ledger.left > 0)
    audited = select(audit.due, audit.learn(problem, fx, trusted=jnp.ones((), bool)), audit)
    distribution, audit = when(searches, learn, (swarm.distribution, audited))
    swarm = replace(swarm, x=x, fx=fx, ledger=ledger, distribution=distribution)
    return replace(swarm, audit=audit, lead_noise=lead_noise)


def _ranks(fx: Score, noise: Array) -> Array:
    """The better point of each pair comes before all the worse ones.

    What the two have in common shows the curvature, and counts as far as it exceeds the `noise`.
    """
    partners = fx[jnp.arange(len(fx.f)) ^ 1]
    common = (fx.f + partners.f) / 2
    is_known = jnp.isfinite(common)
    spread, usual = deviation(common, is_known), jnp.nan_to_num(common.mean(where=is_known))
    luck = jnp.where(spread > noise, (noise / spread) ** 2, 1)
    f = fx.f - luck * jnp.where(is_known, common, usual)
    return Score.of(f, fx.violation, valid=fx < partners).rank()


def _with_opposites(rows: Array) -> Array:
    return jnp.stack([rows, -rows], axis=1).reshape(2 * len(rows), -1)
