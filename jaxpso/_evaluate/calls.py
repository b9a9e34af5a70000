"""Calling Python functions on many points: on the caller's thread, or on workers."""

import dataclasses
import math
import os
import pickle
import time
import traceback
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpso._evaluate import conditions
from jaxpso._evaluate.python_function import HostFunction
from jaxpso._evaluate.workers import distribute
from jaxpso._util import checks
from jaxpso._util.interrupts import Interrupt
from jaxpso._util.trees import Layout, PyTree, in_float64

_INFEASIBLE_NOTE = (
    "That point is infeasible. The objective is called at such points too, unless minimize has a "
    "constraint with keep_feasible=True"
)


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
        self.deadline, self._has_value = math.inf, False  # it leaves time for one point at least
        given = [function for function in functions if isinstance(function, HostFunction)]
        # Point by point, so that one simulation can serve both. But an objective without workers
        # may not be safe on those of the constraints.
        together = not any(each.vectorized or each.if_infeasible for each in given) and (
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
        last = functions[-1]
        if last.if_infeasible is not None:
            spared = ~batch.done & (batch.excess[:, 0] != 0)
            batch.f[spared], batch.done[spared] = last.if_infeasible(int(spared.sum())), True
        if not len(todo := np.flatnonzero(~batch.done)):
            return
        rows, finishes = last.inside(batch.points[todo]), functions is self.passes[-1]

        def keep(i: int, returned: list[Any]) -> None:
            for function, value in zip(functions, returned, strict=True):
                if function.is_constraint:
                    batch.excess[todo[i]] = conditions.summary(value, self.layout.dim, np)
                else:
                    batch.f[todo[i]] = value
            batch.done[todo[i]] = finishes
            self._has_value |= finishes

        sent = [each.bind(workers=None, limits=None, if_infeasible=None) for each in functions]
        call = _Call(sent, self.x64)
        self._heed_interrupt()
        if last.vectorized:
            for i, value in enumerate(last.on_rows(self.layout.unravel(rows))):
                keep(i, [last.read(value)])
        elif last.workers is None:
            for i, row in enumerate(rows):
                self._heed_interrupt()
                keep(i, call.numbers(self.layout.unravel(row)))
        else:
            self._on_workers(last.workers, call, rows, keep)

    def _is_halted(self) -> bool:
        return self.interrupt.pressed or (self._has_value and time.monotonic() >= self.deadline)

    def _heed_interrupt(self) -> None:
        if self._is_halted():
            raise KeyboardInterrupt if self.interrupt.pressed else OutOfTime

    def _on_workers(self, workers: Any, call: "_Call", rows: np.ndarray, keep: Any) -> None:
        errors: list[BaseException] = []
        received = []

        def receive(i: int, outcome: Any) -> None:
            received.append(i)
            if isinstance(outcome, _Failure):
                errors.append(outcome.error)
            else:
                keep(i, outcome)

        points = list(map(self.layout.unravel, rows))
        try:
            distribute(workers, call, points, receive, lambda: bool(errors) or self._is_halted())
        except (pickle.PicklingError, AttributeError, TypeError):
            if not received and len(call.functions) > 1 and not _pickles(call.functions[0]):
                raise _NotSent from None
            raise
        if errors:
            raise errors[0]
        if len(received) < len(rows) or self.interrupt.pressed:
            self._heed_interrupt()


class OutOfTime(BaseException):
    """The deadline has passed between two calls."""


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
                found.append(function.read(function.fn(function.argument(x), *function.args)))
        except Exception as error:
            with np.printoptions(floatmode="unique"):
                shown = self.functions[-1].argument(x)
                checks.add_note(error, f"jaxpso was evaluating x = {shown!r}")
            if found and (found[0] > 0).any():
                checks.add_note(error, _INFEASIBLE_NOTE)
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
