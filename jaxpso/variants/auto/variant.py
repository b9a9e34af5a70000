"""The variant to pick when unsure. docs/auto.md describes it, with the evidence for each piece."""

import copy
import enum
import functools
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso import parts
from jaxpso.local import levenberg, sqp
from jaxpso.parts import (
    Ledger,
    ProblemView,
    Swarm,
    Variant,
    if_any,
    options,
    select,
    strategies,
    when,
)
from jaxpso.parts.kernels import lookup
from jaxpso.variants.auto import discrete, extra, fronts, multistart, noise, paired, portfolio
from jaxpso.variants.auto.audit import Audit
from jaxpso.variants.auto.evolution import NARROW, WIDE, Evolution
from jaxpso.variants.auto.multistart import FAR, FOR_FITS, NEAR, PERIOD, Allowance, Multistart
from jaxpso.variants.auto.state import AutoState
from jaxpso.variants.cma_es import Gaussian
from jaxpso.variants.lshade import SuccessHistory

_FEWEST = 4  # points in the first swarm
_FEW_COORDINATES = 64  # up to which a descent's steps may cost as much as a whole batch
LARGE = 128  # above this D, the portfolio takes over
_BATCH_NUMBERS = 2**23  # to which a batch is cut at a very large D


class Stage(enum.IntEnum):
    DESCENT = 0
    CMA = 1
    SHADE = 2
    DIFFERENCES = 3  # a descent's finite differences, at a large D


class Auto(Variant):
    """The one to pick when unsure: quasi-Newton descents, CMA-ES with restarts, and L-SHADE.

    It begins with descents, which solve a smooth problem in few evaluations. Then CMA-ES and
    L-SHADE search the whole box, and a descent refines what they find. With constraints, a descent
    is sequential quadratic programming, and in a fit it is Levenberg-Marquardt. On a noisy problem
    it makes no descents, and returns a recommended point with an estimate of its mean value.

    Above D = 128 it is a portfolio of L-BFGS, coordinate search, LM-MA-ES and L-SHADE, which gives
    most of the budget to the one that is gaining fastest.

    With several objectives, descents, coordinate search and CMA-ES work on scalarisations of them,
    and take turns with children of the front's points.

    It does not depend on the units of x, or on an offset or scale of f. Only a fit's starts depend
    on the origin. It may improve between releases.

    Args:
        n_particles: The most points in a generation. None is 16 + 6 D, up to 80, or up to 32
            with several objectives.
        gradient: None uses autodiff where that works, and finite differences elsewhere. "autodiff"
            is an error if JAX cannot differentiate the problem, "finite" never asks it to, and
            "off" makes no descents.
    """

    revision = 9  # raise it with any change of the algorithm, so that stored runs are not mixed

    n_particles: int = options.size(None, least=_FEWEST)
    gradient: str | None = options.choice(None, "autodiff", "finite", "off")

    # The benchmarks' ablations override these.
    _evolution = Evolution()
    _allowance = Allowance()
    _known_stage = None  # that of all runs, in the copies from `variants_by_stage`

    def swarm_size(self, dim: int) -> int:
        affordable = max(_BATCH_NUMBERS // dim, strategies.usual_size(dim) + 1)
        return self.n_particles or min(16 + 6 * dim, 80, affordable)

    def least_evals(self, dim: int) -> int:
        return _FEWEST

    def start_speed(self) -> float:
        return 0.0

    @property
    def traits(self) -> parts.Traits:
        gradients = self.gradient in (None, "autodiff")
        return parts.Traits(staged=True, gradients=gradients, several_objectives=True)

    def workload(self, problem: ProblemView) -> tuple[parts.Traits, int]:
        if problem.n_objectives > 1 or not discrete.suits(problem):
            return super().workload(problem)
        has_descents = self.gradient != "off" and bool(problem.encoding and problem.encoding.reals)
        traits = self.traits._replace(staged=has_descents, light=not has_descents)
        return traits, self.n_particles or discrete.BATCH

    def first_state(
        self, problem: ProblemView, key: Array, max_evals: Any, x0: Array | None
    ) -> Any:
        """A small budget is better spent on a descent than on a whole random swarm."""
        n = self.swarm_size(problem.dim)
        count = discrete.first_count(max_evals) if discrete.suits(problem) else max_evals // 50
        count = jnp.clip(count, _FEWEST, n)
        beside_x0 = count if problem.n_objectives > 1 else 0  # they show the objectives' scales
        swarm = parts.scatter_leading(problem, key, n, count, max_evals, x0, beside_x0)
        if x0 is None:
            return self.prepare(swarm, problem)
        return self._state(swarm, problem, strategies.AT_SCALE if problem.scaled else NARROW)

    def prepare(self, swarm: Swarm, problem: ProblemView) -> Swarm:
        return self._state(swarm, problem, None)

    def variants_by_stage(self, problem: ProblemView) -> dict[int, Variant]:
        if problem.noisy or problem.n_objectives > 1 or discrete.suits(problem):
            return {0: self}
        kinds: list[Any] = [Stage.CMA, Stage.SHADE]
        if problem.dim > LARGE:
            kinds = portfolio.stages(problem, self.gradient != "off")
        elif self.gradient != "off":
            is_wide = problem.dim > _FEW_COORDINATES and not levenberg.suits(problem)
            kinds = [Stage.DESCENT, *[Stage.DIFFERENCES] * is_wide, *kinds]
        copies: dict[int, Variant] = {int(kind): copy.copy(self) for kind in kinds}
        for kind, variant in copies.items():
            vars(variant)["_known_stage"] = kind
        return copies

    def next_stage_of(self, swarm: Any) -> Any:
        if isinstance(swarm, portfolio.PortfolioState):
            return portfolio.next_stage_of(swarm)
        if isinstance(swarm, fronts.FrontState | discrete.DiscreteState) or swarm.audit is not None:
            return 0
        stage = Stage.CMA.value + swarm.in_shade
        if (descent := swarm.descent) is None:
            return stage
        is_large = len(swarm.g) > _FEW_COORDINATES
        is_wide = is_large and isinstance(descent, sqp.Descent) and descent.takes_differences
        return ~descent.active * stage + (descent.active & is_wide) * Stage.DIFFERENCES.value

    def generation(self, swarm: Any, problem: ProblemView) -> Any:
        if isinstance(swarm, portfolio.PortfolioState):
            return self._portfolio(problem).generation(swarm)
        if isinstance(swarm, fronts.FrontState):
            return self._front_search(problem).generation(swarm)
        if isinstance(swarm, discrete.DiscreteState):
            return self._iterated_search(problem).generation(swarm)
        if isinstance(swarm, paired.PairedState):
            return paired.generation(swarm, problem)
        # Runs in different stages choose their points apart, and evaluate them together.
        descends, audits, samples, mutates = self._turns(swarm)
        is_fit = isinstance(swarm.descent, levenberg.Restarts)
        if is_fit:  # but a fit's descent makes its own request, which has D + 1 rows
            swarm = when(descends, functools.partial(self._descend_fit, problem), swarm)
            if descends is True:
                return self._plan_descent(swarm, problem, swarm.ledger, True, False)
        n, evolution, old = len(swarm.x), self._evolution, swarm.ledger
        is_small = parts.is_small(swarm.x)

        proposal = evolution.propose(swarm, problem.box, samples, mutates, is_small)
        batch = proposal.x, jnp.arange(n) < proposal.size
        if audits is not False:
            size = evolution.sample_size(swarm)
            batch = select(audits, swarm.audit.propose(n, size, old.left), batch)
        derivatives, differentiate = parts.Derivatives.NONE, False
        if descends is not False and is_fit:
            batch = batch[0], batch[1] & ~descends
        elif descends is not False:
            swarm = self._begin_descent(swarm, problem)
            units = sqp.Units.of(problem)
            stencil = swarm.descent.stencil(units)
            propose = functools.partial(swarm.descent.propose, stencil, units, self._rows(swarm))
            points = if_any(descends, propose, batch, cheap=is_small)
            batch = points if descends is True else select(descends, points, batch)
            if self._known_stage != Stage.DIFFERENCES:
                derivatives = self._derivatives(problem)
                differentiate = swarm.descent.differentiates
        x, wanted = batch
        ledger, fx, found = old.evaluate_leading(problem, x, wanted, derivatives, differentiate)
        swarm = replace(swarm, ledger=ledger)
        if descends is not True:  # x and fx stay those of the global search
            x, fx = (x, fx) if descends is False else select(descends, (swarm.x, swarm.fx), (x, fx))
            swarm = replace(swarm, x=x, fx=fx)

        swarm, converged, futile = evolution.learn(swarm, proposal, problem.box, samples, mutates)
        if swarm.audit is not None:
            turns = samples, mutates, audits
            return noise.go_on(swarm, problem, evolution, turns, converged, futile)
        swarm = evolution.restart(swarm, problem, converged | futile, samples, mutates)
        if swarm.descent is None:
            return swarm
        if descends is not False and not is_fit:
            swarm = self._learn_descent(swarm, problem, old, found, stencil, descends)
        return self._plan_descent(swarm, problem, old, descends, converged | futile)

    def extra_points(self, seen: parts.Seen, count: int, rng: np.random.Generator) -> np.ndarray:
        return extra.points(seen, count, rng)

    def _turns(self, swarm: AutoState) -> tuple[Any, Any, Any, Any]:
        """Whether this generation is a descent's, an audit's, CMA-ES's or L-SHADE's.

        Each is a Python bool where that is known in advance, and its code is then left out.
        """
        if (known := self._known_stage) is not None:
            descends = known in (Stage.DESCENT, Stage.DIFFERENCES)
            return descends, False, known == Stage.CMA, known == Stage.SHADE
        is_live = swarm.ledger.left > 0
        descends = swarm.descent is not None and is_live & swarm.descent.active
        audits = swarm.audit is not None and is_live & swarm.audit.due
        evolves = is_live & ~jnp.asarray(descends | audits)
        return descends, audits, evolves & ~swarm.in_shade, evolves & swarm.in_shade

    def _rows(self, swarm: AutoState) -> int:
        """Those of a descent's batch. Only finite differences can fill a whole one."""
        n, dim = swarm.x.shape
        is_narrow = self._known_stage == Stage.DESCENT and dim > _FEW_COORDINATES
        return min(n, sqp.MOST_TRIALS) if is_narrow else n

    def _begin_descent(self, swarm: Any, problem: ProblemView) -> AutoState:
        """Choose the start of a descent that was planned in the last generation."""
        descent, starts = swarm.descent, swarm.multistart
        x = starts.start(swarm.g, problem.start_box, swarm.rng, self._allowance)
        begun = descent.begin(x), replace(starts, g=swarm.g)
        descent, starts = select(descent.is_planned, begun, (descent, starts))
        return replace(swarm, descent=descent, multistart=starts)

    def _learn_descent(
        self,
        swarm: Any,
        problem: ProblemView,
        old: Ledger,
        found: parts.Evaluation,
        stencil: sqp.Stencil,
        descends: Any,
    ) -> AutoState:
        ledger, units = swarm.ledger, sqp.Units.of(problem)
        others = jnp.where(swarm.phase_end == 0, swarm.fp.f, jnp.inf)  # the first swarm's
        is_closing = self._is_closing(swarm, problem)

        def learn(both: tuple[sqp.Descent, Multistart]) -> tuple[sqp.Descent, Multistart]:
            starts = both[1].charged(old, ledger)
            descent = both[0].learn(found, stencil, units, descends, thorough=starts.leads(ledger))
            starts, is_blind = starts.wary(descent, ledger, others)
            active = descent.active & ~is_blind
            active &= ~starts.cannot_pay(descent, ledger, self._allowance, is_closing)
            ended = starts.ended(descent, ledger, units)
            return replace(descent, active=active), select(active, starts, ended)

        descent, starts = when(descends, learn, (swarm.descent, swarm.multistart))
        return replace(swarm, descent=descent, multistart=starts)

    def _descend_fit(self, problem: ProblemView, swarm: Any) -> AutoState:
        old, units = swarm.ledger, sqp.Units.of(problem)
        ledger, descent = swarm.descent.generation(
            old, problem, swarm.rng, self._derivatives(problem)
        )
        starts = swarm.multistart
        starts = replace(starts, effort=starts.effort + (ledger.n_evals - old.n_evals))
        # Its starts keep much of the best point, so to come back there proves little.
        ended = replace(starts.ended(descent, ledger, units), confidence=starts.confidence)
        starts = select(descent.active, starts, ended)
        return replace(swarm, ledger=ledger, descent=descent, multistart=starts)

    def _plan_descent(
        self, swarm: Any, problem: ProblemView, old: Ledger, descends: Any, pause: Any
    ) -> AutoState:
        """Give the next generation to a new descent, if one is due."""
        ledger, starts = swarm.ledger, swarm.multistart
        if descends is not True:
            is_late = ~jnp.asarray(descends) & (swarm.phase_end > 0) & ~swarm.in_shade
            starts = replace(starts, late=starts.late + is_late * (ledger.n_evals - old.n_evals))
        chance = descends | swarm.rng.every(PERIOD)
        is_fit = levenberg.suits(problem)
        allowance = FOR_FITS if is_fit else self._allowance
        is_closing = not is_fit and self._is_closing(swarm, problem)
        begins, polishes = starts.due(ledger, allowance, chance, pause, is_closing)
        begins &= ~swarm.descent.active & sqp.Units.of(problem).movable
        if is_fit:
            descent = swarm.descent.again(ledger, swarm.rng, polishes)
        else:
            descent = swarm.descent.planned(jnp.where(polishes, NEAR, FAR), self._slopes(problem))
        planned = descent, starts.planned(ledger, polishes)
        descent, starts = select(begins, planned, (swarm.descent, starts))
        return replace(swarm, descent=descent, multistart=starts)

    def _is_closing(self, swarm: AutoState, problem: ProblemView) -> Any:
        """Whether only a descent from the best point may still begin."""
        has_autodiff = self._slopes(problem) == sqp.AUTODIFF
        return has_autodiff and multistart.is_closing(swarm.ledger, len(swarm.x))

    def _state(self, swarm: Swarm, problem: ProblemView, radius: float | None) -> Swarm:
        """`radius`, in box widths, keeps the first steps near a start that the user has given."""
        if problem.n_objectives > 1:
            n = self.n_particles or fronts.BATCH
            has_reals = problem.encoding is None or bool(problem.encoding.reals)
            has_strategy = has_reals and problem.dim <= LARGE
            return self._front_search(problem).first_state(swarm, n, has_strategy)
        if discrete.suits(problem):
            n = self.n_particles or discrete.BATCH
            return self._iterated_search(problem).first_state(swarm, n)
        if problem.dim > LARGE and problem.noisy:
            size = self.n_particles or strategies.usual_size(problem.dim) + 1
            return paired.first_state(swarm, problem, size, radius)
        if problem.dim > LARGE:
            return self._portfolio(problem).first_state(swarm, radius)
        fields: dict[str, Any] = {}
        if problem.noisy:
            fields["audit"] = Audit.first(problem, swarm.x, swarm.fx, swarm.g)
        elif self.gradient != "off" and levenberg.suits(problem):
            autodiff = self._slopes(problem) == sqp.AUTODIFF
            fields["descent"] = levenberg.Restarts.first(
                swarm.ledger, problem, bool(radius), autodiff
            )
            fields["multistart"] = Multistart.first(swarm.ledger)
        elif self.gradient != "off":
            descent = sqp.Descent.idle(swarm.g, problem.constrained)
            descent = descent.planned(radius or FAR, self._slopes(problem)).begin(swarm.g)
            fields["descent"] = replace(descent, active=sqp.Units.of(problem).movable)
            fields["multistart"] = Multistart.first(swarm.ledger)
        order, zero = swarm.fp.argsort(), jnp.zeros((), jnp.int32)
        return replace(swarm, p=lookup(swarm.p, order), fp=swarm.fp[order]).extend(
            AutoState,
            distribution=Gaussian.at(swarm.g, radius or WIDE),
            cma_best=swarm.ledger.fg.worst(),
            idle=zero,
            successes=SuccessHistory.blank(),
            in_shade=jnp.zeros((), bool),
            phase_start=zero,
            phase_end=zero,
            **fields,
        )

    def _front_search(self, problem: ProblemView) -> fronts.FrontSearch:
        return fronts.FrontSearch(problem, self._for_descents(problem))

    def _iterated_search(self, problem: ProblemView) -> discrete.IteratedSearch:
        return discrete.IteratedSearch(problem, self._for_descents(problem))

    def _portfolio(self, problem: ProblemView) -> portfolio.Portfolio:
        n = self.swarm_size(problem.dim)
        # Twice the usual sample passes over more local minima. Smooth problems have the descents.
        sample_size = min(self.n_particles or 2 * strategies.usual_size(problem.dim), n - 1)
        derivatives = self._for_descents(problem)
        return portfolio.Portfolio(problem, n, sample_size, derivatives, self._known_stage)

    def _for_descents(self, problem: ProblemView) -> parts.Derivatives | None:
        return None if self.gradient == "off" else self._derivatives(problem)

    def _derivatives(self, problem: ProblemView) -> parts.Derivatives:
        if self.gradient == "autodiff" and problem.in_python:
            raise ValueError(
                'auto(gradient="autodiff") cannot differentiate a Python function; '
                'leave gradient out, or pass "finite"'
            )
        if not self.traits.gradients or problem.in_python or problem.noisy:
            return parts.Derivatives.NONE
        return parts.Derivatives.REQUIRED if self.gradient else parts.Derivatives.IF_POSSIBLE

    def _slopes(self, problem: ProblemView) -> int:
        return sqp.first_method(self._derivatives(problem))
