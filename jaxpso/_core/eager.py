"""`init` and `step` outside `jit`: compiled once, and still on the objective as it is now."""

from collections.abc import Callable
from typing import Any

import jax

from jaxpso._compile import meshes, names
from jaxpso._compile.program import Program, compile_all, is_spread
from jaxpso._compile.segments import answered
from jaxpso._core.problem import Problem
from jaxpso._evaluate.evaluator import Evaluator
from jaxpso._evaluate.traced import Untraceable, trace_problem
from jaxpso._util import checks, forks


def optimizers_view(variant: Any, problem: Problem) -> Problem:
    """The problem for a variant that is to ask for its values.

    A bundled variant sees nothing of the functions, so one program serves all objectives.
    """
    if names.of(variant) is None:
        return problem.asking()
    return problem.without_functions(differentiated=variant.takes_gradients).asking()


def call(function: Callable[..., Any], variant: Any, problem: Problem, *rest: Any) -> Any:
    """`function(variant, problem, *rest)`, compiled unless a transformation is tracing it."""
    if checks.is_traced((variant, problem, rest)) or jax.config.values["jax_disable_jit"]:
        return function(variant, problem, *rest)
    forks.refuse_forked_child()
    if (
        checks.is_under_jit()
        or meshes.is_set()
        or any(map(_is_spread, jax.tree.leaves((problem, rest))))
    ):
        return function(variant, problem, *rest)
    try:
        objective = trace_problem(problem, differentiated=variant.takes_gradients, twice=False)
        args = (variant, optimizers_view(variant, problem), *rest)
        program = Program(function, *args)
    except (Untraceable, jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        return function(variant, problem, *rest)  # the user's code needs concrete values
    if checks.is_traced((objective.functions, program.constants)):
        return function(variant, problem, *rest)
    evaluator = Evaluator(objective.problem, program.asks, program.device)
    compile_all([program, *evaluator.programs.values()])
    leaves = answered(program.start(jax.tree.leaves(args)), evaluator.answer)
    return jax.tree.unflatten(jax.tree.structure(program.shapes), leaves)


def _is_spread(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and is_spread(leaf.sharding)
