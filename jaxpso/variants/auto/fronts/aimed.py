"""Methods for one objective, each working on an aim. They propose a batch, and learn from it."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxpso.local import sqp
from jaxpso.local.coordinates import Sweep, Visit
from jaxpso.parts import Evaluation, Ledger, ProblemView, Rng, Score, pareto, select, state
from jaxpso.parts.kernels import lookup
from jaxpso.variants.auto.fronts.aims import Aim, in_a_gap
from jaxpso.variants.auto.fronts.frame import Frame
from jaxpso.variants.auto.multistart import FAR
from jaxpso.variants.cma_es import Attempt, Gaussian

_AT_ENDS = 0.2  # of the descents after the opening
_FIRST_STEP = 0.03  # of those, in box widths
_FIRST_SHARE, _ENDS_SHARE, _LATER_SHARE = 0.1, 0.14, 0.04  # of the budget; see `Descents.learnt`
_EXACT, _ENOUGH = 1e-12, 1e-4  # gains of an aim that no longer count, in the opening and later
_WIDE = 0.2  # the first deviation of CMA-ES, in box widths
_GATHERED, _LEVEL = (
    0.01,
    2e-3,
)  # it ends once its reach and the spread of its values are below these


class Start(NamedTuple):
    """What a method begins from."""

    ledger: Ledger
    frame: Frame
    rng: Rng

    @property
    def archive(self) -> Any:
        return self.ledger.archive

    def best(self, aim: Aim) -> Array:
        """The archive's best point for an aim. Until one is feasible, the least infeasible."""
        archive = self.archive
        row = jnp.where(archive.live, aim.value(archive.f), jnp.inf).argmin()
        return jnp.where(archive.live.any(), lookup(archive.x, row), self.ledger.g)


@state
class Descents:
    """The opening has one on the sum of the objectives, and one on each. The later fill gaps."""

    descent: sqp.Descent
    aim: Aim
    count: Array  # that have begun
    slow: Array  # iterations in a row without a gain that counts

    @classmethod
    def first(cls, x: Array, aim: Aim, constrained: bool) -> Self:
        zero = jnp.int32(0)
        return cls(descent=sqp.Descent.idle(x, constrained), aim=aim, count=zero, slow=zero)

    @property
    def opens(self) -> Array:
        """Whether the next one belongs to the opening."""
        return self.count <= len(self.aim.unit)

    def begun(self, start: Start, spread: Array, slopes: int) -> Self:
        """The opening measures the objectives by their `spread`, as there is no front yet."""
        _, frame, rng = start
        any_end = rng.integers("which end", (), len(pareto.corners(len(spread))))
        end = jnp.where(self.opens, self.count - 1, any_end)
        of_sum = Aim.of_sum(frame.ideal, jnp.where(self.opens, spread, frame.unit), end)
        is_sum = (
            self.opens | (rng.uniform("at an end") < _AT_ENDS) | (pareto.count(frame.proper) < 2)
        )
        aim, x = select(is_sum, (of_sum, start.best(of_sum)), in_a_gap(start.archive, frame, rng))
        descent = self.descent.planned(jnp.where(self.opens, FAR, _FIRST_STEP), slopes).begin(x)
        # The aims in gaps are alike, so one's curvature serves the next.
        is_alike = ~is_sum & (self.aim.sharpness > 0) & (self.descent.age > 1)
        descent = select(is_alike, descent.with_known_curvature(), descent)
        return replace(self, descent=descent, aim=aim, count=self.count + 1, slow=0 * self.slow)

    def learnt(
        self, found: Evaluation, stencil: sqp.Stencil, units: sqp.Units, share: Array
    ) -> Self:
        """It has spent that `share` of the budget. Those on the ends divide theirs."""
        old, m = self.descent, len(self.aim.unit)
        descent = old.learn(self.aim.evaluation(found), stencil, units, True, jnp.zeros((), bool))
        has_stepped, in_opening = descent.iterations > old.iterations, self.count <= m + 1
        gain = jnp.abs(old.values[0] - descent.values[0])
        is_slow = (gain < jnp.where(in_opening, _EXACT, _ENOUGH)) & (descent.values[1:] <= 0).all()
        slow = jnp.where(has_stepped, is_slow * (self.slow + 1), self.slow)
        allowed = jnp.where(in_opening, _ENDS_SHARE / m, _LATER_SHARE)
        is_dear = has_stepped & (share > jnp.where(self.count == 1, _FIRST_SHARE, allowed))
        descent = replace(descent, active=descent.active & (slow < 2) & ~is_dear)
        return replace(self, descent=descent, slow=slow)


@state
class Attempts:
    """CMA-ES, on the middle of the front and then on each end. An attempt lasts for many turns."""

    distribution: Gaussian
    best: Score
    idle: Array
    aim: Aim
    count: Array  # that have begun
    active: Array

    @classmethod
    def first(cls, ledger: Ledger, aim: Aim) -> Self:
        zero, distribution = jnp.int32(0), Gaussian.at(ledger.g, _WIDE)
        return cls(
            distribution=distribution,
            best=ledger.fg,
            idle=zero,
            aim=aim,
            count=zero,
            active=zero > 0,
        )

    def begun(self, start: Start) -> Self:
        ideal, unit, _ = start.frame
        end = self.count % (len(pareto.corners(len(unit))) + 1) - 1
        aim = select(end < 0, Aim.beyond(ideal, unit), Aim.of_sum(ideal, unit, end))
        begun = self._with(self._attempt.restarted(start.best(aim), _WIDE))
        return replace(begun, aim=aim, count=self.count + 1, active=jnp.ones((), bool))

    def learnt(
        self, z: Array, y: Array, fx: Score, size: Array, problem: ProblemView, rng: Rng
    ) -> Self:
        learnt = self._attempt.learn(z, y, self.aim.score(fx), size, problem.box, rng)
        attempt, converged, stuck, (best, middling) = learnt
        is_level = middling.feasible & (middling.f - best.f < _LEVEL)
        is_over = converged | stuck | (is_level & (attempt.distribution.reach < _GATHERED))
        return replace(self._with(attempt), active=~is_over)

    @property
    def _attempt(self) -> Attempt:
        return Attempt(self.distribution, self.best, self.idle)

    def _with(self, attempt: Attempt) -> Self:
        return replace(self, **attempt._asdict())


@state
class Sweeps:
    """Coordinate search on the sum of the objectives, mostly by jumps to other minima."""

    sweep: Sweep
    aim: Aim
    g: Array  # the best point of this turn
    fg: Score

    @classmethod
    def first(cls, ledger: Ledger, aim: Aim) -> Self:
        return cls(sweep=Sweep.at(ledger.g), aim=aim, g=ledger.g, fg=ledger.fg)

    def begun(self, start: Start) -> Self:
        aim = Aim.of_sum(start.frame.ideal, start.frame.unit, jnp.int32(-1))
        x = start.best(aim)
        return replace(self, sweep=replace(self.sweep, x=x), aim=aim, g=x, fg=self.fg.worst())

    def learnt(self, problem: ProblemView, visit: Visit, x: Array, fx: Score) -> Self:
        fx = self.aim.score(fx)
        sweep, row = self.sweep.learn(problem, visit, fx, self.g, self.fg), fx.argmin()
        g, fg = select(fx[row] < self.fg, (lookup(x, row), fx[row]), (self.g, self.fg))
        return replace(self, sweep=sweep, g=g, fg=fg)
