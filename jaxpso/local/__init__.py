"""Local searches. Each is `(ledger, problem, x, fx, gradient) -> (ledger, x, fx)`.

A search evaluates through the ledger, so it stays in the box and the budget. It returns a point no
worse than `x`, and stops when it can make no progress.
"""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxpso.local.descent import Found, bfgs, dfp, steepest
from jaxpso.local.gradients import Gradient, autodiff, finite
from jaxpso.local.simplex import nelder_mead
from jaxpso.parts import Ledger, ProblemView, Score

__all__ = ["autodiff", "bfgs", "dfp", "finite", "nelder_mead", "refine", "steepest"]

LocalSearch = Callable[[Ledger, ProblemView, Array, Score, Gradient], Found]

SEARCHES: dict[str, LocalSearch] = {s.__name__: s for s in (bfgs, dfp, steepest, nelder_mead)}
GRADIENTS: dict[str, Gradient] = {"autodiff": autodiff, "finite": finite}


def refine(
    search: LocalSearch,
    start: Found,
    problem: ProblemView,
    max_evals: Array | int,
    gradient: Gradient = autodiff,
) -> Found:
    """Search from `start`, which is (ledger, x, fx), for at most `max_evals` evaluations."""
    ledger, x, fx = start
    limit = ledger.n_evals + jnp.minimum(ledger.left, max_evals).astype(jnp.int32)
    spent, x, fx = search(replace(ledger, max_evals=limit), problem, x, fx, gradient)
    return replace(spent, max_evals=ledger.max_evals), x, fx
