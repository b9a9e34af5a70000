"""Evaluating a problem inside a traced program, and checking what its JAX functions return."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._compile.segments import request
from jaxpso._core.problem import Problem
from jaxpso._evaluate import conditions
from jaxpso._evaluate.callback import call_back
from jaxpso._evaluate.python_function import is_host
from jaxpso._util.trees import PyTree


def measure(
    problem: Problem, x: Array, wanted: Array, key: Array | None
) -> tuple[Array, Array | None]:
    """The value and the constraint violation of each row of `x`. Only the `wanted` ones count."""
    points, constrained = problem.decode(x), problem.conditions is not None
    if problem.asks:
        replies = [jax.ShapeDtypeStruct((len(x),), x.dtype)] * (2 if constrained else 1)
        asked = [problem.layout.ravel(points), wanted, *key_data(key)]
        found = request("values", asked, replies)
        return found[0], found[1] if constrained else None
    f, excess = with_python(problem, points, wanted, *measure_in_jax(problem, points, key))
    return f, None if excess is None else excess[:, 0]


def measure_in_jax(
    problem: Problem, points: PyTree, key: Array | None
) -> tuple[Array | None, Array | None]:
    """The value and the `conditions.summary` of decoded points. None is left for Python."""
    if key is not None and not problem.batched:
        key = jax.random.split(key, len(jax.tree.leaves(points)[0]))
    return measure_with_keys(problem, points, key)


def measure_with_keys(
    problem: Problem, points: PyTree, keys: Array | None
) -> tuple[Array | None, Array | None]:
    """As `measure_in_jax`, with a key for each call of f."""

    def summary(x: PyTree) -> Array:
        return conditions.summary(conditions_at(problem, x), problem.dim)

    dtype, f, excess = jax.tree.leaves(points)[0].dtype, None, None
    if problem.conditions is not None and not is_host(problem.conditions):
        excess = _map(problem, summary, points).astype(dtype)
    if problem.batched:
        f = value_at(problem, points, keys).astype(dtype)
    elif not is_host(problem.f):
        f = _map(problem, lambda x, key: value_at(problem, x, key), points, keys).astype(dtype)
    return f, excess


def with_python(
    problem: Problem, points: PyTree, wanted: Array, f: Array | None, excess: Array | None
) -> tuple[Array, Array | None]:
    """Fill in what `measure_in_jax` left."""
    if problem.on_host:
        from_python = call_back(problem, problem.layout.ravel(points), wanted)
        f = from_python[0] if is_host(problem.f) else f
        excess = from_python[1] if is_host(problem.conditions) else excess
    assert f is not None
    return f, excess


def level(problem: Problem, x: Array, feasible: Array, key: Array | None) -> Array:
    """What a descent lowers: f if it started from a feasible point, or else the violation."""
    f, excess = measure_in_jax(problem, problem.decode(x[None]), key)
    assert f is not None
    return f[0] if excess is None else jnp.where(feasible, f[0], excess[0, 0])


def level_gradient(problem: Problem, x: Array, feasible: Array, key: Array | None) -> Array:
    if problem.asks:
        return request("gradient", [x, feasible, *key_data(key)], [x])[0]
    try:
        return jax.grad(level, argnums=1)(problem, x, feasible, key)
    except (ValueError, NotImplementedError) as error:
        raise not_differentiable(error) from error


def not_differentiable(error: Exception) -> TypeError:
    return TypeError(
        f"JAX cannot differentiate f, so a local search needs gradient='finite': {error}"
    )


def value_at(problem: Problem, x: PyTree, key: Array | None) -> Array:
    """One call of f: at one point, or at many if it is batched."""
    rest = problem.args if key is None else (key, *problem.args)
    value = conditions.real_array("f", problem.f(x, *rest))
    if problem.batched:
        n = len(jax.tree.leaves(x)[0])
        if value.size != n or (n > 1 and n not in value.shape):
            raise ValueError(
                f"f is batched, so for {n} points it must return shape ({n},), got {value.shape}"
            )
        return value.reshape(n)
    if value.size != 1:
        raise ValueError(
            f"f must return a scalar, got shape {value.shape}; reduce it with jnp.sum, "
            "or pass batched=True if f takes many points at once"
        )
    return value.reshape(())


def conditions_at(problem: Problem, x: PyTree) -> Array:
    assert problem.conditions is not None
    return conditions.in_jax("constraints", problem.conditions(x))


def key_data(key: Array | None) -> list[Array]:
    return [] if key is None else [jax.random.key_data(key)]


def _map(problem: Problem, function: Callable[..., Array], *rows: Any) -> Array:
    if problem.eval_chunk is None:
        return jax.vmap(function)(*rows)
    return jax.lax.map(lambda row: function(*row), rows, batch_size=problem.eval_chunk)
