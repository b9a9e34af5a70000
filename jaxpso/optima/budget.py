"""The evaluations of one search, which are counted against its budget and its clock."""

import math
from collections.abc import Callable

import numpy as np
from jax import Array

from jaxpso._core.problem import Problem
from jaxpso._core.status import Status
from jaxpso._evaluate.batch import Batch, Outcome
from jaxpso._evaluate.evaluation import Evaluation, Request
from jaxpso._evaluate.evaluator import Evaluator
from jaxpso._evaluate.traced import Traces
from jaxpso.driver.watch import Watch
from jaxpso.optima.points import Geometry, Points

_DEAR = 100_000  # numbers touched by one evaluation, above which an idle row is worth sparing
_PYTHON_ROWS = 256  # the most points that Python's workers get at a time


class Stopped(Exception):
    """The search cannot go on, for the reason in `status`."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Budget:
    """Evaluates points and gradients. It raises `Stopped` rather than exceed `max_evals`."""

    def __init__(
        self, problem: Problem, traces: Traces, geometry: Geometry, max_evals: int, watch: Watch
    ) -> None:
        self.max_evals = max_evals
        self.n_evals = 0
        self.least_value = math.inf  # of all feasible points so far
        self.errors: list[str] = []  # of the calls that `on_error="nan"` has let pass
        self.is_dear = traces.work > _DEAR or traces.has_callback
        self.evaluator = Evaluator(traces)
        self.on_progress: Callable[[int], object] = int  # it gets the number of new evaluations
        self._geometry = geometry
        self._watch = watch
        self._in_python = problem.in_python
        self._constrained = problem.constrained
        has_cache = problem.cache or not geometry.n_real
        self._cache: dict[bytes, np.ndarray] | None = {} if has_cache else None

        # JAX's functions are compiled for one number of rows.
        self._rows = 8 if self.is_dear else 64
        if problem.objective.f.in_python:
            self._rows = _PYTHON_ROWS
        blank = np.zeros((self._rows, problem.dim), geometry.dtype)
        self.expect(self._request(blank))
        self._n_columns = 1 + self._constrained * self._blank(blank).constraints.shape[1]

    @property
    def left(self) -> int:
        """The evaluations that may still be spent."""
        return self.max_evals - self.n_evals

    def expect(self, request: Request) -> None:
        """Begin to compile what answers requests of this shape."""
        for program in self.evaluator.expect([request]):
            program.compile()

    def evaluate(self, x: np.ndarray) -> Points:
        """The rows of `x` with their values and violations. They must be valid points."""
        numbers = self._numbers(x)
        violation = numbers[:, 1] if self._constrained else np.zeros(len(x))
        return Points.of(x, numbers[:, 0], violation)

    def answer(self, request: Request, rejects: np.ndarray) -> Evaluation:
        """Evaluate a request in NumPy's arrays, which has a first axis for several descents.

        A descent gets no gradient if its first value is at least that in `rejects`.
        """
        points = np.asarray(request.points)
        wanted = np.asarray(request.wanted)
        numbers = np.full((*wanted.shape, self._n_columns), np.nan, points.dtype)
        with np.errstate(over="ignore"):
            numbers[wanted] = self._numbers(points[wanted])
        values = numbers[..., :1], numbers[..., 1:] if self._constrained else None
        if request.differentiate is not None:
            is_rejected = numbers[:, 0, 0] >= rejects
            request = request._replace(differentiate=request.differentiate & ~is_rejected)
        return Evaluation._make((*values, *self._derivatives(request)))

    def _derivatives(self, request: Request) -> tuple[Array | None, ...]:
        """The last three fields of the evaluation, at the first point of each descent."""
        if request.differentiate is None:
            return None, None, None
        self._require(int(request.differentiate.sum()))
        no_values = request.wanted[:, :1] & False
        at_first = request._replace(points=request.points[:, :1], wanted=no_values)
        leaves = self.evaluator.reply(at_first, self.evaluator.blank(at_first))
        *jacobians, differentiated = leaves[1 + self._constrained :]
        self._charge(int(np.count_nonzero(np.asarray(differentiated))))
        return jacobians[0], jacobians[1] if self._constrained else None, differentiated

    def _numbers(self, x: np.ndarray) -> np.ndarray:
        """A row for each point: its value, and then the summary of any constraints."""
        if self._cache is None or not len(x):
            return self._computed(x)
        keys = [row.tobytes() for row in x.astype(float) + 0.0]  # -0.0 is the same point as 0.0
        new = {key: row for row, key in enumerate(keys) if key not in self._cache}
        self._cache.update(zip(new, self._computed(x[list(new.values())]), strict=True))
        return np.array([self._cache[key] for key in keys])

    def _computed(self, x: np.ndarray) -> np.ndarray:
        self._require(len(x))
        numbers = np.empty((len(x), self._n_columns))
        for start in range(0, len(x), self._rows):
            rows = slice(start, start + self._rows)
            batch = self._evaluated_batch(x[rows])
            numbers[rows] = np.hstack([batch.outputs, batch.constraints])[:, : self._n_columns]
            is_valid = np.isfinite(batch.f) & (batch.constraints[:, 0] == 0)
            self.least_value = batch.f.min(where=is_valid, initial=self.least_value)
        return numbers

    def _evaluated_batch(self, x: np.ndarray) -> Batch:
        batch = self.evaluator.batch(self._request(x))
        if not self._in_python:
            self._charge(len(x))
            return batch
        self.evaluator.caller.evaluate(batch, self._tell, self._is_late)
        if not batch.done.all():
            raise Stopped(Status.TIME)
        return batch

    def _tell(self, batch: Batch, row: int, outcome: Outcome) -> None:
        """Take the outcome of one Python call."""
        self._charge(1)
        if outcome.outputs is None:
            return
        batch.record(row, outcome.outputs, outcome.constraints)
        if outcome.error is not None:
            self.errors.append(outcome.error)

    def _request(self, x: np.ndarray) -> Request:
        """A request for the values at `x`, filled up to the compiled number of rows."""
        points = np.resize(x.astype(self._geometry.dtype), (self._rows, x.shape[1]))
        wanted = np.arange(self._rows) < len(x)
        return Request(points, wanted)  # type: ignore[arg-type]

    def _blank(self, x: np.ndarray) -> Batch:
        return self.evaluator.blank(self._request(x))

    def _require(self, count: int) -> None:
        if count > self.left:
            raise Stopped(Status.BUDGET)
        if self._is_late():
            raise Stopped(Status.TIME)

    def _charge(self, count: int) -> None:
        self.n_evals += count
        self.on_progress(count)

    def _is_late(self) -> bool:
        return self._watch.seconds_left <= 0
