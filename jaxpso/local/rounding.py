"""Noticing a function that computes in float32 although x is in float64.

Steps that suit float64 then show only its rounding.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._util.kernels import rounded

SINGLE_EPS = float(np.finfo(np.float32).eps)
_FEW = 64  # roundings of float32


def is_round(value: Array) -> Array:
    """Such as a count, which any precision holds."""
    return rounded(value, 11, 11) == value


def is_lost(change: Any, value: Any) -> Array:
    """Whether `value` looks like a float32 number, in whose rounding `change` is all but lost."""
    is_single = (rounded(value, 8, 23) == value) & ~is_round(value)
    return is_single & (jnp.abs(change) <= _FEW * SINGLE_EPS * jnp.abs(value))
