"""The global search of `auto`: CMA-ES with restarts, and one phase of L-SHADE among them."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso.parts import Box, ProblemView, Score, if_any, select, when
from jaxpso.parts.kernels import lookup, materialize
from jaxpso.variants.auto.cma import Gaussian
from jaxpso.variants.auto.shade import SuccessHistory, towards_best
from jaxpso.variants.auto.state import AutoState

WIDE, NARROW = 0.25, 0.01  # the first deviation of a CMA-ES restart, in box widths


class Proposal(NamedTuple):
    x: Array
    size: Array  # the leading rows to evaluate
    z: Array  # CMA-ES's standard normal numbers
    y: Array  # z in the distribution's shape
    weight: Array  # L-SHADE's F
    rate: Array  # and its CR


class _CMA(NamedTuple):
    distribution: Gaussian
    best: Score
    idle: Array


class _Population(NamedTuple):
    p: Array
    fp: Score
    v: Array
    successes: SuccessHistory


class Evolution(NamedTuple):
    cma_share: float = 0.2  # the least share of the budget before the L-SHADE phase
    phase_share: float = 0.85  # of what is left then
    last_size: float = 0.15  # of the population's size at the start of the phase
    patience: float = 60  # CMA-ES restarts after this x (1 + 2 D / size) generations without a gain
    generations: int = 20  # its sample size leaves the budget this x D generations, if it can
    max_lag: float = 30  # it also restarts when it trails g by this many times its own spread

    def propose(
        self, swarm: AutoState, box: Box, samples: Any, mutates: Any, is_cheap: bool
    ) -> Proposal:
        """The points of the runs where CMA-ES `samples`, and of those where L-SHADE `mutates`."""
        rng, (n, dim) = swarm.rng, swarm.x.shape

        def sample() -> tuple[Array, Array, Array]:
            z = rng.normal("z", (n, dim))
            y = swarm.distribution.shape(z)
            return swarm.distribution.points(y, box), z, y

        def mutate() -> tuple[Array, ...]:
            size, (weight, rate) = self._phase_size(swarm), swarm.successes.draw(rng, n)
            return towards_best(swarm, box, size, weight, rate), size, weight, rate

        x, z, y = if_any(samples, sample, (swarm.x, swarm.x, swarm.x), cheap=is_cheap)
        sampled: tuple[Array, ...] = x, self.sample_size(swarm), swarm.fx.f, swarm.fx.f
        mutated = if_any(mutates, mutate, sampled, cheap=is_cheap)
        x, size = select(mutates, mutated[:2], sampled[:2])
        return Proposal(x, size, z, y, *mutated[2:])

    def learn(
        self, swarm: AutoState, proposal: Proposal, box: Box, samples: Any, mutates: Any
    ) -> tuple[AutoState, Any, Any]:
        """Also returns whether the present method has converged, and whether it does too badly."""
        old: Any = _CMA(swarm.distribution, swarm.cma_best, swarm.idle), np.False_, np.False_
        cma, converged, futile = when(samples, lambda _: self._update(swarm, proposal, box), old)
        same = _Population(swarm.p, swarm.fp, swarm.v, swarm.successes), converged
        kept, converged = when(mutates, lambda _: self._select(swarm, proposal), same)
        return _with_cma(replace(swarm, **kept._asdict()), cma), converged, futile

    def restart(
        self, swarm: AutoState, problem: ProblemView, over: Array, samples: Any, mutates: Any
    ) -> AutoState:
        """Where CMA-ES or the L-SHADE phase is `over`, start what follows it."""
        if mutates is not False:  # the rest of the distribution was reset when the phase began
            ends = over & mutates
            narrow = replace(swarm.distribution, mean=swarm.g, sigma=jnp.asarray(NARROW))
            distribution = select(ends, narrow, swarm.distribution)
            swarm = replace(swarm, distribution=distribution, in_shade=swarm.in_shade & ~ends)
        if samples is False:
            return swarm
        over = materialize(over & samples)
        begins = over & (swarm.phase_end == 0) & (swarm.progress >= self.cma_share)
        end = swarm.n_evals + (self.phase_share * swarm.ledger.left).astype(jnp.int32)
        anywhere = problem.start_box.at(swarm.rng.uniform("start", (problem.dim,)))
        fresh = _CMA(Gaussian.at(anywhere, WIDE), swarm.cma_best.worst(), 0 * swarm.idle)
        cma = select(over, fresh, _CMA(swarm.distribution, swarm.cma_best, swarm.idle))
        return replace(
            _with_cma(swarm, cma),
            in_shade=begins | swarm.in_shade,
            phase_start=jnp.where(begins, swarm.n_evals, swarm.phase_start),
            phase_end=jnp.where(begins, end, swarm.phase_end),
        )

    def sample_size(self, swarm: AutoState) -> Array:
        """A small budget needs many generations more than it needs large ones."""
        n, dim = swarm.x.shape
        least = min(4 + int(3 * math.log(dim)), n)
        return jnp.clip(swarm.ledger.max_evals // dim // self.generations, least, n)

    def _update(self, swarm: AutoState, samples: Proposal, box: Box) -> tuple[_CMA, Array, Array]:
        fx, rank, size = swarm.fx, swarm.fx.rank(), samples.size
        period = 1 + len(swarm.g) // 12
        refactors = period == 1 or swarm.rng.every(period)
        distribution = swarm.distribution.learn(samples.z, samples.y, rank, size, box, refactors)
        rows = fx.argmin(), lax.argmax(rank == 2 * size // 3, 0, jnp.int32)
        best, middling = (jax.tree.map(lambda leaf, i=i: lookup(leaf, i), fx) for i in rows)
        improved = best < swarm.cma_best
        idle = jnp.where(improved, 0, swarm.idle + 1)
        cma = _CMA(distribution, select(improved, best, swarm.cma_best), idle)

        converged = ~(distribution.reach > 1e-13) | ~(best < middling)
        stuck = idle > self.patience * (1 + 2 * len(swarm.g) / size)
        spread = middling.level(best) - best.level(best)
        lagging = self.max_lag * spread < cma.best.level(best) - swarm.ledger.fg.level(best)
        return cma, converged, stuck | lagging

    def _select(self, swarm: AutoState, trials: Proposal) -> tuple[_Population, Array]:
        """Keep the trials that beat their parents, and judge whether the phase is over."""
        x, fx, p, fp = swarm.x, swarm.fx, swarm.p, swarm.fp
        gain = jnp.where(fx < fp, jnp.nan_to_num(fp.level(fp) - fx.level(fp), posinf=0), 0)
        p, fp, v = select(fx < fp, (x, fx, x - p), (p, fp, swarm.v))
        # In this order, the particles that are still in use are the leading rows.
        order = fp.argsort()
        fp, successes = fp[order], swarm.successes.learn(trials.weight, trials.rate, gain)
        all_equal = ~(fp[0] < fp[trials.size - 1]) & (fp.f[0] < jnp.inf)
        over = all_equal | (swarm.n_evals >= swarm.phase_end)
        return _Population(lookup(p, order), fp, lookup(v, order), successes), over

    def _phase_size(self, swarm: AutoState) -> Array:
        """It starts as large as the phase can afford, and shrinks linearly."""
        n, dim = swarm.x.shape
        length = jnp.maximum(swarm.phase_end - swarm.phase_start, 1).astype(float)
        first = jnp.clip(length / (15 * dim), min(8, n), n)
        last = jnp.maximum(self.last_size * first, 4)
        size = first + (last - first) * (swarm.n_evals - swarm.phase_start) / length
        return jnp.round(jnp.clip(size, 4, n)).astype(jnp.int32)


def _with_cma(swarm: AutoState, cma: _CMA) -> AutoState:
    return replace(swarm, distribution=cma.distribution, cma_best=cma.best, idle=cma.idle)
