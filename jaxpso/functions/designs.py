"""Engineering designs with several objectives and constraints."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._core.problem import Problem

_LOAD, _OVERHANG = 6000, 14  # of the welded beam, in pounds and inches
_TRUSS_STRESS = 1e5  # the most, in kPa


def welded_beam() -> Problem:
    """A beam's cost against its deflection: 4 coordinates, 4 constraints (Deb and Sundar, 2006)."""
    return Problem(
        _beam, [0.125, 0.1, 0.1, 0.125], [5, 10, 10, 5], constraints=_beam_limits, n_objectives=2
    )


def _beam(x: Array) -> Array:
    weld, seam, height, width = x
    cost = 1.10471 * weld**2 * seam + 0.04811 * height * width * (_OVERHANG + seam)
    return jnp.stack([cost, 2.1952 / (width * height**3)])


def _beam_limits(x: Array) -> Array:
    weld, seam, height, width = x
    radius, area = jnp.hypot(seam, weld + height) / 2, 2**0.5 * weld * seam
    polar_moment = area * (seam**2 / 12 + (weld + height) ** 2 / 4)
    direct, torsional = _LOAD / area, _LOAD * (_OVERHANG + seam / 2) * radius / polar_moment
    shear = jnp.sqrt(direct**2 + torsional**2 + direct * torsional * seam / radius)
    bending = 6 * _LOAD * _OVERHANG / (width * height**2)
    buckling = 64746.022 * (1 - 0.0282346 * height) * height * width**3
    return jnp.stack(
        [shear / 13600 - 1, bending / 30000 - 1, (weld - width) / 4.875, 1 - buckling / _LOAD]
    )


def two_bar_truss() -> Problem:
    """A truss's volume against its largest stress: 3 coordinates, 1 constraint (Deb, 2001)."""
    return Problem(_truss, [0, 0, 1], [0.01, 0.01, 3], constraints=_truss_limit, n_objectives=2)


def _truss(x: Array) -> Array:
    areas, depth = x[:2], x[2]
    lengths = jnp.hypot(np.array([4.0, 1.0]), depth)
    return jnp.stack(
        [(areas * lengths).sum(), (np.array([20, 80]) * lengths / (depth * areas)).max()]
    )


def _truss_limit(x: Array) -> Array:
    return _truss(x)[1] - _TRUSS_STRESS


def car_side_impact() -> Problem:
    """Weight against two effects of a crash: 7 coordinates, 10 constraints (Jain and Deb, 2014)."""
    lower, upper = [0.5, 0.45, 0.5, 0.5, 0.875, 0.4, 0.4], [1.5, 1.35, 1.5, 1.5, 2.625, 1.2, 1.2]
    return Problem(_car, lower, upper, constraints=_car_limits, n_objectives=3)


def _car(x: Array) -> Array:
    """The weight, the force on the pelvis, and the mean speed of the pillar and the door."""
    weight = 1.98 + (np.array([4.9, 6.67, 6.98, 4.01, 1.78, 0.00001, 2.73]) * x).sum()
    *_, force, pillar, door = _crash(x)
    return jnp.stack([weight, force, (pillar + door) / 2])


def _car_limits(x: Array) -> Array:
    return _crash(x) / np.array([1, 0.32, 0.32, 0.32, 32, 32, 32, 4, 9.9, 15.7]) - 1


def _crash(x: Array) -> Array:
    """Response surfaces in the thicknesses of seven parts."""
    a, b, c, d, e, f, g = x
    abdomen = 1.16 - 0.3717 * b * d - 0.0092928 * c
    upper = 0.261 - 0.0159 * a * b - 0.06486 * a - 0.019 * b * g + 0.0144 * c * e + 0.0154464 * f
    middle = 0.214 + 0.00817 * e - 0.0587118 * a + 0.03099 * b * f - 0.018 * b * g
    middle += 0.030408 * c - 0.00364 * e * f - 0.018 * b**2
    lower = 0.74 - 0.61 * b - 0.031296 * c - 0.031872 * g + 0.227 * b**2
    ribs = (
        28.98 + 3.818 * c - 4.2 * a * b + 1.27296 * f - 2.68065 * g,
        33.86 + 2.95 * c - 5.057 * a * b - 3.795 * b - 3.4431 * g + 1.45728,
        46.36 - 9.9 * b - 4.4505 * a,
    )
    force = 4.72 - 0.5 * d - 0.19 * b * c
    pillar = 10.58 - 0.674 * a * b - 0.67275 * b
    door = 16.45 - 0.489 * c * g - 0.843 * e * f
    return jnp.stack([abdomen, upper, middle, lower, *ribs, force, pillar, door])
