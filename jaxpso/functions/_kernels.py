"""Arithmetic that the test functions share, in the forms that XLA runs fastest on a CPU."""

import math

import jax.numpy as jnp
from jax import Array

from jaxpso._trees import materialize

# The Taylor series of sin(pi r) / r in r^2. For |r| <= 1/2, the first term left out is 1e-18.
_SERIES = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]


def cos_turns(x: Array) -> Array:
    """cos(2 pi x), to within a few rounding errors of 1, however large x is.

    XLA's own float64 cosine is scalar code in JAX 0.10.
    """
    r = x - jnp.round(x)  # exact
    square, series = r * r, jnp.full_like(r, _SERIES[-1])
    for term in reversed(_SERIES[:-1]):
        series = series * square + term
    return 1 - 2 * (r * series) ** 2


def total(terms: Array) -> Array:
    """The sum along the last axis. Unfenced, XLA would compute the terms in a slower kernel."""
    return jnp.sum(materialize(terms), axis=-1)


def root(x: Array) -> Array:
    """A square root whose gradient at 0 is 0, not NaN."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))
