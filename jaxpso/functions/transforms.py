"""Moving and turning a test problem, which shows what a variant owes to the centre and the axes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxpso._core.box import Box
from jaxpso._core.problem import Problem
from jaxpso._util import checks
from jaxpso.functions.fronts import KnownFront


def shifted(problem: Problem, key: Any, *, least: float = -0.25, most: float = 0.25) -> Problem:
    """f(x - o), with each coordinate of o uniform from `least` to `most` box widths.

    A known optimum stays inside the box, and `x_opt` moves with it. In ZDT and DTLZ the front
    stays, and the optimum of the coordinates of g goes into the middle half of the box.
    """
    _check_plain(problem, "shifted")
    box = problem.box
    least = checks.real("least", least)
    span = Box(least * box.width, checks.real("most", most, least) * box.width)
    if problem.x_opt is not None:
        span = Box(*map(Box(box.lower - problem.x_opt, box.upper - problem.x_opt).clip, span))
    # Drawn in float32, so that both precisions get the same problem.
    share = jax.random.uniform(checks.as_key(key), (problem.dim,), jnp.float32)
    if isinstance(problem.f, KnownFront):
        return problem.replace(f=problem.f.shifted(box, share.astype(float)))
    offset = span.at(share.astype(float))
    x_opt = None if problem.x_opt is None else problem.x_opt + offset
    return problem.replace(f=Partial(_shifted, problem.f, offset), x_opt=x_opt)


def rotated(problem: Problem, key: Any, *, method: str = "uniform") -> Problem:
    """f(M (x - c) + c) for a random rotation M. The box is unchanged.

    c is the optimum, or the centre of the box if the optimum is not known. `method` is "uniform",
    over all rotations; "salomon", 2 D - 3 turns of up to 45 degrees in fixed planes; or "planes",
    the CLPSO authors' D turns in random planes, which leave about 13% of the coordinates alone.
    In ZDT and DTLZ it turns the coordinates of g, so the front stays.
    """
    _check_plain(problem, "rotated")
    rotation = _ROTATIONS[checks.one_of("method", method, _ROTATIONS)]

    def draw(dim: int) -> Array:
        return rotation(checks.as_key(key), dim) if dim > 1 else jnp.eye(1)

    if isinstance(problem.f, KnownFront):
        return problem.replace(f=problem.f.rotated(draw))
    centre = problem.box.at(jnp.asarray(0.5)) if problem.x_opt is None else problem.x_opt
    return problem.replace(f=Partial(_rotated, problem.f, draw(problem.dim), centre))


def _shifted(f: Callable[..., Array], offset: Array, x: Array, *rest: Any) -> Array:
    return f(x - offset, *rest)


def _rotated(f: Callable[..., Array], matrix: Array, centre: Array, x: Array, *rest: Any) -> Array:
    return f(jnp.matmul(x - centre, matrix.T, precision="highest") + centre, *rest)


def _uniform_rotation(key: Array, dim: int) -> Array:
    q, r = jnp.linalg.qr(jax.random.normal(key, (dim, dim), jnp.float32).astype(float))
    q = q * jnp.sign(jnp.diag(r))
    return q.at[0].multiply(jnp.linalg.slogdet(q)[0])


def _salomon_rotation(key: Array, dim: int) -> Array:
    planes = [(0, j) for j in range(1, dim)] + [(i, dim - 1) for i in range(1, dim - 1)]
    angles = jax.random.uniform(key, (len(planes),), jnp.float32, -jnp.pi / 4, jnp.pi / 4)
    return _turns(dim, jnp.array(planes), angles)


def _plane_rotation(key: Array, dim: int) -> Array:
    i, step = jax.random.randint(key, (2, dim), 0, jnp.array([[dim], [dim - 1]]), jnp.int32)
    angles = jax.random.uniform(jax.random.fold_in(key, 1), (dim,), jnp.float32, 0, jnp.pi / 2)
    return _turns(dim, jnp.stack([i, (i + 1 + step) % dim], axis=1), angles)


def _turns(dim: int, planes: Array, angles: Array) -> Array:
    """The product of rotations in coordinate planes."""

    def turn(matrix: Array, factor: tuple[Array, Array]) -> tuple[Array, None]:
        plane, angle = factor
        cos, sin, (a, b) = jnp.cos(angle), jnp.sin(angle), matrix[:, plane].T
        return matrix.at[:, plane].set(jnp.stack([cos * a - sin * b, sin * a + cos * b], 1)), None

    return jax.lax.scan(turn, jnp.eye(dim), (planes, angles.astype(float)))[0]


_ROTATIONS = {"uniform": _uniform_rotation, "salomon": _salomon_rotation, "planes": _plane_rotation}


def _check_plain(problem: Problem, name: str) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"{name} takes a Problem, such as functions.sphere(10); got {problem!r}")
    is_vector = getattr(problem.lower, "ndim", None) == 1 and problem.space is None
    if not is_vector or problem.constrained or problem.integrality is not None:
        raise ValueError(f"{name} takes a problem over a vector, without constraints or integers")
