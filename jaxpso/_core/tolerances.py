"""The default tolerance of equalities, which follows the scale of each."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.view import ProblemView
from jaxpso._evaluate import calls
from jaxpso._evaluate.user_function import UserFunction
from jaxpso._util import checks

TOLERANCE = 1e-4  # for an equality whose scale is above 0.1

_SCATTERED = 3  # probes, beside the one at the origin
_CLEARLY_MORE = 100
_ROUNDINGS = 4  # of a large constant, which no tolerance can undercut


def probes(problem: ProblemView) -> Any:
    """The points that show a scale: first the one nearest to the origin, and then random ones."""
    xp = jnp if checks.is_traced((problem.lower, problem.upper, problem.start_bounds)) else np
    lower, upper = problem.flat_box(*problem.start_bounds, xp)
    shares = np.random.RandomState(0).uniform(size=(_SCATTERED, problem.dim))
    points = xp.vstack([xp.clip(0, lower, upper), lower + shares * (upper - lower)])
    return problem.rounded(points, xp)


def for_values(at_probes: Any, points: Any, eps: float, xp: Any = np) -> Any:
    """The tolerance of each equality, from a row of values for each of the `probes`, the `points`.

    Its scale is its constant term, which generous bounds do not inflate, or else its range.
    """
    sizes = xp.abs(xp.where(xp.isfinite(at_probes), at_probes, 0))
    constant, spread = sizes[0], sizes[1:].max(axis=0)
    # The first value is no constant term if rounding explains it, or the box's gap to the origin.
    reach = xp.abs(points[1:] - points[0]).max(axis=0)
    gap = xp.where(reach > 0, xp.abs(points[0]) / xp.where(reach > 0, reach, 1), 0).max()
    constant = xp.where(constant > _CLEARLY_MORE * (eps + gap) * spread, constant, 0)
    is_constant_known = (constant > 0) & ((constant < spread) | (spread == 0))
    scale = xp.where(is_constant_known, constant, spread)
    return xp.maximum(at_scale(scale, xp), _ROUNDINGS * eps * xp.minimum(constant, scale))


def at_scale(scale: Any, xp: Any = np) -> Any:
    """`TOLERANCE` times `scale`, rounded up to a power of ten. 0 or more than 1 counts as 1."""
    power = xp.ceil(xp.log10(xp.where(scale > 0, scale, 1)))
    return xp.where(power < 0, TOLERANCE * 10.0**power, TOLERANCE)


def by_default(problem: ProblemView, equalities: UserFunction) -> Any:
    """One number, or one for each equality. `equalities` must have a tolerance of 0."""
    points = probes(problem)
    if equalities.is_python:
        bands = [] if checks.is_traced(points) else calls.probe(equalities, points)
        eps = np.finfo(float).eps
    else:
        bands, eps = _in_jax(equalities, points), np.finfo(jnp.result_type(float)).eps
    count = max((len(band) for band in bands if band is not None), default=0) // 2
    if not count:  # the run will report why
        return TOLERANCE
    xp = jnp if checks.is_traced((bands, points)) else np
    is_whole = [band is not None and len(band) == 2 * count for band in bands]
    rows = [
        band[:count] if ok else np.zeros(count) for band, ok in zip(bands, is_whole, strict=True)
    ]
    found = for_values(xp.asarray(rows, float), points, float(eps), xp)
    if xp is jnp:
        return jax.lax.stop_gradient(found)
    return float(found[0]) if (found == found[0]).all() else found


def checked(tolerance: Any) -> Any:
    """A tolerance of the user's: one number, or one for each equality."""
    if not isinstance(tolerance, list | tuple) and np.ndim(tolerance) != 1:
        return checks.real("equality_tolerance", tolerance, 0)
    entries = [checks.real("equality_tolerance", each, 0) for each in tolerance]
    return (jnp if checks.is_traced(entries) else np).array(entries)


def _in_jax(equalities: UserFunction, points: Any) -> list[Any]:
    """The two sides of the equalities at each point, or nothing if they cannot be called."""
    device = jax.default_device(checks.cpu()) if equalities.in_python else contextlib.nullcontext()
    with device, contextlib.suppress(Exception):
        bands = [equalities(jnp.asarray(x)) for x in points]
        return bands if checks.is_traced(bands) else jax.device_get(bands)
    return []
