"""Moving and turning a test problem, which shows what a variant owes to the centre and the axes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxpso import _checks as checks
from jaxpso.problem import Problem


def shifted(problem: Problem, key: Any) -> Problem:
    """f(x - o), with o uniform up to a quarter of the box's width in each coordinate.

    A known optimum stays inside the box, and `x_opt` moves with it.
    """
    _check_plain(problem, "shifted")
    box = problem.box
    least, most = -box.width / 4, box.width / 4
    if problem.x_opt is not None:
        least = jnp.maximum(least, box.lower - problem.x_opt)
        most = jnp.minimum(most, box.upper - problem.x_opt)
    # Drawn in float32, so that both precisions get the same problem.
    share = jax.random.uniform(checks.as_key(key), (problem.dim,), jnp.float32)
    offset = least + (most - least) * share.astype(least.dtype)
    x_opt = None if problem.x_opt is None else problem.x_opt + offset
    return problem.replace(f=Partial(_shifted, problem.f, offset), x_opt=x_opt)


def rotated(problem: Problem, key: Any) -> Problem:
    """f(M (x - c) + c) for a uniformly random rotation M. The box is unchanged.

    c is the optimum, or the centre of the box if the optimum is not known.
    """
    _check_plain(problem, "rotated")
    matrix = _uniform_rotation(checks.as_key(key), problem.dim)
    centre = problem.box.at(jnp.asarray(0.5)) if problem.x_opt is None else problem.x_opt
    return problem.replace(f=Partial(_rotated, problem.f, matrix, centre))


def _shifted(f: Callable[..., Array], offset: Array, x: Array, *rest: Any) -> Array:
    return f(x - offset, *rest)


def _rotated(f: Callable[..., Array], matrix: Array, centre: Array, x: Array, *rest: Any) -> Array:
    return f(jnp.matmul(x - centre, matrix.T, precision="highest") + centre, *rest)


def _uniform_rotation(key: Array, dim: int) -> Array:
    q, r = jnp.linalg.qr(jax.random.normal(key, (dim, dim), jnp.float32).astype(float))
    q = q * jnp.sign(jnp.diag(r))
    return q.at[0].multiply(jnp.linalg.slogdet(q)[0])


def _check_plain(problem: Problem, name: str) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"{name} takes a Problem, such as functions.sphere(10); got {problem!r}")
    is_vector = getattr(problem.lower, "ndim", None) == 1
    if not is_vector or problem.constraints is not None or problem.integrality is not None:
        raise ValueError(f"{name} takes a problem over a vector, without constraints or integers")
