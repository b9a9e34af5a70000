"""Answering, on the host, the requests of an optimizer that was compiled apart from its objective.

The objective is compiled once for values, in one shape, and once for derivatives. From a request
of another shape, the wanted points are gathered into chunks of that one.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpso._compile.plain import PlainProgram
from jaxpso._compile.program import Program, default_device
from jaxpso._compile.routines import Question
from jaxpso._evaluate import jacobians
from jaxpso._evaluate.batch import Batch
from jaxpso._evaluate.calls import Caller
from jaxpso._evaluate.evaluation import Derivatives, Evaluation, Request
from jaxpso._evaluate.objective import Objective, leading_rows, question_of, request_of
from jaxpso._evaluate.resolution import Resolution
from jaxpso._evaluate.traced import Traces
from jaxpso._util.control import in_chunks

_FEW_RUNS = 16
_CALL_WORK = 400_000  # the numbers that a core could touch in the time of a call from Python


class Evaluator:
    """The programs for an objective's JAX functions, and the caller of its Python ones."""

    def __init__(self, traces: Traces) -> None:
        self.caller = Caller(traces.source.in_python)
        self.resolution = Resolution(traces.source.in_python)
        self._traces = traces
        self._in_python = bool(traces.source.in_python)
        self._constrained = bool(traces.source.conditions)
        self._columns = self._constrained, traces.source.n_outputs
        self._needs_differences = traces.needs_differences
        self._known: dict[Any, Any] = {}
        self._shape: tuple[int, ...] | None = None  # of the points, in the program for values
        self._differentiated_shape: tuple[int, ...] = ()
        self._is_whole = traces.source.f.form.residuals  # the program for values gives those too

    def expect(self, requests: Sequence[Request]) -> Iterator[Any]:
        """Trace the programs for requests of these shapes. Those that take longest come first."""
        for request in requests:
            if request.is_aside:
                yield self._program_aside(request)[0]
        requests = [request for request in requests if not request.is_aside]
        # A batched f gets the whole batch of a run, as it may share random numbers among them.
        if requests and self._shape is None and not self._traces.source.batched:
            self._shape = _shape(self._traces, requests)
        requests = requests if self._traces.functions else ()
        for request in filter(self._tries_autodiff, requests):
            if not request.linearises:
                self._differentiated_shape = self._differentiated_shape or request.points.shape
            yield self._program(request.derivatives, self._shape_of_slopes(request), request)[0]
        for request in requests:
            yield self._program(Derivatives.NONE, self._shape or request.points.shape, request)[0]

    def answer(self, question: Question) -> list[Any]:
        """The leaves of the evaluation."""
        request = request_of(question)
        if request.is_aside:
            program, leaves = self._program_aside(request)
            return program([*leaves, *question.arrays])
        is_direct = self._shape in (None, request.points.shape) and not request.linearises
        if is_direct and not self._in_python:
            outputs, *rest = self._call(Derivatives.NONE, request)
            return [outputs, *rest[: self._constrained], *self._derivatives(request)]
        batch = self.batch(request)
        self.caller.evaluate(batch)
        self.resolution.look_at(batch)
        return self.reply(request, batch)

    def at(self, points: Any, keys: Any = None, keeps_residuals: bool = False) -> Batch:
        """Evaluate some points at once, outside any run and its budget."""
        batch = self.batch_at(points, keys, keeps_residuals)
        self.caller.evaluate(batch)
        return batch

    def batch_at(self, points: Any, keys: Any = None, keeps_residuals: bool = False) -> Batch:
        """As `batch`, for points that no request has."""
        rows: Any = np.asarray(points, jnp.result_type(float)), np.ones(len(points), bool)
        request = Request(*rows)._replace(keys=keys)
        list(self.expect([request]))
        return self.batch(request, Batch.of(*rows, *self._columns, keeps_residuals))  # type: ignore[call-arg]

    def blank(self, request: Request) -> Batch:
        points, wanted = np.asarray(request.points), np.asarray(request.wanted)
        if not request.linearises:
            return Batch.of(points, wanted, *self._columns)
        on_host = request._replace(wanted=wanted, differentiate=np.asarray(request.differentiate))  # type: ignore[arg-type]
        return Batch.of(points, wanted, *self._columns, on_host.takes_differences)

    def batch(self, request: Request, blank: Batch | None = None) -> Batch:
        """The wanted points, with what the JAX functions say of them."""
        batch = blank or self.blank(request)
        if not self._traces.functions or not len(batch.points):
            return batch
        for rows, found in self._in_chunks(request, batch):
            if not self._traces.source.f.in_python:
                outputs = found.pop(0)
                batch.take_outputs(rows, found.pop() if self._is_whole else outputs)
            if found:
                batch.constraints[rows] = found.pop()
        return batch

    def reply(self, request: Request, batch: Batch) -> list[Any]:
        """The leaves of the evaluation, given the numbers of the wanted points."""
        if not request.linearises:
            return batch.spread() + self._derivatives(request)
        due = np.asarray(request.differentiate) & ~batch.wanted[..., 1:].any(axis=-1)
        like = jax.tree.leaves(request.shapes(*self._columns)[2:])
        found = [np.zeros(each.shape, each.dtype) for each in like]
        if self._tries_autodiff(request) and due.any():
            found = self._derivatives(request._replace(differentiate=due))
        if batch.residuals:
            found[0] = np.where(due[..., None, None], found[0], batch.factors())
        return batch.spread() + found

    def _in_chunks(self, request: Request, batch: Batch) -> Iterator[tuple[slice, list[Any]]]:
        """The batch's rows, with what the program for values gives for them."""
        if self._shape in (None, request.points.shape):
            found = self._call(Derivatives.NONE, request)
            yield slice(None), [np.asarray(a)[batch.wanted] for a in found]
            return
        rows = self._shape[:-1]
        n, size = len(batch.points), math.prod(rows)
        keys = None if request.keys is None else np.asarray(request.keys)[batch.wanted]

        def begin(chunk: np.ndarray) -> list[Any]:
            part = Request(batch.points[chunk], chunk, None if keys is None else keys[chunk])  # type: ignore[arg-type]
            return self._call(Derivatives.NONE, part)

        chunks: Any = map(begin, np.resize(np.arange(n), (math.ceil(n / size), *rows)))
        if not self._traces.has_many_residuals:  # all are begun before any is waited for
            chunks = list(chunks)
        for start, found in zip(range(0, n, size), chunks, strict=True):
            flat = [np.asarray(a).reshape(size, -1)[: n - start] for a in found]
            yield slice(start, start + size), flat

    def _tries_autodiff(self, request: Request) -> bool:
        if request.linearises and request.derivatives == Derivatives.IF_POSSIBLE:
            return not self._needs_differences
        return request.derivatives != Derivatives.NONE

    def _shape_of_slopes(self, request: Request) -> tuple[int, ...]:
        *runs, _, dim = request.points.shape
        return (*runs, dim + 1, dim) if request.linearises else self._differentiated_shape

    def _derivatives(self, request: Request) -> list[Any]:
        if request.differentiate is None:
            return []
        if request.points.shape != (shape := self._shape_of_slopes(request)):
            firsts = np.arange(shape[-2]) * request.linearises
            rows = request.points, request.keys
            points, keys = jax.tree.map(lambda a: np.asarray(a)[..., firsts, :], rows)
            request = request._replace(points=points, keys=keys)
        # The program itself skips them when they are not due, so the host need not wait for it.
        return self._call(request.derivatives, request)

    def _call(self, kind: Derivatives, request: Request) -> list[Any]:
        program, leaves = self._program(kind, request.points.shape, request)
        due = None if kind == Derivatives.NONE else request.differentiate
        given = (a for a in (request.points, request.keys, due) if a is not None)
        return program([*leaves, *given])

    def _program(self, kind: Derivatives, shape: tuple[int, ...], like: Request) -> Any:
        is_values = kind == Derivatives.NONE
        has_residuals = self._is_whole if is_values else like.linearises
        if (key := (kind, shape, has_residuals)) not in self._known:
            has_gradient = not is_values and not (has_residuals and kind != Derivatives.REQUIRED)
            objective = self._traces.objective(has_gradient, has_residuals and not is_values)
            objective = objective.in_jax() if is_values else objective
            # Its data may be committed to other devices.
            objective = jax.device_put(objective, default_device())
            points = jax.ShapeDtypeStruct(shape, like.points.dtype)
            keys = None if like.keys is None else jax.ShapeDtypeStruct((*shape[:-1], 2), jnp.uint32)
            make = PlainProgram if self._traces.plain else Program
            if is_values:
                program = make(functools.partial(_values, has_residuals), objective, points, keys)
            else:
                # Under vmap, the derivative of a loop takes twice as long to compile.
                in_turn = "while" in self._traces.primitives and math.prod(shape[:-2]) <= _FEW_RUNS
                in_turn |= self._traces.has_many_residuals
                function = functools.partial(_jacobians, str(kind), has_residuals, in_turn)
                due = jax.ShapeDtypeStruct(shape[:-2], bool)
                program = make(function, objective, points, keys, due)
            self._known[key] = program, jax.tree.leaves(objective)
        return self._known[key]

    def _program_aside(self, like: Request) -> tuple[Any, list[Any]]:
        """The program that answers such a request for all its runs and copies, and its data."""
        tag, arrays = question_of(like)
        if (key := (tag, like.points.shape)) not in self._known:
            objective = self._traces.objective(differentiated=True)
            objective = jax.device_put(objective, default_device())
            shapes = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays]
            make = PlainProgram if self._traces.plain else Program
            program = make(functools.partial(_answer_aside, tag), objective, *shapes)
            self._known[key] = program, jax.tree.leaves(objective)
        return self._known[key]


def evaluate_points(traces: Traces, points: Any, keys: Any = None) -> Batch:
    return Evaluator(traces).at(points, keys)


def _shape(traces: Traces, requests: Sequence[Request]) -> tuple[int, ...]:
    """A cheap objective gets the first swarms whole. A dear one gets what a small request has."""
    *runs, n, dim = requests[0].points.shape
    if traces.has_many_residuals:
        return 1, dim
    if traces.solves_in_turn:  # whatever the runs, so that the program serves the fit's errors too
        return dim + 1, dim
    if traces.has_callback or math.prod(runs) * n * traces.work > _CALL_WORK:
        rows = leading_rows(n, dim)
        fewest = min(rows if each.leading else each.points.shape[-2] for each in requests)
        n = min(n, max(fewest, rows // math.prod(runs)))
    return *runs, n, dim


def _values(whole: bool, objective: Objective, points: Any, keys: Any) -> Any:
    """The outputs and the constraints, and last a fit's `whole` outputs, if they are wanted.

    The rows of all runs go under one vmap, as JAX takes long to batch a loop twice.
    """
    of_rows = functools.partial(_values, whole, objective)
    if points.ndim == 2:
        outputs, constraints = objective.values(points, keys, whole)
        if whole and outputs is not None:
            return outputs[:, :1], constraints, outputs
        return outputs, constraints
    if objective.batched or objective.eval_chunk:
        return jax.vmap(of_rows)(points, keys)
    rows = jax.tree.map(lambda a: a.reshape(-1, a.shape[-1]), (points, keys))
    return jax.tree.map(lambda a: a.reshape(*points.shape[:-1], -1), of_rows(*rows))


def _answer_aside(tag: tuple[Any, ...], objective: Objective, *arrays: Any) -> Evaluation:
    """The evaluation of a question whose arrays may have axes for runs and copies in front."""
    request = request_of(Question(tag, arrays))
    if request.points.ndim == 2:
        return objective.answer(request)

    def of_one(own_arrays: tuple[Any, ...]) -> Evaluation:
        return _answer_aside(tag, objective, *own_arrays)

    return in_chunks(of_one, arrays, objective.eval_chunk)


def _jacobians(
    kind: str, linearises: bool, in_turn: bool, objective: Objective, *arrays: Any
) -> Any:
    """At the first point of each run for which they are due."""

    def of_run(run: tuple[Any, ...]) -> Any:
        points, keys, due = run
        if points.ndim > 2:
            return lax.map(of_run, run) if in_turn else jax.vmap(of_run)(run)
        request = Request(points, due, keys, due, Derivatives(kind), linearises=linearises)
        return jacobians.jacobians(objective, request)

    return of_run(arrays)
