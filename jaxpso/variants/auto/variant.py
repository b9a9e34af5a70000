"""The variant to pick when unsure. docs/auto.md describes it, with the evidence for each piece."""

import math
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._core.control import if_any
from jaxpso._core.problem import Box, Problem
from jaxpso._core.score import Score
from jaxpso._util.trees import materialize, pytree_dataclass
from jaxpso.parts import Swarm, Variant, options, select, when
from jaxpso.variants.auto.cma import Gaussian
from jaxpso.variants.auto.shade import SuccessHistory, towards_best

_WIDE, _NARROW = 0.25, 0.01  # the first deviation of a CMA-ES restart, in box widths


@pytree_dataclass
class AutoState(Swarm):
    """p and fp belong to L-SHADE, and v is each particle's last successful step.

    Stored results and checkpoints hold these fields by name.
    """

    cloud: Gaussian  # CMA-ES's distribution
    f_flight: Score  # the best since CMA-ES last restarted
    idle: Array  # generations since that improved
    successes: SuccessHistory
    differing: Array  # in the L-SHADE phase
    phase_start: Array  # in evaluations
    phase_end: Array  # 0 until the phase has begun


class _Samples(NamedTuple):
    x: Array
    z: Array  # standard normal
    y: Array  # z in the distribution's shape


class _Trials(NamedTuple):
    x: Array
    wanted: Array  # the rows to evaluate
    weight: Array  # F
    rate: Array  # CR


class _CMA(NamedTuple):
    distribution: Gaussian
    best: Score
    idle: Array


class _Population(NamedTuple):
    p: Array
    fp: Score
    v: Array
    successes: SuccessHistory


class Auto(Variant):
    """The one to pick when unsure: CMA-ES with restarts, and one phase of L-SHADE.

    CMA-ES draws points from a Gaussian that learns the landscape's shape from the best of them, and
    restarts when it makes no more progress. In the L-SHADE phase, a shrinking population improves
    by steps between its members. It does not depend on the origin, on the units of x, or on an
    offset or scale of f. It may improve between releases.

    Args:
        n_particles: The most points in a generation. None is 16 + 6 D, up to 80.
    """

    revision = 1  # raise it with any change of the algorithm, so that stored runs are not mixed

    n_particles: int = options.size(None, least=4)

    # The benchmarks' ablations override these.
    _cma_share = 0.2  # the least share of the budget before the L-SHADE phase
    _phase_share = 0.85  # of what is left then
    _last_size = 0.15  # of the population's size at the start of the phase
    _patience = 60  # CMA-ES restarts after this x (1 + 2 D / size) generations without a gain
    _generations = 20  # its sample size leaves the budget this x D generations, if it can
    _max_lag = 30.0  # it also restarts when it trails g by this many times its own spread

    def swarm_size(self, dim: int) -> int:
        return self.n_particles or min(16 + 6 * dim, 80)

    def start_speed(self) -> float:
        return 0.0

    def prepare(self, swarm: Swarm, problem: Problem) -> AutoState:
        zero = jnp.zeros((), jnp.int32)
        return swarm.extend(
            AutoState,
            cloud=Gaussian.at(swarm.g, _WIDE),
            f_flight=swarm.ledger.fg.worst(),
            idle=zero,
            successes=SuccessHistory.blank(),
            differing=jnp.zeros((), bool),
            phase_start=zero,
            phase_end=zero,
        )

    def generation(self, swarm: AutoState, problem: Problem) -> AutoState:
        # Runs in different phases choose their points apart, and evaluate them together.
        box, rng, (n, dim) = problem.box, swarm.rng, swarm.x.shape
        live = swarm.ledger.left > 0
        in_cma, in_shade = live & ~swarm.differing, live & swarm.differing

        def sample() -> _Samples:
            z = rng.normal("z", (n, dim))
            y = swarm.cloud.shape(z)
            return _Samples(swarm.cloud.points(y, box), z, y)

        def mutate(_: _Trials) -> _Trials:
            size, (weight, rate) = self._phase_size(swarm), swarm.successes.draw(rng, n)
            x = towards_best(swarm, box, size, weight, rate)
            return _Trials(x, swarm.fp.rank() < size, weight, rate)

        unread = swarm.fx.f
        samples = if_any(in_cma, sample, _Samples(swarm.x, swarm.x, swarm.x))
        sampled = _Trials(samples.x, jnp.arange(n) < self._sample_size(swarm), unread, unread)
        trials = when(in_shade, mutate, sampled)
        swarm = swarm.evaluate(problem, trials.x, trials.wanted, inside=True)

        cma, over = _CMA(swarm.cloud, swarm.f_flight, swarm.idle), jnp.zeros((), bool)
        cma, over = when(in_cma, lambda _: self._update_cma(swarm, samples, box), (cma, over))
        kept = _Population(swarm.p, swarm.fp, swarm.v, swarm.successes)
        kept, over = when(in_shade, lambda _: self._select(swarm, trials), (kept, over))
        return self._restart(replace(swarm, **kept._asdict()), cma, problem, over)

    def _update_cma(self, swarm: AutoState, samples: _Samples, box: Box) -> tuple[_CMA, Array]:
        """Learn from the samples, and judge whether to restart."""
        fx, rank, size = swarm.fx, materialize(swarm.fx.rank()), self._sample_size(swarm)
        distribution = swarm.cloud.learn(samples.z, samples.y, rank, size, box)
        best, middling = fx[fx.argmin()], fx[jnp.argmax(rank == 2 * size // 3)]
        improved = best < swarm.f_flight
        idle = jnp.where(improved, 0, swarm.idle + 1)
        cma = _CMA(distribution, select(improved, best, swarm.f_flight), idle)

        converged = ~(distribution.reach > 1e-13) | ~(best < middling)
        stuck = idle > self._patience * (1 + 2 * len(swarm.g) / size)
        spread = middling.level(best) - best.level(best)
        lagging = self._max_lag * spread < cma.best.level(best) - swarm.ledger.fg.level(best)
        return cma, converged | stuck | lagging

    def _select(self, swarm: AutoState, trials: _Trials) -> tuple[_Population, Array]:
        """Keep the trials that beat their parents, and judge whether the phase is over."""
        x, fx, p, fp = swarm.x, swarm.fx, swarm.p, swarm.fp
        gain = jnp.where(fx < fp, jnp.nan_to_num(fp.level(fp) - fx.level(fp), posinf=0), 0)
        all_equal = ~(trials.wanted & (fp[fp.argmin()] < fp)).any() & (swarm.best_f < jnp.inf)
        over = all_equal | (swarm.n_evals >= swarm.phase_end)
        p, fp, v = select(fx < fp, (x, fx, x - p), (p, fp, swarm.v))
        return _Population(p, fp, v, swarm.successes.learn(trials.weight, trials.rate, gain)), over

    def _restart(self, swarm: AutoState, cma: _CMA, problem: Problem, over: Array) -> AutoState:
        """Where CMA-ES or the L-SHADE phase is `over`, start what follows it."""

        def fresh(old: _CMA) -> _CMA:
            anywhere = problem.start_box.at(swarm.rng.uniform("start", (problem.dim,)))
            start = select(swarm.differing, (swarm.g, _NARROW), (anywhere, _WIDE))
            return _CMA(Gaussian.at(*start), old.best.worst(), 0 * old.idle)

        cma = when(over, fresh, cma)
        begins = over & (swarm.phase_end == 0) & (swarm.progress >= self._cma_share)
        end = swarm.n_evals + (self._phase_share * swarm.ledger.left).astype(jnp.int32)
        return replace(
            swarm,
            cloud=cma.distribution,
            f_flight=cma.best,
            idle=cma.idle,
            differing=begins | (swarm.differing & ~over),
            phase_start=jnp.where(begins, swarm.n_evals, swarm.phase_start),
            phase_end=jnp.where(begins, end, swarm.phase_end),
        )

    def _phase_size(self, swarm: AutoState) -> Array:
        """It starts as large as the phase can afford, and shrinks linearly."""
        n, dim = swarm.x.shape
        length = jnp.maximum(swarm.phase_end - swarm.phase_start, 1).astype(float)
        first = jnp.clip(length / (15 * dim), min(8, n), n)
        last = jnp.maximum(self._last_size * first, 4)
        size = first + (last - first) * (swarm.n_evals - swarm.phase_start) / length
        return jnp.round(jnp.clip(size, 4, n)).astype(jnp.int32)

    def _sample_size(self, swarm: Swarm) -> Array:
        """A small budget needs many generations more than it needs large ones."""
        n, dim = swarm.x.shape
        least = min(4 + int(3 * math.log(dim)), n)
        return jnp.clip(swarm.ledger.max_evals // dim // self._generations, least, n)
