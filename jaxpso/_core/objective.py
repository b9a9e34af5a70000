"""Evaluating a problem inside a traced program, and checking what its JAX functions return."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._core.callback import call_back
from jaxpso._core.host import is_host
from jaxpso._core.problem import Problem
from jaxpso._util.programs.segments import request
from jaxpso._util.trees import PyTree


def measure(
    problem: Problem, x: Array, wanted: Array, key: Array | None
) -> tuple[Array, Array | None]:
    """The value and the constraint violation of each row of `x`. Only the `wanted` ones count."""
    points, constrained = problem.decode(x), problem.constraints is not None
    if problem.asks:
        replies = [jax.ShapeDtypeStruct((len(x),), x.dtype)] * (2 if constrained else 1)
        asked = [problem.layout.ravel(points), wanted, *_key_data(key)]
        found = request("values", asked, replies)
        return found[0], found[1] if constrained else None
    f, violation = measure_in_jax(problem, points, key)
    if problem.on_host:
        from_python = call_back(problem, problem.layout.ravel(points), wanted)
        f = from_python[0] if is_host(problem.f) else f
        violation = from_python[1] if is_host(problem.constraints) else violation
    assert f is not None
    return f, violation


def measure_in_jax(
    problem: Problem, points: PyTree, key: Array | None
) -> tuple[Array | None, Array | None]:
    """As `measure`, for decoded points, and with None for what a Python function gives."""
    like, f, violation = jax.tree.leaves(points)[0], None, None
    if problem.constraints is not None and not is_host(problem.constraints):
        violation = _map(problem, lambda x: violation_at(problem, x), points).astype(like.dtype)
    if problem.batched:
        f = value_at(problem, points, key).astype(like.dtype)
    elif not is_host(problem.f):
        keys = None if key is None else jax.random.split(key, len(like))
        f = _map(problem, lambda x, key: value_at(problem, x, key), points, keys).astype(like.dtype)
    return f, violation


def level(problem: Problem, x: Array, feasible: Array, key: Array | None) -> Array:
    """What a descent lowers: f if it started from a feasible point, or else the violation."""
    f, violation = measure_in_jax(problem, problem.decode(x[None]), key)
    assert f is not None
    return f[0] if violation is None else jnp.where(feasible, f[0], violation[0])


def level_gradient(problem: Problem, x: Array, feasible: Array, key: Array | None) -> Array:
    if problem.asks:
        return request("gradient", [x, feasible, *_key_data(key)], [x])[0]
    try:
        return jax.grad(level, argnums=1)(problem, x, feasible, key)
    except (ValueError, NotImplementedError) as error:
        raise TypeError(
            f"JAX cannot differentiate f, so a local search needs gradient='finite': {error}"
        ) from error


def value_at(problem: Problem, x: PyTree, key: Array | None) -> Array:
    """One call of f: at one point, or at many if it is batched."""
    rest = problem.args if key is None else (key, *problem.args)
    value = _real_array("f", problem.f(x, *rest))
    if problem.batched and value.shape != (n := len(jax.tree.leaves(x)[0]),):
        raise ValueError(
            f"f is batched, so for {n} points it must return shape ({n},), got {value.shape}"
        )
    if not problem.batched and value.shape != ():
        raise ValueError(
            f"f must return a scalar, got shape {value.shape}; reduce it with jnp.sum, "
            "or pass batched=True if f takes many points at once"
        )
    return value


def violation_at(problem: Problem, x: PyTree) -> Array:
    assert problem.constraints is not None
    entries = jax.tree.leaves(problem.constraints(x), is_leaf=lambda node: node is None)
    excesses = [jnp.maximum(_real_array("constraints", entry), 0).sum() for entry in entries]
    return sum(excesses, jnp.zeros(()))


def _key_data(key: Array | None) -> list[Array]:
    return [] if key is None else [jax.random.key_data(key)]


def _map(problem: Problem, function: Callable[..., Array], *rows: Any) -> Array:
    if problem.eval_chunk is None:
        return jax.vmap(function)(*rows)
    return jax.lax.map(lambda row: function(*row), rows, batch_size=problem.eval_chunk)


def _real_array(name: str, value: Any) -> Array:
    if not isinstance(value, int | float | complex) and not hasattr(value, "dtype"):
        raise TypeError(f"{name} must return a real scalar or array, got {type(value).__name__}")
    value = jnp.asarray(value)
    if jnp.iscomplexobj(value):
        raise TypeError(
            f"{name} must return real numbers, got {value.dtype}; take jnp.abs or .real"
        )
    if name == "constraints" and value.dtype == bool:
        raise TypeError(
            "constraints must return numbers that are <= 0 where feasible, got booleans"
        )
    return value
