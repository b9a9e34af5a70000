"""Answering the requests of an optimizer that was compiled apart from its objective."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpso._core.calls import Batch, Caller, spread
from jaxpso._core.host import is_host
from jaxpso._core.objective import level_gradient, measure_in_jax
from jaxpso._core.problem import Problem
from jaxpso._util.programs.program import Program
from jaxpso._util.programs.segments import Ask, Request


class Evaluator:
    """A small program for each shape of request, and a caller for the Python functions.

    `problem` comes from `trace_problem`. `device` is None to leave the placement to JAX.
    """

    def __init__(self, problem: Problem, asks: Iterable[Ask], device: Any = None) -> None:
        self.problem = problem
        self.caller = Caller(problem.layout, problem.constraints, problem.f)
        self.programs: dict[Any, Program] = {}
        self._on_host = problem.on_host
        if is_host(problem.f) and (problem.constraints is None or is_host(problem.constraints)):
            return
        in_jax = jax.device_put(problem.without_python(), device)
        self._leaves = jax.tree.leaves(in_jax)
        for kind, shapes in asks:
            specs = [jax.ShapeDtypeStruct(*shape) for shape in shapes]
            function = _values if kind == "values" else _gradient
            self.programs[kind, specs[0].shape] = Program(function, in_jax, *specs)

    def answer(self, request: Request) -> Sequence[Any]:
        if not self._on_host:
            return self._in_jax(request)
        batch = self.batch(request)
        if len(batch.points):
            self.caller.fill(batch)
        return self.reply(request, batch.f, batch.violation)

    def batch(self, request: Request) -> Batch:
        """The wanted points, with what the JAX functions say of them."""
        batch = Batch.of(np.asarray(request.arrays[0]), np.asarray(request.arrays[1]))
        if self.programs and len(batch.points):
            column = batch.violation if is_host(self.problem.f) else batch.f
            column[:] = np.asarray(self._in_jax(request)[0])[batch.wanted]
        return batch

    def reply(self, request: Request, f: Any, violation: Any) -> list[np.ndarray]:
        """The answer, given the numbers of the wanted points."""
        wanted, dtype = np.asarray(request.arrays[1]), request.arrays[0].dtype
        columns = [f] if self.problem.constraints is None else [f, violation]
        return [spread(column, wanted, dtype) for column in columns]

    def _in_jax(self, request: Request) -> list[Any]:
        program = self.programs[request.kind, request.arrays[0].shape]
        return program([*self._leaves, *request.arrays])


def _values(problem: Problem, points: Array, wanted: Array, key: Array | None = None) -> Any:
    def of_one_run(points: Array, key: Array | None) -> Any:
        return measure_in_jax(problem, problem.layout.unravel(points), _wrapped(key))

    return _over_runs(of_one_run, points.ndim - 2)(points, key)


def _gradient(problem: Problem, x: Array, feasible: Array, key: Array | None = None) -> Array:
    def of_one_run(x: Array, feasible: Array, key: Array | None) -> Array:
        return level_gradient(problem, x, feasible, _wrapped(key))

    return _over_runs(of_one_run, x.ndim - 1)(x, feasible, key)


def _wrapped(key: Array | None) -> Array | None:
    return None if key is None else jax.random.wrap_key_data(key, impl="threefry2x32")


def _over_runs(function: Callable[..., Any], axes: int) -> Callable[..., Any]:
    for _ in range(axes):
        function = jax.vmap(function)
    return function
