"""The course of a noisy run: the global search with audits, and then CMA-ES around the incumbent.

Noise would make CMA-ES shrink until its ranks mean nothing. So it is kept wide enough for the
values to differ by more than the noise, and its mean is averaged over the generations (Polyak).
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpso.parts import ProblemView, select
from jaxpso.variants.auto.audit import deviation
from jaxpso.variants.auto.evolution import Evolution
from jaxpso.variants.auto.state import AutoState
from jaxpso.variants.cma_es import Gaussian

_GLOBAL_SHARE = 0.5  # of the budget
_RADIUS = 0.05  # in box widths, of the CMA-ES that follows
WIDEN_BELOW, _AVERAGE_BELOW = 1.3, 3.0  # the spread of a generation's values, over the noise


def go_on(
    swarm: Any,
    problem: ProblemView,
    evolution: Evolution,
    turns: tuple[Array, Array, Array],
    converged: Array,
    futile: Array,
) -> AutoState:
    """What follows a generation. `turns` says whether it was CMA-ES's, L-SHADE's or an audit's."""
    in_cma, in_shade, audited = turns
    searched = in_cma | in_shade
    audit, fx, distribution = swarm.audit, swarm.fx, swarm.distribution
    spread = deviation(fx.f, fx.feasible)
    mostly_feasible = 2 * fx.feasible.sum() > evolution.sample_size(swarm)
    widens = in_cma & audit.is_local & mostly_feasible & (spread < WIDEN_BELOW * audit.noise)
    distribution = replace(distribution, sigma=jnp.where(widens, 1.1, 1) * distribution.sigma)

    averages = (spread < _AVERAGE_BELOW * audit.noise) & (distribution.age > 1)
    waited = audit.averaged(distribution.mean, averages)
    # The mean of feasible points need not be feasible.
    challenger = jnp.where(in_cma & mostly_feasible, waited.average, swarm.x[fx.argmin()])
    challenger = jnp.where(audit.estimate.feasible & (audit.count > 0), challenger, swarm.g)
    challenger = problem.box.clip(challenger)
    waited = waited.wait(challenger, swarm.ledger, evolution.sample_size(swarm))
    learnt = audit.learn(problem, fx, trusted=audit.is_local)
    audit = select(searched, waited, select(audited, learnt, audit))

    settles = searched & ~audit.is_local & (swarm.progress >= _GLOBAL_SHARE)
    is_local = audit.is_local | settles
    swarm = replace(swarm, distribution=distribution, audit=replace(audit, is_local=is_local))
    elsewhere = swarm.in_shade | (audit.estimate < swarm.cma_best)
    recentres = is_local & (converged | (settles & elsewhere))
    swarm = evolution.restart(swarm, problem, ~is_local & (converged | futile), in_cma, in_shade)
    distribution = select(recentres, Gaussian.at(audit.x, _RADIUS), swarm.distribution)
    return replace(swarm, distribution=distribution, in_shade=swarm.in_shade & ~is_local)
