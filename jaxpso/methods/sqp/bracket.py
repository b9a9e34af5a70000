"""A line search by parabolic interpolation, which tries a batch of step lengths at a time."""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxpso.parts import state
from jaxpso.parts.kernels import lookup, materialize

_ARMIJO = 1e-4
_GROWTH = 10.0  # the most that the step grows in one batch
_RATIO = 0.4  # between the steps of a batch


@state
class Bracket:
    """The best step so far between its neighbours. Changes are those of the merit since t = 0."""

    steps: Array  # shorter, best and longer; the last is inf until one has been too long
    changes: Array
    slope: Array  # at t = 0
    trial: Array
    batches: Array

    @classmethod
    def start(cls, slope: Array, trial: Array) -> Self:
        empty = jnp.array([0, 0, jnp.inf], slope.dtype)
        return cls(steps=empty, changes=empty, slope=slope, trial=trial, batches=jnp.int32(0))

    @property
    def best(self) -> Array:
        return self.steps[1]

    @property
    def gain(self) -> Array:
        return -self.changes[1]

    def trials(self, count: int) -> Array:
        return self.trial * jnp.array([_RATIO**k for k in range(count)], self.trial.dtype)

    def narrowed(self, changes: Array, tried: Array) -> tuple[Self, Array, Array]:
        """Take in the changes at the trials.

        Also returns the index of the new best trial, which is negative if there is none, and the
        further gain that the next one promises.
        """
        trials = self.trials(len(changes))
        changes = jnp.where(changes < jnp.inf, changes, jnp.inf)
        enough = tried & (changes < 0) & (changes <= _ARMIJO * trials * self.slope)
        steps = jnp.concatenate([self.steps, jnp.where(tried, trials, jnp.inf)])
        middle = jnp.where(jnp.arange(3) == 1, self.changes, jnp.inf)
        ranked = jnp.concatenate([middle, jnp.where(enough, changes, jnp.inf)])
        changes, steps = materialize((jnp.concatenate([self.changes, changes]), steps))
        best = lax.argmin(ranked, 0, jnp.int32)
        middle_step = lookup(steps, best)
        shorter = lax.argmax(jnp.where(steps < middle_step, steps, -1), 0, jnp.int32)
        # With no longer step to be had, the third stays.
        far = jnp.where(jnp.arange(len(steps)) == 2, jnp.finfo(steps.dtype).max, jnp.inf)
        beyond = jnp.where(steps > middle_step, jnp.minimum(steps, far), far)
        longer = lax.argmin(beyond, 0, jnp.int32)
        chosen = jnp.stack([shorter, best, longer])
        steps, changes = materialize((lookup(steps, chosen), lookup(changes, chosen)))
        trial, promise = _vertex(steps, changes, self.slope)
        bracket = replace(self, steps=steps, changes=changes, trial=trial, batches=self.batches + 1)
        return bracket, best - 3, promise


def _vertex(steps: Array, changes: Array, slope: Array) -> tuple[Array, Array]:
    """The lowest point of a parabola within safeguards, and how far it lies below the best step.

    The parabola goes through the three steps. The slope at 0 stands in for one that is missing.
    """
    (a, b, c), (fa, fb, fc) = steps, changes
    closed = fc < jnp.inf
    left, right = jnp.where(b > 0, (fb - fa) / (b - a), slope), (fc - fb) / (c - b)
    before = jnp.where(a > 0, fa / a, slope)
    bend = jnp.where(closed, (right - left) / (c - a), (left - before) / b)
    tangent = left + bend * (b - a)
    lowest = jnp.where(bend > 0, b - tangent / (2 * bend), jnp.inf)
    least = jnp.where(b > 0, a + (b - a) / 10, 0.03 * c)
    most = jnp.where(c < jnp.inf, b + (c - b) * jnp.where(closed, 0.7, 0.2), _GROWTH * b)
    trial = jnp.clip(lowest, least, most)
    return trial, -(trial - b) * (tangent + jnp.maximum(bend, 0) * (trial - b))
