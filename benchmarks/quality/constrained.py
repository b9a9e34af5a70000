"""Constrained problems from the literature, with their best known values.

The designs are the usual engineering ones. The numbered problems are from Hock and Schittkowski's
collection, with a box added where they have none. Those that are also in CEC 2006 are left out.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax.numpy import cos, exp, log, pi, sin, sqrt

import jaxpso

PROBLEMS: dict[str, jaxpso.Problem] = {}
ROOT_2 = 2**0.5


def problem(best: float, lower: Any, upper: Any, dim: int | None = None) -> Callable[..., None]:
    """For a function of the coordinates that returns f, the constraints and the equalities."""

    def add(parts: Callable[..., Any]) -> None:
        size = dim or len(lower)
        _, constraints, equalities = parts(*jnp.ones(size))
        PROBLEMS[parts.__name__] = jaxpso.Problem(
            lambda x: parts(*x)[0],
            lower,
            upper,
            size,
            constraints=(lambda x: jnp.stack(parts(*x)[1])) if constraints else None,
            equalities=(lambda x: jnp.stack(parts(*x)[2])) if equalities else None,
            f_opt=best,
        )

    return add


@problem(0.012665233, [0.05, 0.25, 2], [2, 1.3, 15])
def spring(d: Any, coil: Any, n: Any) -> Any:
    shear = (4 * coil**2 - d * coil) / (12566 * (coil * d**3 - d**4)) + 1 / (5108 * d**2) - 1
    limits = [1 - coil**3 * n / (71785 * d**4), shear, 1 - 140.45 * d / (coil**2 * n)]
    return (n + 2) * coil * d**2, [*limits, (d + coil) / 1.5 - 1], []


@problem(5885.33277, [0, 0, 10, 10], [99, 99, 200, 200])
def vessel(shell: Any, head: Any, r: Any, length: Any) -> Any:
    material = 0.6224 * shell * r * length + 1.7781 * head * r**2
    volume = pi * r**2 * length + 4 / 3 * pi * r**3
    limits = [0.0193 * r - shell, 0.00954 * r - head, 1_296_000 - volume]
    return material + 3.1661 * shell**2 * length + 19.84 * shell**2 * r, limits, []


@problem(1.7248523, [0.1] * 4, [2, 10, 10, 2])
def welded_beam(h: Any, length: Any, t: Any, b: Any) -> Any:
    radius = sqrt(length**2 / 4 + (h + t) ** 2 / 4)
    inertia = 2 * ROOT_2 * h * length * (length**2 / 12 + (h + t) ** 2 / 4)
    direct, twist = 6000 / (ROOT_2 * h * length), 6000 * (14 + length / 2) * radius / inertia
    shear = sqrt(direct**2 + direct * twist * length / radius + twist**2)
    buckling = 4.013 * 30e6 * t * b**3 / 6 / 196 * (1 - t / 28 * (30 / 48) ** 0.5)
    limits = [shear - 13600, 504_000 / (b * t**2) - 30000, h - b, 0.125 - h, 6000 - buckling]
    cost = 1.10471 * h**2 * length + 0.04811 * t * b * (14 + length)
    return cost, [*limits, 2.1952 / (t**3 * b) - 0.25], []


@problem(2994.47107, [2.6, 0.7, 17, 7.3, 7.3, 2.9, 5], [3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5])
def speed_reducer(b: Any, m: Any, z: Any, l1: Any, l2: Any, d1: Any, d2: Any) -> Any:
    gears = 0.7854 * b * m**2 * (3.3333 * z**2 + 14.9334 * z - 43.0934)
    shafts = 7.4777 * (d1**3 + d2**3) + 0.7854 * (l1 * d1**2 + l2 * d2**2)
    ratios = [
        27 / (b * m**2 * z),
        397.5 / (b * m**2 * z**2),
        1.93 * l1**3 / (m * z * d1**4),
        1.93 * l2**3 / (m * z * d2**4),
        sqrt((745 * l1 / (m * z)) ** 2 + 16.9e6) / (110 * d1**3),
        sqrt((745 * l2 / (m * z)) ** 2 + 157.5e6) / (85 * d2**3),
        m * z / 40,
        5 * m / b,
        b / (12 * m),
        (1.5 * d1 + 1.9) / l1,
        (1.1 * d2 + 1.9) / l2,
    ]
    return gears - 1.508 * b * (d1**2 + d2**2) + shafts, [ratio - 1 for ratio in ratios], []


@problem(263.895843, [0, 0], [1, 1])
def three_bar_truss(a: Any, b: Any) -> Any:
    area = ROOT_2 * a**2 + 2 * a * b
    stresses = [(ROOT_2 * a + b) / area, b / area, 1 / (a + ROOT_2 * b)]
    return 100 * (2 * ROOT_2 * a + b), [2 * stress - 2 for stress in stresses], []


@problem(1.33995636, 0.01, 100, 5)
def cantilever(*x: Any) -> Any:
    bending = sum(load / side**3 for load, side in zip((61, 37, 19, 7, 1), x, strict=True))
    return 0.0624 * sum(x), [bending - 1], []


@problem(306.5, [-10, -10], [0.5, 10])
def hs15(a: Any, b: Any) -> Any:
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2, [1 - a * b, -a - b**2], []


@problem(2, -50, 50, 2)
def hs23(a: Any, b: Any) -> Any:
    return a**2 + b**2, [1 - a - b, 1 - a**2 - b**2, 9 - 9 * a**2 - b**2, b - a**2, a - b**2], []


@problem(-0.83403245, [0, 0, 0], [100, 100, 10])
def hs34(a: Any, b: Any, c: Any) -> Any:
    return -a, [exp(a) - b, exp(b) - c], []


@problem(-44, -10, 10, 4)
def hs43(a: Any, b: Any, c: Any, d: Any) -> Any:
    limits = [
        a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
        a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
        2 * a**2 + b**2 + c**2 + 2 * a - b - d - 5,
    ]
    return a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d, limits, []


@problem(135.075961, 0, 20, 6)
def hs93(a: Any, b: Any, c: Any, d: Any, e: Any, f: Any) -> Any:
    first, second = a * d * (a + b + c), b * c * (a + 1.57 * b + d)
    loss = 0.00062 * first * e**2 + 0.00058 * second * f**2
    cost = first * (0.0204 + 0.0607 * e**2) + second * (0.0187 + 0.0437 * f**2)
    return cost, [2.07 - 0.001 * a * b * c * d * e * f, loss - 1], []


@problem(3.95116344, 0.1, 10, 8)
def hs104(a: Any, b: Any, c: Any, d: Any, e: Any, f: Any, g: Any, h: Any) -> Any:
    cost = 0.4 * (a / g) ** 0.67 + 0.4 * (b / h) ** 0.67 + 10 - a - b
    limits = [
        0.0588 * e * g + 0.1 * a - 1,
        0.0588 * f * h + 0.1 * a + 0.1 * b - 1,
        4 * c / e + 2 / (c**0.71 * e) + 0.0588 * g / c**1.3 - 1,
        4 * d / f + 2 / (d**0.71 * f) + 0.0588 * h / d**1.3 - 1,
    ]
    return cost, [*limits, 1 - cost, cost - 4.2], []


@problem(0, -10, 10, 2)
def hs6(a: Any, b: Any) -> Any:
    return (1 - a) ** 2, [], [10 * (b - a**2)]


@problem(-(3**0.5), -10, 10, 2)
def hs7(a: Any, b: Any) -> Any:
    return log(1 + a**2) - b, [], [(1 + a**2) ** 2 + b**2 - 4]


@problem(0.04, -10, 10, 3)
def hs27(a: Any, b: Any, c: Any) -> Any:
    return 0.01 * (a - 1) ** 2 + (b - a**2) ** 2, [], [a + c**2 + 1]


@problem(-1, -10, 10, 4)
def hs39(a: Any, b: Any, c: Any, d: Any) -> Any:
    return -a, [], [b - a**3 - c**2, a**2 - b - d**2]


@problem(-0.25, -10, 10, 4)
def hs40(a: Any, b: Any, c: Any, d: Any) -> Any:
    return -a * b * c * d, [], [a**3 + b**2 - 1, a**2 * d - c, d**2 - b]


@problem(-3.456, -5, 5, 7)
def hs56(a: Any, b: Any, c: Any, *angles: Any) -> Any:
    p, q, r, s = (sin(angle) ** 2 for angle in angles)
    return -a * b * c, [], [a - 4.2 * p, b - 4.2 * q, c - 4.2 * r, a + 2 * b + 2 * c - 7.2 * s]


@problem(17.0140173, 1, 5, 4)
def hs71(a: Any, b: Any, c: Any, d: Any) -> Any:
    return a * d * (a + b + c) + c, [25 - a * b * c * d], [a**2 + b**2 + c**2 + d**2 - 40]


@problem(29.894378, 0, 10, 4)
def hs73(a: Any, b: Any, c: Any, d: Any) -> Any:
    spread = 1.645 * sqrt(0.28 * a**2 + 0.19 * b**2 + 20.5 * c**2 + 0.62 * d**2)
    fat = 5 - 2.3 * a - 5.6 * b - 11.1 * c - 1.3 * d
    protein = 21 + spread - 12 * a - 11.9 * b - 41.8 * c - 52.1 * d
    return 24.55 * a + 26.75 * b + 39 * c + 40.5 * d, [fat, protein], [a + b + c + d - 1]


@problem(0.24150513, -10, 10, 5)
def hs77(a: Any, b: Any, c: Any, d: Any, e: Any) -> Any:
    cost = (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6
    return cost, [], [a**2 * d + sin(d - e) - 2 * ROOT_2, b + c**4 * d**2 - 8 - ROOT_2]


@problem(0.0787768209, -10, 10, 5)
def hs79(a: Any, b: Any, c: Any, d: Any, e: Any) -> Any:
    cost = (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 2 + (c - d) ** 4 + (d - e) ** 4
    return cost, [], [a + b**2 + c**3 - 2 - 3 * ROOT_2, b - c**2 + d + 2 - 2 * ROOT_2, a * e - 2]


@problem(-831079892, 0, 1.58, 7)
def hs99(*angles: Any) -> Any:
    height = climb = speed = 0
    steps = zip((50, 50, 75, 75, 75, 100, 100), (25, 25, 50, 50, 50, 90, 90), angles, strict=True)
    for thrust, time, angle in steps:
        lift = thrust * sin(angle) - 32
        height += lift * time**2 / 2 + climb * time
        climb, speed = climb + lift * time, speed + thrust * cos(angle) * time
    return -(speed**2), [], [height - 1e5, climb - 1e3]


@problem(5055.011803, [0, 0, -5, -5, *[0.90909] * 3, -pi, -pi], [5, 5, 5, 5, *[1.0909] * 3, pi, pi])
def hs107(p1: Any, p2: Any, q1: Any, q2: Any, u: Any, v: Any, w: Any, a: Any, b: Any) -> Any:
    c, d = 48.4 / 50.176 * sin(0.25), 48.4 / 50.176 * cos(0.25)
    buses = [(u, 0.0), (v, a), (w, b)]
    balances = []
    for i, (real, reactive) in enumerate(
        [(0.4 - p1, 0.2 - q1), (0.4 - p2, 0.2 - q2), (0.8, -0.337)]
    ):
        own, phase = buses[i]
        lines = [(own * other, phase - angle) for j, (other, angle) in enumerate(buses) if j != i]
        balances += [
            real + 2 * c * own**2 - sum(k * (d * sin(-t) + c * cos(t)) for k, t in lines),
            reactive + 2 * d * own**2 - sum(k * (c * sin(t) + d * cos(t)) for k, t in lines),
        ]
    return 3000 * p1 + 1000 * p1**3 + 2000 * p2 + 666.667 * p2**3, [], balances
