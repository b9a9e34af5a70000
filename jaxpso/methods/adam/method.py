"""`adam`: gradient steps without a line search, for losses with kinks.

At a kink the gradient jumps, so a line search along it finds no gain although the point is no
minimum. Adam steps across the kink and back, and its momentum averages the gradients of both sides.
"""

from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso.methods import gradients
from jaxpso.methods.adam.schedule import DECAY, PATIENCE, Schedule
from jaxpso.methods.sqp import Stencil, Units
from jaxpso.methods.sqp.method import scattered
from jaxpso.parts import (
    Derivatives,
    Evidence,
    ProblemView,
    Score,
    Swarm,
    Traits,
    is_small,
    options,
    select,
    state,
    when,
)
from jaxpso.parts.method import (
    FEWEST_POINTS,
    Claim,
    Context,
    Feedback,
    Flag,
    Method,
    Proposal,
    Turn,
    first_sample,
    usual_batch,
)

# Learning rates, in box widths: the first from a random point and from a good one.
FAR = 0.03
NEAR = 1e-3

_MOMENTUM_DECAY = 0.95  # Adam's beta 1
_VARIANCE_DECAY = 0.99  # its beta 2
_EPSILON = 1e-15  # beside a gradient whose largest entry is 1

_FIRST_EPOCH = 10  # steps, in the first attempt; every second epoch is one step longer

# The step of a finite difference is far below the learning rate, so that it seldom crosses a kink.
_NARROWEST_DIFFERENCE = 0.001
_WIDEST_DIFFERENCE = 0.01
_LEAST_DIFFERENCE = 16  # rounding errors of x

_LONGEST_WAIT = 500  # steps without a gain, in a portfolio's turn
_LONGEST_SHARE = 0.1  # and at most, of its budget


@state
class Attempt:
    """Adam's path from one start."""

    x: Array  # the point whose gradient is due
    score: Score  # of that point, once it has been evaluated
    cursor: Array  # the next point of its stencil; 0 is the point itself
    gradient: Array  # in box widths, as far as it is known
    count: Array  # of the steps taken
    momentum: Array  # the first moment of the gradients
    variance: Array  # their second moment
    schedule: Schedule
    is_independent: Array  # whether its first steps were long enough to forget an earlier end

    @classmethod
    def start(cls, x: Array, rate: Any, like: Score) -> Self:
        """An attempt that is to begin at `x`. `like` is any score of the problem."""
        return cls(
            x=x,
            score=like.worst(),
            cursor=jnp.int32(0),
            gradient=jnp.zeros_like(x),
            count=jnp.int32(0),
            momentum=jnp.zeros_like(x),
            variance=jnp.zeros_like(x),
            schedule=Schedule.start(x, rate, like),
            is_independent=jnp.asarray(rate >= FAR),
        )

    def stencil(self, units: Units) -> Stencil:
        """Forward differences around the point. They narrow with the steps, to resolve a kink."""
        rate = self.schedule.rate
        usual = jnp.finfo(rate.dtype).eps ** 0.5
        size = jnp.clip(usual, _NARROWEST_DIFFERENCE * rate, _WIDEST_DIFFERENCE * rate)
        size = jnp.maximum(size, _LEAST_DIFFERENCE * units.rounding(self.x))
        return Stencil.around(self.x, size * units.width, central=jnp.asarray(False), box=units.box)

    def stepped(self, units: Units) -> Self:
        """The attempt after one step of Adam against its gradient, which must not be all 0."""
        import optax  # only now, as importing jaxpso should not wait for it

        # This frees the steps of the scale of f, and puts f and the violation on an equal footing.
        direction = self.gradient / jnp.abs(self.gradient).max()
        rule = optax.scale_by_adam(_MOMENTUM_DECAY, _VARIANCE_DECAY, _EPSILON)
        moments = optax.ScaleByAdamState(self.count, self.momentum, self.variance)
        step, moments = rule.update(direction, moments)
        return replace(
            self,
            x=units.box.clip(self.x - self.schedule.rate * units.width * step),
            cursor=jnp.int32(0),
            count=moments.count,
            momentum=moments.mu,
            variance=moments.nu,
            schedule=self.schedule.noting(self.x, self.score, units),
        )

    def retreated(self, x: Array) -> Self:
        """The attempt back at `x` with shorter steps, after a point without a value or gradient."""
        return replace(
            self,
            x=x,
            cursor=jnp.int32(0),
            momentum=jnp.zeros_like(x),
            schedule=replace(self.schedule, rate=DECAY * self.schedule.rate),
        )


@state
class AdamState(Swarm):
    """The state of `adam`.

    x and fx have one row: the last point with a gradient. p and fp have two: the best ends of
    independent attempts.
    """

    attempt: Attempt
    first_epoch: Array  # the steps in the first epoch of this attempt
    reached: Score  # the best score after the last generation; a better one has come from outside
    has_ended: Array  # whether the last generation has ended an attempt
    has_stepped: Array  # whether any attempt has had a gradient to follow
    has_failed: Array  # whether any start has had a value, but no such gradient

    def population(self, before: Self) -> tuple[Array, Score, Array]:
        """The best point, and the best two ends of attempts."""
        ends = self.p, self.fp
        best = self.g[None], self.ledger.fg[None]
        x, scores = jax.tree.map(lambda *rows: jnp.concatenate(rows), ends, best)
        return x, scores, jnp.ones(len(x), bool)

    def has_settled(self, evidence: Evidence) -> Any:
        """Steps can die away short of a minimum, so two attempts must end at the best value."""
        ends = evidence.xp.asarray(self.fp.f)
        return evidence.is_best(ends[..., 0]) & evidence.is_best(ends[..., 1])


class Adam(Method):
    """Adam with a learning rate that adapts: for losses with kinks, where line searches stall.

    It suits absolute values, maxima, hinges and ReLUs. With g the gradient in box widths, divided
    by its largest entry, a step is that of Kingma and Ba (2015):

        m = 0.95 m + 0.05 g,    v = 0.99 v + 0.01 g^2,    x = x - rate m / sqrt(v)

    with their correction of the bias, and then clipped to the box. At an infeasible point, g is the
    gradient of the violation. Whole numbers stay as they are within an attempt.

    The rate changes after each epoch, which is ten steps at first and slowly lengthens. It grows by
    30% if the epoch has found a better value than the last one. It is halved if the mean point has
    turned back, or after three epochs without such a gain. An attempt ends when its steps have died
    away, and the next begins at a new point, with a first epoch that is twice as long. The first
    attempt begins at `x0`, or at the best of a few random points.

    On smooth problems and with equality constraints, `sqp` is far better. A noisy problem is
    refused, because the best value would be a lucky draw.

    Args:
        n_particles: The most points in a generation of finite differences. None is D + 1, up to 80.
            With autodiff a generation is one point.
        gradient: None uses autodiff where that works, and finite differences elsewhere. "autodiff"
            is an error if JAX cannot differentiate the problem, and "finite" never asks it to.
        fallback: Where autodiff gives no gradient, or one that is all 0 or not finite, it takes
            finite differences, a point at a time. False never does: if its first gradient is of no
            use, the attempt ends, and a portfolio gives it no further turns.
    """

    n_particles: int = options.size(None, least=FEWEST_POINTS)
    gradient: str | None = options.choice(None, "autodiff", "finite")
    fallback: bool = options.flag(True)

    owns_points = True
    counts_stall = False

    @property
    def traits(self) -> Traits:
        return Traits(gradients=gradients.may_use_autodiff(self.gradient))

    def swarm_size(self, dim: int) -> int:
        return self.n_particles or max(min(dim + 1, usual_batch(dim)), FEWEST_POINTS)

    def least_evals(self, dim: int) -> int:
        return FEWEST_POINTS

    def workload(self, problem: ProblemView) -> tuple[Traits, int]:
        return self.traits, self._batch_size(problem)

    def check_problem(self, problem: ProblemView) -> None:
        super().check_problem(problem)
        if problem.noisy:
            raise ValueError(
                "adam judges its steps by their values, and under noise its best value would be a "
                "lucky draw; use auto with noisy=True, or fix the sample on which f is computed"
            )

    def uses_autodiff(self, problem: ProblemView) -> bool:
        """Whether each of its steps on this problem first tries autodiff."""
        return gradients.derivatives_for(self.gradient, problem) != Derivatives.NONE

    def first_state(self, problem: ProblemView, key: Array, max_evals: Any, x0: Any) -> AdamState:
        sample = first_sample(problem, key, self.swarm_size(problem.dim), max_evals, x0)
        swarm = self.prepare(sample, problem)
        return swarm if x0 is None else _started(swarm, swarm.g, NEAR)

    def prepare(self, swarm: Swarm, problem: ProblemView) -> AdamState:
        best = swarm.ledger.fg
        twice = jnp.zeros(2, int)
        swarm = replace(
            swarm,
            x=swarm.g[None],
            fx=best[None],
            p=swarm.g[None][twice],
            fp=best.worst()[None][twice],
        )
        return swarm.without("v").extend(
            AdamState,
            attempt=Attempt.start(swarm.g, FAR, best),
            first_epoch=jnp.int32(_FIRST_EPOCH),
            reached=best,
            has_ended=jnp.zeros((), bool),
            has_stepped=jnp.zeros((), bool),
            has_failed=jnp.zeros((), bool),
        )

    def begin(self, swarm: AdamState, context: Context, radius: Any) -> AdamState:
        swarm = replace(swarm, first_epoch=jnp.int32(_FIRST_EPOCH), has_ended=jnp.zeros((), bool))
        return _started(swarm, swarm.g, jnp.where(radius > 0, radius, FAR))

    def restart(self, swarm: AdamState, context: Context) -> AdamState:
        start = scattered(swarm.g, context.problem.start_box, swarm.rng, keeps=True)
        return _started(swarm, start, FAR)

    def adopt(self, swarm: AdamState, context: Context) -> AdamState:
        """An attempt that is under way moves there with its learning rate and its moments."""
        attempt = swarm.attempt
        moved = replace(attempt, x=swarm.g, cursor=jnp.int32(0), is_independent=jnp.zeros((), bool))
        begun = Attempt.start(swarm.g, NEAR, swarm.ledger.fg)
        return replace(swarm, attempt=select(attempt.count == 0, begun, moved))

    def plan(self, swarm: AdamState, context: Context, due: Flag) -> AdamState:
        """Go on from a better point that the host has evaluated, unless a recipe sees to that."""
        if context.is_member or not context.problem.in_python:
            return swarm
        return select(swarm.ledger.fg < swarm.reached, self.adopt(swarm, context), swarm)

    def propose(self, swarm: AdamState, context: Context) -> Proposal:
        problem = context.problem
        attempt = swarm.attempt
        derivatives = gradients.derivatives_for(self.gradient, problem)
        # A value and a gradient cost one evaluation each.
        differentiate = (attempt.cursor == 0) & (swarm.ledger.left >= 2)
        x = attempt.x[None]
        wanted = None
        if self._may_take_differences(problem):
            stencil = attempt.stencil(Units.of(problem))
            x, wanted = stencil.points(attempt.cursor, self._batch_size(problem))
        return Proposal(x, wanted, differentiate=differentiate, derivatives=derivatives)

    def learn(
        self, swarm: AdamState, proposal: Proposal, feedback: Feedback, context: Context
    ) -> AdamState:
        problem = context.problem
        attempt, is_complete = self._measured(swarm.attempt, proposal, feedback, problem)
        swarm = replace(swarm, attempt=attempt, reached=swarm.ledger.fg)
        swarm = replace(swarm, has_ended=jnp.zeros((), bool))
        swarm = select(is_complete, _after_gradient(swarm, Units.of(problem)), swarm)

        def restarted(ended: AdamState) -> AdamState:
            return self.restart(_after_attempt(ended, attempt), context)

        return when(swarm.has_ended, restarted, swarm, cheap=is_small(swarm.g))

    def is_done(self, swarm: AdamState, context: Context) -> Flag:
        return swarm.has_ended

    def claim(self, swarm: AdamState, context: Context) -> Claim:
        """`adam` can use a turn if some coordinate can move and the budget covers a step."""
        problem = context.problem
        is_mid_stencil = swarm.attempt.cursor > 0
        can_pay = is_mid_stencil | (swarm.ledger.left > self._price(problem))
        is_ready = Units.of(problem).movable & can_pay
        if not self._may_take_differences(problem):
            is_ready &= swarm.has_stepped | ~swarm.has_failed
        return Claim(is_ready)

    def ends_turn(self, swarm: AdamState, context: Context, turn: Turn) -> Flag:
        """A turn ends between two steps.

        The first steps from a good point lead uphill, so a turn waits long for its first gain. With
        autodiff it then keeps the turn for up to half of what is left, as `sqp` does.
        """
        problem = context.problem
        longest_wait = float(_LONGEST_WAIT * self._price(problem))
        wait = jnp.minimum(longest_wait, _LONGEST_SHARE * context.budget)
        after_gain = swarm.ledger.left if self.uses_autodiff(problem) else 0
        limit = jnp.where(turn.has_gained, after_gain, wait)
        has_had_time = turn.spent >= jnp.maximum(limit, turn.length)
        return swarm.has_ended | (has_had_time & (swarm.attempt.cursor == 0))

    def _measured(
        self, attempt: Attempt, proposal: Proposal, feedback: Feedback, problem: ProblemView
    ) -> tuple[Attempt, Array]:
        """The attempt with what a batch shows of its gradient, and whether that is all of it."""
        units = Units.of(problem)
        is_first_batch = attempt.cursor == 0
        score = select(is_first_batch, feedback.scores[0], attempt.score)
        gradient = jnp.where(is_first_batch, 0, attempt.gradient)
        cursor = attempt.cursor
        is_complete = ~jnp.isfinite(score.f)
        if self._may_take_differences(problem):
            values = feedback.scores.level(score)[:, None]
            stencil = attempt.stencil(units)
            gradient += stencil.slopes(cursor, values, score.level(score), units.width)[0]
            cursor += len(values)
            is_complete |= cursor > problem.dim
        if self.uses_autodiff(problem):
            exact = _autodiff_gradient(feedback, score, units)
            is_taken = jnp.asarray(proposal.differentiate)
            if self.fallback:
                is_taken &= _is_useful(exact)
            gradient = jnp.where(is_taken, exact, gradient)
            is_complete |= is_taken
        measured = replace(attempt, score=score, gradient=gradient, cursor=cursor)
        return measured, is_complete

    def _may_take_differences(self, problem: ProblemView) -> bool:
        return self.fallback or not self.uses_autodiff(problem)

    def _batch_size(self, problem: ProblemView) -> int:
        return 1 if self.uses_autodiff(problem) else self.swarm_size(problem.dim)

    def _price(self, problem: ProblemView) -> int:
        """The evaluations that a step usually costs."""
        return 2 if self.uses_autodiff(problem) else problem.dim + 1


def _started(swarm: AdamState, x: Array, rate: Any) -> AdamState:
    """The state in which the next generation begins an attempt at `x`."""
    return replace(swarm, attempt=Attempt.start(x, rate, swarm.ledger.fg))


def _after_gradient(swarm: AdamState, units: Units) -> AdamState:
    """The state after the step that a whole gradient calls for, which may end the attempt."""
    attempt = swarm.attempt
    is_sound = jnp.isfinite(attempt.score.f) & jnp.isfinite(attempt.gradient).all()
    can_step = is_sound & attempt.gradient.any()

    stepped = attempt.stepped(units)
    schedule = stepped.schedule
    ends_epoch = can_step & (schedule.steps >= swarm.first_epoch + schedule.epochs // 2)
    stepped = replace(stepped, schedule=select(ends_epoch, schedule.next_epoch(units), schedule))
    following = select(can_step, stepped, attempt.retreated(swarm.x[0]))

    is_false_start = ~can_step & (attempt.count == 0)
    is_stationary = is_sound & ~can_step
    x, fx = select(can_step, (attempt.x[None], attempt.score[None]), (swarm.x, swarm.fx))
    return replace(
        swarm,
        x=x,
        fx=fx,
        attempt=following,
        has_ended=is_false_start | is_stationary | following.schedule.is_exhausted,
        has_stepped=swarm.has_stepped | can_step,
        has_failed=swarm.has_failed | (is_false_start & jnp.isfinite(attempt.score.f)),
    )


def _after_attempt(swarm: AdamState, ended: Attempt) -> AdamState:
    """The state that remembers where an attempt has ended, and gives the next one more time."""
    is_evidence = ended.is_independent & (ended.count > 0)
    is_replaced = is_evidence & (jnp.arange(len(swarm.p)) == swarm.fp.argmax())
    swarm = swarm.remember(ended.x[None], select(is_replaced, ended.score[None], swarm.fp))
    # Longer epochs follow a narrower valley. An attempt that has ended at once had no use for them.
    factor = jnp.where(ended.schedule.epochs > PATIENCE, 2, 1)
    return replace(swarm, first_epoch=factor * swarm.first_epoch)


def _autodiff_gradient(feedback: Feedback, score: Score, units: Units) -> Array:
    """The gradient of f, or of the violation if infeasible, in box widths. NaN if JAX has none."""
    found = feedback.found
    gradient = found.output_jacobian[0]
    if found.constraint_jacobian is not None:
        gradient = jnp.where(score.feasible, gradient, found.constraint_jacobian[0])
    gradient = jnp.where(units.width > 0, gradient * units.width, 0)
    return jnp.where(found.differentiated, gradient, jnp.nan)


def _is_useful(gradient: Array) -> Array:
    """Whether a gradient gives a direction."""
    return jnp.isfinite(gradient).all() & gradient.any()
