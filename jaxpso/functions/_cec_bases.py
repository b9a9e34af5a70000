"""The base functions of CEC 2013, as the official C code computes them.

Each takes d = x - o for one point and a frame. Under `vmap`, a rotation is one matrix product.
Where the code departs from the competition's report, a comment says so.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._util.kernels import materialize
from jaxpso.functions import _kernels as kernels
from jaxpso.functions._kernels import cos_turns, haversine_turns, root, sin, total
from jaxpso.functions.classic import SCHWEFEL_DEPTH, SCHWEFEL_OPTIMUM

_TURN = 2 * math.pi


class Frame(NamedTuple):
    """The shift o and the matrices A and B; None stands for the identity."""

    o: Array
    a: Array | None
    b: Array | None


def _times(matrix: Array | None, v: Array) -> Array:
    return v if matrix is None else jnp.matmul(v, matrix.T, precision="highest")


def _ramp(v: Array) -> np.ndarray:
    return np.arange(len(v)) / (len(v) - 1)


def _scale(alpha: float, v: Array) -> Array:
    return v * alpha ** (_ramp(v) / 2)


def _oscillate(v: Array) -> Array:
    """osz, which changes only the first and the last coordinate."""
    ends = jnp.stack([v[0], v[-1]])
    h = materialize(jnp.log(jnp.where(ends == 0, 1, jnp.abs(ends))))
    waves = sin(jnp.where(ends > 0, 10, 5.5) * h) + sin(jnp.where(ends > 0, 7.9, 3.1) * h)
    first, last = materialize(ends * jnp.exp(0.049 * waves))
    return jnp.where(_ramp(v) == 0, first, jnp.where(_ramp(v) == 1, last, v))


def _skew(beta: float, v: Array, fallback: Array) -> Array:
    """asy. Where v <= 0 the code leaves what its buffer held, which is `fallback`, not v."""
    positive = jnp.where(v > 0, v, 1)
    power = jnp.exp(beta * _ramp(v) * jnp.sqrt(positive) * kernels.log(positive))
    return materialize(jnp.where(v > 0, v * power, fallback))


def _skewed_twice(d: Array, frame: Frame, alpha: float) -> Array:
    # The code scales before the second rotation; the report scales after it.
    return _times(frame.b, _scale(alpha, _skew(0.5, _times(frame.a, d), d)))


def valley(a: Array, b: Array) -> Array:
    return 100 * (a**2 - b) ** 2 + (a - 1) ** 2


def sphere(d: Array, frame: Frame) -> Array:
    return jnp.sum(d**2)


def elliptic(d: Array, frame: Frame) -> Array:
    return total(1e6 ** _ramp(d) * _oscillate(_times(frame.a, d)) ** 2)


def bent_cigar(d: Array, frame: Frame) -> Array:
    return total(jnp.where(_ramp(d) == 0, 1, 1e6) * _skewed_twice(d, frame, 1) ** 2)


def discus(d: Array, frame: Frame) -> Array:
    return total(jnp.where(_ramp(d) == 0, 1e6, 1) * _oscillate(_times(frame.a, d)) ** 2)


def different_powers(d: Array, frame: Frame) -> Array:
    size, extra = jnp.abs(_times(frame.a, d)), 4 * np.arange(len(d)) // (len(d) - 1)
    terms = size**2
    for k in range(4):  # the code rounds the exponents down to whole numbers
        terms = jnp.where(extra > k, terms * size, terms)
    return root(total(terms))


def rosenbrock(d: Array, frame: Frame) -> Array:
    z = _times(frame.a, 0.02048 * d) + 1
    return total(valley(z[:-1], z[1:]))


def schaffer_f7(d: Array, frame: Frame) -> Array:
    return f7_of_pairs(_skewed_twice(d, frame, 10))


def f7_of_pairs(z: Array) -> Array:
    s = root(z[:-1] ** 2 + z[1:] ** 2)
    fifth_root = jnp.exp(0.2 * kernels.log(jnp.where(s > 0, s, 1)))
    return (total(root(s) * (1 + haversine_turns(50 / math.pi * fifth_root))) / len(s)) ** 2


def ackley(d: Array, frame: Frame) -> Array:
    z = _skewed_twice(d, frame, 10)
    # z can pass 2^53, where it is whole. The code's rounded 2 pi z still gives any cosine there,
    # while cos_turns would give 1 and so dig a false valley.
    ripples = total(jnp.cos(_TURN * z) - 1) / len(z)
    return 20 - 20 * jnp.exp(-0.2 * root(jnp.mean(z**2))) - math.e * jnp.expm1(ripples)


def weierstrass(d: Array, frame: Frame) -> Array:
    return kernels.weierstrass(_skewed_twice(0.005 * d, frame, 10))


def griewank(d: Array, frame: Frame) -> Array:
    return kernels.griewank(_scale(100, _times(frame.a, 6 * d)))


def _rastrigin(u: Array, frame: Frame) -> Array:
    z = _times(frame.a, _scale(10, _times(frame.b, _skew(0.2, _oscillate(u), u))))
    return kernels.rastrigin(z)


def rastrigin(d: Array, frame: Frame) -> Array:
    return _rastrigin(_times(frame.a, 0.0512 * d), frame)


def step_rastrigin(d: Array, frame: Frame) -> Array:
    u = _times(frame.a, 0.0512 * d)
    return _rastrigin(jnp.where(jnp.abs(u) > 0.5, jnp.floor(2 * u + 0.5) / 2, u), frame)


def schwefel(d: Array, frame: Frame) -> Array:
    return schwefel_of(_scale(10, _times(frame.a, 10 * d)))


def schwefel_of(offset: Array) -> Array:
    z = offset + SCHWEFEL_OPTIMUM
    size = jnp.abs(z)
    folded = jnp.where(size <= 500, size, 500 * (jnp.floor(size / 500) + 1) - size)
    penalty = jnp.maximum(size - 500, 0) ** 2 / (10_000 * len(z))
    return total(SCHWEFEL_DEPTH - jnp.sign(z) * folded * sin(root(folded)) + penalty)


def katsuura(d: Array, frame: Frame) -> Array:
    return katsuura_of(_times(frame.b, _scale(100, _times(frame.a, 0.05 * d))))


def katsuura_of(z: Array) -> Array:
    dim = len(z)
    teeth = sum(jnp.abs(2.0**j * z - jnp.round(2.0**j * z)) * 0.5**j for j in range(1, 33))
    product = jnp.prod(materialize(1 + np.arange(1, dim + 1) * teeth))
    return 10 / dim**2 * (product ** (10 / dim**1.2) - 1)


def lunacek(d: Array, frame: Frame) -> Array:
    u = jnp.where(frame.o < 0, -0.2, 0.2) * d
    return lunacek_of(u, _times(frame.b, _scale(100, _times(frame.a, u))))


def lunacek_of(u: Array, z: Array) -> Array:
    """Two funnels in u, with ripples in z."""
    s = 1 - 1 / (2 * math.sqrt(len(u) + 20) - 8.2)
    apart = 2.5 + math.sqrt((2.5**2 - 1) / s)
    funnels = jnp.minimum(jnp.sum(u**2), len(u) + s * jnp.sum((u + apart) ** 2))
    return funnels + 20 * total(haversine_turns(z))


def griewank_rosenbrock(d: Array, frame: Frame) -> Array:
    return valley_in_griewank(0.05 * d + 1)  # the code computes a rotation and then discards it


def valley_in_griewank(z: Array) -> Array:
    q = valley(z, materialize(jnp.roll(z, -1)))
    return total(q**2 / 4000 - cos_turns(q / _TURN) + 1)


def schaffer_f6(d: Array, frame: Frame) -> Array:
    return total(f6_terms(_skewed_twice(d, frame, 1)))


def f6_terms(z: Array) -> Array:
    q = materialize(z**2 + jnp.roll(z, -1) ** 2)
    return 0.5 + (haversine_turns(root(q) / math.pi) - 0.5) / (1 + 0.001 * q) ** 2
