"""Turning a result of the optimizer into one as the user has stated the problem, and back.

The optimizer minimises, and knows only coordinates. The user may maximise, and may have a space.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.problem import Problem
from jaxpso._core.space import Space
from jaxpso._util import checks, precision
from jaxpso._util.order import order_of
from jaxpso._util.trees import Layout, PyTree, as_arrays, in_float64
from jaxpso.results.front import Archives

if TYPE_CHECKING:
    from jaxpso.results.result import Result


def for_user(result: Result, problem: Problem) -> Result:
    """A result of the optimizer, with its points and values as the user has stated them."""
    result = replace(result, widths=_widths(problem, result.best_f))
    if result.archive is not None:
        result = replace(result, archive=_as_stated(result.archive, problem))
    if problem.signs[0] < 0:
        result = _negated(result, np.ones(len(result.best_f), bool))
    if problem.space is not None:
        return in_values(result, problem.space)
    if not in_float64() and not checks.is_traced((result.best_x, problem.lower, problem.upper)):
        result = _within_stated_bounds(result, problem)
    return replace(result, _order=problem.order)


def minimising(result: Result) -> Result:
    """A result with the values that the optimizer saw, which are negated if the user maximises."""
    return result if result.maximized is None else _negated(result, None)


def without_state(result: Result, problem: Problem) -> Result:
    """A result that keeps of its state only whether the runs have converged."""
    if result.archive is not None:
        return replace(result, state=None)
    measured = replace(result, widths=_widths(problem, result.best_f))
    return replace(result, state=None, _converged=measured.converged)


def in_values(result: Result, space: Space) -> Result:
    """A result whose points hold the values of a space, with their coordinates beside them."""

    def with_values(holder: Any, name: str) -> Any:
        x = getattr(holder, name if holder.coordinates is None else "coordinates")
        values = space.in_jax(x) if checks.is_traced(x) else space.in_python(x)
        return replace(holder, coordinates=x, **{name: values})

    archive = result.archive and with_values(result.archive, "x")
    return replace(with_values(result, "best_x"), archive=archive, _order=space.order)


def in_containers_of(like: PyTree, result: Result) -> Result:
    """A loaded result whose points have the containers of the one point `like`."""
    layout = Layout.of(as_arrays("like", like))

    def reshaped(points: PyTree, n_further_axes: int) -> PyTree:
        n_axes = np.ndim(result.best_f) + n_further_axes
        leaves = [leaf for leaf in jax.tree.leaves(points) if isinstance(leaf, np.ndarray)]
        shapes = [leaf.shape[n_axes:] for leaf in leaves]
        if tuple(shapes) != layout.shapes:
            raise ValueError(f"like has {layout}, but the result's points have shapes {shapes}")
        return layout.structure.unflatten(leaves)

    return replace(_with_points(result, reshaped), _order=order_of(like))


def _negated(result: Result, maximized: Any) -> Result:
    history = replace(result.history, best_f=-result.history.best_f)
    return replace(result, best_f=-result.best_f, history=history, maximized=maximized)


def _within_stated_bounds(result: Result, problem: Problem) -> Result:
    """A float32 result whose points keep to bounds that float32 lacks, as equal ones of 0.1."""
    lower = problem.flat("lower")
    upper = problem.flat("upper")
    if not precision.is_between_floats(lower, upper).any():
        return result

    def inside(points: PyTree, _: int) -> PyTree:
        flat = problem.layout.ravel(jax.device_get(points), np).astype(float)
        return problem.layout.unravel(np.clip(flat, lower, upper))

    return _with_points(result, inside)


def _as_stated(archive: Any, problem: Problem) -> Archives:
    """The fronts of a result, from the archives of the runs' ledgers."""
    xp = jnp if checks.is_traced(archive) else np
    f = xp.asarray(archive.f)
    return Archives(
        x=problem.layout.unravel(xp.asarray(archive.x)),
        f=xp.where(f < np.inf, f * problem.signs.astype(f.dtype), np.nan),
        maximized=xp.tile(problem.signs < 0, (len(f), 1)),
    )


def _with_points(result: Result, convert: Callable[[PyTree, int], PyTree]) -> Result:
    """A result with other points. `convert` also gets the number of their axes after the runs'."""
    archive = result.archive and replace(result.archive, x=convert(result.archive.x, 1))
    return replace(result, best_x=convert(result.best_x, 0), archive=archive)


def _widths(problem: Problem, best_f: Any) -> Any:
    """The box's widths for each run, in one column if all are equal. Whole numbers have 0."""
    xp = jnp if problem.has_traced_bounds else np
    widths = xp.where(problem.are_rounded(xp), 0, problem.search_box(xp).width)
    if xp is np and (widths == widths[0]).all():
        widths = widths[:1]
    if checks.is_traced(best_f):
        xp = jnp
    return xp.broadcast_to(widths, (len(best_f), len(widths)))
