"""CMA-ES with negative weights, on a Cholesky factor in place of an eigendecomposition."""

from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso.parts import (
    Box,
    Evidence,
    ProblemView,
    Score,
    Swarm,
    if_any,
    is_small,
    options,
    select,
    state,
    when,
)
from jaxpso.parts.kernels import cholesky, lookup, materialize, needs_library, product, solve_rows
from jaxpso.parts.method import Context, Feedback, Flag, Proposal
from jaxpso.parts.strategies import (
    SMALLEST,
    WIDEST,
    Strategy,
    StrategyState,
    bends,
    expected_length,
    points,
)

_PATIENCE = 60  # it is stuck after this x (1 + 2 D / size) generations without a gain
_LARGEST = 20_000  # D, at which one matrix takes 1.6 GB in float32


class _Rates(NamedTuple):
    """The constants of CMA-ES. The i-th best point has the raw weight log_middle - ln i."""

    log_middle: Any
    good_scale: Any  # which makes the positive weights sum to 1
    bad_scale: Any  # of the negative ones
    c_1: Any
    c_mu: Any
    c_c: Any
    c_s: Any
    mean_gain: Any  # of a step in its path
    sigma_gain: Any
    sigma_speed: Any  # c_s over the damping
    most_growth: Any  # of the logarithm of sigma, in a generation
    kept: Any  # the share of the old covariance

    @classmethod
    def of(cls, most: int, dim: int, is_hurried: bool) -> Self:
        """For each sample size from 0 to `most`, which spares the program much scalar work.

        Hansen's rates hold a large sample back, to save evaluations. Hurried ones save generations.
        """
        size = np.maximum(np.arange(most + 1), 2)
        parents, middle = size // 2, np.log((size + 1) / 2)
        logs = np.log(np.arange(most + 1).clip(1))
        sums, squares = logs.cumsum(), (logs**2).cumsum()
        good = parents * middle - sums[parents]
        bad = good - (size * middle - sums[size])
        mass = good**2 / (parents * middle**2 - 2 * middle * sums[parents] + squares[parents])

        c_1 = np.minimum(2 / ((dim + 1.3) ** 2 + mass), 0.5)
        c_mu = 2 * (mass - 1.75 + 1 / mass) / ((dim + 2.0) ** 2 + mass)
        if is_hurried:
            c_mu *= 1 + 0.5 * mass / (mass + dim)
        c_mu = np.minimum(c_mu, 0.9 - c_1)
        c_c = (4 + mass / dim) / (dim + 4 + 2 * mass / dim)
        c_s = (mass + 2) / (dim + mass + 5)
        damping = 1 + c_s
        # A large sample's path is long on the least slope, and its covariance can grow by itself.
        most_growth = np.minimum(dim / mass, 1) ** 2 if is_hurried else np.ones_like(mass)
        if not is_hurried:
            damping += 2 * np.maximum(0, np.sqrt((mass - 1).clip(0) / (dim + 1)) - 1)
        # The second limit keeps the covariance positive definite.
        negative = np.minimum(1 + c_1 / c_mu, (1 - c_1 - c_mu) / (dim * c_mu))
        return cls(
            log_middle=middle,
            good_scale=1 / good,
            bad_scale=negative / bad,
            c_1=c_1,
            c_mu=c_mu,
            c_c=c_c,
            c_s=c_s,
            mean_gain=np.sqrt(c_c * (2 - c_c) * mass),
            sigma_gain=np.sqrt(c_s * (2 - c_s) * mass),
            sigma_speed=c_s / damping,
            most_growth=most_growth,
            kept=1 - c_1 - c_mu * (1 - negative),
        )


@state
class Gaussian:
    mean: Array
    sigma: Array
    covariance: Array
    factor: Array
    sigma_path: Array
    mean_path: Array
    age: Array

    @classmethod
    def at(cls, x: Array, sigma: Array | float) -> Self:
        unit = jnp.eye(len(x), dtype=x.dtype)
        return cls(
            mean=x,
            sigma=jnp.asarray(sigma, x.dtype),
            covariance=unit,
            factor=unit,
            sigma_path=jnp.zeros_like(x),
            mean_path=jnp.zeros_like(x),
            age=jnp.zeros((), jnp.int32),
        )

    @property
    def reach(self) -> Array:
        """The largest standard deviation of a coordinate; NaN if the covariance broke down."""
        return self.sigma * jnp.sqrt(_squares(self.factor).max())

    def shape(self, z: Array) -> Array:
        """Turn rows of standard normal numbers into steps y."""
        return product(z, self.factor.T)

    @property
    def _has_cheap_solves(self) -> bool:
        """Whether an accelerator factors and solves in less time than it could skip that."""
        return is_small(self.factor) and needs_library(len(self.mean))

    def _taken(self, z: Array, y: Array, rows: Array, box: Box) -> tuple[Array, Array]:
        """z and y with `rows` as the walls bent them, but not much longer than the Gaussian's."""
        bend = bends(self, y, box)
        bent = rows & ((bend != 0).sum(axis=1, dtype=jnp.int32) > 0)

        def as_taken() -> tuple[Array, Array]:
            taken = y + bend
            white = solve_rows(self.factor, taken)
            limit = jnp.maximum(jnp.sqrt(_squares(z)), len(self.mean) ** 0.5 + 2)
            shrink = jnp.minimum(1, limit / jnp.sqrt(_squares(white)))[:, None]
            return select(bent, (shrink * white, shrink * taken), (z, y))

        return if_any(bent.any(), as_taken, (z, y), cheap=self._has_cheap_solves)

    def learn(
        self,
        z: Array,
        y: Array,
        rank: Array,
        count: Array,
        box: Box,
        refactors: Array | bool,
        is_hurried: bool = False,
    ) -> Self:
        """Update from the rows whose `rank` is below `count`.

        The covariance changes slowly at a large D, so its factor need not follow every time.
        """
        dim = len(self.mean)
        table = np.transpose(_Rates.of(len(z), dim, is_hurried))
        rates = _Rates(*lookup(jnp.asarray(table, y.dtype), count))
        c_1, c_mu, c_c, c_s = rates.c_1, rates.c_mu, rates.c_c, rates.c_s
        log_rank = jnp.log(rank.astype(y.dtype) + 1)
        raw = materialize(jnp.where(rank < count, rates.log_middle - log_rank, 0))
        good, bad = jnp.maximum(raw, 0) * rates.good_scale, jnp.minimum(raw, 0) * rates.bad_scale
        # Bent steps all lean one way, so unlearning them would flatten the covariance.
        z, y = self._taken(z, y, raw > 0, box)

        step, white = ((good[:, None] * rows).sum(axis=0) for rows in (y, z))
        sigma_path = (1 - c_s) * self.sigma_path + rates.sigma_gain * white
        length = jnp.linalg.norm(sigma_path) / expected_length(dim)
        steady = length**2 < (1.4 + 2 / (dim + 1)) ** 2 * (1 - (1 - c_s) ** (2 * self.age + 2))
        mean_path = (1 - c_c) * self.mean_path + steady * rates.mean_gain * step

        weights = c_mu * (good + bad * dim / _squares(z))
        covariance = rates.kept * self.covariance + c_1 * jnp.outer(mean_path, mean_path)
        covariance += product(weights * y.T, y)
        factor = when(
            refactors, lambda _: cholesky(covariance), self.factor, cheap=self._has_cheap_solves
        )
        growth = jnp.minimum(rates.sigma_speed * (length - 1), rates.most_growth)
        learnt = replace(
            self,
            mean=box.clip(self.mean + self.sigma * box.width * step),
            sigma=self.sigma * jnp.exp(growth),
            covariance=covariance,
            factor=factor,
            sigma_path=sigma_path,
            mean_path=mean_path,
            age=self.age + 1,
        )
        return replace(
            learnt, sigma=learnt.sigma * jnp.minimum(1, WIDEST * box.span / learnt.reach)
        )


def _squares(rows: Array) -> Array:
    return (rows * rows).sum(axis=1)


class Progress(NamedTuple):
    """What one generation of CMA-ES says about its attempt."""

    has_converged: Array
    is_stuck: Array  # it has long found nothing better
    best: Score  # of the generation
    middling: Score  # of the point that is better than a third of the others


@state
class CMAState(StrategyState):
    """The state of CMA-ES. An attempt lasts from one start to the next."""

    cma_best: Score  # the best score of this attempt
    idle: Array  # generations since that improved
    size: Array  # the leading rows of x that are in use

    def population(self, before: Self) -> tuple[Array, Score, Array]:
        return self.x, self.fx, jnp.arange(len(self.x)) < before.size

    def has_settled(self, evidence: Evidence) -> Any:
        """Whether the sample has gathered, or an earlier attempt has ended at the best point."""
        if self.x is None:  # in a recipe, where the best point may be another member's
            return False
        xp = evidence.xp
        of_this_attempt = (xp.asarray(self.distribution.age) + 1) * xp.asarray(self.size)
        has_ended = (evidence.idle > of_this_attempt) & (evidence.gain > 0)
        return has_ended | evidence.has_gathered(self.x, self.fx.f)

    def restarted(self, mean: Array, sigma: Any, size: Array) -> Self:
        """The state at the start of a new attempt."""
        return replace(
            self,
            distribution=Gaussian.at(mean, sigma),
            cma_best=self.cma_best.worst(),
            idle=jnp.zeros_like(self.idle),
            size=size,
        )

    def updated(
        self, z: Array, y: Array, fx: Score, box: Box, is_hurried: bool = False
    ) -> tuple[Self, Progress]:
        """The state after the steps `y`, made from the normal numbers `z`, have scored `fx`."""
        rank = fx.rank()
        dim = z.shape[1]
        period = 1 if is_hurried else 1 + dim // 12
        refactors = period == 1 or self.rng.every(period)
        distribution = self.distribution.learn(z, y, rank, self.size, box, refactors, is_hurried)

        def score_of(row: Array) -> Score:
            return jax.tree.map(lambda leaf: lookup(leaf, row), fx)

        best = score_of(fx.argmin())
        middling = score_of(lax.argmax(rank == 2 * self.size // 3, 0, jnp.int32))
        has_improved = best < self.cma_best
        idle = jnp.where(has_improved, 0, self.idle + 1)
        progress = Progress(
            has_converged=~(distribution.reach > SMALLEST) | ~(best < middling),
            is_stuck=idle > _PATIENCE * (1 + 2 * dim / self.size),
            best=best,
            middling=middling,
        )
        cma_best = select(has_improved, best, self.cma_best)
        return replace(self, distribution=distribution, cma_best=cma_best, idle=idle), progress


class CMAES(Strategy):
    """CMA-ES with restarts: for coupled, badly scaled or rugged problems up to a few hundred D.

    Hansen's covariance matrix adaptation with negative weights. When it has converged or is stuck,
    it starts anywhere again with twice the points (IPOP: Auger and Hansen, 2005). It keeps two
    D x D matrices. It learns from a good point beyond a wall where that was evaluated, at its
    mirror image.

    Args:
        n_particles: The points in a generation before the first restart. None is 4 + 3 ln D.
        sigma: The first deviation, in box widths. None is 0.3, or the problem's `scale`.
        doublings: The most times that the points double. Every generation draws the largest
            number, so 0 is fastest on a cheap objective.
    """

    name = "cma_es"

    doublings: int = options.size(3, least=0)

    adopts = True
    counts_stall = False
    # Whether its rates are for a sample so large that generations count, and not evaluations.
    is_hurried: ClassVar[bool] = False

    def swarm_size(self, dim: int) -> int:
        return self.least_evals(dim) << self.doublings

    def prepare(self, swarm: Swarm, problem: ProblemView) -> CMAState:
        if problem.dim > _LARGEST:
            raise ValueError(
                f"cma_es keeps D x D matrices, so it takes at most {_LARGEST:,} coordinates, got "
                f"{problem.dim:,}; use lm_ma_es, sep_cma_es or auto"
            )
        return swarm.without("v", "p", "fp").extend(
            CMAState,
            distribution=Gaussian.at(swarm.g, self.first_sigma(problem)),
            cma_best=swarm.ledger.fg.worst(),
            idle=jnp.int32(0),
            size=self.first_size(problem.dim, swarm.ledger.max_evals),
        )

    def propose(self, swarm: CMAState, context: Context) -> Proposal:
        n = len(swarm.fx.f)
        z = swarm.rng.normal("z", (n, context.problem.dim))
        y = swarm.distribution.shape(z)
        x = points(swarm.distribution, y, context.problem.box)
        return Proposal(x, jnp.arange(n) < swarm.size, notes=(z, y), is_sample=True)

    def learn(
        self, swarm: CMAState, proposal: Proposal, feedback: Feedback, context: Context
    ) -> CMAState:
        z, y = proposal.notes
        swarm, progress = swarm.updated(z, y, feedback.scores, context.problem.box, self.is_hurried)
        is_over = materialize(self.is_over(swarm, progress, context) & (swarm.ledger.left > 0))
        if is_small(swarm.distribution.factor):  # a test would cost more than the restart
            return select(is_over, self.restart(swarm, context), swarm)
        return when(is_over, lambda ended: self.restart(ended, context), swarm)

    def first_size(self, dim: int, budget: Array) -> Array:
        """The points in a generation of the first attempt."""
        return jnp.int32(self.least_evals(dim))

    def is_over(self, swarm: CMAState, progress: Progress, context: Context) -> Array:
        """Whether the attempt should give way to a new one."""
        return progress.has_converged | progress.is_stuck

    def restart(self, swarm: CMAState, context: Context) -> CMAState:
        """Begin anywhere, with twice the points as far as there is room for them."""
        problem = context.problem
        anywhere = problem.start_box.at(swarm.rng.uniform("start", (problem.dim,)))
        first_size = self.first_size(problem.dim, context.budget)
        size = jnp.minimum(2 * swarm.size, first_size << self.doublings)
        return swarm.restarted(anywhere, self.first_sigma(problem), size)

    def begin(self, swarm: CMAState, context: Context, radius: Any) -> CMAState:
        problem = context.problem
        sigma = jnp.where(radius > 0, radius, self.first_sigma(problem))
        return swarm.restarted(swarm.g, sigma, self.first_size(problem.dim, context.budget))

    def adopt(self, swarm: CMAState, context: Context) -> CMAState:
        return replace(swarm, distribution=replace(swarm.distribution, mean=swarm.g))

    def is_done(self, swarm: CMAState, context: Context) -> Flag:
        """It has just restarted."""
        return swarm.distribution.age == 0
