"""Functions that JAX cannot trace, and the checks on what they return."""

import copy
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxpso._util import checks
from jaxpso._util.trees import PyTree


def from_python(
    fn: Callable[..., Any], vectorized: bool = False, workers: Any = None
) -> "HostFunction":
    """Wrap NumPy code or a simulator, as an objective, constraints or equalities.

    An objective is called exactly `n_evals` times, with float64 NumPy arrays inside the box.

    Args:
        fn: `fn(x, *args)`.
        vectorized: `fn` takes points stacked on a first axis, and returns a row for each.
        workers: A number of threads (-1 for one per core), or a `map`-like function such as
            that of a process pool. An objective's workers also call the Python constraints. None
            calls `fn` on the caller's thread.
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function of one point, got {fn!r}")
    if workers is not None and not callable(workers):
        workers = os.cpu_count() if workers == -1 else checks.whole("workers", workers)
    if checks.boolean("vectorized", vectorized) and workers is not None:
        raise ValueError("a vectorized fn gets all points in one call, so workers must be None")
    return HostFunction(fn, vectorized, workers)


class HostFunction:
    """What `from_python` returns. A Problem binds a copy of it to its own box and arguments."""

    def __init__(self, fn: Callable[..., Any], vectorized: bool, workers: Any) -> None:
        self.fn, self.vectorized, self.workers = fn, vectorized, workers
        self.__name__ = getattr(fn, "__name__", type(fn).__name__)
        self.is_constraint = False
        self.args: tuple[Any, ...] = ()
        self.limits: tuple[Any, Any] = (-np.inf, np.inf)

    def __call__(self, x: PyTree, *args: Any) -> Any:
        x = jax.tree.map(lambda leaf: np.array(leaf, float), x)
        if self.vectorized:
            return self.fn(jax.tree.map(lambda leaf: leaf[None], x), *args)[0]
        return self.fn(x, *args)

    def bind(self, **attributes: Any) -> "HostFunction":
        bound = copy.copy(self)
        vars(bound).update(attributes)
        return bound

    def inside(self, rows: np.ndarray) -> np.ndarray:
        """A float64 copy in the box, whose walls float32 may have rounded outwards."""
        return np.clip(rows.astype(float), *self.limits)

    def on_rows(self, x: PyTree) -> Any:
        """A vectorized function's rows for the points stacked in `x`."""
        values, n = self.fn(x, *self.args), len(jax.tree.leaves(x)[0])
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
    array = _real_entries(name, verb, [value], "biuf")
    if array.size != 1:
        raise ValueError(f"{name} must {verb} a scalar, got shape {np.shape(value)}")
    return float(array[0])


def as_entries(name: str, value: Any, verb: str = "be") -> np.ndarray:
    return _real_entries(name, verb, value if isinstance(value, list | tuple) else [value], "iuf")


def _real_entries(name: str, verb: str, entries: Any, kinds: str) -> np.ndarray:
    join = np.ma.concatenate if any(map(np.ma.isMaskedArray, entries)) else np.concatenate
    array = join([np.ravel(entry) for entry in entries] or [np.zeros(0)])
    if array.dtype.kind not in kinds:
        shown = entries[0] if len(entries) == 1 else entries
        raise TypeError(f"{name} must {verb} real numbers, got {shown!r}")
    return np.ma.filled(array.astype(float), np.nan)  # a masked entry has no value


def python_function(*_: Any) -> Any:
    """Takes the place of a Python function in a problem that is handed to a compiled program."""
    raise TypeError("this function is evaluated outside the compiled program")


def is_host(function: Any) -> bool:
    return isinstance(function, HostFunction) or function is python_function
