"""Differentiating through `run`, at the point that it found and without unrolling its loop.

The best value follows the envelope theorem. The best point follows the implicit function theorem
on the free coordinates, while a coordinate that is pressed against a wall moves with that wall.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from jaxpso._core.objective import measure
from jaxpso._core.problem import Box, Problem
from jaxpso._util.precision import full_precision
from jaxpso._util.trees import PyTree
from jaxpso.driver.loop import Job
from jaxpso.driver.result import Result

_DENSE_LIMIT = 500  # above this D, conjugate gradients replace the Hessian
_NEAR = 0.05  # in box widths: a swarm may end this far from a wall that it is pressed against


def differentiable(solve: Callable[[Job], Result], job: Job, problem: Problem) -> Result:
    """`solve(job)`, with derivatives for whatever `problem` holds or its functions close over."""
    job = job._replace(variant=_refuse("the variant's options", job.variant))
    closed, result = _hoist(solve, job)
    result = result(*lax.stop_gradient((closed, job)))

    def value(problem: Problem, x: Array) -> Any:
        key = jax.random.key(0) if problem.noisy else None
        return measure(problem, x[None], jnp.ones(1, bool), key)

    g = result.state.ledger.g
    closed, evaluate = _hoist(value, problem, g[0])
    if obstacle := _obstacle(problem):
        # The result must depend on the refusal, or it would be dropped as dead code.
        tie = functools.partial(_refuse_through, obstacle)
        return replace(
            result, **tie((closed, problem), {"best_x": result.best_x, "best_f": result.best_f})
        )

    def f(parameters: Any, x: Array) -> Array:
        return evaluate(*parameters, x)[0][0]

    g, best_f, curve = _attach(f, (closed, problem), g, result.best_f, result.history.best_f)
    best_x, ledger = problem.decode(g), result.state.ledger
    ledger = replace(ledger, g=g, best_x=best_x, fg=replace(ledger.fg, f=best_f))
    return replace(
        result,
        best_x=best_x,
        best_f=best_f,
        history=replace(result.history, best_f=curve),
        state=replace(result.state, ledger=ledger),
    )


@full_precision()
def _hoist(function: Callable[..., Any], *args: Any) -> tuple[list[Any], Callable[..., Any]]:
    """The arrays that `function` closes over, and the function with them as its first argument."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)

    def call(closed: list[Any], *args: Any) -> Any:
        outputs = jax.core.eval_jaxpr(traced.jaxpr, closed, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return list(traced.consts), call


def _obstacle(problem: Problem) -> str | None:
    if problem.on_host:
        return "a problem with a from_python function"
    if problem.conditions is not None:
        return "a problem with constraints; state them as bounds or as a penalty"
    return "a noisy problem; pass the key in args to fix the noise" if problem.noisy else None


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refuse_through(what: str, inputs: PyTree, outputs: PyTree) -> PyTree:
    return outputs


@_refuse_through.defjvp
def _raise(what: str, primals: Any, tangents: Any) -> Any:
    raise TypeError(f"run cannot be differentiated for {what}")


def _refuse(what: str, tree: PyTree) -> PyTree:
    return _refuse_through(what, tree, tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(f: Any, parameters: Any, g: Array, best_f: Array, curve: Array) -> Any:
    return g, best_f, curve


@_attach.defjvp
def _attach_jvp(f: Any, primals: Any, tangents: Any) -> Any:
    parameters = primals[0]
    g, best_f, curve = _attach(f, *primals)  # so that higher derivatives follow too
    # A failed run stands in the best one's place, as its NaN would spread to the whole gradient.
    found = best_f < jnp.inf
    points = jnp.where(found[:, None], g, g[best_f.argmin()])
    dx, df = jax.vmap(functools.partial(_tangents, f, parameters, tangents[0]))(points)
    undefined = df[:, None] * jnp.full_like(curve, jnp.nan)  # earlier points were no optima
    return (g, best_f, curve), (dx * found[:, None], df * found, undefined)


@full_precision()
def _tangents(f: Any, parameters: Any, change: Any, x: Array) -> tuple[Array, Array]:
    problem, gradient = parameters[1], jax.grad(f, argnums=1)
    box, box_change = jax.jvp(lambda moved: moved[1].box, (parameters,), (change,))
    fixed = jnp.zeros(len(x), bool) if problem.integer is None else problem.integer
    low, high = _pressed(functools.partial(gradient, parameters), box, x, fixed)
    free = ~(low | high | fixed)
    dx = jnp.where(low, box_change.lower, 0) + jnp.where(high, box_change.upper, 0)
    df = jax.jvp(f, (parameters, x), (change, dx))[1]

    def curvature(v: Array) -> Array:
        product = jax.jvp(functools.partial(gradient, parameters), (x,), (v * free,))[1]
        return jnp.where(free, product, v)

    force = jnp.where(free, -jax.jvp(gradient, (parameters, x), (change, dx))[1], 0)
    if len(x) <= _DENSE_LIMIT:
        return dx + jnp.linalg.solve(jax.vmap(curvature)(jnp.eye(len(x))), force), df
    return dx + cg(curvature, force, tol=float(jnp.finfo(x.dtype).eps) ** 0.6)[0], df


def _pressed(gradient: Callable[[Array], Array], box: Box, x: Array, fixed: Array) -> Any:
    """The coordinates held by the lower and by the upper wall: f still falls at the wall itself."""
    slope = gradient(x)
    pinned = box.width == 0
    low = ~fixed & (slope >= 0) & (x - box.lower <= _NEAR * box.width)
    high = ~fixed & (slope < 0) & (box.upper - x <= _NEAR * box.width)
    for _ in range(3):  # a coordinate that is let go changes the slopes of the others
        slope = gradient(jnp.where(low, box.lower, jnp.where(high, box.upper, x)))
        low, high = low & ((slope > 0) | pinned), high & ((slope < 0) | pinned)
    return low, high
