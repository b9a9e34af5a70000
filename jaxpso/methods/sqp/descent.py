"""Sequential quadratic programming with BFGS updates (Han and Powell). Lengths are in box widths.

Without constraints it is projected BFGS. An iteration measures the slopes and then searches along
a line. `propose` gives the next batch of either kind, and `learn` takes its values, so runs that
are at different places in an iteration can share a batch.

A descent that looks ahead takes its finite differences around each trial of its line search, as one
by autodiff does. An iteration whose first trial is accepted then needs one batch and not two.
"""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxpso._evaluate.conditions import capacity
from jaxpso.local import rounding
from jaxpso.methods.sqp import curvature, subproblem
from jaxpso.methods.sqp.bracket import Bracket
from jaxpso.methods.sqp.rest import Rest
from jaxpso.methods.sqp.stencil import Stencil
from jaxpso.methods.sqp.units import Units
from jaxpso.parts import Derivatives, Evaluation, Evidence, select, state, when
from jaxpso.parts.kernels import materialize

# Where the slopes come from. A descent that is stuck moves on to the next. The wide differences are
# only for a function that is less exact than float64.
AUTODIFF, FORWARD, CENTRAL, WIDE_FORWARD, WIDE_CENTRAL = range(5)

MOST_TRIALS = 8  # in one batch of a line search
_PLANNED = -1  # the `iterations` of a descent that has no start yet
_MAX_BATCHES = 8  # of one line search
_CREEP = 100  # a step cut by more than this factor, to fewer rounding errors of x, has failed
_PLAIN_CHANGE = 1e5  # in rounding errors of f
_STEEPEST, _STEEPEST_WIDE = 1e5, 40  # slopes that are believed, in the range of f over the box
_MAX_MARGIN = 1e4  # in rounding errors of x


def first_method(derivatives: Derivatives | None) -> int:
    return FORWARD if derivatives == Derivatives.NONE else AUTODIFF


@state
class Descent:
    active: Array
    x: Array
    values: Array  # f, and then the values of the constraints
    slopes: Array  # a row for each of those
    method: Array
    cursor: Array  # the stencil's next point; negative during a line search
    hessian: curvature.Curvature  # of the Lagrangian
    age: Array  # iterations since that was reset
    direction: Array  # after a line search, the step taken; 0 once B has learnt from it
    gradient: Array  # of the Lagrangian, before that step
    line: Bracket
    line_values: Array  # at its best step
    multipliers: Array
    penalties: Array  # of the merit function
    margin: Array  # by which the constraints are tightened, so that the limit is feasible
    reach: Array  # of the first step
    iterations: Array
    rest: Rest | None = None  # of the last thorough descent; results up to format 5 lack it

    @classmethod
    def idle(cls, x: Array, constrained: bool, dim: int | None = None) -> Self:
        """An unused descent. `dim` is the problem's, if `x` has only some of its coordinates."""
        rows = 1 + constrained * capacity(dim or len(x))
        count, number = jnp.int32(0), jnp.zeros((), x.dtype)
        vector, values = jnp.zeros_like(x), jnp.zeros(rows, x.dtype)
        three = jnp.zeros(3, x.dtype)
        return cls(
            active=jnp.zeros((), bool),
            x=vector,
            values=values,
            slopes=jnp.zeros((rows, len(x)), x.dtype),
            method=count,
            cursor=count,
            hessian=curvature.blank(x),
            age=count,
            direction=vector,
            gradient=vector,
            line=Bracket(steps=three, changes=three, slope=number, trial=number, batches=count),
            line_values=values,
            multipliers=values[1:],
            penalties=values[1:],
            margin=number,
            reach=number,
            iterations=count,
            rest=Rest.none(number),
        )

    def planned(self, reach: Array | float, method: int) -> Self:
        """A new descent, which is still to `begin` at some point."""
        zero = jnp.int32(0)
        return replace(
            self,
            active=jnp.ones((), bool),
            method=jnp.int32(method),
            cursor=zero,
            age=zero,
            margin=jnp.full_like(self.margin, 4),
            reach=jnp.asarray(reach, self.x.dtype),
            iterations=jnp.int32(_PLANNED),
        )

    def begin(self, x: Array) -> Self:
        penalties = jnp.zeros_like(self.penalties) if self.constrained else self.penalties
        return replace(self, x=x, penalties=penalties, iterations=jnp.int32(0))

    def with_known_curvature(self) -> Self:
        """A descent that has begun, and keeps the B of the last one."""
        line = Bracket.start(self.line.slope, self.line.trial)
        return replace(self, age=jnp.int32(2), direction=jnp.zeros_like(self.x), line=line)

    def moved(self, x: Array, units: Units) -> Self:
        """Going on from another point. B learns from that step as from one of its own."""
        step = jnp.where(self.searching, 0, self.direction) + units.measure(x - self.x)
        return replace(self, x=x, direction=step, cursor=jnp.int32(0))

    def has_found_minimum(self, evidence: Evidence) -> Any:
        """For a batch of finished runs, whether a descent has come to rest at the best value."""
        return False if self.rest is None else self.rest.is_minimum(evidence)

    @property
    def is_planned(self) -> Array:
        return self.iterations == _PLANNED

    @property
    def constrained(self) -> bool:
        return len(self.values) > 1

    @property
    def searching(self) -> Array:
        return self.cursor < 0

    def is_blind(self, others: Array) -> Array:
        """Whether its finite differences show nothing, or only noise.

        `others` are values from all over the box, or inf.
        """
        # Narrow differences may show only a function's rounding, which wider ones pass over.
        is_wide = self._eps >= rounding.SINGLE_EPS
        known, least = jnp.isfinite(others), jnp.minimum(others.min(), self.values[0])
        spread = others.max(where=known, initial=-jnp.inf) - least
        steepest = jnp.where(is_wide, _STEEPEST_WIDE, _STEEPEST) * spread
        is_noisy = self.searching & (known.sum() > 2) & (jnp.abs(self.slopes[0]).max() > steepest)
        is_stuck = (self.iterations == 0) & (~self.active | (is_wide & (self.sides == CENTRAL)))
        has_differences = (self.method != AUTODIFF) & jnp.isfinite(self.values[0])
        return has_differences & (is_stuck | is_noisy) & (not self.constrained)

    def has_slowed(self, before: Self, gain: Array) -> Array:
        """Whether a step since `before` gained less than `gain`, and the next promises less too."""
        has_stepped = (self.iterations > before.iterations) & (self.iterations > 1)
        largest = jnp.maximum(before.values[0] - self.values[0], -self.line.slope)
        is_by_autodiff = self.method == AUTODIFF
        return has_stepped & is_by_autodiff & (largest < gain) & (not self.constrained)

    @property
    def differentiates(self) -> Array:
        """Whether it wants the derivatives at the first point of its batch."""
        return self.active & (self.method == AUTODIFF) & (self.cursor <= 0)

    @property
    def takes_differences(self) -> Array:
        """Whether its next batch is of a stencil."""
        return (self.method != AUTODIFF) & ~self.searching

    @property
    def sides(self) -> Array:
        """The points that its finite differences take for each coordinate."""
        return self.method - CENTRAL * (self.method > CENTRAL)

    def stencil(self, units: Units, looks_ahead: bool = False) -> Stencil:
        size = materialize(self._steps(units) * units.width)
        centre = self.x
        if looks_ahead:
            centre = jnp.where(self.searching, self._along(self.line.trial, units), centre)
        return Stencil.around(centre, size, self.sides == CENTRAL, units.box)

    def propose(
        self, stencil: Stencil, units: Units, n: int, looks_ahead: bool = False
    ) -> tuple[Array, Array]:
        """`n` points, and which of them to evaluate."""
        if looks_ahead:
            return stencil.points(jnp.maximum(self.cursor, 0), n)
        x, wanted = stencil.points(self.cursor, n)
        tried = self._tried(n)
        steps = jnp.pad(self.line.trials(len(tried)), (0, n - len(tried)))
        x = jnp.where(self.searching, self._along(steps[:, None], units), x)
        return x, jnp.where(self.searching, jnp.pad(tried, (0, n - len(tried))), wanted)

    def learn(
        self,
        found: Evaluation,
        stencil: Stencil,
        units: Units,
        due: Any,
        thorough: Array,
        looks_ahead: bool = False,
        stiffness: Array | float = curvature.SOFT,
    ) -> Self:
        """Take the values of `propose`'s points. A `thorough` descent tries harder to go on."""
        values = found.f[:, None]
        if found.constraints is not None:
            values = jnp.concatenate([values, found.constraints[:, 1:]], axis=1)
        searched, at_first, failed = self._search(values, units, looks_ahead)
        if looks_ahead:
            at_centre = select(self.searching, replace(searched, cursor=jnp.int32(0)), self)
            measured = at_centre._measure(values, stencil, units)
            descent = select(self.searching & ~at_first, searched, measured)
        else:
            descent = select(self.searching, searched, self._measure(values, stencil, units))
        if found.differentiated is not None:
            differentiated = self.differentiates & (at_first | ~self.searching)
            descent = descent._take(found, units, differentiated)
        ready = due & descent.active & (descent.cursor >= descent._stencil_size)
        if self.x.dtype == jnp.float64:
            widens = materialize(ready & descent._shows_only_rounding(units))
            ready &= ~widens
            descent = replace(
                descent,
                method=jnp.where(widens, WIDE_FORWARD, descent.method),
                cursor=jnp.where(widens, 1, descent.cursor),
                age=jnp.where(widens, 0, descent.age),
            )
        aiming = descent, jnp.zeros((), bool)
        descent, arrived = when(ready, lambda both: both[0]._aim(units, ready, stiffness), aiming)
        return descent._recover((self.searching & failed) | arrived, thorough, units)

    @property
    def _eps(self) -> Array:
        """The relative rounding error of the function."""
        own = float(jnp.finfo(self.x.dtype).eps)
        return jnp.where(self.method > CENTRAL, rounding.SINGLE_EPS, own).astype(self.x.dtype)

    def _steps(self, units: Units) -> Array:
        """The steps of finite differences, which balance f's rounding against its curvature."""
        central, eps = self.sides == CENTRAL, self._eps
        squared = jnp.clip(jnp.abs(self.values[0]) / self.hessian.diagonal, 1e-10, 1e4)
        known = (self.age > 0) & (squared > 0) & (not self.constrained)
        size = jnp.where(central, 100, 2) * jnp.sqrt(eps * jnp.where(known, squared, 1))
        least = jnp.where(central, 100, 10)
        least = jnp.where(eps < rounding.SINGLE_EPS, least * least, least)
        size = jnp.maximum(size, least * eps * units.measure(jnp.abs(self.x)))
        return jnp.where(self.method == AUTODIFF, 0, size)

    @property
    def _stencil_size(self) -> Array:
        return 1 + self.sides * len(self.x)

    def _shows_only_rounding(self, units: Units) -> Array:
        """Whether the differences were too narrow for a function in float32, or for few digits."""
        changes = jnp.abs(self.slopes * self._steps(units)).max(axis=1)
        is_single = rounding.is_lost(changes, self.values).any()
        is_level = ~self.slopes.any(axis=0) & (units.width > 0)
        is_flat = 2 * is_level.sum() >= (units.width > 0).sum()
        is_flat &= ~rounding.is_round(self.values[0])
        # As where x is rounded: some slopes have vanished, while others are as plain as before.
        is_patchy = is_flat & (self.age > 0) & (is_level & (self.gradient != 0)).any()
        is_patchy &= changes[0] > _PLAIN_CHANGE * self._eps * jnp.abs(self.values[0])
        return jnp.where(
            self.method == FORWARD, is_single | is_patchy, is_flat & (self.method == CENTRAL)
        )

    def _tried(self, n: int) -> Array:
        """A line search takes more points at once where the slopes cost more."""
        count = min(max(2, len(self.x) // 8), MOST_TRIALS, n)
        return (jnp.arange(count) == 0) | ((self.method != AUTODIFF) & (self.line.best == 0))

    def _along(self, step: Array, units: Units) -> Array:
        return units.box.clip(self.x + step * (units.width * self.direction))

    def _measure(self, values: Array, stencil: Stencil, units: Units) -> Self:
        centre = jnp.where(self.cursor == 0, values[0], self.values)
        found = stencil.slopes(self.cursor, values, centre, units.width)
        restarts = (self.cursor <= 1) & (self.method != AUTODIFF)
        return replace(
            self,
            active=jnp.isfinite(centre[0]) & (centre < jnp.inf).all(),
            values=centre,
            slopes=jnp.where(restarts, 0, self.slopes) + found,
            cursor=self.cursor + len(values),
        )

    def _take(self, found: Evaluation, units: Units, here: Array) -> Self:
        """Use the derivatives where they were taken `here`, or else turn to finite differences."""
        jacobian = found.output_jacobian
        if found.constraint_jacobian is not None:
            jacobian = jnp.concatenate([jacobian, found.constraint_jacobian[1:]])
        slopes = jnp.where(units.width > 0, jacobian * units.width, 0)
        useful = jnp.isfinite(slopes.sum()) & found.differentiated
        return replace(
            self,
            slopes=jnp.where(here, slopes, self.slopes),
            method=jnp.where(here & ~useful, FORWARD, self.method),
            cursor=jnp.where(here & ~self.searching, 1, self.cursor),
        )

    def _tightened(self, values: Array, units: Units) -> Array:
        error = self._eps * units.measure(jnp.abs(self.x) + units.width / 100)
        blur = (jnp.abs(self.slopes[1:]) * error).sum(axis=1)
        return values[..., 1:] + self.margin * blur

    def _penalty(self, constraints: Array) -> Array:
        return (self.penalties * jnp.maximum(constraints, 0)).sum(axis=-1)

    def _search(self, values: Array, units: Units, looks_ahead: bool) -> tuple[Self, Array, Array]:
        """Also returns whether it stepped to the batch's first point, and whether it failed."""
        tried = self._tried(1 if looks_ahead else len(values))
        values = values[: len(tried)]
        changes = values[:, 0] - self.values[0]
        if self.constrained:
            now, then = self._tightened(self.values, units), self._tightened(values, units)
            changes += self._penalty(then) - self._penalty(now)
        line, row, promise = materialize(self.line.narrowed(changes, tried))
        line_values = jnp.where(row >= 0, values[jnp.maximum(row, 0)], self.line_values)

        # A dear gradient repays a closer search.
        worth = jnp.where(looks_ahead | (self.method == AUTODIFF), 1, 0.03)
        close = ~(promise > worth * line.gain) | self.constrained | (line.batches >= _MAX_BATCHES)
        accepted = close & (line.best > 0)
        hopeless = (line.batches >= _MAX_BATCHES) | ~(-line.slope * line.trial > self._noise)
        x = self._along(line.best, units)
        stepped = replace(
            self,
            x=x,
            values=line_values,
            cursor=jnp.where(self.method == AUTODIFF, 0, 1).astype(jnp.int32),
            direction=units.measure(x - self.x),
            age=self.age + 1,
            iterations=self.iterations + 1,
        )
        searched = replace(select(accepted, stepped, self), line=line, line_values=line_values)
        # Where f is near 0, such steps could each gain a little for the whole budget.
        blur = _CREEP * units.rounding(jnp.abs(self.x) + units.width * 1e-3)
        creeps = (line.best < 1 / _CREEP) & (jnp.abs(stepped.direction) <= blur).all()
        failed = jnp.where(accepted, creeps, hopeless & (line.best == 0))
        return searched, accepted & (row == 0), failed

    @property
    def _noise(self) -> Array:
        """A change of the merit that rounding would hide. It may still be worth being feasible."""
        return jnp.where((self.values[1:] > 0).any(), 0, self._eps * jnp.abs(self.values[0]))

    def _lagrangian_gradient(self, multipliers: Array) -> Array:
        return self.slopes[0] + (multipliers[:, None] * self.slopes[1:]).sum(axis=0)

    def _learnt_hessian(self, stiffness: Array | float) -> curvature.Curvature:
        s, y = self.direction, self._lagrangian_gradient(self.multipliers) - self.gradient
        bs = s
        if self.constrained or isinstance(self.hessian, curvature.Dense):
            bs = materialize(self.hessian.times(s))
        if self.constrained:  # Powell's damping, as a Lagrangian need not be convex
            sy, sbs = (s * y).sum(), (s * bs).sum()
            share = jnp.where(sy < 0.2 * sbs, 0.8 * sbs / (sbs - sy), 1)
            y = share * y + (1 - share) * bs
        s, y = materialize((s, y))
        force = jnp.linalg.norm(self.slopes[0])
        reset = jnp.where(self.age == 0, jnp.where(force > 0, force, 1) / self.reach, 0)
        is_first = (self.age == 1) & (not self.constrained)
        return self.hessian.learnt(s, y, bs, is_first, reset, stiffness)

    def _aim(self, units: Units, due: Array, stiffness: Array | float) -> tuple[Self, Array]:
        """Update B and begin a line search. Also returns whether there is nothing to gain."""
        hessian, g = materialize(self._learnt_hessian(stiffness)), self.slopes[0]
        farthest = units.farthest(self.direction)
        room = units.room(self.x, farthest)
        aimed = replace(self, hessian=hessian, cursor=jnp.int32(-1))
        if self.constrained:
            c, a = self._tightened(self.values, units), self.slopes[1:]
            d, multipliers = subproblem.elastic(hessian, g, room, c, a, due)
            least = 1.5 * multipliers
            penalties = jnp.maximum(least, (self.penalties + least) / 2)
            aimed = replace(aimed, multipliers=multipliers, penalties=penalties)
            slope = (g * d).sum() + aimed._penalty(c + (a * d).sum(axis=1)) - aimed._penalty(c)
        else:
            d = subproblem.projected(hessian, g, room)
            slope = (g * d).sum()
        trial = jnp.ones_like(slope)
        if not self.constrained:
            # Expect a gain like the last one, and cross at most half the box.
            trial = jnp.minimum(4 * self.line.gain / -slope, farthest / 2 / jnp.abs(d).max())
            trial = jnp.where((self.age > 0) & (trial > 0), jnp.minimum(trial, 1), 1)
        gradient = self._lagrangian_gradient(aimed.multipliers)
        moves = (jnp.abs(d) > units.rounding(jnp.abs(self.x) + units.width * 1e-3)).any()
        aimed = replace(aimed, direction=d, gradient=gradient, line=Bracket.start(slope, trial))
        return aimed, ~(moves & (-slope > self._noise))

    def _recover(self, stuck: Array, thorough: Array, units: Units) -> Self:
        """Where it is `stuck`, try a wider margin, better slopes or a new B, or else stop."""
        worst = self.values[1:].max(initial=0)
        widens = (worst > 0) & (self.margin < _MAX_MARGIN) & (self.iterations > 0)
        is_coarse = thorough & (self.sides == FORWARD)
        refines = ~widens & jnp.where(self.method == AUTODIFF, self.iterations == 0, is_coarse)
        resets = ~widens & ~refines & thorough & (self.age > 2)
        goes_on = widens | refines | resets
        is_plateau = (self.iterations == 0) & ~self.slopes[0].any()
        rests = self.active & thorough & ~goes_on & ~is_plateau
        here = Rest.at(self.x, self.values[0], self.gradient, units, self._eps)
        recovered = replace(
            self,
            active=self.active & goes_on,
            rest=select(rests, here, self.rest),
            margin=jnp.where(widens, 30 * self.margin, self.margin),
            method=self.method + refines,
            cursor=jnp.where(refines, 1, self._stencil_size + 1),
            age=jnp.where(resets, 0, self.age),
            reach=jnp.where(resets, 1e-4, self.reach),
            direction=jnp.zeros_like(self.direction),
        )
        return select(stuck, recovered, self)
