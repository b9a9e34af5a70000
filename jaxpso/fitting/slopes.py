"""A fit's residuals and conditions at one point, with their slopes and the errors of those."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpso._compile import internals
from jaxpso._compile.plain import PlainProgram
from jaxpso._compile.program import Program
from jaxpso._core.box import Box
from jaxpso._core.problem import Problem
from jaxpso._evaluate import conditions, jacobians
from jaxpso._evaluate.evaluator import Evaluator
from jaxpso._evaluate.objective import Objective
from jaxpso._evaluate.traced import Traces
from jaxpso._util.control import if_any, select
from jaxpso._util.kernels import full_precision

_STEPS = 6  # that are tried for each coordinate, on both sides
_LONGEST = 0.03  # in box widths
_GOOD_ENOUGH = 1e-3  # the relative error of a difference, above which shorter steps are tried


class Slopes(NamedTuple):
    """Lengths are in box widths."""

    values: Any  # the residuals, and then the conditions
    rows: Any  # their slopes, in a row for each coordinate
    errors: Any  # of each row's residuals, over their length


def on_host(problem: Problem, traces: Traces, x: np.ndarray, box: Box, width: Any) -> Slopes:
    """By autodiff if that works. A coordinate whose `width` is 0 gets no slopes."""
    exact = None if problem.in_python or traces.needs_differences else _compiled(traces, x, width)
    if exact is not None and np.isfinite(exact.rows).all():
        return exact
    evaluator = Evaluator(traces)

    def evaluate(points: np.ndarray) -> np.ndarray:
        """A point that has failed gets NaN, whatever the number of its residuals."""
        batch = evaluator.at(points, keeps_residuals=True)
        rows = np.full((len(points), batch.n_residuals or 0), np.nan)
        for row, residuals in batch.residuals.items():
            rows[row] = np.nan if residuals is None else residuals
        return np.concatenate([rows, batch.constraints[:, 1:]], axis=1)

    values = evaluate(x[None])[0]
    rows, errors = np.zeros((len(x), len(values))), np.zeros(len(x))

    def differences(j: int, is_fine: bool) -> tuple[Any, Any]:
        points = _ladder(x, j, box, is_fine, np).astype(x.dtype)
        if (near := evaluate(points)).shape[1] != len(values):
            return np.zeros(len(values)), 0.0
        with np.errstate(all="ignore"):
            offsets = (points[:, j].astype(float) - x[j]) / width[j]
            return _best_difference(near - values, offsets, problem, np)

    for j in np.flatnonzero(width).tolist():
        found = [differences(j, is_fine=False)]
        if found[0][1] > _GOOD_ENOUGH:
            found.append(differences(j, is_fine=True))
        rows[j], errors[j] = min(found, key=lambda slopes_and_error: slopes_and_error[1])
    return Slopes(values, rows, errors)


@full_precision()
def in_jax(problem: Problem, x: Any, box: Box, width: Any) -> Slopes:
    """The same under a transformation."""
    at = functools.partial(_values, problem.objective)

    def by_differences() -> Slopes:
        values = at(x)

        def differences(j: Any, is_fine: Any) -> Any:
            points = _ladder(x, j, box, is_fine, jnp)
            offsets = (points[:, j] - x[j]) / jnp.where(width[j] > 0, width[j], 1)
            return _best_difference(jax.vmap(at)(points) - values, offsets, problem, jnp)

        def of_coordinate(j: Any) -> Any:
            rows, errors = lax.map(functools.partial(differences, j), jnp.array([False, True]))
            takes_fine = (errors[0] > _GOOD_ENOUGH) & (errors[1] < errors[0])
            found = select(takes_fine, (rows[1], errors[1]), (rows[0], errors[0]))
            return select(width[j] > 0, found, jax.tree.map(jnp.zeros_like, found))

        return Slopes(values, *lax.map(of_coordinate, jnp.arange(len(x))))

    try:
        found = _by_autodiff(problem.objective, x, width)
    except Exception:  # the values have traced, so JAX has no suitable mode
        return by_differences()
    failed = lax.stop_gradient(~jnp.isfinite(found.rows).all() & jnp.isfinite(found.values[0]))
    return select(failed, if_any(failed, by_differences, found), found)


def most_calls(dim: int) -> int:
    """The most evaluations that the slopes by finite differences take."""
    return 1 + dim * 2 * 2 * _STEPS


def n_conditions(problem: Problem) -> int:
    return problem.constrained * conditions.capacity(problem.dim)


def _compiled(traces: Traces, x: np.ndarray, width: Any) -> Slopes | None:
    def build(plain: bool) -> Callable[[], Any] | None:
        args = traces._replace(plain=plain).objective(linearised=True), x, width.astype(x.dtype)
        try:
            program = (PlainProgram if plain else Program)(_by_autodiff, *args)
        except Exception:  # as above
            return None
        program.wait()
        return lambda: program(jax.tree.leaves(args))

    call = internals.with_fallback(build, traces.plain)
    return call and Slopes(*(np.asarray(leaf, float) for leaf in call()))


def _values(objective: Objective, x: Any) -> Any:
    found = [objective.outputs_at(x, None)[1:]]
    if objective.conditions:
        found.append(conditions.summary(objective.entries(x), len(x))[1:])
    return jnp.concatenate(found)


def _by_autodiff(objective: Objective, x: Any, width: Any) -> Slopes:
    values, rows = jacobians.changes(functools.partial(_values, objective), x, width)
    return Slopes(values, jnp.where(width[:, None] > 0, rows, 0), jnp.zeros_like(x))


def _ladder(x: Any, j: Any, box: Box, is_fine: Any, xp: Any) -> Any:
    """Pairs of points ever nearer to x in coordinate `j`. Near a wall, both are on one side.

    A ladder that `is_fine` goes on from the other's end, for a feature far narrower than the box.
    """
    size, width, eps = xp.abs(x[j]), box.width[j], xp.finfo(x.dtype).eps
    width = xp.where(width > 0, width, 1)
    longest = _LONGEST * xp.minimum(width, xp.maximum(size, width / 10))
    shortest = xp.maximum(eps**0.5 * xp.clip(size, eps**0.5 * width, width), 8 * eps * size)
    shortest = xp.minimum(shortest, 0.03 * longest)
    longest = xp.where(is_fine, shortest, longest)
    shortest = xp.where(is_fine, xp.maximum(eps**0.5 * shortest, 100 * eps * size), shortest)
    steps = longest * xp.minimum(shortest / longest, 0.03) ** xp.linspace(0, 1, _STEPS)
    above, below = box.upper[j] - x[j], x[j] - box.lower[j]
    first = xp.where(above >= below, steps, -steps)
    second = xp.where(xp.minimum(above, below) >= steps, -first, 2 * first)
    moved = xp.clip(x[j] + xp.concatenate([first, second]), box.lower[j], box.upper[j])
    return xp.where(xp.arange(len(x)) == j, moved[:, None], x)


def _best_difference(changes: Any, offsets: Any, problem: Problem, xp: Any) -> tuple[Any, Any]:
    """The slopes from the two neighbouring steps that agree best, and by how much they differ.

    Long steps suffer from curvature, and short ones from rounding or from a solver's tolerance.
    """
    (a, b), (at_a, at_b) = offsets.reshape(2, _STEPS, 1), changes.reshape(2, _STEPS, -1)
    slopes = (b / a * at_a - a / b * at_b) / (b - a)  # of the parabola through the three points
    own = slopes[:, : slopes.shape[1] - n_conditions(problem)]
    means = (slopes[1:] + slopes[:-1]) / 2
    lengths = xp.linalg.norm(means[:, : own.shape[1]], axis=-1)
    errors = xp.linalg.norm(own[1:] - own[:-1], axis=-1) / lengths
    errors = xp.where(errors < 2, errors, 2)
    best = xp.argmin(errors)
    return xp.where(xp.isfinite(means[best]), means[best], 0), errors[best]
