"""Answering the requests of an optimizer that was compiled apart from its objective."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpso._compile.program import Program
from jaxpso._compile.segments import Ask, Request
from jaxpso._core import survey
from jaxpso._core.objective import level_gradient, measure_in_jax
from jaxpso._core.problem import Problem
from jaxpso._evaluate.calls import Batch, Caller
from jaxpso._evaluate.python_function import is_host


class Evaluator:
    """A small program for each shape of request, and a caller for the Python functions.

    `problem` comes from `trace_problem`. `device` is None to leave the placement to JAX.
    """

    def __init__(self, problem: Problem, asks: Iterable[Ask], device: Any = None) -> None:
        self.problem = problem
        self.caller = Caller(problem.layout, problem.conditions, problem.f)
        self.programs: dict[Any, Program] = {}
        self._on_host = problem.on_host
        if is_host(problem.f) and (problem.conditions is None or is_host(problem.conditions)):
            return
        in_jax = jax.device_put(problem.without_python(), device)
        self._leaves = jax.tree.leaves(in_jax)
        for kind, shapes in asks:
            specs = [jax.ShapeDtypeStruct(*shape) for shape in shapes]
            function: Any = _ANSWERS.get(kind) or functools.partial(_survey, kind)
            self.programs[kind, specs[0].shape] = Program(function, in_jax, *specs)

    def answer(self, request: Request) -> Sequence[Any]:
        if not self._on_host:
            return self._in_jax(request)
        batch = self.batch(request)
        if len(batch.points):
            self.caller.fill(batch)
        return self.reply(request, batch)

    def batch(self, request: Request) -> Batch:
        """The wanted points, with what the JAX functions say of them."""
        batch = self.blank(request)
        if self.programs and len(batch.points):
            column = batch.excess if is_host(self.problem.f) else batch.f
            column[:] = np.asarray(self._in_jax(request)[0])[batch.wanted]
        return batch

    def blank(self, request: Request) -> Batch:
        points, wanted = map(np.asarray, request.arrays[:2])
        return Batch.of(points, wanted, constrained=self.problem.conditions is not None)

    def reply(self, request: Request, batch: Batch) -> list[np.ndarray]:
        """The answer, given the numbers of the wanted points."""
        if self.problem.conditions is None:
            return [batch.spread(batch.f)]
        excess = batch.excess[:, 0] if request.kind == "values" else batch.excess
        return [batch.spread(batch.f), batch.spread(excess)]

    def _in_jax(self, request: Request) -> list[Any]:
        program = self.programs[request.kind, request.arrays[0].shape]
        return program([*self._leaves, *request.arrays])


def _values(problem: Problem, points: Array, wanted: Array, key: Array | None = None) -> Any:
    def of_one_run(points: Array, key: Array | None) -> Any:
        f, excess = measure_in_jax(problem, problem.layout.unravel(points), _wrapped(key))
        return f, excess if excess is None or problem.on_host else excess[:, 0]

    return _over_runs(of_one_run, points.ndim - 2)(points, key)


def _gradient(problem: Problem, x: Array, feasible: Array, key: Array | None = None) -> Array:
    def of_one_run(x: Array, feasible: Array, key: Array | None) -> Array:
        return level_gradient(problem, x, feasible, _wrapped(key))

    return _over_runs(of_one_run, x.ndim - 1)(x, feasible, key)


def _survey(
    kind: str, problem: Problem, x: Array, wanted: Array, due: Array, key: Array | None = None
) -> survey.Survey:
    def of_one_run(x: Array, wanted: Array, due: Array, key: Array | None) -> survey.Survey:
        return survey.in_jax(problem, x, wanted, _wrapped(key), kind, due)

    return _over_runs(of_one_run, x.ndim - 2)(x, wanted, due, key)


_ANSWERS = {"values": _values, "gradient": _gradient}


def _wrapped(key: Array | None) -> Array | None:
    return None if key is None else jax.random.wrap_key_data(key, impl="threefry2x32")


def _over_runs(function: Callable[..., Any], axes: int) -> Callable[..., Any]:
    for _ in range(axes):
        function = jax.vmap(function)
    return function
