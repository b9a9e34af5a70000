"""Calling Python functions at one point, here or on a worker, which may have a copy of them."""

import os
import pickle
import time
import zlib
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from jaxpso._compile import doubles, internals
from jaxpso._evaluate import frozen, generators, timeouts
from jaxpso._evaluate.failure import Failure
from jaxpso._evaluate.user_function import UserFunction
from jaxpso._util import checks

_INFEASIBLE_NOTE = (
    "That point is infeasible. The objective is called at such points too, unless minimize has a "
    "constraint with keep_feasible=True"
)


class Task:
    """A point for a worker. Its number sets it apart from equal ones, which Dask would merge."""

    def __init__(self, x: np.ndarray, number: int, is_first: bool = False) -> None:
        self.x = x
        self.number = number
        self.is_first = is_first  # the first task of a run checks for frozen noise

    @property
    def most_calls(self) -> int:
        """The calls of the function that this task may take in another process."""
        return 3 if self.is_first else 1

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.x, dtype, copy=copy)


class Success(NamedTuple):
    numbers: list[Any]  # of each function
    seconds: float


class PointFunctions:
    """The functions to call at each point, with the caller's settings. A pool can pickle them."""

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

    @property
    def plain_functions(self) -> list[Any]:
        """The user's own functions, each with its further arguments."""
        return [(each.python.fn, each.given[1]) for each in self.functions]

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
            limit = self._timeout
            if isinstance(task, Task) and self._is_copy:
                limit *= task.most_calls
            made = timeouts.limited(lambda: self._as_the_caller(task), limit)
            return self.if_in_time(made, self._timeout)
        except TimeoutError as error:
            self.note_point(error, np.asarray(task))
            return Failure(error, self._timeout, self.tolerates)

    def if_in_time(self, made: Success | Failure, timeout: float | None) -> Success | Failure:
        """A failure in place of a call that took too long, in a task with time for several."""
        if isinstance(made, Success) and timeout is not None and made.seconds > timeout:
            return Failure(timeouts.expired(timeout), made.seconds, self.tolerates)
        return made

    def _as_the_caller(self, task: Task | np.ndarray) -> Success | Failure:
        try:
            with internals.enable_x64(self._x64), np.errstate(**self._on_errors):
                # The user's map may have made an array of its tasks.
                if not (isinstance(task, Task) and self._is_copy):
                    return self.here(np.asarray(task))
                self._renew_noise(task)
                return self._watching_noise(task) if task.is_first else self.here(np.asarray(task))
        except BaseException as error:
            return Failure(error)

    @property
    def _is_copy(self) -> bool:
        return self._was_pickled or os.getpid() != self._process

    def _renew_noise(self, task: Task) -> None:
        """Seed the generators of a noisy problem for this task."""
        if not self.functions[-1].form.noisy:
            return
        found = generators.held_by([each.given for each in self.functions])
        if os.getpid() != self._process:
            found += generators.in_modules() + generators.GLOBAL
        salt = [task.number % 2**32, zlib.crc32(task.x.tobytes())]
        for generator in found:
            generators.reseed(generator, salt)

    def _watching_noise(self, task: Task) -> Success | Failure:
        """Evaluate the point, and refuse a function whose noise the copying has frozen.

        That takes up to two more calls, but only if the first has advanced some state.
        """
        x = np.asarray(task)
        is_noisy = self.functions[-1].form.noisy
        fresh = cloudpickle.dumps(self)
        before = frozen.seed_states(self.plain_functions, is_noisy)
        made = self.here(x)
        if isinstance(made, Failure):
            return made
        if frozen.seed_states(self.plain_functions, is_noisy) == before:
            return made
        of_advanced = self.here(x)
        if isinstance(of_advanced, Failure) or frozen.are_same(made.numbers, of_advanced.numbers):
            return made
        copy = pickle.loads(fresh)
        copy._renew_noise(Task(x, task.number + 1))
        of_copy = copy.here(x)
        if isinstance(of_copy, Success) and frozen.are_same(made.numbers, of_copy.numbers):
            return Failure(ValueError(frozen.REFUSAL))
        return made
