"""`find_optima`: its arguments and their checks, and the ways in which its search can end."""

import contextlib
import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxpso._compile import background, doubles, meshes
from jaxpso._core import float32
from jaxpso._core.problem import Problem
from jaxpso._core.status import Status
from jaxpso._core.variant import flat_points
from jaxpso._evaluate.traced import Traces, trace_objective
from jaxpso._util import checks, forks, interrupts
from jaxpso._util.progress import of_evaluations
from jaxpso._util.trees import PyTree
from jaxpso.driver import widening
from jaxpso.driver.asking import pools, varying
from jaxpso.driver.execute import attach
from jaxpso.driver.run import PROBLEM_KEYWORDS, check_keywords, run, with_start
from jaxpso.driver.watch import Watch
from jaxpso.optima import answer
from jaxpso.optima.budget import Stopped
from jaxpso.optima.landscape import Landscape
from jaxpso.optima.points import Points
from jaxpso.optima.search import OptimaSearch
from jaxpso.results.optima import Optima

_NEEDS_HOST = (
    "find_optima cannot be used under jit, vmap or grad, as the number of optima is not known "
    "in advance; call it outside, in a loop if there are several problems"
)


def find_optima(
    f: Problem | Callable[..., Any],
    key: Any,
    *,
    max_evals: int = 50_000,
    within: float | None = None,
    x0: PyTree = None,
    max_seconds: float | None = None,
    progress: bool = False,
    **problem_keywords: Any,
) -> Optima:
    """Find the distinct local minima of `f`, or its maxima, and return them best first.

    Each is feasible, has been converged by a quasi-Newton descent, and has been checked to be
    neither a saddle nor a twin of another. A flat floor counts as one optimum. The answer is a list
    of `Optimum` that prints as a table. The search computes in float64, whatever JAX's setting.

    Args:
        f: A Problem, or a function together with Problem's keywords (`lower`, `space`,
            `constraints`, `maximize`, ...). It must have one objective and no noise.
        key: A JAX key or an int.
        max_evals: The evaluations of `f` that the whole search may spend, with its checks. A
            gradient by autodiff counts as one.
        within: Return only the optima whose value is at most this much worse than the best one's,
            and spend the budget on those. None returns all that are found.
        x0: One point, or several stacked, from which the first descents start. With `scale=` it is
            one point, and no bounds are needed.
        max_seconds: Stop after this long, compilation included.
        progress: Show a progress bar.
    """
    forks.refuse_forked_child()
    if checks.is_under_jit() or checks.is_traced((key, max_evals, within, x0, problem_keywords)):
        raise TypeError(_NEEDS_HOST)
    watch = Watch(None, max_seconds)
    watch.shows_progress = checks.boolean("progress", progress)
    max_evals = checks.whole("max_evals", max_evals)
    is_unlimited = within is None or (isinstance(within, float) and within == math.inf)
    limit = math.inf if is_unlimited else checks.real("within", within, 0)
    problem = _as_problem(f, with_start(problem_keywords, x0))
    rng = np.random.default_rng(np.asarray(jax.random.key_data(checks.as_key(key))))

    with contextlib.ExitStack() as stack:
        if _can_use_float64(problem):
            stack.enter_context(doubles.raised())
        stack.enter_context(meshes.unset())
        traces = _checked_traces(problem)
        x0 = problem.x0 if x0 is None else x0
        first_starts = np.zeros((0, problem.dim)) if x0 is None else flat_points(problem, x0, "x0")

        pools.release_workers(problem)
        stack.callback(pools.release_workers, problem)
        pools.start_workers(problem)
        landscape = Landscape(problem, traces, max_evals, watch, rng)
        if watch.shows_progress:
            bar = stack.enter_context(of_evaluations(max_evals, background.is_busy))
            landscape.budget.on_progress = bar.update
        return _search(problem, OptimaSearch(landscape, limit), first_starts)


def _search(problem: Problem, search: OptimaSearch, first_starts: np.ndarray) -> Optima:
    """Run the search to its end. Ctrl-C or an exception keeps the optima that have been found."""
    landscape = search.landscape
    try:
        sample = search.first_sample()
        if problem.in_python and not problem.cache:
            _refuse_varying(landscape, sample)
        best = sample.x[sample.best_first()[:1]]
        search.run(np.concatenate([landscape.geometry.valid(first_starts), best]))
    except Stopped as stop:
        status = stop.status
    except BaseException as error:
        # Inside another call's objective, half an answer must not pass for a value.
        if not isinstance(error, KeyboardInterrupt) or interrupts.is_deferred():
            attach(error, answer.so_far(problem, search, Status.INTERRUPTED))
            raise
        checks.warn("interrupted: the list holds the optima so far")
        return answer.so_far(problem, search, Status.INTERRUPTED)
    landscape.budget.evaluator.caller.failures.require_success()
    for caution in answer.cautions(problem, search):
        checks.warn(caution)
    return answer.so_far(problem, search, status)


def _as_problem(f: Problem | Callable[..., Any], keywords: dict[str, Any]) -> Problem:
    """The problem that the arguments describe, if it has optima that can be checked."""
    if not callable(f):
        raise TypeError(f"f must be a Problem or a function of one point, got {f!r}")
    of_run = inspect.signature(run).parameters.keys() - {"x0", *PROBLEM_KEYWORDS}
    for name in sorted(keywords.keys() & of_run):
        raise TypeError(
            f"{name} is a keyword of run, but find_optima is one search with a method of its own, "
            "which stops by max_evals or max_seconds and stores nothing"
        )
    check_keywords(find_optima, keywords, needs_box=not isinstance(f, Problem))
    if isinstance(f, Problem) and keywords:
        raise TypeError(
            f"f is already a Problem, so {', '.join(keywords)} cannot be given too; "
            "use problem.replace(...)"
        )
    problem = f if isinstance(f, Problem) else Problem(f, **keywords)
    if problem.noisy:
        raise ValueError(
            "find_optima cannot check the optima of a noisy function, as every lucky draw looks "
            "like one; fix its random numbers, or use run(..., noisy=True) for the best point"
        )
    if problem.n_objectives > 1:
        raise ValueError(
            f"find_optima takes one objective, but n_objectives is {problem.n_objectives}; "
            "run(...).front has the trade-offs of several"
        )
    if checks.is_traced(problem):
        raise TypeError(_NEEDS_HOST)
    return problem


def _can_use_float64(problem: Problem) -> bool:
    """Whether float64 is off only by JAX's default, and the functions stay the same in it."""
    is_on_tpu = jax.default_backend() == "tpu" and not problem.in_python
    return doubles.can_be_raised() and not is_on_tpu and widening.takes_float64(problem)


def _checked_traces(problem: Problem) -> Traces:
    """Trace the problem's JAX functions, and refuse those that cannot be searched."""
    float32.check_problem(problem)
    traces = trace_objective(problem, twice=True)
    traces.require_steady()
    if checks.is_traced(traces.functions):
        raise TypeError(_NEEDS_HOST)
    if traces.uses_mesh:
        raise ValueError("find_optima works on one device, but f divides its arrays over a mesh")
    in_jax = [each.given for each in problem.objective.functions if not each.is_python]
    float32.check_closed_over(in_jax, [a for each in traces.functions for a in each.operands])
    return traces


def _refuse_varying(landscape: Landscape, sample: Points) -> None:
    """Evaluate the best point of the sample again, and raise if its value has changed."""
    first = sample[sample.best_first()[:1]]
    second = landscape.budget.evaluate(first.x)
    if varying.differ(first.f, second.f, sample.f).any():
        raise ValueError(
            "f gave two different values at one point, and find_optima cannot check the optima of "
            "a noisy function; fix its random numbers, or use processes if threads share its state"
        )
