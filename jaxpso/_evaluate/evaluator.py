"""Answering, on the host, the requests of an optimizer that was compiled apart from its objective.

The objective is compiled once for values, in one shape, and once for derivatives. From a request
of another shape, the wanted points are gathered into chunks of that one.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._compile.plain import PlainProgram
from jaxpso._compile.program import Program, default_device
from jaxpso._compile.segments import Question
from jaxpso._evaluate.calls import Batch, Caller
from jaxpso._evaluate.evaluation import Derivatives, Request
from jaxpso._evaluate.objective import LEADING_ROWS, Objective, request_of
from jaxpso._evaluate.resolution import Resolution
from jaxpso._evaluate.traced import Traces

_CALL_WORK = 400_000  # the numbers that a core could touch in the time of a call from Python


class Evaluator:
    """The programs for an objective's JAX functions, and the caller of its Python ones.

    `requests` are the shapes of what will be asked.
    """

    def __init__(self, traces: Traces, requests: Sequence[Request]) -> None:
        self.caller = Caller(traces.source.in_python)
        self.resolution = Resolution(traces.source.in_python)
        self.programs: list[Any] = []
        self._traces = traces
        self._in_python = bool(traces.source.in_python)
        self._constrained = bool(traces.source.conditions)
        self._known: dict[Any, Any] = {}
        # A batched f gets the whole batch of a run, as it may share random numbers among them.
        self._shape = None if traces.source.batched or not requests else _shape(traces, requests)
        shapes = (each.points.shape for each in requests if each.differentiate is not None)
        self._differentiated_shape = next(shapes, ())
        for request in requests if traces.functions else ():
            self._program(Derivatives.NONE, self._shape or request.points.shape, request)
            if request.differentiate is not None:
                self._program(request.derivatives, self._differentiated_shape, request)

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
            function = functools.partial(_for_each_run, str(kind))
            make = PlainProgram if self._traces.plain else Program
            due = None if kind == Derivatives.NONE else jax.ShapeDtypeStruct(shape[:-2], bool)
            program = make(function, objective, points, keys, due)
            self.programs.append(program)
            self._known[kind, shape] = program, jax.tree.leaves(objective)
        return self._known[kind, shape]


def evaluate_points(traces: Traces, points: Any, keys: Any = None) -> Batch:
    """Evaluate some points at once, outside any run and its budget."""
    rows: Any = np.asarray(points, jnp.result_type(float)), np.ones(len(points), bool)
    request = Request(*rows)._replace(keys=keys)
    evaluator = Evaluator(traces, [request])
    batch = evaluator.batch(request)
    evaluator.caller.evaluate(batch)
    return batch


def _shape(traces: Traces, requests: Sequence[Request]) -> tuple[int, ...]:
    """A cheap objective gets the first swarms whole. A dear one gets what a small request has."""
    *runs, n, dim = requests[0].points.shape
    has_callback = any("callback" in name for name in traces.primitives)  # its cost is not known
    if has_callback or math.prod(runs) * n * traces.work > _CALL_WORK:
        fewest = min(LEADING_ROWS if each.leading else each.points.shape[-2] for each in requests)
        n = min(n, max(fewest, LEADING_ROWS // math.prod(runs)))
    return *runs, n, dim


def _for_each_run(kind: str, objective: Objective, points: Any, keys: Any, due: Any) -> Any:
    if points.ndim > 2:
        return jax.vmap(functools.partial(_for_each_run, kind, objective))(points, keys, due)
    if due is None:
        return objective.values(points, keys)
    request = Request.at(points[0], keys, due)
    return objective.jacobians(request._replace(derivatives=Derivatives(kind)))
