"""The answer of `find_optima`, with the points and the values as the user has stated them."""

import math

import numpy as np

from jaxpso._core.problem import Problem
from jaxpso._core.status import Status
from jaxpso._util.order import in_order
from jaxpso._util.trees import PyTree
from jaxpso.optima.known import State
from jaxpso.optima.search import OptimaSearch
from jaxpso.results.optima import Optima, Optimum

_RECENT = 0.5  # the last share of the evaluations, in which a new optimum suggests that more exist
_ENDINGS = {
    Status.TIME: "The search was stopped by max_seconds.",
    Status.INTERRUPTED: "The search was interrupted.",
    Status.EXHAUSTED: "The search has ended early, as it proposed no new point.",
}


def so_far(problem: Problem, search: OptimaSearch, status: Status) -> Optima:
    """The optima that have been listed, best first."""
    ends = _listed(search)
    sign = int(problem.signs[0])
    optima = [
        Optimum(_point(problem, end["x"]), sign * float(end["f"]), int(end["count"]), 0.0, ())
        for end in ends
    ]
    n_evals = search.landscape.budget.n_evals
    last_found = int(ends["found_at"].max()) if len(ends) else None
    notes = [_ENDINGS[status]] if status in _ENDINGS else []
    if last_found is not None:
        notes.append(_outlook(n_evals, last_found, status))
    notes += _doubts(problem, search)
    return Optima(optima, n_evals=n_evals, last_found=last_found, status=status, notes=notes)


def cautions(problem: Problem, search: OptimaSearch) -> list[str]:
    """The warnings that a finished search deserves."""
    found = [] if len(_listed(search)) else _doubts(problem, search)
    if errors := search.landscape.budget.errors:
        found.append(
            f"{len(errors):,} of the calls failed, and counted as NaN. The first: {errors[0]}"
        )
    return found


def _listed(search: OptimaSearch) -> np.ndarray:
    known = search.known
    ends = known.table[known.good(known.where(State.LISTED))]
    return ends[np.argsort(ends["f"], kind="stable")]


def _point(problem: Problem, x: np.ndarray) -> PyTree:
    if problem.space is not None:
        return problem.space.in_python(x)
    # Adding 0 turns the -0 of a rounded number into 0.
    inside = np.clip(x, problem.flat("lower"), problem.flat("upper")) + 0.0
    return in_order(problem.layout.unravel(inside), problem.order)


def _outlook(n_evals: int, last_found: int, status: Status) -> str:
    """A sentence on whether new optima were still turning up at the end."""
    quiet = 1 - last_found / n_evals
    if quiet < _RECENT and status != Status.EXHAUSTED:
        return (
            f"The latest was found after {last_found} of {n_evals} evaluations, so there may "
            "be more."
        )
    return f"None was new in the last {math.floor(100 * quiet)}% of {n_evals} evaluations."


def _doubts(problem: Problem, search: OptimaSearch) -> list[str]:
    """Why the list is empty, or why its first entry is not the best point that was evaluated."""
    ends = _listed(search)
    least = search.landscape.budget.least_value
    value = f"{problem.signs[0] * least:.6g}"
    if least == math.inf:
        feasible = "was feasible and " if problem.constrained else ""
        return [f"No optimum was found, as no point {feasible}had a finite value."]
    if not len(ends):
        return [
            f"No optimum passed its check before the search ended. The best value was {value}. "
            "Either the search needs longer, or f improves without end."
        ]
    if least < ends["f"][0] - 1e3 * ends["tolerance"][0]:
        return [f"The value {value} was seen too, at a point that was not confirmed as an optimum."]
    return []
