"""The classic test functions, in the boxes that the papers use. Every minimum is 0."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpso._core.problem import Problem
from jaxpso.functions import _kernels as kernels
from jaxpso.functions._kernels import cos_turns, root, sin, total

__all__ = ["ackley", "alpine", "different_powers", "griewank", "noncontinuous_rastrigin"]
__all__ += ["normalized_schwefel", "quartic", "rastrigin", "rosenbrock", "salomon", "schwefel"]
__all__ += ["schwefel_2_22", "sphere", "step", "weierstrass"]

SCHWEFEL_OPTIMUM = 420.9687462275036
SCHWEFEL_DEPTH = 418.9828872724338

Factory = Callable[[int], Problem]

CLASSIC: dict[str, Factory] = {}


def _test_problem(half: float, optimum: float = 0.0, **keywords: Any) -> Callable[..., Factory]:
    """Turn a formula into a function from the dimension to its Problem, in a box of +-half."""

    def register(formula: Callable[..., Array]) -> Factory:
        def build(dim: int) -> Problem:
            return Problem(formula, -half, half, dim, f_opt=0.0, x_opt=optimum, **keywords)

        build.__name__ = build.__qualname__ = formula.__name__
        build.__doc__ = f"{formula.__doc__} Box +-{half:g}."
        # `build` takes the formula's name in this module, so pickle must find it through `build`.
        build.formula, formula.__qualname__ = formula, f"{formula.__name__}.formula"  # type: ignore[attr-defined]
        CLASSIC[formula.__name__] = build
        return build

    return register


def _index(x: Array) -> Array:
    return jnp.arange(1, len(x) + 1, dtype=x.dtype)


@_test_problem(100)
def sphere(x: Array) -> Array:
    """The sum of squares."""
    return jnp.sum(x**2)


@_test_problem(30, optimum=1.0)
def rosenbrock(x: Array) -> Array:
    """A narrow curved valley, with its optimum at 1."""
    return total(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@_test_problem(10)
def schwefel_2_22(x: Array) -> Array:
    """The sum plus the product of the magnitudes."""
    return jnp.sum(jnp.abs(x)) + jnp.prod(jnp.abs(x))


@_test_problem(1)
def different_powers(x: Array) -> Array:
    """The sum of |x_i|^(i + 1)."""
    return jnp.sum(jnp.abs(x) ** (_index(x) + 1))


@_test_problem(5.12)
def rastrigin(x: Array) -> Array:
    """A bowl with a local minimum near every integer point."""
    return kernels.rastrigin(x)


@_test_problem(32)
def ackley(x: Array) -> Array:
    """A rippled plateau with one deep funnel."""
    funnel = 20 - 20 * jnp.exp(-0.2 * root(jnp.mean(x**2)))
    return funnel - math.e * jnp.expm1(total(cos_turns(x) - 1) / len(x))


@_test_problem(600)
def griewank(x: Array) -> Array:
    """A wide bowl with fine, coupled ripples."""
    return kernels.griewank(x)


@_test_problem(10)
def alpine(x: Array) -> Array:
    """The sum of |x sin x + 0.1 x|."""
    return total(jnp.abs(x * sin(x) + 0.1 * x))


@_test_problem(100)
def salomon(x: Array) -> Array:
    """Concentric ridges around the optimum."""
    radius = root(jnp.sum(x**2))
    return 1 - cos_turns(radius) + 0.1 * radius


@_test_problem(500, optimum=SCHWEFEL_OPTIMUM)
def schwefel(x: Array) -> Array:
    """Schwefel 2.26: the optimum is near a corner, far from the next best."""
    return _schwefel(x)


def _schwefel(x: Array) -> Array:
    # Beyond 500 the plain formula falls without limit, which a shift or rotation would expose.
    size = jnp.abs(x)
    height = jnp.where(size <= 500, x * sin(root(size)), -0.001 * (size - 500) ** 2)
    return total(SCHWEFEL_DEPTH - height)


@_test_problem(100)
def step(x: Array) -> Array:
    """The sum of squares of the rounded coordinates: flat terraces."""
    return jnp.sum(jnp.floor(x + 0.5) ** 2)


@_test_problem(1.28, noisy=True)
def quartic(x: Array, key: Array) -> Array:
    """The sum of i x_i^4, plus noise from U(0, 1)."""
    return jnp.sum(_index(x) * x**4) + jax.random.uniform(key, dtype=x.dtype)


@_test_problem(500, optimum=SCHWEFEL_OPTIMUM)
def normalized_schwefel(x: Array) -> Array:
    """Schwefel 2.26 divided by D."""
    return _schwefel(x) / len(x)


@_test_problem(5.12)
def noncontinuous_rastrigin(x: Array) -> Array:
    """Rastrigin, with coordinates beyond 1/2 rounded to halves."""
    rounded = lax.round(2 * x, lax.RoundingMethod.AWAY_FROM_ZERO) / 2
    return kernels.rastrigin(jnp.where(jnp.abs(x) < 0.5, x, rounded))


@_test_problem(0.5)
def weierstrass(x: Array) -> Array:
    """Ripples on 21 scales; it needs float64."""
    return kernels.weierstrass(x)
