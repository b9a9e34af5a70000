"""Constraints and equalities as one vector of conditions, which hold where they are <= 0."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._evaluate.python_function import HostFunction, as_entries
from jaxpso._util.trees import PyTree

TOLERANCE = 1e-4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Joined:
    """The constraints, and then two conditions for each equality."""

    constraints: Any
    equalities: Any
    tolerance: Any

    def __call__(self, x: PyTree) -> list[Array]:
        given = [] if self.constraints is None else [self.constraints(x)]
        return [*given, *band(in_jax("equalities", self.equalities(x)), self.tolerance)]


class _JoinedInPython(Joined):
    def __call__(self, x: PyTree) -> list[Any]:
        given = [] if self.constraints is None else [_entries("constraints", self.constraints, x)]
        return [*given, *band(_entries("equalities", self.equalities, x), self.tolerance)]


class _JoinedOnRows(Joined):
    def __call__(self, x: PyTree) -> list[Any]:
        missed = self.equalities.on_rows(x)
        given = [[]] * len(missed) if self.constraints is None else self.constraints.on_rows(x)
        return [
            [
                as_entries("constraints", row, "return"),
                *band(as_entries("equalities", h, "return"), self.tolerance),
            ]
            for row, h in zip(given, missed, strict=True)
        ]


def join(constraints: Any, equalities: Any, tolerance: Any) -> Any:
    """One function for both. If either comes from `from_python`, Python calls them both."""
    if equalities is None:
        return constraints
    given = [each for each in (constraints, equalities) if each is not None]
    hosts = [each for each in given if isinstance(each, HostFunction)]
    if not hosts:
        return Joined(constraints, equalities, tolerance)
    vectorized = all(isinstance(each, HostFunction) and each.vectorized for each in given)
    # A function without workers may not be safe on those of the other.
    workers = hosts[0].workers if all(each.workers is not None for each in hosts) else None
    parts = [_with_workers(each, None) for each in (constraints, equalities)]
    kind = _JoinedOnRows if vectorized else _JoinedInPython
    return HostFunction(kind(parts[0], parts[1], tolerance), vectorized, workers)


def split(conditions: Any) -> tuple[Any, Any]:
    """The constraints and the equalities that `join` was given."""
    if isinstance(conditions, Joined):
        return conditions.constraints, conditions.equalities
    if isinstance(conditions, HostFunction) and isinstance(conditions.fn, Joined):
        constraints, equalities = split(conditions.fn)
        workers = conditions.workers
        return _with_workers(constraints, workers), _with_workers(equalities, workers)
    return conditions, None


def band(h: Any, tolerance: Any) -> list[Any]:
    """|h| <= tolerance as two smooth conditions."""
    return [h - tolerance, -h - tolerance]


def capacity(dim: int) -> int:
    """The residuals that an optimizer sees. It is compiled before their number is known."""
    return min(max(64, 4 * dim), 256) if dim <= 128 else 32


def summary(entries: Any, dim: int, xp: Any = jnp) -> Any:
    """The violation, and then `capacity(dim)` residuals."""
    padding = xp.full(capacity(dim) - min(len(entries), capacity(dim)), -np.inf, entries.dtype)
    return xp.concatenate([xp.maximum(entries, 0).sum()[None], folded(entries, dim, xp), padding])


def extended(first: np.ndarray, entries: np.ndarray, dim: int) -> np.ndarray:
    """The summary `first` with more entries. They go in reverse, to fill its unused places."""
    second = summary(entries, dim, np)
    return np.concatenate([first[:1] + second[:1], np.maximum(first[1:], second[:0:-1])])


def folded(entries: Any, dim: int, xp: Any = jnp) -> Any:
    """Where there are too many entries, the largest of each group stands for it."""
    if len(entries) <= (size := capacity(dim)):
        return entries
    padding = xp.full(-len(entries) % size, -np.inf, entries.dtype)
    return xp.concatenate([entries, padding]).reshape(-1, size).max(axis=0)


def in_jax(name: str, returned: PyTree) -> Array:
    """What a JAX function returned, as one vector."""
    leaves = jax.tree.leaves(returned, is_leaf=lambda node: node is None)
    arrays = [real_array(name, leaf) for leaf in leaves]
    if any(array.dtype == bool for array in arrays):
        met = "<= 0" if name == "constraints" else "0"
        raise TypeError(f"{name} must return numbers that are {met} where feasible, got booleans")
    return jnp.concatenate([array.astype(float).ravel() for array in arrays] or [jnp.zeros(0)])


def real_array(name: str, value: Any) -> Array:
    if not isinstance(value, int | float | complex) and not hasattr(value, "dtype"):
        raise TypeError(f"{name} must return a real scalar or array, got {type(value).__name__}")
    value = jnp.asarray(value)
    if jnp.iscomplexobj(value):
        raise TypeError(
            f"{name} must return real numbers, got {value.dtype}; take jnp.abs or .real"
        )
    return value


def _entries(name: str, function: Any, x: PyTree) -> np.ndarray:
    if isinstance(function, HostFunction):
        return as_entries(f"{name} {function.__name__}", function(x), "return")
    return np.asarray(in_jax(name, function(jax.tree.map(jnp.asarray, x))), float)


def _with_workers(function: Any, workers: Any) -> Any:
    return function.bind(workers=workers) if isinstance(function, HostFunction) else function
