"""Any optax optimizer as a local search."""

import sys
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpso.local.descent import Found
from jaxpso.local.gradients import Gradient
from jaxpso.parts import Ledger, ProblemView, Score, repeat, select

# optax's line searches call f themselves. They are charged afterwards, so they need room to start.
_LINE_SEARCH_ROOM = 32


def is_optimizer(value: Any) -> bool:
    """optax is imported only when it is used, and whoever has an optimizer has imported it."""
    return "optax" in sys.modules and isinstance(value, sys.modules["optax"].GradientTransformation)


def follow(
    optimizer: Any, ledger: Ledger, problem: ProblemView, x: Array, fx: Score, gradient: Gradient
) -> Found:
    """Take the optimizer's steps, each projected onto the box. It sees x as the objective does."""
    import optax

    rule, layout = optax.with_extra_args_support(optimizer), problem.layout
    memory = rule.init(layout.unravel(x))
    searches = bool(optax.tree.get_all_with_path(memory, "num_linesearch_steps"))
    if searches and problem.in_python:
        raise ValueError("an optimizer with a line search needs a JAX objective; use optax.adam")

    room = _LINE_SEARCH_ROOM if searches else 0

    def iterate(carry: Any) -> Any:
        ledger, best, x, fx, memory = carry
        ledger, g = gradient(ledger, problem, x, fx)
        updates, memory = rule.update(
            layout.unravel(g),
            memory,
            layout.unravel(x),
            value=fx.level(fx),
            grad=layout.unravel(g),
            value_fn=lambda point: ledger.level(problem, problem.box.clip(layout.ravel(point)), fx),
        )
        if searches:
            ledger = ledger.charge(optax.tree.get(memory, "num_linesearch_steps"))
        step = layout.ravel(updates).astype(x.dtype)
        x = problem.box.clip(x + step)
        ledger, f = ledger.evaluate(problem, x[None], jnp.isfinite(step).all()[None], inside=True)
        return ledger, select(f[0] < best[1], (x, f[0]), best), x, f[0], memory

    def going(carry: Any) -> Array:
        return (carry[0].left > 1 + room) & jnp.isfinite(carry[3].f)

    ledger, (x, fx), *_ = repeat(going, iterate, (ledger, (x, fx), x, fx, memory))
    return ledger, x, fx
