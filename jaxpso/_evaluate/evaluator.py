"""Answering, on the host, the requests of an optimizer that was compiled apart from its objective.

The wanted points of all runs are gathered, and go through one program in chunks of one size. So the
objective is compiled once for values and once for derivatives, whatever shapes are asked for.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._compile.plain import PlainProgram
from jaxpso._compile.program import Program, default_device
from jaxpso._compile.segments import Question
from jaxpso._evaluate.calls import Batch, Caller
from jaxpso._evaluate.evaluation import Derivatives, Request
from jaxpso._evaluate.objective import LEADING_ROWS, Objective, request_of
from jaxpso._evaluate.traced import Traces

_CALL_WORK = 400_000  # the numbers that a core could touch in the time of a call from Python


class Evaluator:
    """The programs for an objective's JAX functions, and the caller of its Python ones.

    `requests` are the shapes of all that will be asked.
    """

    def __init__(self, traces: Traces, requests: Sequence[Request]) -> None:
        self.source = traces.source
        self.caller = Caller(self.source.in_python)
        self._constrained = bool(self.source.conditions)
        self._values: dict[int, _Chunks] = {}  # by the points that go together
        self._jacobians: dict[Derivatives, _Chunks] = {}
        chunks = functools.partial(_Chunks, traces)
        if traces.functions:
            objective = dataclasses.replace(traces.objective().in_jax(), eval_chunk=None)
            for group, request in {self._group(each): each for each in requests}.items():
                size = _chunk_size(traces, requests) if group == 1 else _n_runs(request)
                self._values[group] = chunks(_values, objective, request, (size, group))
        for kind, request in {each.derivatives: each for each in requests}.items():
            if kind != Derivatives.NONE:
                objective = traces.objective(differentiated=True)
                function = functools.partial(_jacobians, str(kind))
                self._jacobians[kind] = chunks(function, objective, request, (_n_runs(request), 1))
        self.programs = [
            each.program for each in (*self._values.values(), *self._jacobians.values())
        ]

    def answer(self, question: Question) -> list[np.ndarray]:
        """The leaves of the evaluation."""
        request = request_of(question)
        batch = self.batch(request)
        self.caller.evaluate(batch)
        return self.reply(request, batch)

    def blank(self, request: Request) -> Batch:
        return Batch.of(np.asarray(request.points), np.asarray(request.wanted), self._constrained)

    def batch(self, request: Request) -> Batch:
        """The wanted points, with what the JAX functions say of them."""
        batch = self.blank(request)
        if not self._values or not len(batch.points):
            return batch
        group = self._group(request)
        wanted = batch.wanted.reshape(-1, group)
        rows = jax.tree.map(
            lambda a: np.asarray(a).reshape(-1, group, a.shape[-1]), (request.points, request.keys)
        )
        needed = wanted.any(axis=1)
        outputs, constraints = self._values[group](rows, np.flatnonzero(needed))
        if outputs is not None:
            batch.outputs[:] = outputs[wanted[needed]]
        if constraints is not None:
            batch.constraints[:] = constraints[wanted[needed]]
        return batch

    def reply(self, request: Request, batch: Batch) -> list[np.ndarray]:
        """The leaves of the evaluation, given the numbers of the wanted points."""
        if request.differentiate is None:
            return batch.spread()
        shapes = jax.tree.leaves(request.shapes(self._constrained)[2:])
        derivatives = [np.zeros(like.shape, like.dtype) for like in shapes]
        if (due := np.asarray(request.differentiate)).any():
            firsts = jax.tree.map(
                lambda a: np.asarray(a).reshape(-1, *a.shape[-2:])[:, :1],
                (request.points, request.keys),
            )
            found = self._jacobians[request.derivatives](firsts, np.flatnonzero(due))
            for whole, part in zip(derivatives, jax.tree.leaves(found), strict=True):
                whole[due] = part
        return [*batch.spread(), *derivatives]

    def _group(self, request: Request) -> int:
        """A batched f gets the whole batch of a run, as it may share random numbers among them."""
        return request.points.shape[-2] if self.source.batched else 1


class _Chunks:
    """A program for points of one shape, which is called as often as the chosen ones need."""

    def __init__(
        self,
        traces: Traces,
        function: Callable[..., Any],
        objective: Objective,
        like: Request,
        shape: tuple[int, int],
    ) -> None:
        # Its data may be committed to other devices.
        objective = jax.device_put(objective, None if traces.uses_mesh else default_device())
        specs = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct((*shape, a.shape[-1]), a.dtype), (like.points, like.keys)
        )
        self.program = (PlainProgram if traces.plain else Program)(function, objective, *specs)
        self._size = shape[0]
        self._leaves = jax.tree.leaves(objective)
        self._structure: Any = jax.tree.structure(self.program.shapes)

    def __call__(self, rows: Any, chosen: np.ndarray) -> Any:
        arrays = jax.tree.leaves(rows)
        chunks = np.resize(chosen, (math.ceil(len(chosen) / self._size), self._size))
        found = [self.program([*self._leaves, *(a[chunk] for a in arrays)]) for chunk in chunks]
        columns = zip(*found, strict=True)
        return self._structure.unflatten(np.concatenate(each)[: len(chosen)] for each in columns)


def evaluate_points(traces: Traces, points: np.ndarray, keys: Any = None) -> Batch:
    """Evaluate some points at once, outside any run and its budget."""
    wanted: Any = np.ones(len(points), bool)
    request = Request(np.asarray(points, jnp.result_type(float)), wanted, keys)  # type: ignore[arg-type]
    evaluator = Evaluator(traces, [request])
    batch = evaluator.batch(request)
    evaluator.caller.evaluate(batch)
    return batch


def _n_runs(request: Request) -> int:
    return math.prod(request.points.shape[:-2])


def _chunk_size(traces: Traces, requests: Sequence[Request]) -> int:
    """A cheap objective gets whole requests. A dear one gets no more than a small request has."""
    rows = [each.points.shape[-2] for each in requests]
    runs = max(map(_n_runs, requests))
    fewest = LEADING_ROWS if any(each.leading for each in requests) else min(rows)
    has_callback = any("callback" in name for name in traces.primitives)  # its cost is not known
    cheap = 0 if has_callback else int(_CALL_WORK / max(traces.work, 1))
    most = runs * min(max(rows), traces.source.eval_chunk or max(rows))
    return min(max(runs * fewest, LEADING_ROWS, cheap), most)


def _values(objective: Objective, points: Array, keys: Array | None) -> Any:
    if objective.batched:
        return jax.vmap(objective.values)(points, keys)
    found = objective.values(*jax.tree.map(lambda a: a[:, 0], (points, keys)))
    return jax.tree.map(lambda a: a[:, None], found)


def _jacobians(kind: str, objective: Objective, points: Array, keys: Array | None) -> Any:
    def of_one_run(points: Array, keys: Array | None) -> Any:
        request = Request.at(points[0], keys, jnp.ones((), bool))
        return objective.jacobians(request._replace(derivatives=Derivatives(kind)))

    return jax.vmap(of_one_run)(points, keys)
