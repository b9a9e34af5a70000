"""Evaluating the best points of stored runs again, so that their values are today's."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpso._evaluate.batch import representable
from jaxpso._evaluate.evaluator import evaluate_points
from jaxpso._evaluate.traced import Traces
from jaxpso._util.files import Arrays
from jaxpso.store.calls import Call
from jaxpso.store.witnesses import Witnesses

_F, _VIOLATION = "state-ledger-fg-f", "state-ledger-fg-violation"
_FRONTS = "state-ledger-archive-f"
_PROBES = 3  # the points of `_changes`
_ROUNDINGS = 32  # by which two programs for one function may differ
_REPEATS = 3  # the calls that measure a function's noise
_LUCK = 100  # times their range, by which a best value may lie off


class Bests(NamedTuple):
    """The best point of each stored run, its numbers, and the run's first value.

    With several objectives they are the points of the fronts, and f has a row for each.
    """

    x: np.ndarray
    f: np.ndarray
    violation: np.ndarray | None
    first_f: np.ndarray
    fronts: np.ndarray | None = None  # the mask of those points in the runs' archives
    witnesses: Witnesses | None = None  # further calls that must give their stored values

    @classmethod
    def of(cls, arrays: Arrays) -> "Bests":
        first_f = arrays["history-best_f"][:, 0]
        bests = cls(arrays["state-ledger-g"], arrays[_F], arrays.get(_VIOLATION), first_f)
        if _FRONTS not in arrays:
            return bests
        return cls.of_fronts(arrays["state-ledger-archive-x"], arrays[_FRONTS]) or bests

    @classmethod
    def of_calls(cls, calls: Sequence[Call], n_objectives: int) -> "Bests | None":
        """The best of some calls, or with several objectives the feasible ones."""
        calls = [call for call in calls if not np.isnan(call.x[0])]
        if not calls:
            return None
        dtype = jax.numpy.result_type(float)
        x = np.array([call.x for call in calls], dtype)
        with np.errstate(over="ignore"):
            f = np.array([call.outcome.outputs[:n_objectives] for call in calls]).astype(dtype)
        violation = np.array([call.outcome.constraints[0] for call in calls])
        violation = representable(violation, dtype).astype(dtype)
        has_values = (f < np.inf).all(axis=1)
        violation = np.where(has_values & (violation < np.inf), violation, np.inf)
        if n_objectives > 1 and (violation == 0).any():
            return cls.of_fronts(x[None, violation == 0], f[None, violation == 0])
        first_f = np.where(has_values, f[:, 0], np.inf)
        best = np.lexsort((first_f, violation))[:1]
        return cls(x[best], first_f[best], violation[best], first_f[best])

    @classmethod
    def of_fronts(cls, x: np.ndarray, f: np.ndarray) -> "Bests | None":
        """From each run's archive. None if all are empty."""
        live = np.isfinite(f[..., 0])
        return cls(x[live], f[live], None, f[live, 0], live) if live.any() else None


class Recheck(NamedTuple):
    difference: str | None  # if it is another problem
    numbers: np.ndarray | None  # each run's f and violation as they are now; None for fronts
    calls: np.ndarray  # that were made for each run

    def applied(self, arrays: Arrays) -> Arrays:
        """Stored runs with these numbers."""
        if self.numbers is None:
            return arrays
        f, violation = self.numbers.T.astype(arrays[_F].dtype)
        curve = arrays["history-best_f"]
        feasible_f = np.where(violation == 0, f, np.inf)
        is_latest = np.isfinite(curve) & (curve == arrays[_F][:, None])
        found = {_F: f, "history-best_f": np.where(is_latest, feasible_f[:, None], curve)}
        return arrays | found | ({_VIOLATION: violation} if _VIOLATION in arrays else {})


def recheck(problem: Any, traces: Traces, bests: Bests) -> Recheck:
    """Evaluate the best points of stored runs again, and then their witnesses."""
    if bests.fronts is None:
        found = _recheck_runs(problem, traces, bests)
    else:
        found = _recheck_fronts(problem, traces, bests, bests.fronts)
    if found.difference or problem.noisy or bests.witnesses is None:
        return found
    evaluate = functools.partial(evaluate_points, traces)
    return found._replace(difference=bests.witnesses.difference(evaluate, problem.signs))


def is_within_noise(problem: Any, traces: Traces, bests: Bests) -> bool:
    """Whether a Python function varies at one point by enough to explain its other values."""
    if not problem.in_python:
        return False
    stored = bests.f.reshape(len(bests.x), -1)
    row = np.argmin(np.where(np.isfinite(stored[:, 0]), stored[:, 0], np.inf))
    repeats = [_numbers(problem, traces, bests.x[[row]], stored.shape[1]) for _ in range(_REPEATS)]
    values = np.concatenate(repeats)[:, :-1]
    if not np.isfinite(values).all():
        return bool(np.isfinite(values).any())  # it fails now and then
    leeway = _LUCK * np.ptp(values, axis=0)
    if not leeway.any() or (np.abs(values[0] - stored[row]) > leeway).any():
        return False
    if bests.witnesses is None:
        return True
    share = (leeway / np.maximum(np.abs(values).max(axis=0), np.finfo(float).tiny)).max()
    evaluate = functools.partial(evaluate_points, traces)
    return bests.witnesses.difference(evaluate, problem.signs, share, leeway.max()) is None


def _recheck_runs(problem: Any, traces: Traces, bests: Bests) -> Recheck:
    """Evaluate each run's best point again. The problem has changed if none agrees.

    One point that agrees will do, as others may sit at a jump of f.

    A Python function may be slow, so its best run speaks for all if it gives the very same numbers.
    """
    violation = np.zeros_like(bests.f) if bests.violation is None else bests.violation
    stored = np.stack([bests.f, violation], axis=1).astype(float)
    calls = np.zeros(len(stored), np.int32)
    ranked = np.lexsort((bests.f, violation))
    runs = ranked[np.isfinite(bests.f[ranked])]
    if problem.noisy or not len(runs):
        return Recheck(None, stored, calls)

    runs, others = (runs[:1], runs[1:]) if problem.in_python else (runs, runs[:0])
    x, old = bests.x[runs], stored[runs]
    calls[runs] += 1
    if ((new := _numbers(problem, traces, x, 1)) == old).all():
        return Recheck(None, stored, calls)

    calls[runs] += _PROBES
    change, blur, scale = _changes(problem, traces, x, old, new)
    eps = float(np.finfo(x.dtype).eps)
    largest = eps**0.6 * (scale + _finite(bests.first_f[runs])[:, None] * [1, 0])
    differs = change > np.minimum(_ROUNDINGS * eps * scale + blur, largest)
    if differs.any(axis=1).all():
        difference = _in_words(problem, "its best point", differs[0], old[0], new[0], x.dtype)
        return Recheck(difference, stored, calls)

    is_rounding = change <= np.minimum(_ROUNDINGS * eps * _finite(old) + blur, largest)
    stored[runs] = np.where(is_rounding & (not problem.in_python), old, new)
    if len(others):
        calls[others] += 1
        stored[others] = _numbers(problem, traces, bests.x[others], 1)
    return Recheck(None, stored, calls)


def _recheck_fronts(problem: Any, traces: Traces, bests: Bests, live: np.ndarray) -> Recheck:
    """Every point must agree. For a Python function, the ends and a middle point speak for all."""
    rows = np.arange(len(bests.x))
    if problem.in_python:
        rows = np.unique([*bests.f.argmin(axis=0), bests.f[:, 0].argsort()[len(rows) // 2]])
    x, old = bests.x[rows], np.column_stack([bests.f[rows], np.zeros(len(rows))])
    calls = np.bincount(np.nonzero(live)[0][rows], minlength=len(live)).astype(np.int32)
    if ((new := _numbers(problem, traces, x, problem.n_objectives)) == old).all():
        return Recheck(None, None, calls)
    change, blur, scale = _changes(problem, traces, x, old, new)
    # An objective near 0 may be a difference of numbers as large as its others.
    scale = np.maximum(scale, np.median(scale, axis=0))
    differs, difference = change > _ROUNDINGS * np.finfo(x.dtype).eps * scale + blur, None
    if differs.any():
        row = differs.any(axis=1).argmax()
        found = differs[row], old[row], new[row]
        difference = _in_words(problem, "a point of its front", *found, x.dtype)
    return Recheck(difference, None, (1 + _PROBES) * calls)


def _numbers(problem: Any, traces: Traces, x: np.ndarray, count: int) -> np.ndarray:
    """For each point, its first `count` objectives and then its violation."""
    found = evaluate_points(traces, problem.rounded(x, np))
    with np.errstate(over="ignore"):
        numbers = np.hstack([found.outputs[:, :count], found.constraints[:, :1]]).astype(x.dtype)
    return np.where(np.isnan(numbers), np.inf, numbers).astype(float)


def _changes(
    problem: Any, traces: Traces, x: np.ndarray, old: np.ndarray, new: np.ndarray
) -> tuple[np.ndarray, ...]:
    """With how exact the function is a few roundings away, and its scale a little further away."""
    eps, lower, upper = float(np.finfo(x.dtype).eps), problem.flat("lower"), problem.flat("upper")
    region = problem.flat_box(*problem.start_bounds, np) if problem.scaled else (lower, upper)
    shake = 4 * eps * np.cos(np.arange(x.shape[1])) * x
    places = x + shake, x - shake, 0.99 * x + 0.006 * region[0] + 0.004 * region[1]
    probes = (np.clip(each, lower, upper).astype(x.dtype) for each in places)
    *beside, nearby = (_numbers(problem, traces, each, old.shape[1] - 1) for each in probes)
    with np.errstate(invalid="ignore"):
        change = np.where(new == old, 0, np.abs(new - old))
        blur = 4 * _finite(np.array(beside) - new).max(axis=0)
    scale = _finite(old) + np.column_stack([16 * _finite(nearby[:, :-1]), np.ones(len(x))])
    return change, blur, scale


def _in_words(problem: Any, place: str, differs: Any, old: Any, new: Any, dtype: Any) -> str:
    column = int(differs.argmax())
    name, sign = "the violation", 1
    if column < len(old) - 1:
        name, sign = f"f{column + 1}" if problem.n_objectives > 1 else "f", problem.signs[column]
    was, now = (dtype.type(sign * side[column]) for side in (old, new))
    return f"{name} at {place} was {was!s}, and is now {now!s}"


def _finite(numbers: np.ndarray) -> np.ndarray:
    """The absolute values of some numbers, with 0 for those that are not finite."""
    return np.where(np.isfinite(numbers), np.abs(numbers), 0)
