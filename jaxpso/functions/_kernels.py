"""Arithmetic that the test functions share, in the forms that XLA runs fastest on a CPU."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._util.kernels import materialize
from jaxpso._util.platforms import by_platform

# The Taylor series of sin(pi r) / r in r^2. For |r| <= 1/2, the first term left out is 1e-18.
_SERIES = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]


def _sin_half_turns(r: Array) -> Array:
    """sin(pi r) for |r| <= 1/2. XLA's own float64 sine and cosine are scalar code in JAX 0.10."""
    square, series = r * r, jnp.full_like(r, _SERIES[-1])
    for term in reversed(_SERIES[:-1]):
        series = series * square + term
    return r * series


@jax.jit
def haversine_turns(x: Array) -> Array:
    """(1 - cos(2 pi x)) / 2, to within a few rounding errors, however large x is."""
    return _sin_half_turns(x - jnp.round(x)) ** 2  # the subtraction is exact


def cos_turns(x: Array) -> Array:
    """cos(2 pi x)."""
    return 1 - 2 * haversine_turns(x)


@jax.jit
def sin(x: Array) -> Array:
    """sin(x), as if x had been off by a rounding error."""
    half_turns = x / math.pi
    whole = jnp.round(half_turns)
    return jnp.where(jnp.round(whole / 2) * 2 == whole, 1, -1) * _sin_half_turns(half_turns - whole)


@jax.custom_jvp
def log(x: Array) -> Array:
    """The logarithm of a positive, normal float64, to within a few rounding errors."""
    return by_platform(x, tpu=jnp.log, default=_log_from_bits)


def _log_from_bits(x: Array) -> Array:
    """A TPU's float64 is a pair of float32, and has no such bits."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    s, series = (mantissa - 1) / (mantissa + 1), jnp.zeros_like(x)
    for k in range(10, -1, -1):  # of 2 artanh(s), with |s| < 0.172
        series = series * (s * s) + 2 / (2 * k + 1)
    return exponent * math.log(2) + s * series


log.defjvps(lambda tangent, _, x: tangent / x)


def rastrigin(x: Array) -> Array:
    return total(x**2 + 10 * (1 - cos_turns(x)))


def griewank(x: Array) -> Array:
    frequency = 1 / (2 * math.pi * np.sqrt(np.arange(1, len(x) + 1)))
    return jnp.sum(x**2) / 4000 - jnp.prod(materialize(cos_turns(x * frequency))) + 1


def weierstrass(x: Array) -> Array:
    """As 3^k is odd, each term 2^-k (cos(2 pi 3^k (x + 1/2)) + 1) is 2^-k (1 - cos(2 pi 3^k x))."""
    return total(sum((2 * 0.5**k * haversine_turns(3.0**k * x) for k in range(21)), 0 * x))


def total(terms: Array) -> Array:
    """The sum along the last axis. Unfenced, XLA would compute the terms in a slower kernel."""
    return jnp.sum(materialize(terms), axis=-1)


def root(x: Array) -> Array:
    """A square root whose gradient at 0 is 0, not NaN."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))
