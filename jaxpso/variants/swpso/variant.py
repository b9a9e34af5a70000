"""SwPSO: stepwise learning and stepwise evaluation."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpso.parts import ProblemView, Swarm, Traits, Variant, options, state, takes_all_passes, when
from jaxpso.parts.bounds import RULES, BoundRule
from jaxpso.parts.opposition import extent
from jaxpso.parts.topologies import best_informant, ring
from jaxpso.variants.constriction import constriction_factor
from jaxpso.variants.swpso import order
from jaxpso.variants.swpso.separability import detect, evaluate_stepwise


@state
class SwPSOState(Swarm):
    separable: Array
    period: Array  # the number of the period in which detection last ran
    untested: Array  # the coordinate that detection takes next


class SwPSO(Variant):
    """Stepwise learning and evaluation. It excels where coordinates can be improved one by one.

    Hu, Li, Ou and Luo, Journal of UESTC, 2009, doi:10.3969/j.issn.1001-0548.2009.03.028. A particle
    has no velocity: it jumps to a Gaussian point around one good personal best (eq. 7). Each
    separable coordinate of that point is then tried alone inside the particle's own best, and the
    others together. By default, a point outside the box is not evaluated. With e drawn from the
    M best personal bests,

        x <- e + C (e - x) z,    z ~ N(0, 1) for each coordinate.

    Over the budget, (M, C) falls from (N, 1.5) to (0.4 N, 0.5), stays, and falls to (1, 0).

    Readings: the schedule's 50,000 and 250,000 evaluations are 1/6 and 5/6 of the budget.
    Detection spends at most a quarter of its period, so above D = 156 each detection tests the next
    156 coordinates. A trial inside the box is evaluated even if its particle is outside. On coupled
    problems with a start near a wall, `bounds="reflect"` does better.

    Args:
        n_particles, bounds: As in `pso`.
        stepwise_learning: False moves by the Bratton-Kennedy ring instead: the paper's SEPSO.
        stepwise_evaluation: False evaluates whole points: the paper's SLPSO.
        sequential: Move the particles in turn, as the paper does. It is many times slower.
        detect_every: The evaluations between detections.
        trials: The trials that a separable coordinate must pass; the N of eq. 10.
        stay_coupled: A coordinate that has failed one detection counts as coupled from then on. The
            paper does not say so, but it helps on a densely rotated function.
    """

    revision = 1  # before it, equal values passed eq. 10

    n_particles: int = options.size(50, least=2)
    stepwise_learning: bool = options.flag(True)
    stepwise_evaluation: bool = options.flag(True)
    sequential: bool = options.flag(False)
    detect_every: int = options.count(5000)
    trials: int = options.size(2)
    stay_coupled: bool = options.flag(False)
    bounds: BoundRule = options.part("fly", RULES)

    @property
    def traits(self) -> Traits:
        return Traits(sequential=self.sequential, inner_loops=self.stepwise_evaluation)

    def start_speed(self) -> float:
        return 0.0 if self.stepwise_learning else 1.0

    def prepare(self, swarm: Swarm, problem: ProblemView) -> SwPSOState:
        separable = jnp.full(problem.dim, self.stay_coupled and self.stepwise_evaluation)
        period = jnp.int32(-1)
        return swarm.extend(SwPSOState, separable=separable, period=period, untested=jnp.int32(0))

    def generation(self, swarm: SwPSOState, problem: ProblemView) -> SwPSOState:
        def move(movers: SwPSOState, everyone: SwPSOState, rows: Any) -> SwPSOState:
            if self.stepwise_learning:
                x = self._learn(movers, everyone)
                bounded, _ = movers.stepped(problem, x - movers.x, None, self.bounds)
                x = jnp.where(problem.box.clip(x) == x, x, bounded)
            else:
                chi = constriction_factor(4.1)
                informant = best_informant(ring(swarm.rng, self.n_particles), everyone.fp)[rows]
                v = movers.velocity(chi, chi * 2.05, chi * 2.05, everyone.p[informant])  # eq. 1
                x, v = movers.stepped(problem, v, 1.0, self.bounds)
                movers = replace(movers, v=v)
            x = everyone.limit_outside(problem, x)
            if not self.stepwise_evaluation:
                return movers.visit(problem, x)
            return self._evaluate(replace(movers, x=x), problem, swarm.separable)

        if self.stepwise_evaluation:
            swarm = self._detect(swarm, problem)
        return order.update(swarm, move, sequential=self.sequential)

    def _learn(self, movers: Swarm, everyone: Swarm) -> Array:
        n = self.n_particles
        m = _scheduled(movers.progress, first=n, middle=0.4 * n, last=1)
        c = _scheduled(movers.progress, first=1.5, middle=0.5, last=0)
        place = movers.rng.integers("exemplar", (len(movers.x),), jnp.round(m))
        exemplar = everyone.p[everyone.fp.argsort()[place]]
        z = movers.rng.normal("z", movers.x.shape)
        return exemplar + c * (exemplar - movers.x) * z  # eq. 7

    def _evaluate(self, movers: Swarm, problem: ProblemView, separable: Array) -> Any:
        return evaluate_stepwise(movers, problem, separable)

    def _detect(self, swarm: SwPSOState, problem: ProblemView) -> SwPSOState:
        period = (swarm.n_evals // self.detect_every).astype(jnp.int32)
        count = jnp.clip(self.detect_every // (16 * self.trials), 1, problem.dim).astype(jnp.int32)

        def test(carry: Any) -> Any:
            ledger, separable, first = carry
            region = extent(problem.box.clip(swarm.x))
            ledger, passed = detect(
                ledger, problem, swarm.rng, region, separable, first, count, self.trials
            )
            passed = passed & separable if self.stay_coupled else passed
            return ledger, passed, (first + count) % problem.dim

        known = swarm.ledger, swarm.separable, swarm.untested
        # In some run of a batch, it is due in most generations.
        is_cheap = takes_all_passes(swarm.ledger, problem.dim)
        ledger, separable, untested = when(period > swarm.period, test, known, cheap=is_cheap)
        return replace(swarm, ledger=ledger, separable=separable, untested=untested, period=period)


def _scheduled(progress: Array, first: float, middle: float, last: float) -> Array:
    """A value that falls in the first sixth of the budget, stays, and falls in the last sixth.

    `jnp.interp` would search for the piece in a loop, which interrupts a GPU's work.
    """
    early = first + progress / (1 / 6) * (middle - first)
    late = middle + (progress - 5 / 6) / (1 - 5 / 6) * (last - middle)
    return jnp.where(progress < 1 / 6, early, jnp.where(progress < 5 / 6, middle, late))
