"""A Python function that gives another value at the same point, although it is not `noisy`.

The best value of such a function is its luckiest draw, or a mix-up between threads. So the result
gets a fresh value at each run's best point, and no run counts as converged.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxpso._core.problem import Problem
from jaxpso._evaluate.evaluator import Evaluator
from jaxpso.results.result import Result
from jaxpso.store.trials import Trials

# Two values are the same within these shares of their size, and of the first values' range.
_OF_SIZE = 1e-5
_OF_RANGE = 1e-9
_EARLY = 100  # values


def has_conflicting_values(trials: Trials, problem: Problem) -> bool:
    """Whether two calls at one point have given different values."""
    if problem.noisy or problem.n_objectives > 1 or not problem.objective.f.in_python:
        return False
    x, f = trials.columns["x"], trials.columns["f"][:, 0]
    multipliers = np.random.default_rng(0).integers(2**63, size=x.shape[1], dtype=np.uint64) | 1
    hashes = x.view(np.uint64) @ multipliers
    order = np.argsort(hashes)
    alike = np.flatnonzero(hashes[order[1:]] == hashes[order[:-1]])
    first, second = order[alike], order[alike + 1]
    differs = differ(f[first], f[second], f)
    pairs = zip(first[differs], second[differs], strict=True)
    return any(np.array_equal(x[a], x[b]) for a, b in pairs)


def marked_as_varying(result: Result) -> Result:
    """The result of a function that varies."""
    return replace(result, varies=np.ones(len(result.best_f), bool))


def with_fresh_values(
    result: Result, problem: Problem, trials: Trials, evaluator: Evaluator, is_complete: bool
) -> Result:
    """The optimizer's result, with fresh values if its function varies.

    `is_complete` says that no stop of the host has ended the runs.
    """
    function = problem.objective.f.python
    has_varied = has_conflicting_values(trials, problem)
    is_wanted = has_varied or (function.rechecks_best and is_complete)
    if function.rechecks_best is False or not is_wanted:
        return marked_as_varying(result) if has_varied else result

    stored = np.asarray(result.best_f)
    fresh: Any = stored.copy()
    points = result.flat_points()
    for run in np.flatnonzero(np.isfinite(stored) & (np.asarray(result.violation) == 0)):
        function.n_checks += 1
        value = evaluator.at(points[[run]]).f[0]  # alone, so that no other thread disturbs it
        fresh[run] = value if np.isfinite(value) else stored[run]
    if has_varied or differ(stored, fresh, trials.columns["f"][:, 0]).any():
        return marked_as_varying(replace(result, best_f=fresh))
    return result


def differ(first: Any, second: Any, all_values: np.ndarray) -> Any:
    """Which pairs of finite values differ by more than a solver's own tolerance explains."""
    # Distinct values, so that a penalty which is returned at most points counts once.
    early = np.unique(all_values[np.isfinite(all_values)][:_EARLY])
    spread = early[(len(early) - 1) // 2] - early[0] if len(early) else 0
    with np.errstate(invalid="ignore"):
        size = np.maximum(np.abs(first), np.abs(second))
        return np.abs(first - second) > _OF_SIZE * size + _OF_RANGE * spread
