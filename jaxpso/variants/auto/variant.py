"""The variant to pick when unsure. docs/auto.md describes it, with the evidence for each piece."""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpso._core.control import if_any
from jaxpso._core.problem import Box, Problem
from jaxpso._core.score import Score
from jaxpso._util.trees import materialize, pytree_dataclass
from jaxpso.parts import Swarm, Variant, options, select, when
from jaxpso.variants.auto.cma import Gaussian
from jaxpso.variants.auto.shade import SuccessHistory, towards_best

_WIDE, _NARROW = 0.25, 0.01  # a flight's first deviation, in box widths


@pytree_dataclass
class AutoState(Swarm):
    """p and fp belong to the difference phase, and v is each particle's last successful step."""

    cloud: Gaussian
    f_flight: Score  # the best of the present flight
    idle: Array  # generations since that improved
    successes: SuccessHistory
    differing: Array  # in the difference phase
    phase_start: Array  # in evaluations
    phase_end: Array  # 0 until the phase has begun


class Auto(Variant):
    """The one to pick when unsure: Gaussian flights, and one phase of difference moves.

    In a flight, the particles are drawn from a Gaussian that learns the landscape's shape from the
    best of them; a flight that is spent gives way to a new one. In the difference phase, a
    shrinking swarm improves its personal bests by steps between them. It does not depend on the
    origin, on the units of x, or on an offset or scale of f. It may improve between releases.

    Args:
        n_particles: The most points in a generation. None is 16 + 6 D, up to 80.
    """

    revision = 1  # raise it with any change of the algorithm, so that stored runs are not mixed

    n_particles: int = options.size(None, least=4)

    # The benchmarks' ablations override these.
    _first_flights = 0.2  # the least share of the budget before the difference phase
    _phase_share = 0.85  # of what is left then
    _last_size = 0.15  # of the swarm's size at the start of the phase
    _patience = 60  # a flight may idle for this x (1 + 2 D / size) generations
    _generations = 20  # a flight's size leaves the budget this x D generations, if it can
    _hope = 30.0  # a flight ends when it trails g by this many times its own spread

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
        flying, differing = live & ~swarm.differing, live & swarm.differing

        def sample() -> Any:
            z = rng.normal("z", (n, dim))
            y = swarm.cloud.shape(z)
            return swarm.cloud.points(y, box), z, y

        def differ(_: Any) -> Any:
            size, (weight, rate) = self._phase_size(swarm), swarm.successes.draw(rng, n)
            trials = towards_best(swarm, box, size, weight, rate)
            return trials, swarm.fp.rank() < size, weight, rate

        x, z, y = if_any(flying, sample, (swarm.x, swarm.x, swarm.x))
        unset = (x, jnp.arange(n) < self._flight_size(swarm), swarm.fx.f, swarm.fx.f)
        x, wanted, weight, rate = when(differing, differ, unset)
        ledger, fx = swarm.ledger.evaluate(problem, materialize(x), wanted, inside=True)
        swarm = replace(swarm, x=x, fx=fx, ledger=ledger)

        flight = (swarm.cloud, swarm.f_flight, swarm.idle, jnp.zeros((), bool))
        cloud, f_flight, idle, over = when(flying, lambda _: self._fly(swarm, z, y, box), flight)
        phase = (swarm.p, swarm.fp, swarm.v, swarm.successes, over)
        p, fp, v, successes, over = when(
            differing, lambda _: self._keep_better(swarm, wanted, weight, rate), phase
        )
        swarm = replace(swarm, p=p, fp=fp, v=v, successes=successes)
        return self._go_on(replace(swarm, cloud=cloud, f_flight=f_flight, idle=idle), problem, over)

    def _fly(self, swarm: AutoState, z: Array, y: Array, box: Box) -> Any:
        """Learn from the samples, and judge whether the flight is spent."""
        fx, rank, size = swarm.fx, materialize(swarm.fx.rank()), self._flight_size(swarm)
        cloud = swarm.cloud.learn(z, y, rank, size, box)
        best, middling = fx[fx.argmin()], fx[jnp.argmax(rank == 2 * size // 3)]
        idle = jnp.where(best < swarm.f_flight, 0, swarm.idle + 1)
        f_flight = select(best < swarm.f_flight, best, swarm.f_flight)

        converged = ~(cloud.reach > 1e-13) | ~(best < middling)
        stuck = idle > self._patience * (1 + 2 * len(swarm.g) / size)
        spread = middling.level(best) - best.level(best)
        hopeless = self._hope * spread < f_flight.level(best) - swarm.ledger.fg.level(best)
        return cloud, f_flight, idle, converged | stuck | hopeless

    def _keep_better(self, swarm: AutoState, tried: Array, weight: Array, rate: Array) -> Any:
        """Keep the trials that beat their parents, and judge whether the phase is over."""
        x, fx, p, fp = swarm.x, swarm.fx, swarm.p, swarm.fp
        gain = jnp.where(fx < fp, jnp.nan_to_num(fp.level(fp) - fx.level(fp), posinf=0), 0)
        all_equal = ~(tried & (fp[fp.argmin()] < fp)).any() & (swarm.best_f < jnp.inf)
        over = all_equal | (swarm.n_evals >= swarm.phase_end)
        p, fp, v = select(fx < fp, (x, fx, x - p), (p, fp, swarm.v))
        return p, fp, v, swarm.successes.learn(weight, rate, gain), over

    def _go_on(self, swarm: AutoState, problem: Problem, over: Array) -> AutoState:
        """Where a flight or the phase is `over`, start what follows it."""

        def take_off(_: Any) -> Any:
            anywhere = problem.start_box.at(swarm.rng.uniform("start", (problem.dim,)))
            start = select(swarm.differing, (swarm.g, _NARROW), (anywhere, _WIDE))
            return Gaussian.at(*start), swarm.f_flight.worst(), 0 * swarm.idle

        cloud, f_flight, idle = when(over, take_off, (swarm.cloud, swarm.f_flight, swarm.idle))
        begins = over & (swarm.phase_end == 0) & (swarm.progress >= self._first_flights)
        end = swarm.n_evals + (self._phase_share * swarm.ledger.left).astype(jnp.int32)
        return replace(
            swarm,
            cloud=cloud,
            f_flight=f_flight,
            idle=idle,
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

    def _flight_size(self, swarm: Swarm) -> Array:
        """A small budget needs many generations more than it needs large ones."""
        n, dim = swarm.x.shape
        least = min(4 + int(3 * math.log(dim)), n)
        return jnp.clip(swarm.ledger.max_evals // dim // self._generations, least, n)
