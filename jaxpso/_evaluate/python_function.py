"""Functions that JAX cannot trace, and the checks on what they return."""

import copy
import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from jaxpso._core.space import Space
from jaxpso._evaluate.workers import Processes
from jaxpso._util import checks
from jaxpso._util.trees import PyTree


def from_python(
    fn: Callable[..., Any],
    vectorized: bool = False,
    workers: Any = None,
    *,
    processes: bool = False,
) -> "HostFunction":
    """Wrap NumPy code or a simulator, as an objective, constraints or equalities.

    An objective is called once for each evaluation, with float64 NumPy arrays inside the box.

    Args:
        fn: `fn(x, *args)`.
        vectorized: `fn` takes points stacked on a first axis, and returns a row for each.
        workers: A number of threads (-1 for one per core), a `concurrent.futures.Executor`, or a
            `map`-like function. An objective's workers also call the Python constraints. None
            calls `fn` on the caller's thread. Threads share all that `fn` can reach.
        processes: The workers are processes, by default one per core. Each call gets its own copy
            of `fn`, which may be a lambda or a closure, and of `args`.
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function of one point, got {fn!r}")
    is_given = callable(workers) or isinstance(workers, Executor)
    if checks.boolean("processes", processes):
        if is_given:
            raise TypeError(f"with processes=True, workers must be a number; got {workers!r}")
        workers = Processes(_count(-1 if workers is None else workers))
    elif workers is not None and not is_given:
        workers = _count(workers)
    if checks.boolean("vectorized", vectorized) and workers is not None:
        raise ValueError("a vectorized fn gets all points in one call, so workers must be None")
    return HostFunction(fn, vectorized, workers)


def _count(workers: Any) -> int:
    if hasattr(workers, "get_executor"):
        raise TypeError("workers must be an Executor; for a Dask client, pass its get_executor()")
    return (os.cpu_count() or 1) if workers == -1 else checks.whole("workers", workers)


class HostFunction:
    """What `from_python` returns. A Problem binds a copy of it to its own box and arguments."""

    def __init__(self, fn: Callable[..., Any], vectorized: bool, workers: Any) -> None:
        self.fn, self.vectorized, self.workers = fn, vectorized, workers
        self.__name__ = checks.name_of(fn)
        self.is_constraint = False
        self.args: tuple[Any, ...] = ()
        self.limits: tuple[Any, Any] = (-np.inf, np.inf)
        self.space: Space | None = None
        # If set, `fn` is spared the infeasible points. This gets their number, and gives a value.
        self.if_infeasible: Callable[[int], float] | None = None

    def __call__(self, x: PyTree, *args: Any) -> Any:
        x = jax.tree.map(lambda leaf: np.asarray(leaf, float), x)
        if self.vectorized:
            return self.fn(self.argument(jax.tree.map(lambda leaf: leaf[None], x)), *args)[0]
        return self.fn(self.argument(x), *args)

    def argument(self, x: PyTree) -> PyTree:
        """What `fn` gets for `x`: its own copy, in the values of its space."""
        if self.space is not None:
            return self.space.in_python(x)
        return x.copy() if type(x) is np.ndarray else jax.tree.map(np.copy, x)

    def bind(self, **attributes: Any) -> "HostFunction":
        bound = copy.copy(self)
        vars(bound).update(attributes)
        return bound

    def inside(self, rows: np.ndarray) -> np.ndarray:
        """A float64 copy in the box, whose walls float32 may have rounded outwards."""
        return np.clip(rows.astype(float), *self.limits)

    def on_rows(self, x: PyTree) -> Any:
        """A vectorized function's rows for the points stacked in `x`."""
        values, n = self.fn(self.argument(x), *self.args), len(jax.tree.leaves(x)[0])
        shape = (len(values),) if isinstance(values, list) else np.shape(values)
        if shape[:1] != (n,):
            raise ValueError(
                f"{self.__name__} is vectorized, so for {n} points it must return {n} rows, "
                f"got shape {shape}"
            )
        return np.asarray(values) if isinstance(values, jax.Array) else values

    def read(self, value: Any) -> Any:
        """What was returned, as a value or as a vector of conditions."""
        if self.is_constraint:
            return as_entries(self.__name__, value, "return")
        return value if isinstance(value, float) else as_value(self.__name__, value, "return")


def as_value(name: str, value: Any, verb: str = "be") -> float:
    array = _reals(name, verb, value)
    if array.size != 1:
        raise ValueError(f"{name} must {verb} a scalar, got shape {np.shape(value)}")
    return float(array[0])


def as_entries(name: str, value: Any, verb: str = "be") -> np.ndarray:
    """Conditions, as one vector. True and False are refused: which one would mean feasible?"""
    if isinstance(value, list | tuple):
        return np.concatenate([as_entries(name, each, verb) for each in value] or [np.zeros(0)])
    if np.asarray(value).dtype == bool or _holds_truth_values(value):
        raise TypeError(
            f"{name} must {verb} real numbers that say how far a point is from feasible, and not "
            f"True or False; got {value!r}"
        )
    return _reals(name, verb, value)


def _holds_truth_values(value: Any) -> bool:
    is_mixed = np.asarray(value).dtype == object
    return is_mixed and any(isinstance(item, bool | np.bool_) for item in np.ravel(value))


def _reals(name: str, verb: str, value: Any) -> np.ndarray:
    while isinstance(value, list | tuple) and len(value) == 1:  # NumPy would drop a mask in there
        value = value[0]
    if (array := checks.as_reals(value)) is None:
        raise TypeError(f"{name} must {verb} real numbers, got {value!r}")
    return array.ravel()


def python_function(*_: Any) -> Any:
    """Takes the place of a Python function in a problem that is handed to a compiled program."""
    raise TypeError("this function is evaluated outside the compiled program")


def is_host(function: Any) -> bool:
    return isinstance(function, HostFunction) or function is python_function
