"""Evaluating the best points of stored runs again, so that their values are today's."""

from typing import Any, NamedTuple

import numpy as np

from jaxpso._evaluate.evaluator import evaluate_points
from jaxpso._evaluate.traced import Traces
from jaxpso._util.files import Arrays

_F, _VIOLATION = "state-ledger-fg-f", "state-ledger-fg-violation"
_ROUNDINGS = 32  # by which two programs for one function may differ


class Bests(NamedTuple):
    """The best point of each stored run, its numbers, and the run's first value."""

    x: np.ndarray
    f: np.ndarray
    violation: np.ndarray | None
    first_f: np.ndarray

    @classmethod
    def of(cls, arrays: Arrays) -> "Bests":
        first_f = arrays["history-best_f"][:, 0]
        return cls(arrays["state-ledger-g"], arrays[_F], arrays.get(_VIOLATION), first_f)


class Recheck(NamedTuple):
    difference: str | None  # if it is another problem
    numbers: np.ndarray  # each run's f and violation: the stored ones, unless they are outdated
    calls: np.ndarray  # that were made for each run

    def applied(self, arrays: Arrays) -> Arrays:
        """Stored runs with these numbers."""
        f, violation = self.numbers.T.astype(arrays[_F].dtype)
        curve = arrays["history-best_f"]
        feasible_f = np.where(violation == 0, f, np.inf)
        is_latest = np.isfinite(curve) & (curve == arrays[_F][:, None])
        found = {_F: f, "history-best_f": np.where(is_latest, feasible_f[:, None], curve)}
        return arrays | found | ({_VIOLATION: violation} if _VIOLATION in arrays else {})


def recheck(problem: Any, traces: Traces, bests: Bests) -> Recheck:
    """It is another problem if no point agrees. One will do, as others may sit at a jump of f.

    A Python function may be slow, so its best run speaks for all if it gives the very same numbers.
    """
    violation = np.zeros_like(bests.f) if bests.violation is None else bests.violation
    stored = np.stack([bests.f, violation], axis=1).astype(float)
    calls = np.zeros(len(stored), np.int32)
    ranked = np.lexsort((bests.f, violation))
    runs = ranked[np.isfinite(bests.f[ranked])]
    if problem.noisy or not len(runs):
        return Recheck(None, stored, calls)

    def evaluate(runs: np.ndarray, x: np.ndarray) -> np.ndarray:
        calls[runs] += 1
        found = evaluate_points(traces, problem.rounded(x, np))
        with np.errstate(over="ignore"):
            numbers = np.stack([found.f, found.constraints[:, 0]], axis=1).astype(bests.f.dtype)
        return np.where(np.isnan(numbers), np.inf, numbers).astype(float)

    runs, others = (runs[:1], runs[1:]) if problem.in_python else (runs, runs[:0])
    x, old = bests.x[runs], stored[runs]
    if ((new := evaluate(runs, x)) == old).all():
        return Recheck(None, stored, calls)

    # Points a few roundings away show how exact the function is, and one further away its scale.
    eps, lower, upper = float(np.finfo(x.dtype).eps), problem.flat("lower"), problem.flat("upper")
    region = problem.flat_box(*problem.start_bounds, np) if problem.scaled else (lower, upper)
    shake = 4 * eps * np.cos(np.arange(x.shape[1])) * x
    places = x + shake, x - shake, 0.99 * x + 0.006 * region[0] + 0.004 * region[1]
    *beside, nearby = (evaluate(runs, np.clip(each, lower, upper)) for each in places)
    with np.errstate(invalid="ignore"):
        change = np.where(new == old, 0, np.abs(new - old))
        blur = 4 * _finite(np.array(beside) - new).max(axis=0)
    scale = _finite(old) + np.stack([16 * _finite(nearby[:, 0]), np.ones(len(runs))], axis=1)
    largest = eps**0.6 * (scale + _finite(bests.first_f[runs])[:, None] * [1, 0])
    differs = change > np.minimum(_ROUNDINGS * eps * scale + blur, largest)
    if differs.any(axis=1).all():
        kind = int(differs[0].argmax())
        sign = -1 if problem.maximize and not kind else 1
        was, now = (bests.f.dtype.type(sign * side[0, kind]) for side in (old, new))
        name = ("f", "the violation")[kind]
        return Recheck(f"{name} at its best point was {was!s}, and is now {now!s}", stored, calls)

    is_rounding = change <= np.minimum(_ROUNDINGS * eps * _finite(old) + blur, largest)
    stored[runs] = np.where(is_rounding & (not problem.in_python), old, new)
    if len(others):
        stored[others] = evaluate(others, bests.x[others])
    return Recheck(None, stored, calls)


def _finite(numbers: np.ndarray) -> np.ndarray:
    """Their sizes, and 0 for those that have none."""
    return np.where(np.isfinite(numbers), np.abs(numbers), 0)
