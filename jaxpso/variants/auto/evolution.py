"""The global search of `auto`: CMA-ES with restarts, and one phase of L-SHADE among them."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.parts import Box, ProblemView, Score, if_any, select, strategies, when
from jaxpso.parts.kernels import lookup, materialize
from jaxpso.variants.auto.state import AutoState
from jaxpso.variants.cma_es import Attempt
from jaxpso.variants.lshade import SuccessHistory, Trials, crossed

WIDE, NARROW = 0.25, 0.01  # the first deviation of a CMA-ES restart, in box widths


class Proposal(NamedTuple):
    x: Array
    size: Array  # the leading rows to evaluate
    z: Array  # CMA-ES's standard normal numbers
    y: Array  # z in the distribution's shape
    weight: Array  # L-SHADE's F
    rate: Array  # and its CR


class _Population(NamedTuple):
    p: Array
    fp: Score
    v: Array
    successes: SuccessHistory


class Evolution(NamedTuple):
    cma_share: float = 0.2  # the least share of the budget before the L-SHADE phase
    phase_share: float = 0.85  # of what is left then
    last_size: float = 0.15  # of the population's size at the start of the phase
    generations: int = 20  # CMA-ES's sample size leaves the budget this x D generations
    max_lag: float = 30  # it also restarts when it trails g by this many times its own spread

    def propose(
        self, swarm: AutoState, box: Box, samples: Any, mutates: Any, is_cheap: bool
    ) -> Proposal:
        """The points of the runs where CMA-ES `samples`, and of those where L-SHADE `mutates`."""
        rng, (n, dim) = swarm.rng, swarm.x.shape

        def sample() -> tuple[Array, Array, Array]:
            z = rng.normal("z", (n, dim))
            y = swarm.distribution.shape(z)
            return strategies.points(swarm.distribution, y, box), z, y

        def mutate() -> tuple[Array, ...]:
            x, weight, rate = self._trials(swarm, box, size := self._phase_size(swarm))
            return x, size, weight, rate

        x, z, y = if_any(samples, sample, (swarm.x, swarm.x, swarm.x), cheap=is_cheap)
        sampled: tuple[Array, ...] = x, self.sample_size(swarm), swarm.fx.f, swarm.fx.f
        mutated = if_any(mutates, mutate, sampled, cheap=is_cheap)
        x, size = select(mutates, mutated[:2], sampled[:2])
        return Proposal(x, size, z, y, *mutated[2:])

    def learn(
        self, swarm: AutoState, proposal: Proposal, box: Box, samples: Any, mutates: Any
    ) -> tuple[AutoState, Any, Any]:
        """Also returns whether the present method has converged, and whether it does too badly."""
        old: Any = _cma(swarm), np.False_, np.False_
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
        cma = select(over, _cma(swarm).restarted(anywhere, WIDE), _cma(swarm))
        return replace(
            _with_cma(swarm, cma),
            in_shade=begins | swarm.in_shade,
            phase_start=jnp.where(begins, swarm.n_evals, swarm.phase_start),
            phase_end=jnp.where(begins, end, swarm.phase_end),
        )

    def sample_size(self, swarm: AutoState) -> Array:
        """A small budget needs many generations more than it needs large ones."""
        n, dim = swarm.x.shape
        least = min(strategies.usual_size(dim), n)
        return jnp.clip(swarm.ledger.max_evals // dim // self.generations, least, n)

    def _update(self, swarm: AutoState, drawn: Proposal, box: Box) -> tuple[Attempt, Array, Array]:
        learnt = _cma(swarm).learn(drawn.z, drawn.y, swarm.fx, drawn.size, box, swarm.rng)
        cma, converged, stuck, (best, middling) = learnt
        spread = middling.level(best) - best.level(best)
        lagging = self.max_lag * spread < cma.best.level(best) - swarm.ledger.fg.level(best)
        return cma, converged, stuck | lagging

    def _trials(self, swarm: AutoState, box: Box, size: Array) -> Trials:
        """Those of L-SHADE, among the first `size` of p, with e among the best 15%.

        Half the time b stands where it was before its last step v, which serves as the archive.
        """
        rng, p, n = swarm.rng, swarm.p, len(swarm.p)
        counts = jnp.stack([jnp.maximum(2, jnp.round(0.15 * size)), size, size - 1, 2])
        e, a, b, earlier = rng.integers("partners", (4, n), counts[:, None])
        b += b >= a
        difference = lookup(p, a) - lookup(p, b) + earlier[:, None] * lookup(swarm.v, b)
        return crossed(rng, p, lookup(p, e) - p + difference, *swarm.successes.draw(rng, n), box)

    def _select(self, swarm: AutoState, trials: Proposal) -> tuple[_Population, Array]:
        """Keep the trials that beat their parents, and judge whether the phase is over."""
        x, fx, p, fp = swarm.x, swarm.fx, swarm.p, swarm.fp
        successes = swarm.successes.learn(Trials(x, trials.weight, trials.rate), fx, fp)
        p, fp, v = select(fx < fp, (x, fx, x - p), (p, fp, swarm.v))
        # In this order, the particles that are still in use are the leading rows.
        order = fp.argsort()
        fp = fp[order]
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


def _cma(swarm: AutoState) -> Attempt:
    return Attempt(swarm.distribution, swarm.cma_best, swarm.idle)


def _with_cma(swarm: AutoState, cma: Attempt) -> AutoState:
    return replace(swarm, distribution=cma.distribution, cma_best=cma.best, idle=cma.idle)
