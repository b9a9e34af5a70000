"""Gradients. Each is `(ledger, problem, x, fx) -> (ledger, gradient)`.

At an infeasible point the gradient is the violation's. It is NaN if the budget did not cover it.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxpso.local import rounding
from jaxpso.parts import Ledger, ProblemView, Score, repeat

Gradient = Callable[[Ledger, ProblemView, Array, Score], tuple[Ledger, Array]]

_CHUNK = 32  # the points of a finite difference that are evaluated at once


def autodiff(ledger: Ledger, problem: ProblemView, x: Array, fx: Score) -> tuple[Ledger, Array]:
    """Reverse mode. It is charged one evaluation, and counted in `n_gradients`.

    A `from_python` function gets finite differences instead.
    """
    if problem.in_python:
        return finite(ledger, problem, x, fx)
    return ledger.differentiate(problem, x, fx)


def finite(
    ledger: Ledger, problem: ProblemView, x: Array, fx: Score, outward: bool = False
) -> tuple[Ledger, Array]:
    """Forward differences, or backward ones at a wall: one evaluation per free coordinate.

    They are taken again with wider steps if the function proves to compute in float32. `outward`
    takes the usual step, sqrt(eps) max(|x|, 1) away from 0, which depends on the origin and units.
    """
    box, dim, chunk = problem.box, problem.dim, min(_CHUNK, problem.dim)
    level = fx.level(fx)

    def near(is_wide: Array | bool) -> Array:
        eps = jnp.where(is_wide, rounding.SINGLE_EPS, jnp.finfo(x.dtype).eps).astype(x.dtype)
        size = jnp.sqrt(eps) * jnp.maximum(jnp.abs(x), 1 if outward else box.width / 100)
        goes_up = box.upper - x >= jnp.minimum(size, x - box.lower)
        if outward:
            goes_up &= (x >= 0) | (x - box.lower < size)
        return box.clip(jnp.where(goes_up, x + size, x - size))

    free = near(False) != x
    free = free if problem.integer is None else free & ~problem.integer
    affordable = ledger.left > free.sum()  # with one evaluation to spare for a step

    def probe(carry: Any) -> Any:
        done, ledger, levels, is_wide = carry
        coordinate = done + jnp.arange(chunk, dtype=jnp.int32)
        points = jnp.where(jnp.arange(dim) == coordinate[:, None], near(is_wide), x)
        wanted = free.at[coordinate].get(mode="fill", fill_value=False)
        ledger, f = ledger.evaluate(problem, points, wanted, inside=True)
        levels, done = lax.dynamic_update_slice(levels, f.level(fx), (done,)), done + chunk
        if x.dtype != jnp.float64:
            return done, ledger, levels, is_wide
        is_lost = 2 * (free & rounding.is_lost(levels[:dim] - level, level)).sum() > free.sum()
        repeats = (done >= dim) & ~is_wide & is_lost & (ledger.left > free.sum())
        return jnp.where(repeats, 0, done), ledger, levels, is_wide | repeats

    start = jnp.int32(0), ledger, jnp.full(dim + chunk, jnp.nan, x.dtype), jnp.zeros((), bool)
    _, ledger, levels, is_wide = repeat(lambda carry: affordable & (carry[0] < dim), probe, start)
    return ledger, jnp.where(free, (levels[:dim] - level) / (near(is_wide) - x), 0)
