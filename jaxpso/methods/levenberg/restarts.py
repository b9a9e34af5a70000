"""Descents of a fit, each from the best of some random points. A generation has D + 1 of either.

A start keeps some coordinates of the run's best point, as that often has most of its peaks or waves
right. It draws anew those that the best point has wasted: at a wall, or with little effect.
"""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxpso.methods.levenberg.descent import AUTODIFF, FORWARD, Levenberg
from jaxpso.methods.sqp import Units
from jaxpso.parts import (
    Derivatives,
    Ledger,
    ProblemView,
    Rng,
    Score,
    if_any,
    select,
    state,
)
from jaxpso.parts.kernels import lookup, materialize

LARGEST_DIM = 2000  # at which one of its matrices takes 32 MB
_ROUNDS = 2  # of random points before a descent
_ANYWHERE = 0.25  # the share of starts that keep no coordinate
_TURN = 50  # iterations, after which even the best descent lets others have as many
_LEAST_KEPT = 0.25  # of the coordinates, in the others
_REPLACING = 0.7  # the share of those that draw all wasted coordinates anew
_WASTED = 0.1  # a coordinate that changes f by less across the box, beyond what others can undo
_SHRINKING = 0.7  # the share of starts that are drawn nearer to 0, as bounds are often generous
_DECADES = 4


def suits(problem: ProblemView) -> bool:
    """Whether Levenberg-Marquardt can solve the problem."""
    return problem.residuals and not problem.noisy and problem.dim <= LARGEST_DIM


@state
class Restarts:
    descent: Levenberg
    rounds: Array  # still to come before the descent
    start: Array  # the best of their points so far
    start_score: Score
    kept: Array  # the coordinates that they take from the run's best point
    decades: Array  # by which they may be nearer to 0
    wasted: Array  # by the best descent
    rival: Array  # the run's least feasible value before this start
    resumes_at: Array  # the evaluations after which the best descent goes on, or 0 if it has ended

    @classmethod
    def first(cls, ledger: Ledger, problem: ProblemView, is_given: bool, autodiff: bool) -> Self:
        """The first swarm counts as a round, and as all of them if the start `is_given`."""
        x, none = ledger.g, jnp.zeros(problem.dim, bool)
        idle = Levenberg.idle(x, problem.constrained, AUTODIFF if autodiff else FORWARD)
        descent, rounds = (idle.begin(x), 0) if is_given else (idle, _ROUNDS - 1)
        rival = jnp.full_like(ledger.fg.f, jnp.inf)
        return cls(
            descent=descent,
            rounds=jnp.int32(rounds),
            start=x,
            start_score=ledger.fg,
            kept=none,
            decades=jnp.zeros_like(rival),
            wasted=none,
            rival=rival,
            resumes_at=jnp.int32(0),
        )

    @property
    def active(self) -> Array:
        return (self.rounds > 0) | self.descent.active

    @property
    def is_improving(self) -> Array:
        """Whether the run's best descent has not ended."""
        return (self.descent.active & (self.descent.model.f < self.rival)) | (self.resumes_at > 0)

    @property
    def is_just_planned(self) -> Array:
        """Whether a descent has ended, and the next one has had no generation yet."""
        polishes = (self.rounds == 0) & (self.descent.model.f == jnp.inf)
        return (self.start_score.f == jnp.inf) & ((self.rounds == _ROUNDS) | polishes)

    @property
    def x(self) -> Array:
        return self.descent.model.x

    def again(self, ledger: Ledger, rng: Rng, polishes: Any = False) -> Self:
        """Plan the next descent. One that `polishes` begins at the run's best point."""
        draws = rng.uniform("kept", (len(self.start) + 4,))
        share, anywhere, replaces, shrinks, lots = *draws[:4], draws[4:]
        lots = jnp.where(self.wasted & (replaces < _REPLACING), 2, lots)
        kept = lots < jnp.minimum(_LEAST_KEPT + (1 - _LEAST_KEPT) * share, lots.max())
        best = ledger.fg
        polishes |= (self.resumes_at > 0) & (ledger.n_evals >= self.resumes_at)
        return replace(
            self,
            descent=select(polishes, self.descent.begin(ledger.g), self.descent),
            rounds=jnp.where(polishes, 0, _ROUNDS).astype(jnp.int32),
            start_score=best.worst(),
            kept=kept & (anywhere > _ANYWHERE) & (best.f < jnp.inf),
            decades=jnp.where(shrinks < _SHRINKING, _DECADES, 0).astype(draws.dtype),
            rival=jnp.where(best.feasible & ~polishes, best.f, jnp.inf),
        )

    def generation(
        self, ledger: Ledger, problem: ProblemView, rng: Rng, derivatives: Derivatives
    ) -> tuple[Ledger, Self]:
        units, descent, samples = Units.of(problem), self.descent, self.rounds > 0
        points = descent.propose(units)
        drawn = if_any(samples, lambda: self._drawn(ledger.g, problem, rng), points, cheap=True)
        points = select(samples, drawn, points)
        by_autodiff = descent.method == AUTODIFF
        ledger, score, found, is_paid = ledger.linearise(
            problem, points, derivatives, by_autodiff, samples
        )
        row = score.argmin()
        is_better = (score[row] < self.start_score) | (self.start_score.f == jnp.inf)
        best = lookup(points, row), score[row]
        start, start_score = materialize(select(is_better, best, (self.start, self.start_score)))
        begun = replace(descent.begin(start), active=(self.rounds == 1) & (start_score.f < jnp.inf))
        sampled = replace(
            self, descent=begun, rounds=self.rounds - 1, start=start, start_score=start_score
        )

        descent = descent.learn(points, found, units, self.rival)
        model = descent.model
        at_wall = (model.x <= units.box.lower) | (model.x >= units.box.upper)
        wasted = (units.width > 0) & (at_wall | (jnp.diagonal(model.factor)[:-1] ** 2 < _WASTED))
        leads, turn = model.f < self.rival, _TURN * len(points)
        waits = descent.active & (descent.iterations >= _TURN) & (ledger.left > 3 * turn)
        stepped = replace(
            self,
            descent=replace(descent, active=descent.active & ~waits),
            wasted=jnp.where(leads, wasted, self.wasted),
            resumes_at=jnp.where(leads, waits * (ledger.n_evals + turn), self.resumes_at),
        )
        # A descent that the budget has cut short stays as it was, in case the run gets more.
        return materialize((ledger, select(samples, sampled, select(is_paid, stepped, self))))

    def _drawn(self, best: Array, problem: ProblemView, rng: Rng) -> Array:
        box, dim = problem.start_box, problem.dim
        places, sizes = rng.uniform("starts", (2, dim + 1, dim + 1))
        nearest = box.clip(jnp.zeros_like(best))
        shrinking = 10 ** (-self.decades * sizes[:, :1] * sizes[:, 1:])
        if problem.integer is not None:
            shrinking = jnp.where(problem.integer, 1, shrinking)
        anywhere = nearest + shrinking * (box.at(places[:, 1:]) - nearest)
        return jnp.where(self.kept, best, box.clip(anywhere))
