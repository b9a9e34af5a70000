"""Gradients. Each is `(ledger, problem, x, fx) -> (ledger, gradient)`.

At an infeasible point the gradient is the violation's. It is NaN if the budget did not cover it.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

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


def finite(ledger: Ledger, problem: ProblemView, x: Array, fx: Score) -> tuple[Ledger, Array]:
    """Forward differences, or backward ones at a wall: one evaluation per free coordinate."""
    box, dim, chunk = problem.box, problem.dim, min(_CHUNK, problem.dim)
    size = jnp.sqrt(jnp.finfo(x.dtype).eps) * jnp.maximum(jnp.abs(x), box.width / 100)
    has_room = box.upper - x >= jnp.minimum(size, x - box.lower)
    near = box.clip(jnp.where(has_room, x + size, x - size))
    free = (near != x) if problem.integer is None else (near != x) & ~problem.integer
    affordable = ledger.left > free.sum()  # with one evaluation to spare for a step

    def probe(carry: Any) -> Any:
        done, ledger, levels = carry
        coordinate = done + jnp.arange(chunk, dtype=jnp.int32)
        points = jnp.where(jnp.arange(dim) == coordinate[:, None], near, x)
        wanted = free.at[coordinate].get(mode="fill", fill_value=False)
        ledger, f = ledger.evaluate(problem, points, wanted, inside=True)
        return done + chunk, ledger, lax.dynamic_update_slice(levels, f.level(fx), (done,))

    start = (jnp.int32(0), ledger, jnp.full(dim + chunk, jnp.nan, x.dtype))
    _, ledger, levels = repeat(lambda carry: affordable & (carry[0] < dim), probe, start)
    return ledger, jnp.where(free, (levels[:dim] - fx.level(fx)) / (near - x), 0)
