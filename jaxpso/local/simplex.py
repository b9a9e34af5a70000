"""The Nelder-Mead method, with its points clipped to the box."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpso.local.descent import Found
from jaxpso.local.gradients import Gradient
from jaxpso.parts import Ledger, ProblemView, Score, repeat, select, when

_MAX_DIM = 1000
_EDGE = 1e-3  # of the first simplex, in box widths


def nelder_mead(
    ledger: Ledger, problem: ProblemView, x: Array, fx: Score, gradient: Gradient
) -> Found:
    """Reflect by 1, expand by 2, contract and shrink by 1/2. It uses no gradient.

    Clipping can flatten the simplex against a wall, so it starts again for as long as that helps.
    """
    if problem.dim > _MAX_DIM:
        raise ValueError(
            f"local='nelder_mead' holds D + 1 points, so it takes at most {_MAX_DIM} coordinates, "
            f"got {problem.dim}; use 'bfgs'"
        )

    def again(carry: Any) -> Any:
        ledger, x, fx = _until_collapse(carry[0], problem, carry[1], carry[2])
        return ledger, x, fx, fx < carry[2]

    return repeat(lambda carry: carry[3], again, (ledger, x, fx, jnp.ones((), bool)))[:3]


def _until_collapse(ledger: Ledger, problem: ProblemView, x: Array, fx: Score) -> Found:
    box, dim = problem.box, problem.dim
    vertex = jnp.arange(dim + 1)

    def score_others(carry: Any) -> Any:
        """Evaluate all vertices but the first, which is the best."""
        ledger, simplex, f = carry
        ledger, fresh = ledger.evaluate(problem, simplex, vertex > 0, inside=True)
        return ledger, simplex, select(vertex > 0, fresh, f)

    def iterate(carry: Any) -> Any:
        ledger, simplex, f = carry
        order = f.argsort()
        simplex, f = simplex[order], f[order]
        centre = simplex[:-1].mean(axis=0)
        away = centre - simplex[-1]
        reflected = box.clip(centre + away)
        ledger, f_reflected = ledger.evaluate_one(problem, reflected)

        expand, contract = f_reflected < f[0], ~(f_reflected < f[-2])
        outside = f_reflected < f[-1]
        second = box.clip(centre + jnp.where(expand, 2, jnp.where(outside, 0.5, -0.5)) * away)
        ledger, scores = ledger.evaluate(problem, second[None], (expand | contract)[None])
        rival = select(outside, f_reflected, f[-1])
        accept = jnp.where(contract & outside, ~(rival < scores[0]), scores[0] < rival)
        point, value = select(accept, (second, scores[0]), (reflected, f_reflected))
        replaced = select(vertex == dim, (point[None], value[None]), (simplex, f))
        shrink = contract & ~accept
        shrunk = box.clip(simplex[0] + (simplex - simplex[0]) / 2)
        return when(shrink, score_others, (ledger, *select(shrink, (shrunk, f), replaced)))

    def going(carry: Any) -> Array:
        ledger, simplex, f = carry
        resolution = 4 * jnp.finfo(x.dtype).eps * jnp.abs(simplex[0])
        collapsed = (jnp.abs(simplex - simplex[0]) <= resolution).all()
        return (ledger.left > 0) & ~collapsed & (f[f.argmin()] < f).any()

    edge = jnp.where(box.upper - x > x - box.lower, _EDGE, -_EDGE) * box.width
    simplex = box.clip(x + jnp.eye(dim + 1, dim, k=-1, dtype=x.dtype) * edge)
    start = score_others((ledger, simplex, fx[None]))
    ledger, simplex, f = repeat(going, iterate, start)
    return ledger, simplex[f.argmin()], f[f.argmin()]
