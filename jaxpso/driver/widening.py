"""Python functions and fits are searched in float64, whatever JAX's setting."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxpso._compile import doubles
from jaxpso._compile.graph import equations
from jaxpso._core.problem import Problem
from jaxpso._evaluate.traced import Traces, trace_objective
from jaxpso._util import checks
from jaxpso._util.trees import PyTree
from jaxpso.driver.execute import attach
from jaxpso.results.result import Result, trials_of, with_trials
from jaxpso.store.checkpoint import stored_precision

T = TypeVar("T")


def needs_float64(problem: Problem, arguments: PyTree, resume: Any, checkpoint: Any) -> bool:
    """Whether a call of `run` with these `arguments` is to turn on float64 by itself.

    Runs that were stored in float32 go on in it. So does a call under a transformation of the
    user's, a fit on a TPU, and JAX code that cannot take float64.
    """
    if not doubles.can_be_raised() or not (problem.in_python or problem.residuals):
        return False
    if checks.is_traced((problem, arguments)) or checks.is_under_jit():
        return False
    if not problem.in_python and jax.default_backend() == "tpu":
        return False
    if isinstance(resume, Result) and resume.best_f.dtype == np.float32:
        return False
    if checkpoint is not None and stored_precision(checkpoint) == "float32":
        return False
    return takes_float64(problem)


def takes_float64(problem: Problem) -> bool:
    """Whether the problem's JAX functions stay the same in float64, and hold nothing traced."""
    with doubles.raised():
        try:
            traces = trace_objective(problem)
        except Exception:  # as for a loop that carries float32. Another fault shows there too
            return False
    if checks.is_traced(traces.functions) or traces.uses_mesh:
        return False
    return not are_tied_to_float32(traces, problem.noisy)


def are_tied_to_float32(traces: Traces, is_noisy: bool) -> bool:
    """Whether functions that were traced in float64 are other ones than in float32."""
    operations = (each for function in traces.functions for each in equations(function.graph.jaxpr))
    return any(_is_tied_to_float32(each, is_noisy) for each in operations)


def _is_tied_to_float32(equation: Any, is_noisy: bool) -> bool:
    """Whether an operation would give other numbers in float64, or fail only when it runs."""
    name = equation.primitive.name
    if name == "random_bits":  # a fixed key stands for fixed numbers, which depend on the type
        return equation.params["bit_width"] == 64 and not is_noisy
    return "callback" in name and any(out.aval.dtype == np.float32 for out in equation.outvars)


def call_in_float64(solve: Callable[[], T]) -> T:
    """`solve()`, with each result that it returns or raises in NumPy's arrays."""
    try:
        with doubles.raised():
            return in_numpy(solve())
    except BaseException as error:
        if isinstance(so_far := getattr(error, "jaxpso_result", None), Result):
            attach(error, in_numpy(so_far))
        raise


def in_numpy(tree: T) -> T:
    """A copy whose results hold NumPy's arrays, as JAX would round its own to float32 when used."""

    def fetched(node: Any) -> Any:
        if not isinstance(node, Result):
            return node
        return with_trials(jax.device_get(node), trials_of(node))

    return jax.tree.map(fetched, tree, is_leaf=lambda node: isinstance(node, Result))
