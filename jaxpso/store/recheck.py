"""Evaluating a stored point again, to see whether its value is one of this problem."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._compile.program import Program
from jaxpso._core.objective import measure_in_jax
from jaxpso._core.problem import Problem
from jaxpso._evaluate.calls import Batch, Caller
from jaxpso._evaluate.python_function import is_host

_MOST_POINTS = 4


def disagreement(
    problem: Problem, point: np.ndarray, f: float, violation: float, first_f: float
) -> str | None:
    """`problem` comes from `trace_problem`. The run's first value gives the scale of rounding."""
    new_f, new_violation, scale = _evaluated(problem, point)
    slack = np.finfo(point.dtype).eps ** 0.6
    for name, old, new, unit in (
        ("f", f, new_f, scale + abs(f) + (abs(first_f) if np.isfinite(first_f) else 0)),
        ("the violation", violation, new_violation, 1 + violation),
    ):
        if old != new and not abs(new - old) <= slack * unit:
            return f"{name} at its best point was {old}, and is now {new}"
    return None


def of_jax_runs(problem: Problem, points: Any, f: Any, violation: Any, first_f: Any) -> str | None:
    """One run that agrees will do, because a best point may sit right at a jump of f."""
    if problem.on_host or problem.noisy:
        return None
    first = None
    for i in np.flatnonzero(np.isfinite(f))[:_MOST_POINTS]:
        found = disagreement(problem, points[i], f[i], violation[i], first_f[i])
        if found is None:
            return None
        first = first or found
    return first


def _evaluated(problem: Problem, point: np.ndarray) -> tuple[float, float, float]:
    """f and the violation at a point, and the size of the terms that may have cancelled in f."""
    batch = Batch.of(point[None], np.ones(1, bool), constrained=problem.conditions is not None)
    scale, args = 0.0, (problem.without_python(), point)
    if not is_host(problem.f) or (problem.conditions and not is_host(problem.conditions)):
        program = Program(_in_jax, *args)
        found = jax.device_get(program(jax.tree.leaves(args)))
        f, excess = jax.tree.unflatten(jax.tree.structure(program.shapes), found)
        if f is not None:
            batch.f[0], scale = f[0], np.nan_to_num(abs(f[1]), posinf=0)
        if excess is not None:
            batch.excess[0] = excess[0]
    Caller(problem.layout, problem.conditions, problem.f).fill(batch)
    violation = batch.excess[0, 0]
    return batch.f[0], np.inf if np.isnan(violation) else violation, scale


def _in_jax(problem: Problem, point: jax.Array) -> Any:
    nearby = problem.box.clip(point + 0.01 * (problem.box.at(jnp.asarray(0.4)) - point))
    return measure_in_jax(problem, problem.decode(jnp.stack([point, nearby])), None)
