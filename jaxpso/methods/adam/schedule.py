"""The learning rate of `adam`, in box widths, which adapts after each epoch of steps."""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxpso.methods.sqp import Units
from jaxpso.parts import Score, select, state

_LARGEST_RATE = 0.25
_LEAST_RATE = 1e-12  # or the rounding error, if that is more
_GROWTH = 1.3  # of the learning rate after an epoch
DECAY = 0.5
PATIENCE = 3  # epochs in a row without a gain, after which the learning rate decays
_FLAT = 8  # rounding errors of f; an epoch whose values differ by less ends the attempt


@state
class Schedule:
    """The learning rate, and the statistics by which it changes after each epoch of steps."""

    rate: Array  # in box widths
    epochs: Array  # that have ended
    steps: Array  # in this epoch so far
    best: Score  # of this epoch
    worst: Score
    previous_best: Score  # of the last epoch
    previous_mean: Array  # the mean point of the last epoch
    previous_drift: Array  # from the mean point before that one, in box widths
    offsets: Array  # the sum of this epoch's points, measured from `previous_mean` in box widths
    idle: Array  # epochs in a row without a gain

    @classmethod
    def start(cls, x: Array, rate: Any, like: Score) -> Self:
        """The schedule of an attempt that begins at `x`. `like` is any score of the problem."""
        return cls(
            rate=jnp.asarray(rate, x.dtype),
            epochs=jnp.int32(0),
            steps=jnp.int32(0),
            best=like.worst(),
            worst=like.worst(),
            previous_best=like.worst(),
            previous_mean=x,
            previous_drift=jnp.zeros_like(x),
            offsets=jnp.zeros_like(x),
            idle=jnp.int32(0),
        )

    def noting(self, x: Array, score: Score, units: Units) -> Self:
        """The schedule with one more evaluated point in its epoch."""
        is_first = self.steps == 0
        return replace(
            self,
            steps=self.steps + 1,
            best=select(is_first | (score < self.best), score, self.best),
            worst=select(is_first | (self.worst < score), score, self.worst),
            offsets=self.offsets + units.measure(x - self.previous_mean),
        )

    def next_epoch(self, units: Units) -> Self:
        """The schedule with a new learning rate, after an epoch has ended.

        Steps that are too long circle a minimum, so the mean point goes back and forth. Steps that
        are too short carry it on in one direction, to ever better values.
        """
        drift = self.offsets / self.steps.astype(self.offsets.dtype)
        has_gained = self.best < self.previous_best
        idle = jnp.where(has_gained, 0, self.idle + 1)
        has_turned = (drift * self.previous_drift).sum() < 0
        rate = jnp.where(has_gained, _GROWTH * self.rate, self.rate)
        rate = jnp.where(has_turned | (idle >= PATIENCE), DECAY * self.rate, rate)
        return replace(
            self,
            rate=jnp.minimum(rate, _LARGEST_RATE * units.box.span),
            epochs=self.epochs + 1,
            steps=jnp.int32(0),
            previous_best=self.best,
            previous_mean=self.previous_mean + drift * units.width,
            previous_drift=drift,
            offsets=jnp.zeros_like(drift),
            idle=idle,
        )

    @property
    def is_exhausted(self) -> Array:
        """Whether the steps have died away, or rounding has hidden their effect for an epoch."""
        eps = float(jnp.finfo(self.rate.dtype).eps)
        lowest = self.best.level(self.worst)
        highest = self.worst.level(self.worst)
        is_flat = highest - lowest <= _FLAT * eps * jnp.abs(lowest)
        return (self.rate < max(eps, _LEAST_RATE)) | ((self.steps == 0) & is_flat)
