"""Reading the arguments of `Search.tell`, and finding the points that they are about."""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from typing import Any

import jax
import numpy as np

from jaxpso._core.problem import Problem
from jaxpso._core.variant import flat_points
from jaxpso._evaluate import returns
from jaxpso.store.calls import Call, key_of

USAGE = "Call search.tell(values, points=points), with two lists of the same length"
_SAME = 1e-13  # in box widths or in a coordinate's size: what a text file or a logarithm may change
_VERY_NEAR = 1e-4  # in box widths
_COARSEST = 1e-2  # rounding, in box widths. A point that is further off is another one


def listed(name: str, rows: Any) -> list[Any]:
    if isinstance(rows, str | bytes | dict | set | frozenset) or not np.iterable(rows):
        raise TypeError(
            f"{name} must have one entry for each point, in their order; got a "
            f"{type(rows).__name__}. {USAGE}"
        )
    # Iterating over a table would give its columns, and over a JAX array would be slow.
    return list(np.asanyarray(rows) if hasattr(rows, "__array__") else rows)


def numbers(
    name: str, rows: Any, points: str, n: int, read: Callable[[str, Any], Any]
) -> list[Any]:
    """What `read` makes of each of the `n` rows. `points` says which those are."""
    if len(rows := listed(name, rows)) != n:
        wanted = f"{name} must have one entry for each of the {n} {points}"
        raise ValueError(f"{wanted}, got {len(rows)}. {USAGE}")
    return [read(f"{name}[{i}] must be", row) for i, row in enumerate(rows)]


def outputs(problem: Problem, values: Any, points: str, n: int) -> np.ndarray:
    """A row for each point."""
    values = listed("values", values)
    if values and not problem.residuals and _holds_point(problem, values[0]):
        raise TypeError(
            f"values must hold only the values, but values[0] is {values[0]!r}. {USAGE}"
        )
    if not problem.residuals:
        read = functools.partial(returns.objectives, count=problem.n_objectives)
        told = np.array(numbers("values", values, points, n, read))
        return problem.objective.f.minimised(told.reshape(n, problem.n_objectives))
    rows = numbers("values", values, points, n, problem.weighting.outputs)
    lengths = {len(row) - 1 for row in rows if np.isfinite(row[0])}
    if len(lengths) > 1:
        raise ValueError(f"each point needs as many residuals, but they have {sorted(lengths)}")
    length = 1 + max(lengths, default=0)
    return np.array([row if np.isfinite(row[0]) else np.full(length, row[0]) for row in rows])


def _holds_point(problem: Problem, entry: Any) -> bool:
    """As a pair of a point and its value does, or a point that has a space."""
    if isinstance(entry, dict):
        return problem.n_objectives == 1
    is_pair = isinstance(entry, list | tuple) and len(entry) == 2
    sizes = sum(np.size(leaf) for leaf in jax.tree.leaves(entry)) if is_pair else 0
    return sizes > problem.n_objectives


def coordinates(problem: Problem, points: Any) -> np.ndarray:
    """A row for each point of a list, or for each row of an array or a table."""
    is_array = problem.space is None and jax.tree_util.treedef_is_leaf(problem.layout.structure)
    if hasattr(points, "iloc") and np.ndim(points) == 2:
        has_names = isinstance(problem.objective.f.argument(problem.flat("lower")), dict)
        points = points.to_dict("records") if has_names else points.to_numpy(object).tolist()
        points = list(map(_with_vectors, points)) if has_names else points
    elif getattr(getattr(points, "dtype", None), "names", None):
        points = [dict(zip(points.dtype.names, row, strict=True)) for row in points.tolist()]
    rows = []
    for i, point in enumerate(listed("points", points)):
        try:
            point = list(point.values()) if is_array and isinstance(point, dict) else point
            row = flat_points(problem, point, f"points[{i}]")
            if len(row) != 1:
                raise ValueError(f"points[{i}] must be one point, got {point!r}")
        except (TypeError, ValueError) as error:
            raise type(error)(f"{error}. {USAGE}") from None
        rows.append(row[0])
    return np.array(rows, float).reshape(-1, problem.dim)


def _with_vectors(row: dict[Any, Any]) -> dict[Any, Any]:
    """The table of trials has the columns w[0], w[1] and so on for a vector w."""
    for name in [key[:-3] for key in row if isinstance(key, str) and key.endswith("[0]")]:
        keys = itertools.takewhile(row.__contains__, (f"{name}[{i}]" for i in itertools.count()))
        row[name] = np.array([row.pop(key) for key in keys])
    return row


def matched(points: np.ndarray, out: Iterable[Call], width: np.ndarray) -> list[Call | None]:
    """For each point the one that is out, if there is one. None is found twice."""
    equal: dict[bytes, list[Call]] = {}
    for call in out:
        equal.setdefault(key_of(call.x), []).append(call)
    found = [same.pop(0) if (same := equal.get(key_of(x))) else None for x in points]
    rest = [call for same in equal.values() for call in same]
    for i in [i for i, call in enumerate(found) if call is None]:
        distances = _distances(points[i], rest, width + np.abs(points[i]))
        if distances.min(initial=np.inf) > _SAME:  # `jnp.asarray` may have cast it to float32
            with np.errstate(over="ignore"):
                are_cast = [(each.x.astype(np.float32) == points[i]).all() for each in rest]
            distances = np.where(are_cast, 0, distances)
        if distances.min(initial=np.inf) <= _SAME:
            found[i] = rest.pop(distances.argmin())
    for i in [i for i, call in enumerate(found) if call is None]:
        if _is_rounded_from(points[i], rest, width):
            raise ValueError(
                f"points[{i}] is close to a point that is out, but not equal, as after rounding. "
                "Tell the points of ask() with all their digits, as repr and pandas' to_csv write "
                "them. If this one is earlier work, tell it once that other point has been told"
            )
    return found


def _is_rounded_from(x: np.ndarray, calls: Sequence[Call], width: np.ndarray) -> bool:
    """Whether `x` is very near one of the calls' points, or is one of them with fewer digits."""
    distances = _distances(x, calls, width)
    if (distances <= _VERY_NEAR).any():
        return True
    near = [calls[i] for i in np.flatnonzero(distances <= _COARSEST).tolist()]
    last_digits = [Decimal(repr(number)).as_tuple().exponent for number in x.tolist()]
    return bool((_distances(x, near, 10.0 ** np.array(last_digits)) <= 0.5).any())


def _distances(x: np.ndarray, calls: Sequence[Call], unit: np.ndarray) -> np.ndarray:
    others = np.array([each.x for each in calls], float).reshape(-1, len(x))
    return (np.abs(others - x) / np.where(unit > 0, unit, 1)).max(axis=1)


def best_first(calls: Sequence[Call]) -> list[Call]:
    """The calls that have values, by their violation and then by how many others dominate them."""
    outcomes: Any = [each.outcome for each in calls]
    f = np.array([each.outputs for each in outcomes])
    violation = np.array([each.constraints[0] for each in outcomes])
    rank = f[:, 0] if f.shape[1] == 1 else [(f <= row).all(axis=1).sum() for row in f]
    has_values: Any = (f < np.inf).all(axis=1)
    return [calls[i] for i in np.lexsort((rank, violation)) if has_values[i]]
