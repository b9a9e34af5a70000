"""The derivatives that a request asks for, by autodiff."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._compile.graph import equations
from jaxpso._evaluate import conditions, residuals
from jaxpso._evaluate.evaluation import Derivatives, Request
from jaxpso._util.control import if_any

_MAX_STORED = 1e7  # the numbers that reverse mode may keep from the loops of one evaluation
_FEW_RESIDUALS = 4  # for each coordinate, up to which a reverse pass for each beats differences


def prepared(objective: Any, request: Request) -> Callable[[], Any] | None:
    """What computes the two Jacobians, and for a fit the values too. None if autodiff does not."""
    if request.derivatives == Derivatives.NONE:
        return None
    is_required = request.derivatives == Derivatives.REQUIRED
    operands: Any = request.points[0], None if request.keys is None else request.keys[0]
    function: Any = functools.partial(_of_value, objective)
    if request.linearises:
        operands += (jnp.diagonal(request.points[1:]) - request.points[0],)
        function = functools.partial(_of_residuals, objective, is_required)
    try:
        if objective.in_python:
            raise TypeError("it calls a from_python function")
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*operands)
    except Exception as error:  # the values have traced, so the fault is in a derivative rule
        if is_required:
            advice = "a local search needs gradient='finite'"
            raise TypeError(f"JAX cannot differentiate f, so {advice}: {error}") from error
        return None
    if not is_required and not request.linearises and _stored(closed.jaxpr) > _MAX_STORED:
        return None

    def compute() -> Any:
        found = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *jax.tree.leaves(operands))
        return jax.tree.unflatten(jax.tree.structure(shapes), found)

    return compute


def jacobians(objective: Any, request: Request) -> tuple[Any, ...]:
    """The last three fields of an evaluation."""
    assert request.differentiate is not None
    blank = jax.tree.map(jnp.zeros_like, objective.shapes(request)[2:4])
    if (compute := prepared(objective, request)) is None:
        return *blank, jnp.zeros_like(request.differentiate)
    return *if_any(request.differentiate, lambda: compute()[:2], blank), request.differentiate


def modes(primitives: set[str], count: int, dim: int, is_required: bool = False) -> list[str]:
    """Those of autodiff for `count` residuals, best first. Differences may be cheaper than any."""
    # The reverse pass of a solver's loop takes seconds to compile, and keeps every step.
    has_loop = not primitives.isdisjoint({"while", "scan"})
    found = [] if "custom_vjp_call" in primitives else ["forward"]
    if is_required or (count <= _FEW_RESIDUALS * dim and not has_loop):
        found.insert(0 if 2 * count < dim and not has_loop else 1, "reverse")
    return found


def changes(
    f: Callable[[Array], Array], x: Array, steps: Array, is_required: bool = False
) -> tuple[Array, Array]:
    """f(x), and a row for each coordinate: the first-order change of f for its step.

    It raises if none of the `modes` works.
    """
    closed = jax.make_jaxpr(f)(x)
    used = {equation.primitive.name for equation in equations(closed.jaxpr)}
    error: Exception = TypeError("differences are cheaper")
    for mode in modes(used, closed.out_avals[0].size, len(x), is_required):
        try:
            if mode == "forward":
                along = functools.partial(jax.jvp, f, (x,))
                return jax.vmap(along, out_axes=(None, 0))((jnp.diag(steps),))
            value, pull_back = jax.vjp(f, x)
            (jacobian,) = jax.vmap(pull_back)(jnp.eye(len(value), dtype=value.dtype))
            return value, (jacobian * steps).T
        except Exception as failure:
            error = failure
    raise error


def gradients(f: Callable[[Array], Array], x: Array, count: int) -> Array:
    """A row for each of the first `count` outputs of f."""
    if count == 1:  # which spares it vmap
        return jax.grad(lambda x: f(x)[..., 0].sum())(x)[None]
    return jax.jacrev(f)(x)


def _of_value(objective: Any, x: Array, key: Array | None) -> tuple[Array, Array | None]:
    """f and the conditions apart, so that an infinite slope of one does not spoil the other."""
    if objective.batched:
        of_outputs = gradients(lambda x: objective.outputs_at(x, key), x, objective.n_outputs)
    else:
        of_outputs = objective.f.slopes(x, key, objective.n_outputs)
    return of_outputs, _of_conditions(objective, x)


def _of_residuals(
    objective: Any, is_required: bool, x: Array, key: Array | None, steps: Array
) -> tuple[Any, ...]:
    outputs, rows = changes(lambda x: objective.outputs_at(x, key), x, steps, is_required)
    factor = residuals.factor(jnp.where(steps[:, None] != 0, rows[:, 1:], 0), outputs[1:])
    summary = conditions.summary(objective.entries(x), len(x)) if objective.conditions else None
    return factor, _of_conditions(objective, x), outputs[:1], summary


def _of_conditions(objective: Any, x: Array) -> Array | None:
    if not objective.conditions:
        return None
    rows = jax.jacrev(lambda x: conditions.condensed(objective.entries(x), len(x)))(x)
    return conditions.padded(rows, len(x), 0)


def _stored(jaxpr: Any) -> int:
    loops = [equation for equation in equations(jaxpr) if equation.primitive.name == "scan"]
    return sum(result.aval.size for loop in loops for result in loop.outvars)
