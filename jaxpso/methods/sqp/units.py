"""The box widths in which a descent measures its steps."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxpso.parts import Box, ProblemView
from jaxpso.parts.kernels import materialize


class Units(NamedTuple):
    box: Box
    width: Array  # 0 for the coordinates that stay: the integers and the pinned ones

    @classmethod
    def of(cls, problem: ProblemView) -> Self:
        box = problem.box
        fixed = False if problem.integer is None else problem.integer
        return cls(box, materialize(jnp.where(fixed, 0, box.width)))

    @property
    def movable(self) -> Array:
        return (self.width > 0).any()

    def measure(self, change: Array) -> Array:
        """A change of x in box widths."""
        return jnp.where(self.width > 0, change / self.width, 0)

    def farthest(self, last_step: Array) -> Any:
        """The limit of a step. Where the walls are many widths apart, the steps may grow."""
        span = self.box.span
        return span if isinstance(span, float) else jnp.clip(8 * jnp.abs(last_step).max(), 1, span)

    def room(self, x: Array, farthest: Any) -> Box:
        """The steps that lead to the walls, or as far as a step may go."""
        steps = (self.measure(wall - x) for wall in self.box)
        return Box(*(jnp.clip(step, -farthest, farthest) for step in steps))

    def rounding(self, x: Array) -> Array:
        return jnp.finfo(x.dtype).eps * self.measure(jnp.abs(x))
