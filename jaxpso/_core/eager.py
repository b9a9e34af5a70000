"""`init` and `step` outside `jit`: compiled once, and still on the objective as it is now."""

from collections.abc import Callable
from typing import Any

import jax

from jaxpso._compile import internals, meshes, routines, segments
from jaxpso._compile.program import Program, is_spread
from jaxpso._core.view import ProblemView
from jaxpso._evaluate.evaluator import Evaluator
from jaxpso._evaluate.objective import Outside, request_of
from jaxpso._evaluate.traced import Untraceable, trace_objective
from jaxpso._util import checks, forks
from jaxpso._util.trees import jax_setting


def call(function: Callable[..., Any], variant: Any, problem: ProblemView, *rest: Any) -> Any:
    """`function(variant, view, *rest)`, compiled apart from the objective if possible."""
    if not checks.is_traced((variant, problem, rest)) and not jax_setting("jax_disable_jit"):
        forks.refuse_forked_child()
        is_placed = meshes.is_set() or any(map(_is_spread, jax.tree.leaves((problem, rest))))
        if not is_placed and not checks.is_under_jit():

            def build(plain: bool) -> Any:
                return None if plain else _apart(function, variant, problem, rest)

            if finish := internals.with_fallback(build):
                return finish()
    return function(variant, problem.view(), *rest)


def _apart(function: Callable[..., Any], variant: Any, problem: ProblemView, rest: Any) -> Any:
    """A function that makes the call, or None if the user's code cannot be compiled."""
    outside = Outside.of(problem, segments.pause)
    view = problem.view(outside)
    args = variant, view, *rest
    args = jax.device_put(args, checks.cpu()) if problem.in_python else args
    try:
        traces = trace_objective(problem)
        program = Program(function, *args)
    except (Untraceable, jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        return None
    if traces.plain or traces.uses_mesh or checks.is_traced((traces.functions, program.constants)):
        return None
    evaluator = Evaluator(traces)
    programs = [program, *evaluator.expect(list(map(request_of, program.questions)))]
    if len(rest) == 1:  # a state, which has had its first points
        evaluator.resolution.stop_sampling()
    for each in programs:
        each.compile()
    for each in programs:
        each.wait()

    def finish() -> Any:
        leaves = routines.answered(program.start(jax.tree.leaves(args)), evaluator.answer)
        return jax.tree.unflatten(jax.tree.structure(program.shapes), leaves)

    return finish


def _is_spread(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and is_spread(leaf.sharding)
