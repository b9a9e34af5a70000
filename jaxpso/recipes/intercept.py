"""Taking the first request out of a variant's generation, so that it can join those of others.

The generation is traced twice. The first trace ends at the request. The second is given the answer
there, and goes on to the end.
"""

from collections.abc import Callable
from typing import Any

from jaxpso._compile import internals
from jaxpso._evaluate.evaluation import Evaluation, Request
from jaxpso.parts import ProblemView


class _Reached(Exception):
    """Ends a trace at its first request. Its argument is the request, or None if it cannot join."""


class _Interceptor:
    """Stands in for the objective, and lets no request pass."""

    def __init__(self) -> None:
        self._trace = internals.trace_state()

    def answer(self, request: Request) -> Evaluation:
        # The arrays of a branch or a loop do not exist outside it.
        is_nested = internals.trace_state() != self._trace
        raise _Reached(None if is_nested or request.differentiate is not None else request)

    def at(self, x: Any, keys: Any) -> Evaluation:
        raise _Reached(None)


class _AnsweredOnce:
    """Stands in for the objective. It has the first answer, and passes later requests on."""

    def __init__(self, objective: Any, first_answer: Evaluation) -> None:
        self._objective = objective
        self._answers = [Evaluation(first_answer.outputs, first_answer.constraints)]

    def answer(self, request: Request) -> Evaluation:
        return self._answers.pop() if self._answers else self._objective.answer(request)

    def at(self, x: Any, keys: Any) -> Evaluation:
        return self._objective.at(x, keys)


def first_request(generation: Callable[[ProblemView], Any], problem: ProblemView) -> Request | None:
    """The first request that `generation(problem)` makes.

    It is None if that request is for derivatives, or is inside a branch or a loop.
    """
    try:
        generation(problem.view(_Interceptor()))
    except _Reached as end:
        return end.args[0]
    return None


def answered(problem: ProblemView, first_answer: Evaluation) -> ProblemView:
    """The problem for one trace of a generation whose first request has that answer."""
    return problem.view(_AnsweredOnce(problem.objective, first_answer))
