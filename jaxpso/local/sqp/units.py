"""The box widths in which a descent measures its steps."""

from typing import NamedTuple, Self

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

    def rounding(self, x: Array) -> Array:
        return jnp.finfo(x.dtype).eps * self.measure(jnp.abs(x))
