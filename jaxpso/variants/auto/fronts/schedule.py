"""Descents, CMA-ES and breeding take turns on one archive."""

import enum
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpso import parts
from jaxpso.local import sqp
from jaxpso.parts import ProblemView, Score, Swarm, if_any, select, state, when
from jaxpso.parts.strategies import points, usual_size
from jaxpso.variants.auto.evolution import WIDE
from jaxpso.variants.auto.fronts import aims, breeding
from jaxpso.variants.auto.fronts.aims import Aim, T
from jaxpso.variants.auto.fronts.breeding import Breeding
from jaxpso.variants.auto.fronts.frame import Frame, spread
from jaxpso.variants.auto.multistart import FAR
from jaxpso.variants.cma_es import Attempt, Gaussian


class Method(enum.IntEnum):
    DESCENT = 0
    BREEDING = 1
    STRATEGY = 2


@state
class FrontState(Swarm):
    """x and fx are the last batch. The front is the ledger's archive."""

    method: Array
    began: Array
    before: Array
    rates: Array
    spent: Array
    spread: Array
    breeding: Breeding
    descent: sqp.Descent | None
    descent_aim: Aim
    descents: Array
    slow: Array
    distribution: Gaussian | None
    cma_best: Score
    idle: Array
    cma_aim: Aim
    attempts: Array
    attempt_began: Array


class FrontSearch:
    def __init__(self, problem: ProblemView, derivatives: parts.Derivatives | None) -> None:
        self.problem, self.units, self.derivatives = problem, sqp.Units.of(problem), derivatives

    def first_state(self, swarm: Swarm, has_strategy: bool) -> FrontState:
        problem, ledger, zero = self.problem, swarm.ledger, jnp.int32(0)
        unit = spread(swarm.fx)
        aim = Aim.of_sum(Frame.of(ledger.archive, unit).ideal, unit, jnp.int32(-1))
        descent = None
        if self.derivatives is not None:
            descent = sqp.Descent.idle(swarm.g, problem.constrained)
        return swarm.without("v", "p", "fp").extend(
            FrontState,
            method=jnp.int32(Method.BREEDING) if descent is None else jnp.where(self.units.movable, 0, jnp.int32(1)),
            began=ledger.n_evals,
            before=ledger.archive.f,
            rates=jnp.full(3, jnp.inf, unit.dtype),
            spent=jnp.zeros(3, jnp.int32),
            spread=unit,
            breeding=Breeding.first(unit.dtype),
            descent=descent,
            descent_aim=aim,
            descents=zero,
            slow=zero,
            distribution=Gaussian.at(swarm.g, WIDE) if has_strategy else None,
            cma_best=ledger.fg.worst(),
            idle=zero,
            cma_aim=aim,
            attempts=zero,
            attempt_began=jnp.int32(-1),
        )

    def generation(self, swarm: Any) -> FrontState:
        problem, old, (n, dim), rng = self.problem, swarm.ledger, swarm.x.shape, swarm.rng
        frame = Frame.of(old.archive, swarm.spread)
        descends, breeds, samples = ((swarm.method == each) & (old.left > 0) for each in Method)
        batch = swarm.x, jnp.zeros(n, bool)
        derivatives, differentiate = parts.Derivatives.NONE, False

        moves = swarm.breeding.moves(rng, n)
        shape = (lambda z: z) if swarm.distribution is None else swarm.distribution.shape
        bred = lambda _: (breeding.children(problem, old, frame, rng, moves, shape), jnp.arange(n) < T("BN", 32))
        batch = when(breeds, bred, batch)
        if swarm.descent is not None:
            swarm = when(descends & ~swarm.descent.active, lambda s: self._begin_descent(s, frame), swarm)
            stencil = swarm.descent.stencil(self.units)
            batch = when(descends, lambda _: swarm.descent.propose(stencil, self.units, n), batch)
            derivatives, differentiate = self.derivatives, descends & swarm.descent.differentiates
        if swarm.distribution is not None:
            swarm = when(samples & (swarm.attempt_began < 0), lambda s: self._begin_attempt(s, frame), swarm)
            size = jnp.clip(old.max_evals // (int(T("SZ", 50)) * dim), min(usual_size(dim), n), n)
            z = if_any(samples, lambda: rng.normal("z", (n, dim)), swarm.x)
            y = if_any(samples, lambda: swarm.distribution.shape(z), z)
            batch = when(samples, lambda _: (points(swarm.distribution, y, problem.box), jnp.arange(n) < size), batch)

        ledger, fx, found = old.evaluate_leading(problem, *batch, derivatives, differentiate)
        swarm = replace(swarm, ledger=ledger, x=batch[0], fx=fx)
        learn = lambda b: b.learnt(moves, fx.vector, old.archive, ledger.archive, frame)
        swarm = replace(swarm, breeding=when(breeds, learn, swarm.breeding))
        if swarm.descent is not None:
            swarm = when(descends, lambda s: self._learn_descent(s, found, stencil), swarm)
        if swarm.distribution is not None:
            swarm = when(samples, lambda s: self._learn_attempt(s, z, y, size), swarm)
        length = ledger.n_evals - swarm.began
        is_over = length >= jnp.minimum(T("TURN", 128), ledger.max_evals / 20)
        if swarm.descent is not None:
            is_over = jnp.where(descends, ~swarm.descent.active, is_over)
        return when(is_over & (ledger.left > 0), self._pass_turn, swarm)

    def _begin_descent(self, swarm: Any, frame: Frame) -> FrontState:
        archive, m, rng = swarm.ledger.archive, self.problem.n_objectives, swarm.rng
        is_opening = swarm.descents <= m
        end = jnp.where(is_opening, swarm.descents - 1, rng.integers("which end", (), m))
        at_end = Aim.of_sum(frame.ideal, jnp.where(is_opening, swarm.spread, frame.unit), end)
        is_sum = is_opening | (rng.uniform("at an end") < T("DE", 0.2)) | (parts.pareto.count(frame.proper) < 2)
        aim, x = aims.in_a_gap(archive, frame, rng)
        aim, x = select(is_sum, (at_end, at_end.best(archive, swarm.g)), (aim, x))
        slopes = sqp.FORWARD if self.derivatives == parts.Derivatives.NONE else sqp.AUTODIFF
        descent = swarm.descent.planned(jnp.where(is_opening, FAR, T("REACH", 0.03)), slopes).begin(x)
        if T("WARM", 1):
            keeps = ~is_sum & (swarm.descent_aim.sharpness > 0) & (swarm.descent.age > 1)
            descent = replace(descent, age=jnp.where(keeps, 2, descent.age), direction=0 * x, line=replace(descent.line, changes=0 * descent.line.changes))
        return replace(swarm, descent=descent, descent_aim=aim, descents=swarm.descents + 1, slow=0 * swarm.slow)

    def _learn_descent(self, swarm: Any, found: parts.Evaluation, stencil: sqp.Stencil) -> FrontState:
        old, ledger, m = swarm.descent, swarm.ledger, self.problem.n_objectives
        is_opening = swarm.descents <= m + 1
        descent = old.learn(swarm.descent_aim.evaluation(found), stencil, self.units, True, thorough=is_opening & bool(T("THOR", 0)))
        has_stepped = descent.iterations > old.iterations
        is_slow = (jnp.abs(old.values[0] - descent.values[0]) < jnp.where(is_opening, T("TOL0", 1e-12), T("TOL", 1e-4))) & (descent.values[1:] <= 0).all()
        slow = jnp.where(has_stepped, jnp.where(is_slow, swarm.slow + 1, 0), swarm.slow)
        share = jnp.where(swarm.descents == 1, T("S0", 0.1), jnp.where(is_opening, T("S1", 0.14) / m, T("S2", 0.04)))
        is_dear = (ledger.n_evals - swarm.began > share * ledger.max_evals) & (has_stepped | ~descent.active)
        active = descent.active & (slow < T("NSLOW", 2)) & ~is_dear
        return replace(swarm, descent=replace(descent, active=active), slow=slow)

    def _begin_attempt(self, swarm: Any, frame: Frame) -> FrontState:
        archive, m, rng = swarm.ledger.archive, self.problem.n_objectives, swarm.rng
        end = swarm.attempts % (m + 1) - 1
        origin = frame.ideal + frame.unit * T("ORI", 0.3)
        middle = Aim.beyond(origin, frame.unit) if T("MID", 1) else Aim.of_sum(frame.ideal, frame.unit, end)
        aim = select(end < 0, middle, Aim.of_sum(frame.ideal, frame.unit, end))
        attempt = Attempt(swarm.distribution, swarm.cma_best, swarm.idle)
        distribution, best, idle = attempt.restarted(aim.best(archive, swarm.g), T("SIG", WIDE))
        swarm = replace(swarm, distribution=distribution, cma_best=best, idle=idle)
        return replace(swarm, cma_aim=aim, attempts=swarm.attempts + 1, attempt_began=swarm.n_evals)

    def _learn_attempt(self, swarm: Any, z: Array, y: Array, size: Array) -> FrontState:
        attempt = Attempt(swarm.distribution, swarm.cma_best, swarm.idle)
        fx = swarm.cma_aim.score(swarm.fx)
        attempt, converged, stuck, (best, middling) = attempt.learn(z, y, fx, size, self.problem.box, swarm.rng)
        is_level = middling.feasible & (middling.f - best.f < T("CTOL", 1e-4)) & (attempt.distribution.reach < T("CREACH", 1e-2))
        began = jnp.where(converged | stuck | is_level, -1, swarm.attempt_began)
        distribution, best, idle = attempt
        return replace(swarm, distribution=distribution, cma_best=best, idle=idle, attempt_began=began)

    def _pass_turn(self, swarm: Any) -> FrontState:
        ledger, m = swarm.ledger, self.problem.n_objectives
        length = jnp.maximum(ledger.n_evals - swarm.began, 1)
        gain = Frame.of(ledger.archive, swarm.spread).gain(swarm.before, ledger.archive.f)
        rate = jnp.where(gain > 0, gain, 0) * ledger.max_evals / length
        own = jnp.arange(3) == swarm.method
        remembered = jnp.where(swarm.rates < jnp.inf, T("RM", 0.3) * swarm.rates, 0)
        rates = jnp.where(own, jnp.maximum(rate, remembered), swarm.rates)
        spent = swarm.spent + own * length
        is_late = swarm.progress > T("LATE", 0.8)
        may_descend = swarm.descent is not None and self.units.movable & (ledger.left > 4 * self.problem.dim)
        eligible = jnp.array([may_descend, True, swarm.distribution is not None and ~is_late])
        hopes = jnp.where(eligible, jnp.maximum(rates, jnp.array([0, 1e-30, T("HOPE", 0.05)])), -1)
        owed = jnp.where(eligible, jnp.array([T("L0", 0.05), T("L1", 0.15), T("L2", 0.1)]) * ledger.n_evals - spent, -1)
        method = jnp.where(owed.max() > 0, owed.argmax(), hopes.argmax())
        method = jnp.where(eligible[0] & (swarm.descents <= m), 0, method).astype(jnp.int32)
        return replace(swarm, method=method, began=ledger.n_evals, before=ledger.archive.f, rates=rates, spent=spent)
