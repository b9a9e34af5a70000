"""SciPy's constraints, as one function that is <= 0 where they hold. It can be pickled."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse

from jaxpso._core import tolerances
from jaxpso._core.problem import Problem
from jaxpso._evaluate import returns
from jaxpso._util import checks


class _Range(NamedTuple):
    """low <= function(x) <= high."""

    name: str
    function: Callable[[Any], Any]
    low: np.ndarray
    high: np.ndarray
    keep_feasible: bool = False
    tolerance: Any = 0.0  # of its equalities: one number, or one for each value

    def at(self, x: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        """The values and their limits, which leave an equality its tolerance."""
        value = returns.conditions(f"{self.name} must return", self.function(x.copy()))
        xp = np if isinstance(value, np.ndarray) else jnp
        try:
            low, high, _ = np.broadcast_arrays(self.low, self.high, np.empty(len(value)))
        except ValueError:
            raise ValueError(
                f"{self.name} returned {len(value)} values, but has {self.low.size} limits"
            ) from None
        slack = self.tolerance * (low == high)
        return xp.broadcast_to(value, low.shape), low - slack, high + slack

    def with_own_tolerance(self, box: Problem) -> "_Range":
        """With the default tolerance for its equalities, from its values at a few points."""
        if not (self.low == self.high).any():
            return self
        misses: dict[int, np.ndarray] = {}
        points = tolerances.probes(box)
        for number, x in enumerate(map(box.objective.f.argument, points)):
            with contextlib.suppress(Exception), np.errstate(all="ignore"):  # the search reports it
                value, low, _ = self.at(x)
                misses[number] = np.asarray(value) - low
        if len({len(each) for each in misses.values()}) != 1:
            return self._replace(tolerance=tolerances.TOLERANCE)
        blank = np.zeros_like(next(iter(misses.values())))
        rows = np.array([misses.get(number, blank) for number in range(len(points))])
        eps = float(np.finfo(float).eps)
        return self._replace(tolerance=tolerances.for_values(rows, eps))


class Constraints:
    """All the constraints of a call of `minimize`, on the points of `box`."""

    def __init__(self, given: Any, tolerance: Any, box: Problem) -> None:
        listed = given if isinstance(given, list | tuple) else [given]
        self.given = given
        ranges = [_as_range(each) for each in listed if each is not None]
        if tolerance is None:
            self.ranges = [each.with_own_tolerance(box) for each in ranges]
        else:
            tolerance = checks.real("equality_tolerance", tolerance, 0)
            self.ranges = [each._replace(tolerance=tolerance) for each in ranges]
        self.__name__ = "constraints"

    def __bool__(self) -> bool:
        return bool(self.ranges)

    @property
    def keep_feasible(self) -> bool:
        return any(each.keep_feasible for each in self.ranges)

    def __call__(self, x: Any) -> Any:
        xp, sides = np if isinstance(x, np.ndarray) else jnp, []
        for value, low, high in (each.at(x) for each in self.ranges):
            # Open sides are left out. One of a range that is open on both still catches a NaN.
            below, above = low > -np.inf, high < np.inf
            sides += [low[below] - value[below], value[above] - high[above]]
            sides.append(xp.where(xp.isnan(value[~below & ~above]), np.nan, -1.0))
        return xp.concatenate(sides)

    def violations(self, x: np.ndarray) -> list[np.ndarray]:
        """SciPy's `constr`: for each constraint, how far each of its values is out of range."""
        found = []
        for value, low, high in (each.at(x) for each in self.ranges):
            nearest = np.clip(value, low, high)
            with np.errstate(invalid="ignore"):
                found.append(np.where(value == nearest, 0, np.abs(value - nearest)))
        return found


def _as_range(constraint: Any) -> _Range:
    match constraint:
        case {"type": str(kind), "fun": function} if kind.lower() in ("eq", "ineq"):
            name = f"the constraint {checks.name_of(function)}"
            function = functools.partial(_with_args, function, constraint.get("args", ()))
            high = 0.0 if kind.lower() == "eq" else np.inf
            return _Range(name, function, np.zeros(()), np.array(high))
        case optimize.NonlinearConstraint(fun=function):
            name = f"the constraint {checks.name_of(function)}"
        case optimize.LinearConstraint(A=matrix):
            dense = matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)
            name, function = "a LinearConstraint", functools.partial(_linear, dense)
        case optimize.Bounds():
            name, function = "a Bounds constraint", functools.partial(_linear, None)
        case _:
            raise TypeError(
                "constraints must be NonlinearConstraint, LinearConstraint, Bounds or "
                f"{{'type': 'ineq', 'fun': ...}}, or a list of those; got {constraint!r}"
            )
    keep_feasible = bool(np.any(constraint.keep_feasible))
    return _Range(name, function, *_limits(name, constraint), keep_feasible)


def _limits(name: str, constraint: Any) -> tuple[np.ndarray, np.ndarray]:
    low, high = checks.as_reals(constraint.lb), checks.as_reals(constraint.ub)
    given = f"got lb={constraint.lb!r} and ub={constraint.ub!r}"
    if low is None or high is None or np.isnan(low).any() or np.isnan(high).any():
        raise ValueError(f"{name} needs numbers for limits, with inf for an open side; {given}")
    low, high = np.broadcast_arrays(low.ravel(), high.ravel())
    if ((low > high) | (low == np.inf) | (high == -np.inf)).any():
        raise ValueError(f"no number lies within the limits of {name}; {given}")
    return low, high


def _with_args(function: Callable[..., Any], args: Any, x: Any) -> Any:
    return function(x, *args)


def _linear(matrix: np.ndarray | None, x: Any) -> Any:
    if matrix is not None and matrix.shape[1] != len(x):
        raise ValueError(f"a LinearConstraint has {matrix.shape[1]} columns, but x has {len(x)}")
    return x if matrix is None else x @ matrix.T
