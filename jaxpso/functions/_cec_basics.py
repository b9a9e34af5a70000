"""The basic functions of CEC 2017 and 2022. Each takes one point, shifted and rotated.

The official code scales a point before it rotates it. Here each function scales its own.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._util.kernels import materialize
from jaxpso.functions import _kernels as kernels
from jaxpso.functions._cec_bases import (
    f6_terms,
    f7_of_pairs,
    katsuura_of,
    lunacek_of,
    schwefel_of,
    valley,
    valley_in_griewank,
)
from jaxpso.functions._kernels import haversine_turns, root, total


def _index(z: Array) -> np.ndarray:
    return np.arange(1, len(z) + 1)


def elliptic(z: Array) -> Array:
    return total(z**2 * 1e6 ** np.linspace(0, 1, len(z)))


def cigar(z: Array) -> Array:
    return total(z**2 * np.where(_index(z) == 1, 1, 1e6))


def discus(z: Array) -> Array:
    return total(z**2 * np.where(_index(z) == 1, 1e6, 1))


def powers(z: Array) -> Array:
    return total(jnp.abs(z) ** _index(z).astype(float))


def zakharov(z: Array) -> Array:
    s = total(_index(z) * z / 2)
    return total(z**2) + s**2 + s**4


def rastrigin(z: Array) -> Array:
    return kernels.rastrigin(0.0512 * z)


def rosenbrock(z: Array) -> Array:
    u = 0.02048 * z + 1
    return total(valley(u[:-1], u[1:]))


def griewank_rosenbrock(z: Array) -> Array:
    return valley_in_griewank(0.05 * z + 1)


def griewank(z: Array) -> Array:
    return kernels.griewank(6 * z)


def ackley(z: Array) -> Array:
    ripples = -2 * total(haversine_turns(z)) / len(z)
    return -20 * jnp.expm1(-0.2 * root(jnp.mean(z**2))) - math.e * jnp.expm1(ripples)


def weierstrass(z: Array) -> Array:
    return kernels.weierstrass(0.005 * z)


def katsuura(z: Array) -> Array:
    return katsuura_of(0.05 * z)


def schwefel(z: Array) -> Array:
    return schwefel_of(10 * z)


def _cat(z: Array) -> tuple[Array, Array, Array]:
    u = 0.05 * z - 1
    r, t = total(u**2), total(u)
    return r, t, (r / 2 + t) / len(z) + 0.5


def happy_cat(z: Array) -> Array:
    r, _, rest = _cat(z)
    return root(root(jnp.abs(r - len(z)))) + rest


def hgbat(z: Array) -> Array:
    r, t, rest = _cat(z)
    return root(jnp.abs(r**2 - t**2)) + rest


def schaffer_f6(z: Array) -> Array:
    return total(f6_terms(z))


def schaffer_f7(z: Array) -> Array:
    return f7_of_pairs(z)


def levy(z: Array) -> Array:
    """That of 2022, with its minimum at 0."""
    w = materialize(1 + z / 4)
    middle = (w[:-1] - 1) ** 2 * (1 + 10 * haversine_turns(w[:-1] + 1 / math.pi))
    last = (w[-1] - 1) ** 2 * (1 + haversine_turns(2 * w[-1]))
    return haversine_turns(w[0]) + total(middle) + last


def levy_at_ones(z: Array) -> Array:
    return levy(z - 1)


def lunacek(d: Array, shift: Array, matrix: Array | None = None) -> Array:
    """It takes the point before any rotation."""
    t = jnp.where(shift[: len(d)] < 0, -0.2, 0.2) * d
    return lunacek_of(t, t if matrix is None else jnp.matmul(t, matrix.T, precision="highest"))
