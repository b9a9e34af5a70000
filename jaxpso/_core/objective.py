"""Calling a problem's functions on many points, and checking what they return."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._core.host import call_host, is_host
from jaxpso._core.problem import Problem
from jaxpso._util.trees import PyTree, thaw


def measure(
    problem: Problem, x: Array, wanted: Array, key: Array | None
) -> tuple[Array, Array | None, Array]:
    """The value and the constraint violation of each row of `x`, and the rows that were evaluated.

    Those are the `wanted` ones, unless a Python function was halted.
    """
    points, layout, violation = problem.decode(x), problem.layout, None
    if is_host(problem.constraints):
        violation, wanted = call_host(problem.constraints, layout, layout.ravel(points), wanted, ())
    elif problem.constraints is not None:
        violation = _violations(problem, points).astype(x.dtype)
    if is_host(problem.f):
        args = thaw(problem._args)
        f, wanted = call_host(problem.f, layout, layout.ravel(points), wanted, args)
    else:
        f = _values(problem, points, key, len(x)).astype(x.dtype)
    return f, violation, wanted


def _map(problem: Problem, function: Callable[..., Array], *rows: Any) -> Array:
    if problem.eval_chunk is None:
        return jax.vmap(function)(*rows)
    return jax.lax.map(lambda row: function(*row), rows, batch_size=problem.eval_chunk)


def _values(problem: Problem, points: PyTree, key: Array | None, n: int) -> Array:
    def call(x: PyTree, key: Array | None) -> Array:
        rest = problem.args if key is None else (key, *problem.args)
        value = _real_array("f", problem.f(x, *rest))
        if problem.batched and value.shape != (n,):
            raise ValueError(
                f"f is batched, so for {n} points it must return shape ({n},), got {value.shape}"
            )
        if not problem.batched and value.shape != ():
            raise ValueError(
                f"f must return a scalar, got shape {value.shape}; reduce it with jnp.sum, "
                "or pass batched=True if f takes many points at once"
            )
        return value

    if problem.batched:
        return call(points, key)
    return _map(problem, call, points, None if key is None else jax.random.split(key, n))


def _violations(problem: Problem, points: PyTree) -> Array:
    def call(x: PyTree) -> Array:
        assert problem.constraints is not None
        entries = jax.tree.leaves(problem.constraints(x), is_leaf=lambda node: node is None)
        excesses = [jnp.maximum(_real_array("constraints", entry), 0).sum() for entry in entries]
        return sum(excesses, jnp.zeros(()))

    return _map(problem, call, points)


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


@jax.jit
def probe(problem: Problem) -> Any:
    """`measure` on a few points, for learning about a problem by tracing it."""
    key = jax.random.key(0) if problem.noisy else None
    return measure(problem, jnp.zeros((3, problem.dim)), jnp.ones(3, bool), key)
