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
from jaxpso._compile.segments import Question
from jaxpso._evaluate.calls import Batch, Caller
from jaxpso._evaluate.evaluation import Derivatives, Request
from jaxpso._evaluate.objective import LEADING_ROWS, Objective, request_of
from jaxpso._evaluate.resolution import Resolution
from jaxpso._evaluate.traced import Traces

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
        self._known: dict[Any, Any] = {}
        self._shape: tuple[int, ...] | None = None  # of the points, in the program for values
        self._differentiated_shape: tuple[int, ...] = ()

    def expect(self, requests: Sequence[Request]) -> Iterator[Any]:
        """Trace the programs for requests of these shapes. Those that take longest come first."""
        # A batched f gets the whole batch of a run, as it may share random numbers among them.
        if requests and self._shape is None and not self._traces.source.batched:
            self._shape = _shape(self._traces, requests)
        requests = requests if self._traces.functions else ()
        for request in (each for each in requests if each.differentiate is not None):
            self._differentiated_shape = self._differentiated_shape or request.points.shape
            yield self._program(request.derivatives, self._differentiated_shape, request)[0]
        for request in requests:
            yield self._program(Derivatives.NONE, self._shape or request.points.shape, request)[0]

    def answer(self, question: Question) -> list[Any]:
        """The leaves of the evaluation."""
        request = request_of(question)
        if not self._in_python and self._shape in (None, request.points.shape):
            return self._call(Derivatives.NONE, request) + self._derivatives(request)
        batch = self.batch(request)
        self.caller.evaluate(batch)
        self.resolution.look_at(batch)
        return self.reply(request, batch)

    def blank(self, request: Request) -> Batch:
        return Batch.of(np.asarray(request.points), np.asarray(request.wanted), self._constrained)

    def batch(self, request: Request) -> Batch:
        """The wanted points, with what the JAX functions say of them."""
        batch = self.blank(request)
        if not self._traces.functions or not len(batch.points):
            return batch
        if self._shape is None:
            found = [np.asarray(a)[batch.wanted] for a in self._call(Derivatives.NONE, request)]
        else:
            found = self._in_chunks(request, batch)
        if not self._traces.source.f.in_python:
            batch.outputs[:] = found.pop(0)
        if found:
            batch.constraints[:] = found.pop()
        return batch

    def reply(self, request: Request, batch: Batch) -> list[Any]:
        """The leaves of the evaluation, given the numbers of the wanted points."""
        return batch.spread() + self._derivatives(request)

    def _in_chunks(self, request: Request, batch: Batch) -> list[np.ndarray]:
        rows: Any = self._shape[:-1]  # type: ignore[index]
        n = len(batch.points)
        keys = None if request.keys is None else np.asarray(request.keys)[batch.wanted]
        found = []
        for chunk in np.resize(np.arange(n), (math.ceil(n / math.prod(rows)), *rows)):
            part = Request(batch.points[chunk], chunk, None if keys is None else keys[chunk])
            found.append(self._call(Derivatives.NONE, part))
        columns = zip(*found, strict=True)
        return [np.concatenate(each).reshape(-1, each[0].shape[-1])[:n] for each in columns]

    def _derivatives(self, request: Request) -> list[Any]:
        if request.differentiate is None:
            return []
        if request.points.shape != (shape := self._differentiated_shape):
            firsts = [0] * shape[-2]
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
        if (kind, shape) not in self._known:
            objective = self._traces.objective(differentiated=kind != Derivatives.NONE)
            objective = objective.in_jax() if kind == Derivatives.NONE else objective
            # Its data may be committed to other devices.
            objective = jax.device_put(objective, default_device())
            points = jax.ShapeDtypeStruct(shape, like.points.dtype)
            keys = None if like.keys is None else jax.ShapeDtypeStruct((*shape[:-1], 2), jnp.uint32)
            make = PlainProgram if self._traces.plain else Program
            if kind == Derivatives.NONE:
                program = make(_values, objective, points, keys)
            else:
                # Under vmap, the derivative of a loop takes twice as long to compile.
                in_turn = "while" in self._traces.primitives and math.prod(shape[:-2]) <= _FEW_RUNS
                function = functools.partial(_jacobians, str(kind), in_turn)
                due = jax.ShapeDtypeStruct(shape[:-2], bool)
                program = make(function, objective, points, keys, due)
            self._known[kind, shape] = program, jax.tree.leaves(objective)
        return self._known[kind, shape]


def evaluate_points(traces: Traces, points: Any, keys: Any = None) -> Batch:
    """Evaluate some points at once, outside any run and its budget."""
    rows: Any = np.asarray(points, jnp.result_type(float)), np.ones(len(points), bool)
    request = Request(*rows)._replace(keys=keys)
    evaluator = Evaluator(traces)
    list(evaluator.expect([request]))
    batch = evaluator.batch(request)
    evaluator.caller.evaluate(batch)
    return batch


def _shape(traces: Traces, requests: Sequence[Request]) -> tuple[int, ...]:
    """A cheap objective gets the first swarms whole. A dear one gets what a small request has."""
    *runs, n, dim = requests[0].points.shape
    if traces.has_callback or math.prod(runs) * n * traces.work > _CALL_WORK:
        fewest = min(LEADING_ROWS if each.leading else each.points.shape[-2] for each in requests)
        n = min(n, max(fewest, LEADING_ROWS // math.prod(runs)))
    return *runs, n, dim


def _values(objective: Objective, points: Any, keys: Any) -> Any:
    """The rows of all runs go under one vmap, as JAX takes long to batch a loop twice."""
    if points.ndim == 2:
        return objective.values(points, keys)
    if objective.batched or objective.eval_chunk:
        return jax.vmap(functools.partial(_values, objective))(points, keys)
    rows = jax.tree.map(lambda a: a.reshape(-1, a.shape[-1]), (points, keys))
    return jax.tree.map(lambda a: a.reshape(*points.shape[:-1], -1), objective.values(*rows))


def _jacobians(kind: str, in_turn: bool, objective: Objective, *arrays: Any) -> Any:
    """At the first point of each run for which they are due."""

    def of_run(run: tuple[Any, ...]) -> Any:
        points, keys, due = run
        if points.ndim > 2:
            return lax.map(of_run, run) if in_turn else jax.vmap(of_run)(run)
        request = Request.at(points[0], keys, due)
        return objective.jacobians(request._replace(derivatives=Derivatives(kind)))

    return of_run(arrays)
