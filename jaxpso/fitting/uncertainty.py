"""The covariance of a fit's coordinates, and where it means nothing. Lengths are in box widths.

It is written for both NumPy and JAX, as the host then has nothing to compile.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxpso._core.problem import Problem
from jaxpso.fitting.slopes import Slopes, n_conditions

_ROUGH = 0.01  # the relative error of slopes that is put down to the model
_ROUNDINGS = 30  # of the largest singular value, in which a smaller one is lost


class Uncertainty(NamedTuple):
    covariance: Any  # of the combinations that the data determine
    residuals: Any
    dof: Any
    on_bound: Any
    on_constraint: Any
    undetermined: Any
    exceeds_range: Any  # the standard error is larger than the distance between the walls
    is_flat: Any  # the residuals do not change with the coordinate at all
    is_rough: Any  # the slopes are too unsure to tell what the data determine
    resolution: Any  # the distance in each coordinate below which two fits are the same
    is_minimum: Any  # a Gauss-Newton step would stay within that


class _Inverse(NamedTuple):
    matrix: Any
    undetermined: Any
    n_held: Any  # the independent directions that the conditions have taken


class Place(NamedTuple):
    """The best point's coordinates."""

    size: Any  # their distance from 0
    below: Any  # and from the walls
    above: Any
    span: Any  # between the walls, which is 1 unless a bound is infinite or there is a scale
    is_free: Any  # neither pinned nor whole
    is_pinned: Any
    count: Any  # of those that were estimated
    eps: float  # of the search


def estimate(
    problem: Problem, slopes: Slopes, place: Place, is_absolute: bool, xp: Any
) -> Uncertainty:
    """As SciPy's `curve_fit` does. `slopes` are those of the residuals without a robust loss."""
    m = len(slopes.values) - n_conditions(problem)
    r, rows = slopes.values[:m], slopes.rows[:, :m]
    n_data = m - problem.weighting.n_left_out(m, xp)
    total, pull = (r * r).sum(), rows @ r
    if problem.loss != "linear":
        _, weights, bends = problem.weighting.rho(r, xp)
        curvatures = weights + 2 * bends * (r / problem.f_scale) ** 2
        pull = rows @ (weights * r)
        total = _robust_total(weights * r, curvatures, n_data, place.count, xp)
        rows = rows * xp.sqrt(xp.maximum(curvatures, 1e-16))

    sensitivity = _length(rows, xp)
    rounding = place.eps * (_length(r, xp) + (sensitivity * place.size).sum())
    is_visible = place.is_free & (sensitivity > rounding)
    scale = xp.where(is_visible, sensitivity, 1)
    columns = xp.linalg.qr(xp.where(is_visible[:, None], rows / scale[:, None], 0).T, mode="r")
    errors = xp.where(is_visible, slopes.errors, 0)

    def inverse(is_free: Any, normals: Any) -> _Inverse:
        found = _inverse(columns, errors, is_free, normals / scale, place.eps, xp)
        return found._replace(matrix=found.matrix / scale / scale[:, None])

    c, normals = slopes.values[m:], slopes.rows[:, m:].T
    are_equalities = _equalities(c, normals, problem.equality_tolerance, place.eps, xp)
    found = inverse(place.is_free, xp.where(are_equalities[:, None], normals, 0))
    dof = n_data - place.count + found.n_held
    # Even data without noise are only known to within rounding.
    variance = xp.maximum(total, rounding**2) / xp.maximum(dof, 1)
    covariance = found.matrix * (1 if is_absolute and problem.loss == "linear" else variance)

    # A wall or a condition holds the point if that is nearer than the search can tell.
    deviation = xp.sqrt(xp.abs(xp.diagonal(found.matrix)) * variance)
    near = xp.minimum(10 * place.eps**0.5 * deviation, 1e-6) + 4 * place.eps * place.size
    on_bound = place.is_free & (xp.minimum(place.below, place.above) <= near)
    reach = 1e-2 * xp.minimum(deviation, 0.01) + 1e3 * place.eps * (place.size + 0.01)
    are_active = ~are_equalities & (c + xp.abs(normals) @ reach >= 0)
    on_constraint = place.is_free & (are_active[:, None] & (normals != 0)).any(axis=0)

    held = xp.where((are_active | are_equalities)[:, None], normals, 0)
    step = inverse(place.is_free & ~on_bound, held).matrix @ pull
    resolution = xp.maximum(0.3 * deviation, xp.clip(1e-4 * place.size, 1e-9, 1e-3))
    exceeds_range = deviation > place.span
    is_minimum = (xp.abs(step) <= resolution).all()
    undetermined = found.undetermined | (place.is_free & (dof < 1) & (not is_absolute))
    flags = on_bound, on_constraint, undetermined, exceeds_range
    causes = place.is_free & ~is_visible, (errors > _ROUGH).any()
    return Uncertainty(covariance, r, dof, *flags, *causes, resolution, is_minimum)


def _robust_total(influences: Any, curvatures: Any, n_data: Any, n_fitted: Any, xp: Any) -> Any:
    """What stands for the sum of squares in the covariance of a fit with a robust loss.

    This is Huber's second estimate (Robust Statistics, 1981, section 7.6). It follows the scatter
    of the parameters, where the sum of the losses would grow with the size of the outliers.

    Args:
        influences, curvatures: The first two derivatives of half the loss, by each residual.
        n_data: The number of residuals that count. The others are 0, with a curvature of 1.
        n_fitted: The number of parameters that were estimated.
    """

    def mean(values: Any) -> Any:
        return (values.sum() - (len(values) - n_data)) / xp.maximum(n_data, 1)

    average = xp.maximum(mean(curvatures), 1e-8)
    spread = xp.maximum(mean(curvatures**2) - average**2, 0)
    small_sample = 1 + n_fitted / xp.maximum(n_data, 1) * spread / average**2
    # The Jacobian is weighted without the negative curvatures, which overstates their mean.
    overstated = mean(xp.maximum(curvatures, 1e-16)) / average
    return small_sample * overstated * (influences**2).sum() / average


def _inverse(
    columns: Any, errors: Any, is_free: Any, normals: Any, eps: float, xp: Any
) -> _Inverse:
    """Of columns' columns, within the free coordinates and across the normals.

    A singular value that the errors of the columns could make up counts as 0.
    """
    dim = len(is_free)
    allowed, n_held = xp.diag(is_free.astype(columns.dtype)), np.int32(0)
    if len(normals):
        normals = xp.where(is_free, normals, 0)
        lengths = _length(normals, xp)
        normals = normals / xp.where(lengths > 0, lengths, 1)[:, None]
        _, spans, axes = xp.linalg.svd(normals, full_matrices=False)
        axes = xp.where(spans[:, None] > eps**0.4, axes, 0)
        allowed, n_held = allowed - axes.T @ axes, (spans > eps**0.4).sum(dtype=np.int32)
    matrix = xp.concatenate([columns @ allowed, xp.eye(dim, dtype=columns.dtype) - allowed])
    _, values, axes = xp.linalg.svd(matrix, full_matrices=False)
    blur = 3 * _length(axes * errors, xp) + _ROUNDINGS * eps * values[0]
    is_lost = values <= blur
    roots = xp.where(is_lost[:, None], 0, axes / xp.where(is_lost, 1, values)[:, None]) @ allowed

    # Those errors also turn a lost axis a little towards each of the others.
    turn = xp.where(is_lost, blur, 0).max() * _length(roots.T, xp)
    share = _length(xp.where(is_lost[:, None], axes, 0).T, xp)
    return _Inverse(roots.T @ roots, is_free & (share > xp.minimum(turn, 0.03) + eps), n_held)


def _equalities(c: Any, normals: Any, tolerance: Any, eps: float, xp: Any) -> Any:
    """An equality is a pair of conditions with opposite normals, twice its tolerance apart."""
    is_real = xp.isfinite(c) & (normals != 0).any(axis=1)
    c, lengths = xp.where(is_real, c, 1), _length(normals, xp)
    are_opposite = _length(normals + normals[:, None], xp) <= eps**0.4 * lengths
    tolerances = xp.reshape(0.0 if tolerance is None else tolerance, (-1, 1, 1))
    gaps = xp.abs(c + c[:, None] + 2 * tolerances)
    are_close = (gaps <= 0.01 * tolerances + 10 * eps * lengths).any(axis=0)
    return is_real & (are_opposite & are_close & is_real[:, None]).any(axis=0)


def _length(rows: Any, xp: Any) -> Any:
    """Of each row, with a finite slope at 0."""
    squares = (rows * rows).sum(axis=-1)
    return xp.where(squares > 0, xp.sqrt(xp.where(squares > 0, squares, 1)), 0)
