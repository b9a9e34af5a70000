"""Attaching the derivatives to a result. Where one is not defined, it is NaN for that run alone."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxpso._compile.graph import Trace, trace
from jaxpso._compile.program import call_jitted
from jaxpso._core.job import Job
from jaxpso._core.problem import Problem
from jaxpso._util.kernels import full_precision
from jaxpso._util.trees import PyTree
from jaxpso.driver.derivatives import kkt
from jaxpso.driver.derivatives.kkt import Model, Point, Theta
from jaxpso.results.result import Result


def differentiable(
    solve: Callable[[Job], Result], job: Job, problem: Problem, plain: bool, moved: Any
) -> Result:
    """`solve(job)`, with derivatives for whatever `problem` holds or its functions close over.

    `moved` readies the arrays of the solve for its devices.
    """
    job = job._replace(variant=_refuse("the variant's options", job.variant))
    solving = trace(solve, job, plain=True)
    result = solving.call(*lax.stop_gradient(moved((solving.constants, job))))
    g, ledger = result.state.ledger.g, result.state.ledger
    like = jax.ShapeDtypeStruct(g.shape[1:], g.dtype)
    value = trace(_value, problem, like, plain=True)
    if obstacle := _obstacle(problem):
        # The result must depend on the refusal, or it would be dropped as dead code.
        outputs = {"best_x": result.best_x, "best_f": result.best_f, "archive": result.archive}
        return replace(result, **_refuse_through(obstacle, (value.constants, problem), outputs))
    conditions = trace(_conditions, problem, like, plain=True) if problem.constrained else None
    equalities = range(0)
    if conditions is not None and problem.equalities is not None:
        *before, band, _ = map(len, conditions.shapes)
        equalities = range(sum(before), sum(before) + band // 2)
    # The rule may be traced long after this call, when constants that are tracers have expired.
    functions = _Functions(
        value._replace(constants=[]),
        None if conditions is None else conditions._replace(constants=[]),
        equalities,
        plain,
    )
    parameters = problem, [value.constants, None if conditions is None else conditions.constants]
    found = g, result.best_f, result.history.best_f
    g, best_f, curve = _attach(functions, parameters, result.violation == 0, *found)
    best_x = problem.decode(g)
    ledger = replace(ledger, g=g, best_x=best_x, fg=replace(ledger.fg, f=best_f))
    result = replace(result, best_x=best_x, best_f=best_f)
    history = replace(result.history, best_f=curve)
    return replace(result, history=history, state=replace(result.state, ledger=ledger))


class _Functions(NamedTuple):
    value: Trace
    conditions: Trace | None
    equalities: range
    plain: bool


def _value(problem: Problem, x: Array) -> Array:
    keys = jnp.zeros((1, 2), jnp.uint32) if problem.noisy else None
    return problem.objective.at(problem.rounded(x), keys).f[0]


def _conditions(problem: Problem, x: Array) -> list[Array]:
    # One more that always holds, as there may be none.
    return [*(each(problem.rounded(x)) for each in problem.objective.conditions), -jnp.ones(1)]


def _obstacle(problem: Problem) -> str | None:
    if problem.n_objectives > 1:
        return "several objectives; bound all but one by constraints, or minimise a weighted sum"
    if problem.in_python:
        return "a problem with a from_python function"
    if problem.constrained and problem.dim > kkt.DENSE_LIMIT:
        return f"a problem with constraints and more than {kkt.DENSE_LIMIT} coordinates"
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
def _attach(functions: Any, parameters: Any, is_feasible: Array, *found: Array) -> Any:
    return found


@functools.partial(_attach.defjvp, symbolic_zeros=True)
@full_precision()
def _attach_jvp(functions: Any, primals: Any, tangents: Any) -> Any:
    g, best_f, curve = found = _attach(functions, *primals)  # so that higher derivatives follow too
    model, theta, change = _model(functions, primals[0], tangents[0])
    if not theta:
        return found, tuple(map(jnp.zeros_like, found))
    way, (held, is_regular, jumps) = _diagnosis(functions, primals[0], tangents[0], g)
    model = model._replace(whole_matrices=way)
    has_value, anything = best_f < jnp.inf, sum(jnp.sum(each).astype(g.dtype) for each in change)

    def of_runs(method: Callable[[Point], Any], is_sound: Array) -> Any:
        """A sound run stands in for the others, whose NaN would spread to the whole gradient."""
        runs = jnp.where(is_sound, jnp.arange(len(g)), is_sound.argmax())
        points = jax.tree.map(lambda leaf: leaf[runs], (g, held))
        return jax.vmap(lambda x, held: method(Point(model, theta, x, held)))(*points)

    is_sound = has_value & primals[1] & held.is_stationary
    slopes = of_runs(Point.value_slopes, is_sound)
    df = jnp.where(is_sound, kkt.inner(slopes, change), 0).astype(best_f.dtype)
    df += _undefined(has_value & ~is_sound, anything)
    for is_jump, each in zip(jumps, change, strict=True):
        df += _undefined(is_jump, each).reshape(len(g), -1).sum(axis=1).astype(df.dtype)

    dx = jnp.zeros_like(g)
    if is_regular is not None:
        is_sound &= is_regular
        moves = of_runs(lambda point: point.move(_only_if(is_sound.any(), change)), is_sound)
        dx = jnp.where(is_sound[:, None], moves, 0).astype(g.dtype)
    lacking = has_value & (is_regular is None or ~is_sound)
    dx += _undefined(lacking[:, None] & ~model.fixed, anything)
    return found, (dx, df, _undefined(jnp.ones(curve.shape, bool), anything))


def _model(functions: Any, parameters: Any, tangents: Any) -> tuple[Model, Theta, Theta]:
    """In terms of the arrays that are varied, which may be few of the parameters."""
    structure: Any
    leaves, structure = jax.tree.flatten(parameters)
    changes = structure.flatten_up_to(tangents)
    varied = [
        i
        for i, change in enumerate(changes)
        if not isinstance(change, SymbolicZero) and jax.typeof(change).dtype != jax.dtypes.float0
    ]

    def whole(theta: Theta) -> Any:
        given = dict(zip(varied, theta, strict=True))
        return structure.unflatten(given.get(i, leaf) for i, leaf in enumerate(leaves))

    def call(index: int, theta: Theta, x: Array) -> Array:
        problem, closed = whole(theta)
        found = functions[index].call(closed[index], problem, x)
        return jnp.concatenate(found) if isinstance(found, list) else found

    problem = parameters[0]
    model = Model(
        f=functools.partial(call, 0),
        c=None if functions.conditions is None else functools.partial(call, 1),
        box=lambda theta: whole(theta)[0].box,
        fixed=jnp.zeros(problem.dim, bool) if problem.integer is None else problem.integer,
        equalities=functions.equalities,
    )
    theta, change = ([jnp.asarray(each[i]) for i in varied] for each in (leaves, changes))
    return model, theta, change


def _diagnosis(functions: Any, parameters: Any, tangents: Any, g: Array) -> tuple[Any, Any]:
    """A way to second derivatives, and each run's active set, regularity and jumping slopes.

    The regularity is None if JAX cannot differentiate the functions twice.
    """

    def of_runs(way: Any, twice: bool, parameters: Any, g: Array) -> Any:
        model, theta, _ = _model(functions, parameters, tangents)
        model = model._replace(whole_matrices=way)

        def of_run(x: Array) -> Any:
            point = Point(model, theta, x, held := kkt.find_active(model, theta, x))
            if not twice:
                return held, None, point.jumps()
            is_far, is_regular = point.newton_test()
            held = held._replace(is_stationary=held.is_stationary & ~is_far)
            return held, is_regular, point.jumps()

        return jax.vmap(of_run)(g)

    def call(function: Callable[..., Any]) -> Any:
        args = lax.stop_gradient((parameters, g))
        return jax.jit(function)(*args) if functions.plain else call_jitted(function, args)

    used = {name for f in functions[:2] if f for name in f.graph.primitives}
    for way in (jax.jacrev, jax.jacfwd) if "custom_vjp_call" in used else (None,):
        with contextlib.suppress(ValueError, TypeError, NotImplementedError):
            return way, call(functools.partial(of_runs, way, True))
    return None, call(functools.partial(of_runs, None, False))


def _undefined(where: Array, tangent: Any) -> Array:
    """Zeros, with NaN at `where`. In reverse mode, only the entries that are used give NaN."""

    def forward(_: Any, value: Array) -> Array:
        return jnp.where(where, jnp.nan, jnp.zeros_like(value))

    def backward(_: Any, cotangent: Array) -> Array:
        return jnp.where(where & (cotangent != 0), jnp.nan, jnp.zeros_like(cotangent))

    # This is JAX's way to give a linear map a transpose of one's own that works under vmap.
    spread = jnp.broadcast_to(tangent, where.shape)
    return lax.custom_linear_solve(lambda value: value, spread, forward, backward)


def _only_if(wanted: Array, change: Theta) -> Theta:
    """Unless `wanted`, not even a NaN passes between these tangents and what is made of them."""
    return [jnp.where(wanted, each, 0) for each in change]
