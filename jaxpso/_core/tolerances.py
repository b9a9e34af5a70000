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

_SCATTERED = 3  # random probes
_LEAST_CONSTANT = 100  # in rounding errors of the range; a smaller one is meant to be 0
_ROUNDINGS = 4  # of a large constant, which no tolerance can undercut


def probes(problem: ProblemView) -> Any:
    """The points that show a scale: the nearest to the origin, its double, and some random ones."""
    xp = jnp if checks.is_traced((problem.lower, problem.upper, problem.start_bounds)) else np
    lower, upper = problem.flat_box(*problem.start_bounds, xp)
    nearest = xp.clip(0, lower, upper)
    shares = np.random.RandomState(0).uniform(size=(_SCATTERED, problem.dim))
    scattered = lower + shares * (upper - lower)
    return problem.rounded(xp.vstack([nearest, xp.clip(2 * nearest, lower, upper), scattered]), xp)


def for_values(at_probes: Any, eps: float, xp: Any = np) -> Any:
    """The tolerance of each equality, from a row of values for each of the `probes`.

    Its scale is its constant term, which generous bounds do not inflate, or else its range.
    """
    values = xp.where(xp.isfinite(at_probes), at_probes, 0)
    spread = xp.abs(values[2:]).max(axis=0)
    # The line through the first two values leads to that at the origin. Without a constant term,
    # it misses 0 by less than their difference.
    change = values[1] - values[0]
    constant = xp.abs(values[0] - change)
    constant = xp.where(constant > xp.abs(change) + _LEAST_CONSTANT * eps * spread, constant, 0)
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
    xp = jnp if checks.is_traced(bands) else np
    is_whole = [band is not None and len(band) == 2 * count for band in bands]
    rows = [
        band[:count] if ok else np.zeros(count) for band, ok in zip(bands, is_whole, strict=True)
    ]
    found = for_values(xp.asarray(rows, float), float(eps), xp)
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
