"""Functions that JAX cannot trace, called on the host from inside the compiled loop."""

import contextlib
import copy
import functools
import itertools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._util import checks
from jaxpso._util.trees import Layout, PyTree


def from_python(
    fn: Callable[..., Any], vectorized: bool = False, workers: Any = None
) -> "HostFunction":
    """Wrap NumPy code or a simulator, as an objective or as constraints.

    An objective is called exactly `n_evals` times, with float64 NumPy arrays inside the box.

    Args:
        fn: `fn(x, *args)`.
        vectorized: `fn` takes points stacked on a first axis, and returns a row for each.
        workers: A number of threads (-1 for one per core), or a `map`-like function such as
            that of a process pool.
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
        self.halted = False  # the points from here on are declined, and not counted
        self.error: BaseException | None = None

    def __call__(self, x: PyTree, *args: Any) -> Any:
        x = jax.tree.map(lambda leaf: np.array(leaf, float), x)
        if self.vectorized:
            return self.fn(jax.tree.map(lambda leaf: leaf[None], x), *args)[0]
        return self.fn(x, *args)

    def bind(self, **attributes: Any) -> "HostFunction":
        bound = copy.copy(self)
        vars(bound).update(attributes)
        return bound

    def evaluate(self, layout: Layout, rows: np.ndarray, args: tuple[Any, ...]) -> Iterator[Any]:
        """Yield each row's value or violation, until halted."""
        rows = np.clip(rows.astype(float), *self.limits)  # float32 bounds are rounded outwards too
        args = self.args or args
        if self.vectorized:
            values = self.fn(layout.unravel(rows), *args)
            if np.shape(values)[:1] != (len(rows),):
                raise ValueError(
                    f"{self.__name__} is vectorized, so for {len(rows)} points it must return "
                    f"{len(rows)} rows, got shape {np.shape(values)}"
                )
            yield from map(self._number, values)
            return
        call = functools.partial(_call, self.fn, args)  # a process pool can pickle this
        if callable(self.workers):
            yield from map(self._number, self.workers(call, list(map(layout.unravel, rows))))
            return

        def unless_halted(row: np.ndarray) -> Any:
            try:
                return None if self.halted else self._number(call(layout.unravel(row)))
            except BaseException:
                self.halted = self.workers is not None and self in _LENT.values()
                raise

        with ThreadPoolExecutor(self.workers or 1) as pool:
            yield from (pool.map if self.workers else map)(unless_halted, rows)

    def _number(self, value: Any) -> float:
        entries = value if self.is_constraint and isinstance(value, list | tuple) else [value]
        array = np.concatenate([np.ravel(entry) for entry in entries] or [np.zeros(0)])
        if array.dtype.kind not in ("iuf" if self.is_constraint else "biuf"):
            raise TypeError(f"{self.__name__} must return real numbers, got {value!r}")
        if self.is_constraint:
            return float(np.maximum(array, 0).sum())
        if array.size != 1:
            raise ValueError(f"{self.__name__} must return a scalar, got shape {np.shape(value)}")
        return float(array[0])


def _call(fn: Callable[..., Any], args: tuple[Any, ...], x: PyTree) -> Any:
    try:
        return fn(x, *args)
    except Exception as error:
        error.add_note(f"jaxpso was evaluating x = {x!r}")
        raise


class Ticket(NamedTuple):
    """Stands for a HostFunction during one call of `run`, so that all of them share one program."""

    number: Any


_LENT: dict[int, HostFunction] = {}
_NUMBERS = itertools.count()


@contextlib.contextmanager
def lend(function: HostFunction) -> Iterator[Ticket]:
    """While it is lent, an exception halts the function and waits in its `error`."""
    number = next(_NUMBERS)
    _LENT[number] = function
    try:
        yield Ticket(np.int32(number))
    finally:
        del _LENT[number]


def is_host(function: Any) -> bool:
    return isinstance(function, HostFunction | Ticket)


def call_host(
    function: Any, layout: Layout, x: Array, wanted: Array, args: tuple[Any, ...]
) -> tuple[Array, Array]:
    """The function's number for each wanted row of `x`, and the rows that it did evaluate."""
    dtype, lent = x.dtype, isinstance(function, Ticket)
    leaves, structure = jax.tree.flatten(args)
    arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
    others = [None if i in arrays else leaf for i, leaf in enumerate(leaves)]
    held = None if lent else function

    def callback(ticket: Any, words: Any, wanted: Any, arrays: dict[int, Any]) -> Any:
        host = held or _LENT[int(np.ravel(ticket)[0])]
        rows, wanted = np.array(words).view(dtype)[..., 0], np.asarray(wanted)
        values, done = np.full(wanted.shape, np.nan, dtype), np.zeros(wanted.shape, bool)
        # Traced arguments may differ from run to run, so each run then gets its own call.
        for run in np.ndindex(wanted.shape[:-1]) if arrays else [()]:
            given = [np.asarray(arrays[i])[run] if i in arrays else a for i, a in enumerate(others)]
            if host.halted or not wanted[run].any():
                continue
            numbers = host.evaluate(
                layout, rows[run][wanted[run]], jax.tree.unflatten(structure, given)
            )
            try:
                for place, number in zip(np.argwhere(wanted[run]), numbers, strict=True):
                    if number is not None:
                        with np.errstate(over="ignore"):
                            values[(*run, *place)], done[(*run, *place)] = number, True
            except BaseException as error:
                if not lent:
                    raise
                host.halted, host.error = True, error
        return values[..., None].view(np.uint32), done

    # Floats travel as 32-bit words: the callback's thread may not share this one's x64 setting.
    words = lax.bitcast_convert_type(x, jnp.uint32).reshape(*x.shape, -1)
    shapes = (
        jax.ShapeDtypeStruct((len(x), words.shape[-1]), jnp.uint32),
        jax.ShapeDtypeStruct((len(x),), bool),
    )
    ticket = function.number if lent else np.int32(0)
    words, done = jax.pure_callback(
        callback, shapes, ticket, words, wanted, arrays, vmap_method="broadcast_all"
    )
    return lax.bitcast_convert_type(words, dtype).reshape(len(x)), done
