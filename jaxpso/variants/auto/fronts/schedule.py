"""Four methods take turns on one archive."""

import enum
from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxpso import parts
from jaxpso.local import sqp
from jaxpso.parts import Ledger, ProblemView, Score, Swarm, if_any, select, state, when
from jaxpso.parts.strategies import points, usual_size
from jaxpso.variants.auto.fronts.aimed import Attempts, Descents, Start, Sweeps
from jaxpso.variants.auto.fronts.aims import Aim
from jaxpso.variants.auto.fronts.breeding import Breeding, children
from jaxpso.variants.auto.fronts.frame import Frame, spread
from jaxpso.variants.auto.turns import Turns, padded


class Method(enum.IntEnum):
    """In the order of their first turns."""

    DESCENT = 0
    BREEDING = 1
    SWEEP = 2
    STRATEGY = 3


BATCH = 32  # points, unless the user has chosen another number
_LEAST_SHARES = 0.05, 0.1, 0.05, 0.25
# CMA-ES shows no gain until it has caught up. It is taken to be worth this share of the
# hypervolume for the whole budget, up to the last part, which spreads and refines what there is.
_HOPE, _LAST_PART = 0.5, 0.3
_TURN, _SWEEP_TURN = 4, 30  # in batches, and in evaluations for each coordinate
_FEWEST_TURNS = 20
_FEWEST_GRADIENTS = 4  # that the budget must cover, for a descent to begin
_REFINES = 4  # one batch of a sweep in so many has short steps
_GENERATIONS = 80  # for each coordinate, that CMA-ES would have in the whole budget


@state
class FrontState(Swarm):
    """x and fx are the last batch. The front is the ledger's archive."""

    turns: Turns
    paid: Array  # the evaluations before the last generation
    spread: Array  # of the objectives in the first swarm
    breeding: Breeding
    sweeps: Sweeps
    descents: Descents | None
    attempts: Attempts | None

    def after_extra_points(self, spent: Any, has_gained: Any) -> Self:
        return replace(self, turns=self.turns.skipped(spent), paid=self.paid + spent)


class FrontSearch:
    """The generations on one problem. `derivatives` is None if there are to be no descents."""

    def __init__(self, problem: ProblemView, derivatives: parts.Derivatives | None) -> None:
        self.problem, self.units, self.derivatives = problem, sqp.Units.of(problem), derivatives

    def first_state(self, swarm: Swarm, n: int, has_strategy: bool) -> FrontState:
        """For batches of `n` points."""
        ledger, unit, descents = swarm.ledger, spread(swarm.fx), None
        aim = Aim.beyond(0 * unit, unit)  # a stand-in, until each method begins
        if self.derivatives is not None:
            descents = Descents.first(swarm.g, aim, self.problem.constrained)
        swarm = replace(swarm, x=swarm.x[:n], fx=swarm.fx[:n]).without("v", "p", "fp")
        return swarm.extend(
            FrontState,
            turns=Turns.first(
                ledger, _front(ledger), self._eligible(ledger, descents, has_strategy)
            ),
            paid=jnp.int32(-1),
            spread=unit,
            breeding=Breeding.first(self.problem, unit.dtype),
            sweeps=Sweeps.first(ledger, aim),
            descents=descents,
            attempts=Attempts.first(ledger, aim) if has_strategy else None,
        )

    def generation(self, swarm: Any) -> FrontState:
        # Runs in different turns choose their points apart, and evaluate them together.
        problem, old, rng, (n, dim) = self.problem, swarm.ledger, swarm.rng, swarm.x.shape
        units, start = self.units, Start(old, Frame.of(old.archive, swarm.spread), rng)
        descends, breeds, sweeps, samples = _whose_turn(swarm)
        descents, attempts = swarm.descents, swarm.attempts

        moves = swarm.breeding.moves(problem, rng, n)
        shape = None if attempts is None else attempts.distribution.shape
        x = if_any(breeds, lambda: children(problem, start, moves, shape), swarm.x)
        batch = x, jnp.full(n, breeds)

        is_new = old.n_evals == swarm.turns.began
        sweep = when(sweeps & is_new, lambda s: s.begun(start), swarm.sweeps)
        visit = sweep.sweep.visit(problem, rng, n, jumps=~rng.every(_REFINES))
        batch = when(sweeps, lambda _: padded(sweep.sweep.propose(visit), n), batch)

        derivatives, differentiate = self.derivatives or parts.Derivatives.NONE, False
        if descents is not None:
            begins, slopes = descends & ~descents.descent.active, sqp.first_method(derivatives)
            descents = when(begins, lambda d: d.begun(start, swarm.spread, slopes), descents)
            stencil = descents.descent.stencil(units)
            batch = when(descends, lambda _: descents.descent.propose(stencil, units, n), batch)
            differentiate = descends & descents.descent.differentiates

        if attempts is not None:
            attempts = when(samples & ~attempts.active, lambda a: a.begun(start), attempts)
            size = jnp.clip(old.max_evals // (_GENERATIONS * dim), min(usual_size(dim), n), n)
            z = if_any(samples, lambda: rng.normal("z", (n, dim)), swarm.x)
            y = if_any(samples, lambda: attempts.distribution.shape(z), z)
            sample = points(attempts.distribution, y, problem.box), jnp.arange(n) < size
            batch = select(samples, sample, batch)

        x, wanted = batch
        ledger, fx, found = old.evaluate_leading(problem, x, wanted, derivatives, differentiate)

        outcome = fx.vector, old.archive, ledger.archive, start.frame
        breeding = when(breeds, lambda b: b.learnt(moves, *outcome), swarm.breeding)
        sweep = when(sweeps, lambda s: s.learnt(problem, visit, x, fx), sweep)
        if attempts is not None:
            attempts = when(samples, lambda a: a.learnt(z, y, fx, size, problem, rng), attempts)
        spent = ledger.n_evals - swarm.turns.began
        length = jnp.where(sweeps, _SWEEP_TURN * dim, _TURN * n)
        is_over = spent >= jnp.minimum(length, ledger.max_evals // _FEWEST_TURNS)
        if descents is not None:
            share = spent / ledger.max_evals
            descents = when(descends, lambda d: d.learnt(found, stencil, units, share), descents)
            is_over = jnp.where(descends, ~descents.descent.active, is_over)

        swarm = replace(swarm, x=x, fx=fx, ledger=ledger, breeding=breeding, sweeps=sweep)
        swarm = replace(swarm, descents=descents, attempts=attempts, paid=old.n_evals)
        turns = when(is_over & (ledger.left > 0), lambda _: self._next_turn(swarm), swarm.turns)
        return replace(swarm, turns=turns)

    def _eligible(self, ledger: Ledger, descents: Descents | None, has_strategy: bool) -> Array:
        may_descend: Any = False
        if descents is not None:
            by_autodiff = (self.derivatives != parts.Derivatives.NONE) & (
                descents.descent.sides == 0
            )
            price = jnp.where(by_autodiff, self.problem.n_objectives, self.problem.dim)
            may_descend = self.units.movable & (ledger.left > _FEWEST_GRADIENTS * price)
        is_early = ledger.n_evals < (1 - _LAST_PART) * ledger.max_evals
        return jnp.array([may_descend, True, is_early, has_strategy & is_early])

    def _next_turn(self, swarm: Any) -> Turns:
        ledger, turns = swarm.ledger, swarm.turns
        frame = Frame.of(ledger.archive, swarm.spread)
        gain = frame.gain(turns.before.objectives, ledger.archive.f)
        eligible = self._eligible(ledger, swarm.descents, swarm.attempts is not None)
        if swarm.descents is not None:
            is_descent = jnp.arange(len(Method)) == Method.DESCENT
            eligible &= is_descent | ~(eligible[Method.DESCENT] & swarm.descents.opens)
        hopes = (jnp.arange(len(Method)) == Method.STRATEGY) * _HOPE / ledger.max_evals
        return turns.after(ledger, _front(ledger), gain, eligible, _LEAST_SHARES, hopes)


def _whose_turn(swarm: FrontState) -> list[Array]:
    """Repeats on a discrete space are free, so a method that is stuck gives way to breeding."""
    is_stuck = (swarm.n_evals == swarm.paid) & (swarm.turns.method != Method.DESCENT)
    method = jnp.where(is_stuck, Method.BREEDING.value, swarm.turns.method)
    return [(method == each) & (swarm.ledger.left > 0) for each in Method]


def _front(ledger: Any) -> Score:
    return Score.of_outputs(ledger.archive.f, None, valid=True)
