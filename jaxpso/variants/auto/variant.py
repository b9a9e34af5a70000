"""The variant to pick when unsure. docs/auto.md describes it, with the evidence for each piece."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpso import parts
from jaxpso.local import sqp
from jaxpso.parts import Ledger, ProblemView, Swarm, Variant, options, scatter, select, when
from jaxpso.parts.kernels import lookup
from jaxpso.variants.auto import noise
from jaxpso.variants.auto.audit import Audit
from jaxpso.variants.auto.cma import Gaussian
from jaxpso.variants.auto.evolution import NARROW, WIDE, Evolution
from jaxpso.variants.auto.multistart import FAR, PERIOD, Allowance, Multistart
from jaxpso.variants.auto.shade import SuccessHistory
from jaxpso.variants.auto.state import AutoState

_FEWEST = 4  # points in the first swarm


class Auto(Variant):
    """The one to pick when unsure: quasi-Newton descents, CMA-ES with restarts, and L-SHADE.

    It begins with descents, which solve a smooth problem in few evaluations. Then CMA-ES and
    L-SHADE search the whole box, and a descent refines what they find. With constraints, a descent
    is sequential quadratic programming. On a noisy problem it makes no descents, and returns a
    recommended point with an estimate of its mean value.

    It does not depend on the origin, on the units of x, or on an offset or scale of f. It may
    improve between releases.

    Args:
        n_particles: The most points in a generation. None is 16 + 6 D, up to 80.
        gradient: None uses autodiff where that works, and finite differences elsewhere. "autodiff"
            is an error if JAX cannot differentiate the problem, "finite" never asks it to, and
            "off" makes no descents.
    """

    revision = 4  # raise it with any change of the algorithm, so that stored runs are not mixed

    n_particles: int = options.size(None, least=_FEWEST)
    gradient: str | None = options.choice(None, "autodiff", "finite", "off")

    # The benchmarks' ablations override these.
    _evolution = Evolution()
    _allowance = Allowance()

    def swarm_size(self, dim: int) -> int:
        return self.n_particles or min(16 + 6 * dim, 80)

    def least_evals(self, dim: int) -> int:
        return _FEWEST

    def start_speed(self) -> float:
        return 0.0

    @property
    def traits(self) -> parts.Traits:
        return parts.Traits(staged=True, gradients=self.gradient in (None, "autodiff"))

    def first_state(
        self, problem: ProblemView, key: Array, max_evals: Any, x0: Array | None
    ) -> Any:
        """A small budget is better spent on a descent than on a whole random swarm."""
        n = self.swarm_size(problem.dim)
        count = jnp.clip(max_evals // 50, _FEWEST, n) if x0 is None else len(x0)

        def evaluate(ledger: Ledger, x: Array) -> Any:
            return ledger.evaluate_leading(problem, x, jnp.arange(n) < count)[:2]

        swarm = scatter(problem, key, n, max_evals, 0.0, x0, evaluate)
        return self.prepare(swarm, problem) if x0 is None else self._state(swarm, problem, NARROW)

    def prepare(self, swarm: Swarm, problem: ProblemView) -> AutoState:
        return self._state(swarm, problem, None)

    def generation(self, swarm: AutoState, problem: ProblemView) -> AutoState:
        # Runs in different stages choose their points apart, and evaluate them together.
        n, evolution, old = len(swarm.x), self._evolution, swarm.ledger
        descent, audit, units = swarm.descent, swarm.audit, sqp.Units.of(problem)
        descends = (old.left > 0) & (False if descent is None else descent.active)
        audits = (old.left > 0) & (False if audit is None else audit.due)
        evolves = (old.left > 0) & ~descends & ~audits

        proposal = evolution.propose(swarm, problem.box, evolves)
        batch = proposal.x, jnp.arange(n) < proposal.size
        if descent is not None:
            batch = when(descends, lambda _: descent.propose(units, n), batch)
        if audit is not None:
            batch = select(audits, audit.propose(n, evolution.sample_size(swarm), old.left), batch)
        x, wanted = batch
        differentiate = False if descent is None else descent.differentiates
        derivatives = self._derivatives(problem)
        ledger, fx, found = old.evaluate_leading(problem, x, wanted, derivatives, differentiate)
        swarm = replace(swarm, x=x, fx=fx, ledger=ledger)

        swarm, converged, futile = evolution.learn(swarm, proposal, problem.box, evolves)
        if audit is not None:
            return noise.go_on(swarm, problem, evolution, (evolves, audits), converged, futile)
        swarm = evolution.restart(swarm, problem, converged | futile)
        if descent is None:
            return swarm
        return self._descend(swarm, problem, old, found, descends, converged | futile)

    def _descend(
        self,
        swarm: Any,
        problem: ProblemView,
        old: Ledger,
        found: parts.Evaluation,
        descends: Array,
        pause: Array,
    ) -> AutoState:
        """Advance the descent, and begin another if one is due."""
        ledger, units, allowance = swarm.ledger, sqp.Units.of(problem), self._allowance

        def learn(both: tuple[sqp.Descent, Multistart]) -> tuple[sqp.Descent, Multistart]:
            starts = both[1].charged(old, ledger)
            descent = both[0].learn(found, units, descends, thorough=starts.leads(ledger))
            active = descent.active & ~starts.cannot_pay(descent, ledger, allowance)
            ended = starts.ended(descent, ledger, units)
            return replace(descent, active=active), select(active, starts, ended)

        descent, starts = when(descends, learn, (swarm.descent, swarm.multistart))
        is_late = ~descends & (swarm.phase_end > 0) & ~swarm.in_shade
        starts = replace(starts, late=starts.late + is_late * (ledger.n_evals - old.n_evals))
        free = ~descent.active & units.movable
        chance = descends | swarm.rng.every(PERIOD)
        begins, polishes = starts.due(ledger, allowance, chance, pause)

        def begin(both: tuple[sqp.Descent, Multistart]) -> tuple[sqp.Descent, Multistart]:
            starts = both[1].begun(ledger, polishes)
            x, reach = starts.start(problem.start_box, swarm.rng, allowance)
            return both[0].begin(x, reach, self._slopes(problem)), starts

        descent, starts = when(free & begins, begin, (descent, starts))
        return replace(swarm, descent=descent, multistart=starts)

    def _state(self, swarm: Swarm, problem: ProblemView, radius: float | None) -> AutoState:
        """`radius`, in box widths, keeps the first steps near a start that the user has given."""
        fields: dict[str, Any] = {}
        if problem.noisy:
            fields["audit"] = Audit.first(problem, swarm.x, swarm.fx, swarm.g)
        elif self.gradient != "off":
            descent = sqp.Descent.idle(swarm.g, problem.constrained)
            descent = descent.begin(swarm.g, radius or FAR, self._slopes(problem))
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
        return sqp.FORWARD if self._derivatives(problem) == parts.Derivatives.NONE else sqp.AUTODIFF
