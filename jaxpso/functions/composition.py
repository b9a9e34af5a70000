"""Composition function CF1 of the CLPSO paper."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._core.problem import Problem
from jaxpso._util import checks


def cf1(dim: int, seed: int = 0) -> Problem:
    """Ten blended spheres; the one at the origin is a trap worth 900. Box +-5.

    The authors' centres are a fixed table. These are drawn from U(-4.5, 4.5) with `seed`, and
    success rates depend on the draw.
    """
    shape = (9, checks.whole("dim", dim))
    drawn = np.random.RandomState(checks.whole("seed", seed, least=0)).uniform(-4.5, 4.5, shape)
    centres = np.concatenate([drawn, np.zeros_like(drawn[:1])])
    return Problem(_blend, -5, 5, dim, args=(centres,), f_opt=0.0, x_opt=centres[0])


def _blend(x: Array, centres: Array) -> Array:
    q = jnp.mean((x - centres) ** 2, axis=1)
    a = jnp.exp((q.min() - q) / 2)  # relative to the largest weight, so that none underflows
    a = jnp.where(q == q.min(), a, -a * jnp.expm1(-5 * q.min()))  # times 1 - A^10
    return jnp.sum(a * (80 * q + 100 * jnp.arange(len(q)))) / jnp.sum(a)
