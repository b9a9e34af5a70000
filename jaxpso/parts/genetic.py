"""Deb's crossover and mutation for real numbers. A larger index eta gives shorter steps."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpso._core.box import Box
from jaxpso._core.random import Rng
from jaxpso._util.kernels import materialize


def _power(base: Array, exponent: Any) -> Array:
    """In float32, which is ample for a random step, and which XLA vectorises."""
    logarithm = jnp.log(base.astype(jnp.float32))
    return jnp.exp(jnp.asarray(exponent, jnp.float32) * logarithm).astype(base.dtype)


def simulated_binary(rng: Rng, a: Array, b: Array, box: Box, eta: Any) -> tuple[Array, Array]:
    """SBX: two children for each row of parents. Each coordinate is crossed with chance 1/2."""
    low, high = jnp.minimum(a, b), jnp.maximum(a, b)
    u, (crossing, swapping) = rng.uniform("spread", a.shape), rng.pair("cross swap", a.shape)

    def half_spread(room: Array) -> Array:
        alpha = 2 - _power(1 + 2 * room / (high - low), -(eta + 1))
        base = jnp.where(u * alpha <= 1, u * alpha, 1 / (2 - u * alpha))
        return _power(base, 1 / (eta + 1)) * (high - low) / 2

    middle = low + (high - low) / 2
    below, above = materialize(
        (middle - half_spread(low - box.lower), middle + half_spread(box.upper - high))
    )
    is_crossed, is_swapped = (crossing < 0.5) & (low < high), swapping < 0.5
    first, second = jnp.where(is_swapped, above, below), jnp.where(is_swapped, below, above)
    return jnp.where(is_crossed, box.clip(first), a), jnp.where(is_crossed, box.clip(second), b)


def polynomial_mutation(rng: Rng, x: Array, box: Box, eta: Any, chance: Any) -> Array:
    """Each coordinate of `x`, which is in the box, moves with that `chance`."""
    u = rng.uniform("mutation", x.shape)
    goes_down, u = u <= 0.5, 2 * jnp.minimum(u, 1 - u)
    room = jnp.minimum(jnp.where(goes_down, x - box.lower, box.upper - x) / box.width, 1)
    length = 1 - _power(u + (1 - u) * _power(1 - room, eta + 1), 1 / (eta + 1))
    moved = box.clip(x + jnp.where(goes_down, -length, length) * box.width)
    return materialize(jnp.where(rng.uniform("mutates", x.shape) < chance, moved, x))
