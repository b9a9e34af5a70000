"""Coefficients that change as the budget is spent."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

# A constant; a (start, end) pair for a linear ramp; or a function of the share of the budget spent.
Coefficient = float | Array | tuple[Any, Any] | Callable[[Array], Any]


def value_at(coefficient: Coefficient, progress: Array) -> Array:
    """The coefficient's value when the share `progress` of the budget has been spent."""
    if isinstance(coefficient, tuple):
        start, end = coefficient
        value = start + (end - start) * progress
    else:
        value = coefficient(progress) if callable(coefficient) else coefficient
    return jnp.asarray(value, progress.dtype)
