"""Levenberg-Marquardt, with Nielsen's rule for the damping. Lengths are in box widths.

Each trial point is evaluated with its Jacobian, so an iteration is one batch. In a curved valley a
long step ends on the slope. Such a trial is first corrected by steps of its own model, which are
damped enough to go back to the floor and not along it. Only then is it judged.
"""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxpso.methods.levenberg.model import LinearModel
from jaxpso.methods.sqp import Stencil, Units
from jaxpso.parts import Evaluation, select, state
from jaxpso.parts.kernels import materialize

# Where the Jacobian comes from. The wide differences are for a function with few exact digits.
AUTODIFF, FORWARD, WIDE, WIDEST = range(4)

_CORRECTIONS = 2  # of one trial
_CORRECTING = 100  # times the damping
_MEMORY = 0.7  # of the average gain
_HORIZON = 20  # the iterations in which a descent must be able to catch up with its rival
_SETTLED = 0.01  # the share of f that a descent behind its rival must still hope to gain
_PROBATION = 5  # the iterations in which another method must gain something
_MAX_MARGIN = 1e5  # in rounding errors of x


@state
class Levenberg:
    active: Array
    model: LinearModel  # at the best point of this descent
    trial: Array
    promise: Array  # of the trial, as a share of f. It is 0 if that only measures the slopes anew
    stiffness: Array  # the curvature along the step to it
    damping: Array
    growth: Array  # of the damping, at the next failure
    corrections: Array
    rate: Array  # the average gain of log f
    iterations: Array
    method: Array
    usual_method: Array  # with which a descent begins
    first_method: Array  # FORWARD, unless autodiff works
    switches: Array  # of the method, in this descent
    penalties: Array  # of the merit function
    margin: Array  # by which the constraints are tightened, so that the limit is feasible
    radius: Array  # of a step with constraints, which damping alone would not shorten

    @classmethod
    def idle(cls, x: Array, constrained: bool, method: int) -> Self:
        model, zero, first = (
            LinearModel.unknown(x, constrained),
            jnp.zeros((), x.dtype),
            jnp.int32(method),
        )
        return cls(
            active=jnp.zeros((), bool),
            model=model,
            trial=x,
            promise=zero,
            stiffness=zero,
            damping=zero + 1,  # the first step then crosses at most half the box
            growth=zero + 2,
            corrections=jnp.int32(0),
            rate=zero,
            iterations=jnp.int32(0),
            method=first,
            usual_method=first,
            first_method=first,
            switches=jnp.int32(0),
            penalties=jnp.zeros_like(model.c),
            margin=zero + 4,
            radius=zero + 1,
        )

    def begin(self, x: Array) -> Self:
        """A new descent. It keeps what the last has learnt about the methods."""
        new, usual = self.idle(x, self.constrained, AUTODIFF), self.usual_method
        new = replace(new, method=usual, usual_method=usual, first_method=self.first_method)
        return replace(new, active=jnp.ones((), bool))

    @property
    def constrained(self) -> bool:
        return len(self.penalties) > 0

    def propose(self, units: Units) -> Array:
        """The trial, and a step from it in each coordinate."""
        x, size = self.trial, self._steps(units) * units.width
        ahead = Stencil.around(x, size, jnp.zeros((), bool), units.box).ahead
        return materialize(jnp.where(jnp.eye(len(x) + 1, len(x), -1, dtype=bool), ahead, x))

    def learn(self, points: Array, found: Evaluation, units: Units, rival: Array) -> Self:
        """Take the answer for `propose`'s points. It gives up if it will not get below `rival`."""
        new = materialize(LinearModel.measured(points, found, units))
        has_slopes = new.has_slopes & (found.differentiated | (self.method != AUTODIFF))
        judged, accepted = materialize(self._judged(new, has_slopes, units))
        corrects = judged.corrections > 0
        base = materialize(select(corrects, new, judged.model))
        aimed, is_worthwhile = materialize(judged._aim(base, units))

        leads = aimed.model.f < rival * (1 - jnp.sqrt(self._eps))
        goes_on = (is_worthwhile | corrects) & (leads | aimed._may_catch_up(rival))
        goes_on &= (self.switches == 0) | (aimed.iterations != _PROBATION) | (aimed.rate > 1e-5)
        is_alive = self.active & (aimed.model.f < jnp.inf)
        lacks_slopes = accepted & (self.method == AUTODIFF) & ~has_slopes
        is_stuck = leads & ~goes_on & aimed._doubts_slopes(units)
        switches = materialize(is_alive & (lacks_slopes | is_stuck))
        switched = aimed._with_next_method(lacks_slopes, found.differentiated)
        return materialize(select(switches, switched, replace(aimed, active=is_alive & goes_on)))

    def _judged(self, new: LinearModel, has_slopes: Array, units: Units) -> tuple[Self, Array]:
        """Accept the trial, reject it, or note that it is to be corrected. Returns if accepted."""
        old, measures = self.model, self.promise == 0
        is_finite = (new.f < jnp.inf) & (new.c < jnp.inf).all()
        gain = (self._merit(old, units) - self._merit(new, units)) / old.unit
        accepted = is_finite & (measures | (gain > 0))
        corrects = is_finite & has_slopes & ~accepted & (self.corrections < _CORRECTIONS)
        corrects &= new.f * new.remainder < self._merit(old, units)
        gain, accepted, corrects = materialize((gain, accepted, corrects))
        stepped, rejected = accepted & ~measures, ~accepted & ~corrects

        # Nielsen's rule. After a failure, the curvature says what it takes to shorten the step.
        shrinking = jnp.maximum(1 / 5, 1 - (2 * gain / self.promise - 1) ** 3)
        eased = jnp.where(stepped, shrinking, 1) * self.damping
        raised = jnp.maximum(self.growth * self.damping, self.damping + 0.3 * self.stiffness)
        progress = jnp.where(stepped, -jnp.log1p(-jnp.minimum(gain, 0.999999)), 0)
        is_better_method = (self.switches > 0) & (progress > 1e-3)
        length = jnp.abs(units.measure(new.x - old.x)).max()
        judged = replace(
            self,
            model=select(accepted, new, old),
            damping=jnp.maximum(jnp.where(rejected, raised, eased), 1e-30),
            growth=jnp.where(accepted, 2, jnp.where(rejected, 2, 1) * self.growth),
            corrections=corrects * (self.corrections + 1),
            rate=_MEMORY * self.rate + (1 - _MEMORY) * progress,
            iterations=self.iterations + ~measures,
            usual_method=jnp.where(is_better_method, self.method, self.usual_method),
            radius=jnp.where(rejected, length / 2, jnp.minimum(self.radius * 3**accepted, 1)),
        )
        return judged, accepted

    def _with_next_method(self, lacks_slopes: Array, differentiated: Array) -> Self:
        """The descent that measures its Jacobian again at the same point, by the next method.

        After the widest differences it returns to the first method.
        """
        first = jnp.where(lacks_slopes & ~differentiated, FORWARD, self.first_method)
        return replace(
            self,
            trial=self.model.x,
            promise=jnp.zeros_like(self.promise),
            damping=jnp.minimum(self.damping, 1),
            growth=jnp.full_like(self.growth, 2),
            corrections=jnp.int32(0),
            iterations=jnp.int32(0),
            rate=jnp.zeros_like(self.rate),
            method=jnp.where(self.method < WIDEST, self.method + 1, first),
            usual_method=jnp.maximum(self.usual_method, first),
            first_method=first,
            switches=self.switches + ~lacks_slopes,
            radius=jnp.ones_like(self.radius),
        )

    @property
    def _eps(self) -> float:
        return float(jnp.finfo(self.trial.dtype).eps)

    def _noise(self, units: Units) -> Array:
        """The share of f that rounding hides."""
        return self._eps * (1 + self.model.magnitude(units) / 10)

    def _steps(self, units: Units) -> Array:
        """The steps of the finite differences, which balance rounding errors and curvature."""
        wide = jnp.where(self.method == WIDE, max(1e-7, 300 * self._eps), 1e-3)
        eps = jnp.where(self.method < WIDE, self._eps, wide).astype(self.trial.dtype)
        # A coordinate near 0 has no size of its own, but needs a step that the residuals show.
        visible = jnp.minimum(self.model.magnitude(units) / self.model.sensitivity, 1)
        visible = jnp.where((self.model.f < jnp.inf) & (visible > 0), visible, 0.01)
        size = jnp.maximum(units.measure(jnp.abs(self.trial)), visible)
        return jnp.maximum(jnp.sqrt(eps * size * jnp.minimum(size, 1)), 4 * self._eps * size)

    def _tightening(self, model: LinearModel, units: Units) -> Array:
        error = units.rounding(jnp.abs(model.x) + units.width / 100)
        return self.margin * (jnp.abs(model.normals) * error).sum(axis=1)

    def _penalty(self, c: Array) -> Array:
        return (self.penalties * jnp.maximum(c, 0)).sum()

    def _merit(self, model: LinearModel, units: Units) -> Array:
        if not self.constrained:
            return model.f
        return model.f + self._penalty(model.c + self._tightening(self.model, units))

    def _aim(self, base: LinearModel, units: Units) -> tuple[Self, Array]:
        """The next trial, from `base`. Also returns whether it promises a visible gain."""
        corrects, aimed = self.corrections > 0, self
        damping = self.damping * jnp.where(corrects, _CORRECTING * self.model.unit / base.unit, 1)
        noise, relief = self._noise(units), jnp.zeros_like(damping)
        if self.constrained:
            is_close = (base.c <= 100 * self._tightening(base, units)).all() & (base.c > 0).any()
            margin = jnp.minimum(self.margin * 4 ** (is_close & ~corrects), _MAX_MARGIN)
            aimed = replace(aimed, margin=margin)
            c = base.c + aimed._tightening(base, units)
            room = units.room(base.x, self.radius)
            d, multipliers = base.constrained_step(damping, room, c, self.active)
            penalties = jnp.maximum(1.5 * multipliers, (self.penalties + 1.5 * multipliers) / 2)
            aimed = replace(aimed, penalties=jnp.where(corrects, self.penalties, penalties))
            relief = (
                aimed._penalty(c) - aimed._penalty(c + (base.normals * d).sum(axis=1))
            ) / base.unit
            noise = jnp.where((base.c > 0).any(), 0, noise)
        else:
            d = base.step(damping, units)
        trial = materialize(base.within_box(d, units))
        gain, stiffness = base.gain(units.measure(trial - base.x))
        promise = jnp.maximum(gain + relief, self._eps**2)  # a wall may have spoilt the step
        kept = select(corrects, (self.promise, self.stiffness), (promise, stiffness))
        aimed = replace(aimed, trial=trial, promise=kept[0], stiffness=kept[1])
        return aimed, (base.gain(d)[0] + relief > noise) & (trial != base.x).any()

    def _may_catch_up(self, rival: Array) -> Array:
        rate = self.rate / (1 - _MEMORY ** jnp.maximum(self.iterations, 1).astype(self.rate.dtype))
        is_quick = (self.iterations == 0) | (_HORIZON * rate > jnp.log(self.model.f / rival))
        return is_quick & (1 - self.model.remainder > _SETTLED)

    def _doubts_slopes(self, units: Units) -> Array:
        """Whether a descent that is stuck should try the next method.

        Its model then shows no effect of a coordinate, or a way down that no step has found.
        """
        model = self.model
        is_blind = ((model.sensitivity == 0) & (units.width > 0)).any()
        share = jnp.maximum(1e-6, 1000 * self._noise(units))
        is_sloping = ~model.held(units) & (model.slope**2 > share * model.sensitivity**2)
        is_pressed = (self.penalties > 0).any() & (self.growth <= 8)
        has_more = (self.switches < WIDEST - self.first_method) & (model.f > 0)
        return has_more & (is_blind | (is_sloping.any() & ~is_pressed))
