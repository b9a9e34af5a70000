"""Calling Python functions on many points: on the caller's thread, or on workers."""

import dataclasses
import pickle
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpso._evaluate import conditions, residuals
from jaxpso._evaluate.failure import Failure
from jaxpso._evaluate.point import Call, Task
from jaxpso._evaluate.processes import Processes
from jaxpso._evaluate.user_function import UserFunction
from jaxpso._evaluate.workers import Halted, distribute
from jaxpso._util import checks

# It gets the number of a row or of several, their outputs and their constraint summaries.
Tell = Callable[[Any, Any, Any], None]

_OF_PICKLE = pickle.PicklingError, AttributeError, TypeError  # for what it cannot store
_FROZEN_NOISE = (
    "f draws from a random generator, but each worker's call gets a copy of it, and so the same "
    "numbers. Pass noisy=True for new ones, or make the generator inside f if that is intended"
)


@dataclasses.dataclass
class Batch:
    """The wanted points of a request on the host, and what is known of them so far."""

    wanted: np.ndarray  # which rows of the request these are
    points: np.ndarray
    outputs: np.ndarray
    constraints: np.ndarray  # each point's `conditions.summary`, or only a 0 if there are none
    done: np.ndarray
    # A fit's, by row. Only the rows of finite differences are keys, and the others' are not kept.
    residuals: dict[int, np.ndarray | None] = dataclasses.field(default_factory=dict)
    n_residuals: int | None = None

    @classmethod
    def of(
        cls,
        points: np.ndarray,
        wanted: np.ndarray,
        constrained: bool,
        n_outputs: int,
        differences: Any = False,
    ) -> "Batch":
        """`differences` says which runs take those of a fit's residuals."""
        points = points[wanted]
        n, dim = points.shape
        constraints = np.zeros((n, 1 + constrained * conditions.capacity(dim)))
        batch = cls(wanted, points, np.full((n, n_outputs), np.nan), constraints, np.zeros(n, bool))
        if np.any(differences):
            are_kept = np.broadcast_to(np.asarray(differences)[..., None], wanted.shape)[wanted]
            batch.residuals = dict.fromkeys(np.flatnonzero(are_kept).tolist())
        return batch

    @property
    def f(self) -> np.ndarray:
        return self.outputs[:, 0]

    def record(self, rows: Any, outputs: Any, constraints: Any) -> None:
        """Take the numbers of some rows. They may come in any order."""
        self.take_outputs(rows, outputs)
        self.constraints[rows] = constraints
        if self.constraints.shape[1] > 1:
            # Rounding must make an infeasible point neither feasible nor a failed one.
            violation, info = self.constraints[rows, 0], np.finfo(self.points.dtype)
            is_finite = (violation > 0) & (violation < np.inf)
            held = np.clip(violation, info.tiny, info.max)
            self.constraints[rows, 0] = np.where(is_finite, held, violation)
        self.done[rows] = True

    def take_outputs(self, rows: Any, outputs: Any) -> None:
        """Those of a fit are followed by its residuals."""
        if not np.ndim(outputs) or outputs.shape[-1] == self.outputs.shape[1]:
            self.outputs[rows] = outputs
            return
        if outputs.ndim == 1:
            self._keep(rows, outputs)
        else:
            for row, whole in zip(range(len(self.done))[rows], outputs, strict=True):
                self._keep(row, whole)
        self.outputs[rows] = outputs[..., :1]

    def factors(self) -> np.ndarray:
        """Each run's `residuals.factor`, which is 0 unless it has taken differences."""
        size = self.points.shape[1] + 1
        numbers = np.where(self.wanted, np.cumsum(self.wanted).reshape(self.wanted.shape) - 1, -1)
        places = numbers.reshape(-1, numbers.shape[-1])[:, :size].tolist()
        runs = [list(map(self.residuals.get, each)) for each in places]
        found = np.zeros((len(runs), size, size), self.points.dtype)
        if due := [i for i, rows in enumerate(runs) if rows[0] is not None]:
            rows = [[runs[i][0] if r is None else r for r in runs[i]] for i in due]
            with np.errstate(all="ignore"):
                found[due] = residuals.factor_of_differences(np.array(rows, float), True, np)
        return found.reshape(*self.wanted.shape[:-1], size, size)

    def _keep(self, row: int, outputs: np.ndarray) -> None:
        if not outputs[0] < np.inf:
            return
        if self.n_residuals not in (None, count := len(outputs) - 1):
            raise ValueError(
                f"a fit needs the same residuals at every point, but got {self.n_residuals} and "
                f"then {count}. Give NaN for those that cannot be computed"
            )
        self.n_residuals = count
        if row in self.residuals:
            self.residuals[row] = outputs[1:]

    def spread(self) -> list[np.ndarray]:
        """The outputs, and the constraints if there are any, in their places in the request."""
        found = []
        for numbers in [self.outputs, self.constraints][: 1 + (self.constraints.shape[1] > 1)]:
            found.append(np.full((*self.wanted.shape, numbers.shape[1]), np.nan, self.points.dtype))
            with np.errstate(over="ignore"):
                found[-1][self.wanted] = numbers
        return found


class Caller:
    """Evaluates batches with a problem's Python functions: its conditions, and then its f."""

    def __init__(self, functions: list[UserFunction]) -> None:
        first = [each for each in functions if each.form.role != "f"]
        self._passes = [_Pass(group) for group in (first, functions[len(first) :]) if group]
        self._apart = self._passes
        # Point by point, so that one simulation can serve all. But an objective without workers may
        # not be safe on those of the constraints.
        if len(self._passes) == 2:
            before, f = self._passes
            is_safe = before.workers is None or f.workers is not None
            if is_safe and not (before.vectorized or f.vectorized or f.if_infeasible):
                self._passes = [_Pass(functions)]

    @property
    def is_detached(self) -> bool:
        """Whether all calls are made where Ctrl-C does not reach them."""
        return all(isinstance(each.workers, Processes) for each in self._passes)

    @property
    def is_serial(self) -> bool:
        """Whether all calls are made on the caller's thread."""
        return all(each.workers is None for each in self._passes)

    def evaluate(self, batch: Batch, tell: Tell | None = None, halted: Halted = bool) -> None:
        """`tell` each point that is not done, as soon as it is. No call begins once `halted()`."""
        try:
            for each in self._passes:
                is_last = each is self._passes[-1]
                each.evaluate(batch, (tell or batch.record) if is_last else None, halted)
        except _NotSent:
            self._passes = self._apart
            self.evaluate(batch, tell, halted)


class _Pass:
    """Functions that are called together at each point."""

    def __init__(self, functions: list[UserFunction]) -> None:
        given = [each.python for each in functions]
        self.vectorized = all(each.vectorized for each in given)
        self.if_infeasible = given[-1].if_infeasible
        self._has_f = functions[-1].form.role == "f"
        self.workers = given[-1].workers
        if not self._has_f and any(each.workers is None for each in given):
            self.workers = None
        self._call = Call([each.portable() for each in functions])
        self._numbered = given[-1]

    def evaluate(self, batch: Batch, tell: Tell | None, halted: Halted) -> None:
        """Without `tell`, the constraints are only noted in the batch, for the next pass."""
        if self.if_infeasible is not None and tell is not None and not halted():
            spared = np.flatnonzero(~batch.done & (batch.constraints[:, 0] != 0))
            tell(spared, self.if_infeasible(len(spared)), batch.constraints[spared])
        rows = np.flatnonzero(~batch.done)
        if not len(rows) or halted():
            return
        functions = self._call.functions
        points = functions[-1].inside(batch.points[rows])

        def keep(i: int, found: Any) -> None:
            row = rows[i]
            outputs = found[-1] if self._has_f else batch.outputs[row]
            if entries := found[: len(found) - self._has_f]:
                all_entries = np.concatenate(entries)
                batch.constraints[row] = conditions.summary(all_entries, points.shape[1], np)
            if tell is not None:
                tell(row, outputs, batch.constraints[row])

        if self.vectorized:
            columns = [each.at_rows(points) for each in functions]
            for i, found in enumerate(zip(*columns, strict=True)):
                keep(i, found)
        elif self.workers is not None:
            self._on_workers(points, keep, halted)
        else:
            for i, point in enumerate(points):
                if not halted():
                    keep(i, self._call.numbers(point))

    def _on_workers(self, points: np.ndarray, keep: Callable[..., None], halted: Halted) -> None:
        errors: list[BaseException] = []
        successes = []

        def receive(i: int, outcome: Any) -> None:
            if isinstance(outcome, Failure):
                errors.append(outcome.error)
                return
            successes.append(outcome._replace(numbers=[]))  # a fit's are large
            try:
                keep(i, outcome.numbers)
            except Exception as error:  # this may be a worker's thread
                errors.append(error)

        tasks = [Task(x, number) for number, x in enumerate(points, self._numbered.n_tasks)]
        self._numbered.n_tasks += len(tasks)
        try:
            distribute(self.workers, self._call, tasks, receive, lambda: bool(errors) or halted())
        except Exception as error:
            errors.append(error)
        if any(each.has_frozen_noise for each in successes):
            checks.warn(_FROZEN_NOISE)
        if not errors:
            return
        first = errors[0]
        # An exception from a call has notes.
        is_unsent = isinstance(first, _OF_PICKLE) and not (successes or hasattr(first, "__notes__"))
        if is_unsent and self._has_f and not _pickles(self._call.functions[:-1]):
            raise _NotSent
        for other in sorted({repr(error) for error in errors} - {repr(first)})[:3]:
            checks.add_note(first, f"Another call raised {other}")
        raise first


class _NotSent(Exception):
    """A process pool could not pickle the constraints, so they are called apart from f."""


def _pickles(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except _OF_PICKLE:
        return False
    return True
