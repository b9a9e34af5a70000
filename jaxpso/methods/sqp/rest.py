"""Where a descent has ended by itself, which tells a minimum from a place where it got stuck."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxpso.methods.sqp.units import Units
from jaxpso.parts import Evidence, state

_LEEWAY = 100  # times the slope that the rounding of f leaves at a smooth minimum


@state
class Rest:
    """The value and the slope at the end of a descent."""

    f: Array  # inf before any descent has ended
    least_range: Array  # the slope here counts as 0 if f varies by this much over the box

    @classmethod
    def none(cls, like: Array) -> Self:
        """Before any descent has ended. `like` is a number of the right type."""
        return cls(f=jnp.full_like(like, jnp.inf), least_range=jnp.zeros_like(like))

    @classmethod
    def at(cls, x: Array, f: Array, gradient: Array, units: Units, eps: Array) -> Self:
        """`gradient` is the Lagrangian's, in box widths, and `eps` the rounding error of f."""
        room = jnp.where(gradient > 0, x - units.box.lower, units.box.upper - x)
        is_held = units.measure(room) <= jnp.sqrt(eps)
        slope = jnp.where(is_held, 0, jnp.abs(gradient)).max()
        return cls(f=f, least_range=slope / (_LEEWAY * jnp.sqrt(eps)))

    def is_minimum(self, evidence: Evidence) -> Any:
        """For each run, whether this is at its best value, and level."""
        xp = evidence.xp
        is_level = xp.asarray(self.least_range) <= xp.abs(evidence.f) + evidence.gain
        return evidence.is_best(self.f) & is_level
