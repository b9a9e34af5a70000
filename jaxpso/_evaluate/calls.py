"""Calling Python functions on many points: on the caller's thread, or on workers."""

import math
import pickle
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpso._evaluate import conditions
from jaxpso._evaluate.batch import Batch, Outcome
from jaxpso._evaluate.failure import OF_PICKLE, Failure, Failures, in_words
from jaxpso._evaluate.point import PointFunctions, Success, Task
from jaxpso._evaluate.processes import Processes
from jaxpso._evaluate.user_function import UserFunction
from jaxpso._evaluate.workers import Halted, count_of, distribute
from jaxpso._util import checks

Tell = Callable[[Batch, int, Outcome], None]  # it gets the number of a row
More = Callable[[int], Batch | None]  # it gives up to so many further points


def _record(batch: Batch, row: int, outcome: Outcome) -> None:
    if outcome.outputs is not None:
        batch.record(row, outcome.outputs, outcome.constraints)


def probe(function: UserFunction, points: np.ndarray) -> list[Any]:
    """The numbers of one Python function at a few points, with None where a call has failed."""
    given = function.python
    has_processes = isinstance(given.workers, Processes)
    timeout = None if has_processes else given.timeout
    call = PointFunctions([function.portable()], timeout, tolerates=True)
    tasks = [Task(x, number) for number, x in enumerate(function.inside(points))]
    made: dict[Task, Success | Failure] = {}
    try:
        if given.workers is None:
            made = {task: call(task) for task in tasks}
        else:
            distribute(given.workers, call, given.timeout, tasks, made.__setitem__, bool, None)
    finally:
        if has_processes:
            given.workers.release()
    for outcome in made.values():
        if isinstance(outcome, Failure) and isinstance(outcome.error, KeyboardInterrupt):
            raise outcome.error
    outcomes = map(made.get, tasks)
    return [each.numbers[0] if isinstance(each, Success) else None for each in outcomes]


class Caller:
    """Evaluates batches with a problem's Python functions: its conditions, and then its f."""

    def __init__(self, functions: list[UserFunction]) -> None:
        self.failures = Failures()
        first = [each for each in functions if each.form.role != "f"]
        groups = filter(None, (first, functions[len(first) :]))
        self._passes = self._apart = [_Pass(group, self.failures) for group in groups]
        # Point by point, so that one simulation can serve all. But an objective without workers may
        # not be safe on those of the constraints.
        if len(self._passes) == 2:
            before, f = self._passes
            is_safe = before.workers is None or f.workers is not None
            is_safe &= before.timeout in (None, f.timeout) and before.tolerates <= f.tolerates
            if is_safe and not (before.vectorized or f.vectorized or f.if_infeasible):
                self._passes = [_Pass(functions, self.failures)]

    @property
    def is_detached(self) -> bool:
        """Whether all calls are made where Ctrl-C does not reach them."""
        return all(isinstance(each.workers, Processes) for each in self._passes)

    @property
    def is_serial(self) -> bool:
        """Whether all calls are made on the caller's thread."""
        return all(each.workers is None for each in self._passes)

    @property
    def is_asynchronous(self) -> bool:
        return self._passes[-1].asynchronous

    def n_workers(self) -> int:
        """1 where that is not known."""
        return count_of(self._passes[-1].workers) or 1

    def evaluate(
        self, batch: Batch, tell: Tell = _record, halted: Halted = bool, more: More | None = None
    ) -> None:
        """`tell` each point that is not done, as soon as it is. No call begins once `halted()`.

        Workers that are left without a point get `more`.
        """

        def pauses() -> bool:
            """Failures may end sooner than successes, so the calls in flight get their chance."""
            return halted() or self.failures.are_hopeless

        def prepared(batch: Batch | None) -> Any:
            for each in self._passes[:-1] if batch is not None else ():
                each.evaluate(batch, tell, pauses, is_last=False)  # type: ignore[arg-type]
            return batch

        further = more and (lambda count: prepared(more(count)))
        while self._passes and not (batch.done.all() or halted()):
            try:
                self._passes[-1].evaluate(prepared(batch), tell, pauses, True, further)
            except _NotSent:
                self._passes = self._apart
            if self.failures.are_hopeless:
                self.failures.require_success()


class _Pass:
    """Functions that are called together at each point."""

    def __init__(self, functions: list[UserFunction], failures: Failures) -> None:
        given = [each.python for each in functions]
        self.vectorized = all(each.vectorized for each in given)
        self.if_infeasible = given[-1].if_infeasible
        self._has_f = functions[-1].form.role == "f"
        self.workers = given[-1].workers
        if not self._has_f and any(each.workers is None for each in given):
            self.workers = None
        self.timeout = next((each.timeout for each in given[::-1] if each.timeout), None)
        if self.timeout and self.workers is None:
            self.workers = 1
        self.tolerates = any(each.on_error == "nan" for each in given)
        self.asynchronous = given[-1].asynchronous and self.workers is not None
        has_processes = isinstance(self.workers, Processes)  # they are killed, and need no timer
        portable = [each.portable() for each in functions]
        own_timeout = None if has_processes else self.timeout
        self._call = PointFunctions(portable, own_timeout, self.tolerates)
        self._numbered = given[-1]
        self._first_task = self._numbered.n_tasks
        self._failures = failures

    def evaluate(
        self, batch: Batch, tell: Tell, halted: Halted, is_last: bool, more: More | None = None
    ) -> None:
        """Unless it `is_last`, the constraints are only noted in the batch, for the next pass."""
        if self.if_infeasible is not None and not halted():
            spared = np.flatnonzero(~batch.done & (batch.constraints[:, 0] != 0))
            value = self.if_infeasible(len(spared))
            for row in spared.tolist():
                tell(batch, row, Outcome(value, batch.constraints[row]))
            batch.done[spared] = True
        rows = np.flatnonzero(~batch.done).tolist()
        if not rows or halted():
            return

        def keep(batch: Batch, row: int, made: Success | Failure) -> None:
            outcome = self._outcome(batch, row, made)
            if is_last or isinstance(made, Failure):
                tell(batch, row, outcome)
                batch.done[row] = outcome.outputs is not None
            if isinstance(made, Success):
                self._failures.has_seen_success |= is_last
            elif made.is_tolerated:
                self._failures.add(made.error)
            else:
                raise made.error

        if self.workers is not None:
            self._on_workers(batch, keep, halted, more)
        elif self.vectorized:
            for row, made in zip(rows, self._at_once(batch.points[rows]), strict=True):
                keep(batch, row, made)
        else:
            for row, point in zip(rows, self._inside(batch.points[rows]), strict=True):
                if not halted():
                    keep(batch, row, self._call.here(point))

    def _inside(self, points: np.ndarray) -> np.ndarray:
        return self._call.functions[-1].inside(points)

    def _outcome(self, batch: Batch, row: int, made: Success | Failure) -> Outcome:
        summary = batch.constraints[row]
        if isinstance(made, Failure):
            outputs = np.full_like(batch.outputs[row], math.nan) if made.is_tolerated else None
            summary = summary * (math.nan if len(summary) > 1 else 1)
            return Outcome(outputs, summary, made.seconds, in_words(made.error))
        if entries := made.numbers[: len(made.numbers) - self._has_f]:
            summary[:] = conditions.summary(np.concatenate(entries), batch.points.shape[1], np)
        outputs = made.numbers[-1] if self._has_f else batch.outputs[row]
        return Outcome(outputs, summary, made.seconds)

    def _at_once(self, points: np.ndarray) -> list[Success | Failure]:
        """Each point has its share of the time."""
        started, n = time.perf_counter(), len(points)
        try:
            columns = [each.at_rows(self._inside(points)) for each in self._call.functions]
        except Exception as error:
            return [Failure(error, (time.perf_counter() - started) / n, self.tolerates)] * n
        seconds = (time.perf_counter() - started) / n
        return [Success(list(found), seconds) for found in zip(*columns, strict=True)]

    def _on_workers(
        self, batch: Batch, keep: Callable[..., None], halted: Halted, more: More | None
    ) -> None:
        errors: list[BaseException] = []
        places: dict[int, tuple[Batch, int]] = {}  # by the numbers of their tasks
        has_success = False

        def tasks_of(batch: Batch | None) -> list[Task]:
            if batch is None:
                return []
            rows, first = np.flatnonzero(~batch.done).tolist(), self._numbered.n_tasks
            self._numbered.n_tasks += len(rows)
            places.update((number, (batch, row)) for number, row in enumerate(rows, first))
            points = self._inside(batch.points[rows])
            return [Task(x, i, i == self._first_task) for i, x in enumerate(points, first)]

        def receive(task: Task, made: Success | Failure) -> None:
            nonlocal has_success
            if isinstance(made, Success):
                has_success = True
            elif not is_unsent(made.error) and not hasattr(made.error, "__notes__"):
                self._call.note_point(made.error, task.x)
            try:
                if isinstance(made, Failure) and is_unsent(made.error):
                    raise made.error
                keep(*places.pop(task.number), made)
            except BaseException as error:
                if isinstance(error, KeyboardInterrupt) and isinstance(made, Success):
                    raise
                errors.append(error)

        def is_unsent(error: BaseException) -> bool:
            """An exception from a call has notes."""
            return isinstance(error, OF_PICKLE) and not hasattr(error, "__notes__")

        def further(count: int) -> list[Task]:
            try:
                return tasks_of(more(count)) if more else []
            except Exception as error:  # as from a callback; the calls in flight are still awaited
                errors.append(error)
                return []

        try:
            given = self.workers, self._call, self.timeout, tasks_of(batch)
            distribute(*given, receive, lambda: bool(errors) or halted(), further if more else None)
        except Exception as error:
            errors.append(error)
        if not errors:
            return
        first, others = errors[0], self._call.functions[:-1]
        if is_unsent(first) and not has_success and self._has_f and not _pickles(others):
            raise _NotSent
        for other in sorted({repr(error) for error in errors} - {repr(first)})[:3]:
            checks.add_note(first, f"Another call raised {other}")
        raise first


class _NotSent(Exception):
    """A process pool could not pickle the constraints, so they are called apart from f."""


def _pickles(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except OF_PICKLE:
        return False
    return True
