"""`auto` at a large D: five methods take turns on one best point."""

import enum
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso import parts
from jaxpso.local import sqp
from jaxpso.local.coordinates import Sweep
from jaxpso.parts import Ledger, ProblemView, Score, Swarm, if_any, select, state, when
from jaxpso.parts.kernels import lookup
from jaxpso.parts.strategies import AT_SCALE, points
from jaxpso.variants.auto import settled
from jaxpso.variants.auto.evolution import NARROW, WIDE
from jaxpso.variants.auto.multistart import FAR, NEAR, scattered
from jaxpso.variants.auto.turns import Batch, Turns, padded
from jaxpso.variants.lm_ma_es import LowRankGaussian
from jaxpso.variants.lshade import Population, Trials

# Of the evaluations, for each `Method`. A global search shows no gain until it has caught up.
_LEAST_SHARES = 0.03, 0.03, 0.15, 0.03, 0.05
_TURN = 2  # in evaluations for each coordinate
_PATIENT_TURN = 5  # in turns
_FEWEST_TURNS = 20  # in a budget, as far as the descent's gradients allow
_POPULATION_BUDGET = 300  # for each coordinate; a population gains little in less
_POPULATION_LIMIT = 10_000  # the largest D for which one is kept
_ELITE = 0.11
_PATIENCE = 2  # LM-MA-ES restarts after this x D generations without a gain


class Method(enum.IntEnum):
    """In the order of their first turns."""

    DESCENT = 0
    COORDINATES = 1
    STRATEGY = 2
    JUMPS = 3
    POPULATION = 4


class Stage(enum.IntEnum):
    DESCENT = 0
    DIFFERENCES = 1
    SWEEP = 2
    STRATEGY = 3
    POPULATION = 4


@state
class PortfolioState(Population):
    turns: Turns
    sweep: Sweep
    strategy: LowRankGaussian
    strategy_best: Score  # since it last restarted
    idle: Array  # generations since that improved
    extremes: Array  # the best and the worst point of its last sample
    extreme_scores: Score
    descent: sqp.Descent | None
    descent_best: Score  # the run's best when the descent's last generation ended
    descent_leads: Array  # it is at that point

    def after_extra_points(self, spent: Any, has_gained: Any) -> Self:
        return replace(self, turns=self.turns.skipped(spent))

    def has_settled(self, evidence: parts.Evidence) -> Any:
        has_descended = self.descent is not None and self.descent.has_found_minimum(evidence)
        return settled.has_settled(evidence, has_descended)

    def population(self, before: Self) -> tuple[Array, Score, Array]:
        """The best point and LM-MA-ES's extremes, unless a descent is under way."""
        rows, best = (self.extremes, self.extreme_scores), (self.g, self.ledger.fg)
        x, score = jax.tree.map(lambda two, one: jnp.concatenate([two, one[None]]), rows, best)
        return x, score, jnp.full(3, True if self.descent is None else ~self.descent.active)


def first_sigma(problem: ProblemView, radius: float | None) -> float:
    """Across a box, the best deviation falls with D. A `scale` is the user's own choice of it."""
    if problem.scaled:
        return AT_SCALE
    return min(radius or WIDE, 8 / problem.dim**0.5)


def stages(problem: ProblemView, descends: bool) -> list[Stage]:
    skipped = [] if descends else [Stage.DESCENT, Stage.DIFFERENCES]
    skipped += [Stage.POPULATION] * (problem.dim > _POPULATION_LIMIT)
    return [stage for stage in Stage if stage not in skipped]


def next_stage_of(swarm: PortfolioState) -> Any:
    """The swarm's arrays may be NumPy's."""
    method = swarm.turns.method
    stage = Stage.SWEEP.value * ((method == Method.COORDINATES) | (method == Method.JUMPS))
    stage += Stage.STRATEGY.value * (method == Method.STRATEGY)
    stage += Stage.POPULATION.value * (method == Method.POPULATION)
    if swarm.descent is None:
        return stage
    return stage + ((method == Method.DESCENT) & swarm.descent.takes_differences)


class Portfolio:
    """The generations on one problem.

    Args:
        n: The most points in a batch.
        sample_size: The points that LM-MA-ES draws.
        derivatives: What descents may ask for, or None if there are to be none.
        stage: That of all runs, where it is known.
    """

    def __init__(
        self,
        problem: ProblemView,
        n: int,
        sample_size: int,
        derivatives: parts.Derivatives | None,
        stage: int | None,
    ) -> None:
        self.problem, self.units = problem, sqp.Units.of(problem)
        self.n, self.sample_size = n, sample_size
        self.derivatives, self.stage = derivatives, stage

    def first_state(self, swarm: Swarm, radius: float | None) -> PortfolioState:
        """`radius`, in box widths, keeps the first steps near a start that the user has given."""
        problem, ledger, descent = self.problem, swarm.ledger, None
        if problem.dim > _POPULATION_LIMIT:
            swarm = replace(swarm, x=swarm.g[None], fx=ledger.fg[None])
        if self.derivatives is not None:
            descent = sqp.Descent.idle(swarm.g, problem.constrained)
            descent = descent.planned(radius or FAR, self._slopes).begin(swarm.g)
        return PortfolioState(
            **Population.fields_for(swarm, len(swarm.x)),
            turns=Turns.first(ledger, ledger.fg, self._eligible(ledger, descent)),
            sweep=Sweep.at(swarm.g),
            strategy=LowRankGaussian.at(swarm.g, first_sigma(problem, radius)),
            strategy_best=ledger.fg.worst(),
            idle=jnp.int32(0),
            extremes=jnp.stack([swarm.g] * 2),
            extreme_scores=swarm.fx[jnp.zeros(2, int)].worst(),
            descent=descent,
            descent_best=ledger.fg,
            descent_leads=jnp.ones((), bool),
        )

    def generation(self, swarm: Any) -> PortfolioState:
        # Runs in different stages choose their points apart, and evaluate them together.
        problem, old, rows = self.problem, swarm.ledger, self._rows
        descends, sweeps, samples, mutates = self._whose_turn(swarm)
        batch = jnp.zeros((rows, problem.dim), old.g.dtype), jnp.zeros(rows, bool)
        derivatives, differentiate = parts.Derivatives.NONE, False

        def proposed(turn: Any, propose: Callable[[], Batch]) -> Batch:
            return when(turn, lambda _: padded(propose(), rows), batch)

        if descends is not False:
            swarm = when(descends, self._place_descent, swarm)
            stencil = swarm.descent.stencil(self.units)
            batch = proposed(descends, lambda: swarm.descent.propose(stencil, self.units, rows))
            if self.stage != Stage.DIFFERENCES:
                derivatives = self.derivatives or derivatives
                differentiate = descends & swarm.descent.differentiates
        if sweeps is not False:
            base = jnp.where(old.n_evals == swarm.turns.began, old.g, swarm.sweep.x)
            swarm = replace(swarm, sweep=replace(swarm.sweep, x=base))
            visit = swarm.sweep.visit(problem, swarm.rng, rows, swarm.turns.method == Method.JUMPS)
            batch = proposed(sweeps, lambda: swarm.sweep.propose(visit))
        if samples is not False:
            blank = jnp.zeros((self.sample_size + 1, problem.dim), old.g.dtype)
            z, y = if_any(samples, lambda: self._sample(swarm), (blank, blank))
            every = jnp.ones(len(y), bool)
            batch = proposed(samples, lambda: (points(swarm.strategy, y, problem.box), every))
        if mutates is not False:
            trials = if_any(
                mutates, lambda: self._trials(swarm), Trials(swarm.x, *[swarm.fx.f] * 2)
            )
            batch = proposed(mutates, lambda: (trials.x, jnp.ones(rows, bool)))

        ledger, fx, found = old.evaluate_leading(problem, *batch, derivatives, differentiate)
        swarm = replace(swarm, ledger=ledger)
        if descends is not False:
            swarm = when(descends, lambda s: self._learn_descent(s, old, found, stencil), swarm)
        sweep = when(sweeps, lambda s: s.learn(problem, visit, fx, old.g, old.fg), swarm.sweep)
        swarm = replace(swarm, sweep=sweep)
        swarm = when(samples, lambda s: self._learn_strategy(s, z, y, fx), swarm)
        swarm = when(mutates, lambda s: s.selected(trials, fx, len(s.archive)), swarm)
        return self._pass_turn(swarm)

    def _whose_turn(self, swarm: PortfolioState) -> list[Any]:
        """A descent's, a sweep's, LM-MA-ES's or L-SHADE's: Python bools where that is known."""
        groups = [Stage.DESCENT, Stage.DIFFERENCES], *([each] for each in list(Stage)[2:])
        if self.stage is not None:
            return [self.stage in group for group in groups]
        stage, possible = next_stage_of(swarm), stages(self.problem, swarm.descent is not None)
        return [
            group[0] in possible and (swarm.ledger.left > 0) & jnp.isin(stage, jnp.array(group))
            for group in groups
        ]

    @property
    def _rows(self) -> int:
        own: Any = {Stage.DESCENT: sqp.MOST_TRIALS, Stage.STRATEGY: self.sample_size + 1}
        own[Stage.SWEEP] = (self.n - 1) | 1
        return min(own.get(self.stage, self.n), self.n)

    def _eligible(self, ledger: Ledger, descent: sqp.Descent | None) -> Array:
        dim, may_descend = self.problem.dim, jnp.zeros((), bool)
        if descent is not None:
            may_descend = self.units.movable & (descent.sides * dim + 2 < ledger.left)
        may_mutate = dim <= _POPULATION_LIMIT and ledger.max_evals > _POPULATION_BUDGET * dim
        return jnp.array([may_descend, True, True, True, may_mutate])

    def _pass_turn(self, swarm: PortfolioState) -> PortfolioState:
        ledger, turns, descent = swarm.ledger, swarm.turns, swarm.descent
        eligible, spent = self._eligible(ledger, descent), ledger.n_evals - turns.began
        length = jnp.minimum(_TURN * self.problem.dim, ledger.max_evals // _FEWEST_TURNS)
        # Jumps gain seldom, so a short turn would often hide that they still do.
        is_patient = (turns.method == Method.JUMPS) & turns.has_gained[Method.JUMPS]
        is_patient &= ~(ledger.fg < turns.before)
        is_over = spent >= jnp.where(is_patient, _PATIENT_TURN, 1) * length
        if descent is not None:
            # Autodiff makes it so much faster than the others that they get few turns.
            is_due = jnp.where(descent.sides == 0, spent >= ledger.left, descent.cursor == 1)
            is_due &= (spent >= length // 2) | ~eligible[Method.DESCENT]
            is_over = jnp.where(turns.method == Method.DESCENT, is_due | ~descent.active, is_over)
        is_over &= ledger.left > 0
        gain = turns.before.level(turns.before) - ledger.fg.level(turns.before)
        turns = select(
            is_over, turns.after(ledger, ledger.fg, gain, eligible, _LEAST_SHARES), turns
        )
        if descent is None:
            return replace(swarm, turns=turns)
        begins = (turns.method == Method.DESCENT) & ~descent.active
        polishes = ledger.fg < swarm.descent_best
        planned = descent.planned(jnp.where(polishes, NEAR, FAR), self._slopes), polishes
        descent, leads = select(begins, planned, (descent, swarm.descent_leads))
        return replace(swarm, turns=turns, descent=descent, descent_leads=leads)

    @property
    def _slopes(self) -> int:
        return sqp.first_method(self.derivatives)

    def _place_descent(self, swarm: Any) -> PortfolioState:
        """Begin a descent that was planned, or take it to a better point of another method's."""
        descent, is_beaten = swarm.descent, swarm.ledger.fg < swarm.descent_best

        def place(descent: sqp.Descent) -> sqp.Descent:
            anywhere = scattered(swarm.g, self.problem.start_box, swarm.rng)
            begun = descent.begin(jnp.where(is_beaten, swarm.g, anywhere))
            return select(descent.is_planned, begun, descent.moved(swarm.g, self.units))

        descent = when(descent.is_planned | is_beaten, place, descent)
        return replace(swarm, descent=descent, descent_leads=swarm.descent_leads | is_beaten)

    def _learn_descent(
        self, swarm: Any, old: Ledger, found: parts.Evaluation, stencil: sqp.Stencil
    ) -> PortfolioState:
        best = swarm.ledger.fg
        leads = swarm.descent_leads | (best < old.fg)
        descent = swarm.descent.learn(found, stencil, self.units, True, thorough=leads)
        return replace(swarm, descent=descent, descent_best=best, descent_leads=leads)

    def _sample(self, swarm: PortfolioState) -> tuple[Array, Array]:
        """z and y. The first row stays at the mean, which is far better than those around it."""
        z = swarm.rng.normal("z", (self.sample_size + 1, self.problem.dim))
        return z, jnp.where(jnp.arange(len(z))[:, None] > 0, swarm.strategy.shape(z), 0)

    def _learn_strategy(self, swarm: Any, z: Array, y: Array, fx: Score) -> PortfolioState:
        problem, fx = self.problem, fx[: len(z)]
        rank = jnp.pad(fx[1:].rank(), (1, 0), constant_values=len(z) - 1)
        strategy = swarm.strategy.learn(z, y, rank, problem.box)
        ends = jnp.stack([fx.argmin(), fx.argmax()])
        extremes = points(swarm.strategy, lookup(y, ends), problem.box)
        swarm = replace(swarm, extremes=extremes, extreme_scores=fx[ends])
        best, worst = fx[ends[0]], fx[ends[1]]
        improved = best < swarm.strategy_best
        idle = jnp.where(improved, 0, swarm.idle + 1)
        own = strategy, select(improved, best, swarm.strategy_best), idle

        def restart(own: Any) -> Any:
            """Near the best point if another method has found that, or else anywhere."""
            is_beaten = swarm.ledger.fg < own[1]
            anywhere = problem.start_box.at(swarm.rng.uniform("start", (problem.dim,)))
            wide = first_sigma(problem, None)
            start = select(is_beaten, (swarm.g, NARROW * wide), (anywhere, wide))
            return LowRankGaussian.at(*start), own[1].worst(), 0 * idle

        is_over = ~(strategy.sigma > 1e-13) | ~(best < worst) | (idle > _PATIENCE * problem.dim)
        strategy, best, idle = when(is_over, restart, own)
        return replace(swarm, strategy=strategy, strategy_best=best, idle=idle)

    def _trials(self, swarm: PortfolioState) -> Trials:
        """A member without a value tries a random point, and the worst tries the run's best."""
        trials = swarm.trials(self.problem.box, len(swarm.x), _ELITE)
        anywhere = self.problem.start_box.at(swarm.rng.uniform("members", swarm.x.shape))
        x = select(swarm.fx.f < jnp.inf, trials.x, anywhere)
        joins = (jnp.arange(len(x)) == len(x) - 1) & (swarm.ledger.fg < swarm.fx[0])
        return trials._replace(x=select(joins, swarm.g[None], x))
