"""Calling Python functions on many points: on the caller's thread, or on workers."""

import dataclasses
import os
import pickle
import threading
import traceback
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpso._core import conditions
from jaxpso._core.host import HostFunction
from jaxpso._util import checks
from jaxpso._util.interrupts import Interrupt
from jaxpso._util.trees import Layout, PyTree, in_float64


@dataclasses.dataclass
class Batch:
    """Points to evaluate, and what is known of them so far."""

    wanted: np.ndarray  # which rows of the program's array these are
    points: np.ndarray  # flat, one to a row
    f: np.ndarray
    excess: np.ndarray  # each point's `conditions.summary`, or only a 0 if there are none
    done: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, wanted: np.ndarray, constrained: bool) -> "Batch":
        points = x[wanted]
        n, dim = points.shape
        excess = np.zeros((n, 1 + constrained * conditions.capacity(dim)))
        return cls(wanted, points, np.full(n, np.nan), excess, np.zeros(n, bool))

    def spread(self, numbers: np.ndarray) -> np.ndarray:
        """The numbers of the wanted rows in their places among all rows."""
        whole = np.full((*self.wanted.shape, *numbers.shape[1:]), np.nan, self.points.dtype)
        with np.errstate(over="ignore"):
            whole[self.wanted] = numbers
        return whole


class Caller:
    """Evaluates batches with a problem's Python functions: its constraints, and then its f."""

    def __init__(self, layout: Layout, *functions: Any) -> None:
        self.layout, self.x64 = layout, in_float64()
        self.interrupt = Interrupt()
        given = [function for function in functions if isinstance(function, HostFunction)]
        # Point by point, so that one simulation can serve both. But an objective without workers
        # may not be safe on those of the constraints.
        together = not any(function.vectorized for function in given) and (
            not given or given[0].workers is None or given[-1].workers is not None
        )
        self.passes = [given] if given and together else [[function] for function in given]

    def fill(self, batch: Batch) -> None:
        """Evaluate the points that are not done. After an exception, the finished ones are kept."""
        try:
            for functions in self.passes:
                self._fill(batch, functions)
        except _NotSent:
            self.passes = [[function] for function in self.passes[0]]
            self.fill(batch)

    def _fill(self, batch: Batch, functions: list[HostFunction]) -> None:
        last, todo = functions[-1], np.flatnonzero(~batch.done)
        rows, finishes = last.inside(batch.points[todo]), functions is self.passes[-1]

        def keep(i: int, returned: list[Any]) -> None:
            for function, value in zip(functions, returned, strict=True):
                if function.is_constraint:
                    batch.excess[todo[i]] = conditions.summary(value, self.layout.dim, np)
                else:
                    batch.f[todo[i]] = value
            batch.done[todo[i]] = finishes

        call = _Call([each.bind(workers=None, limits=None) for each in functions], self.x64)
        self._heed_interrupt()
        if last.vectorized:
            for i, value in enumerate(last.on_rows(self.layout.unravel(rows))):
                keep(i, [last.read(value)])
        elif last.workers is None:
            for i, row in enumerate(rows):
                self._heed_interrupt()
                keep(i, call.numbers(self.layout.unravel(row)))
        elif callable(last.workers):
            self._through_map(last.workers, call, rows, keep)
        else:
            self._on_threads(last.workers, call, rows, keep)

    def _heed_interrupt(self) -> None:
        if self.interrupt.pressed:
            raise KeyboardInterrupt

    def _through_map(self, mapper: Any, call: "_Call", rows: np.ndarray, keep: Any) -> None:
        errors, received = [], 0
        try:
            outcomes = mapper(call, list(map(self.layout.unravel, rows)))
            for received, outcome in enumerate(outcomes, 1):
                if isinstance(outcome, _Failure):
                    errors.append(outcome.error)
                else:
                    keep(received - 1, outcome)
                # A list has been paid for in full. Any other map can be spared the rest.
                if (errors or self.interrupt.pressed) and not isinstance(outcomes, list):
                    break
        except (pickle.PicklingError, AttributeError, TypeError):
            if not received and len(call.functions) > 1 and not _pickles(call.functions[0]):
                raise _NotSent from None
            raise
        if errors:
            raise errors[0]
        self._heed_interrupt()
        if received != len(rows):
            raise ValueError(f"workers was given {len(rows)} points, but returned {received}")

    def _on_threads(self, count: int, call: "_Call", rows: np.ndarray, keep: Any) -> None:
        queue, left = iter(range(len(rows))), threading.Event()
        errors: list[BaseException] = []

        def work() -> None:
            for i in queue:
                if errors or self.interrupt.pressed or left.is_set():
                    return
                outcome = call(self.layout.unravel(rows[i]))
                if isinstance(outcome, _Failure):
                    errors.append(outcome.error)
                elif not left.is_set():
                    keep(i, outcome)

        # Daemons, which an executor's threads are not, so that a hung call cannot block the exit.
        threads = [
            threading.Thread(target=work, name=f"jaxpso_{i}", daemon=True)
            for i in range(min(count, len(rows)))
        ]
        try:
            for thread in threads:
                thread.start()
            for thread in threads:
                thread.join()
        finally:
            left.set()
        if errors:
            raise errors[0]
        self._heed_interrupt()


class _NotSent(Exception):
    """A process pool could not pickle the constraints, so they are called apart from f."""


class _Failure(NamedTuple):
    error: BaseException


class _Call:
    """The functions at one point. A process pool can pickle this."""

    def __init__(self, functions: list[HostFunction], x64: bool) -> None:
        self.functions, self.x64, self.process = functions, x64, os.getpid()

    def numbers(self, x: PyTree) -> list[Any]:
        found = []
        try:
            for function in self.functions:
                own = x.copy() if type(x) is np.ndarray else jax.tree.map(np.copy, x)
                found.append(function.read(function.fn(own, *function.args)))
        except Exception as error:
            checks.add_note(error, f"jaxpso was evaluating x = {x!r}")
            raise
        return found

    def __call__(self, x: PyTree) -> "list[Any] | _Failure":
        """On a worker. An exception is returned, as a map would take StopIteration for its end."""
        try:
            with jax.enable_x64(self.x64):
                return self.numbers(x)
        except BaseException as error:
            if os.getpid() != self.process:  # pickling drops the traceback
                lines = traceback.format_tb(error.__traceback__)
                checks.add_note(error, "".join(["In a worker process:\n", *lines]))
            return _Failure(error)


def _pickles(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True
