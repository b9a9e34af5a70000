"""Calling Python functions at one point, here or on a worker, which may have a copy of them."""

import os
import time
import zlib
from typing import Any, NamedTuple

import numpy as np

from jaxpso._compile import doubles, internals
from jaxpso._evaluate import generators, timeouts
from jaxpso._evaluate.failure import Failure
from jaxpso._evaluate.user_function import UserFunction
from jaxpso._util import checks

_INFEASIBLE_NOTE = (
    "That point is infeasible. The objective is called at such points too, unless minimize has a "
    "constraint with keep_feasible=True"
)


class Task:
    """A point for a worker. Its number sets it apart from equal ones, which Dask would merge."""

    def __init__(self, x: np.ndarray, number: int) -> None:
        self.x = x
        self.number = number

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.x, dtype, copy=copy)


class Success(NamedTuple):
    numbers: list[Any]  # of each function
    seconds: float
    # It has drawn from a generator of which each call gets the same copy.
    has_frozen_noise: bool = False


class Call:
    """The functions, with the caller's settings. A process pool can pickle this."""

    def __init__(
        self, functions: list[UserFunction], timeout: float | None, tolerates: bool
    ) -> None:
        self.functions = functions
        self.tolerates = tolerates  # failures
        self._timeout = timeout
        self._x64 = doubles.is_users_setting_float64()
        self._on_errors: Any = {k: v for k, v in np.geterr().items() if v not in ("call", "log")}
        self._process = os.getpid()
        self._was_pickled = False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_was_pickled": True}

    def here(self, x: np.ndarray) -> Success | Failure:
        """An exception is returned, as a map would take StopIteration for its end."""
        found, started = [], time.perf_counter()
        try:
            for function in self.functions:
                found.append(function.at(x))
        except BaseException as error:
            seconds = time.perf_counter() - started
            if isinstance(error, Exception):
                self.note_point(error, x)
                if function.form.role == "f" and any((values > 0).any() for values in found):
                    checks.add_note(error, _INFEASIBLE_NOTE)
            return Failure(error, seconds, self.tolerates)
        return Success(found, time.perf_counter() - started)

    def note_point(self, error: BaseException, x: np.ndarray) -> None:
        with np.printoptions(floatmode="unique"):
            checks.add_note(error, f"jaxpso was evaluating x = {self.functions[-1].argument(x)!r}")

    def __call__(self, task: Task | np.ndarray) -> Success | Failure:
        """Evaluate one point on a worker, within the timeout if there is one."""
        if self._timeout is None:
            return self._as_the_caller(task)
        try:
            return timeouts.limited(lambda: self._as_the_caller(task), self._timeout)
        except TimeoutError as error:
            self.note_point(error, np.asarray(task))
            return Failure(error, self._timeout, self.tolerates)

    def _as_the_caller(self, task: Task | np.ndarray) -> Success | Failure:
        try:
            # The user's map may have made an array of its tasks.
            watched = self._prepare_generators(task) if isinstance(task, Task) else []
            before = generators.states(watched)
            with internals.enable_x64(self._x64), np.errstate(**self._on_errors):
                made = self.here(np.asarray(task))
            if isinstance(made, Failure):
                return made
            return made._replace(has_frozen_noise=generators.states(watched) != before)
        except BaseException as error:
            return Failure(error)

    def _prepare_generators(self, task: Task) -> list[Any]:
        """A noisy problem gets new random numbers. Of any other, returns those to watch."""
        is_noisy = self.functions[-1].form.noisy
        is_elsewhere = os.getpid() != self._process
        if not (self._was_pickled or is_elsewhere) or not (is_noisy or task.number == 0):
            return []
        found = generators.held_by([each.given for each in self.functions])
        found += generators.in_modules() if is_elsewhere else []
        if not is_noisy:
            return found
        salt = [task.number % 2**32, zlib.crc32(task.x.tobytes())]
        for generator in found + (generators.GLOBAL if is_elsewhere else []):
            generators.reseed(generator, salt)
        return []
