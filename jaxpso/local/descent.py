"""Gradient searches inside the box: BFGS, DFP and steepest descent.

They work in box widths, so the units of a coordinate do not matter. A coordinate that the gradient
presses against a wall is held there.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso.local.gradients import Gradient
from jaxpso.local.line_search import line_search
from jaxpso.parts import Ledger, ProblemView, Score, repeat, select
from jaxpso.parts.kernels import product

Found = tuple[Ledger, Array, Score]

DENSE_LIMIT = 200  # above this D, BFGS and DFP give way to L-BFGS, which has no D x D matrix
_FIRST_STEP = 1e-3  # in box widths: short, so that the search stays in the basin that it was given


class _Curvature(NamedTuple):
    """Turns gradients into steps, in the manner of an optax transformation."""

    init: Callable[..., Any]
    update: Callable[..., Any]


def bfgs(ledger: Ledger, problem: ProblemView, x: Array, fx: Score, gradient: Gradient) -> Found:
    """The Broyden-Fletcher-Goldfarb-Shanno method."""

    def formula(h: Array, s: Array, y: Array) -> Array:
        hy, sy = product(h, y), s @ y
        cross = jnp.outer(hy, s / sy)
        return h - cross - cross.T + (1 + y @ hy / sy) * jnp.outer(s, s / sy)

    return _descend(_quasi_newton(formula, problem.dim), (ledger, x, fx), problem, gradient)


def dfp(ledger: Ledger, problem: ProblemView, x: Array, fx: Score, gradient: Gradient) -> Found:
    """The Davidon-Fletcher-Powell method."""

    def formula(h: Array, s: Array, y: Array) -> Array:
        hy = product(h, y)
        return h + jnp.outer(s, s / (s @ y)) - jnp.outer(hy, hy / (y @ hy))

    return _descend(_quasi_newton(formula, problem.dim), (ledger, x, fx), problem, gradient)


def steepest(
    ledger: Ledger, problem: ProblemView, x: Array, fx: Score, gradient: Gradient
) -> Found:
    """Steepest descent."""
    return _descend(None, (ledger, x, fx), problem, gradient)


def _quasi_newton(formula: Callable[..., Array], dim: int) -> _Curvature:
    """Multiplies gradients by an inverse Hessian that `formula(H, s, y)` keeps up to date."""
    if dim > DENSE_LIMIT:
        import optax

        return _Curvature(*optax.scale_by_lbfgs(memory_size=10))

    def init(x: Array) -> Any:
        return jnp.eye(dim, dtype=x.dtype), x, jnp.zeros_like(x), jnp.int32(0)

    def update(g: Any, memory: Any, x: Any = None) -> Any:
        h, last_x, last_g, count = memory
        s, y = x - last_x, g - last_g
        h = jnp.where(count == 1, h * jnp.abs(s @ y) / (y @ y), h)  # now the scale is known
        h = jnp.where((count > 0) & (s @ y > 0), formula(h, s, y), h)
        return product(h, g), (h, x, g, count + 1)

    return _Curvature(init, update)


class _Iterate(NamedTuple):
    ledger: Ledger
    x: Array
    fx: Score
    memory: Any
    held: Array  # the coordinates at a wall
    reach: Array  # the length of the last step
    forget: Array  # the memory is of no use
    going: Array


def _descend(curvature: Any, start: Found, problem: ProblemView, gradient: Gradient) -> Found:
    box = problem.box
    rule = curvature or _Curvature(lambda x: (), lambda g, memory, x: (g, memory))
    ledger, origin, fx = start
    blank = rule.init(jnp.zeros_like(origin))
    unit = jnp.where(box.width > 0, box.width, 1)

    def iterate(now: _Iterate) -> _Iterate:
        ledger, g = gradient(now.ledger, problem, now.x, now.fx)
        held = ((now.x <= box.lower) & (g >= 0)) | ((now.x >= box.upper) & (g <= 0))
        g = jnp.where(held, 0, g * unit)
        fresh = now.forget | (held != now.held).any() | (curvature is None)
        newton, memory = rule.update(g, select(fresh, blank, now.memory), (now.x - origin) / unit)
        scaled = g / jnp.abs(g).max()  # so that the norm cannot overflow
        step = -jnp.where(fresh, scaled * now.reach / jnp.linalg.norm(scaled), jnp.asarray(newton))
        step = jnp.where(held, 0, step)
        ledger, x, fx = line_search(ledger, problem, now.x, now.fx, step * unit, g @ step)
        moved = fx < now.fx
        reach = jnp.where(moved, jnp.linalg.norm((x - now.x) / unit), now.reach)
        # A failed step is tried once more along the bare gradient.
        forget = ~moved | (fx.feasible != now.fx.feasible)
        return _Iterate(ledger, x, fx, memory, held, reach, forget, moved | ~fresh)

    yes, reach = jnp.ones((), bool), jnp.asarray(_FIRST_STEP, origin.dtype)
    first = _Iterate(ledger, origin, fx, blank, box.width == 0, reach, yes, jnp.isfinite(fx.f))
    return repeat(lambda now: now.going & (now.ledger.left > 1), iterate, first)[:3]
