"""The stop of `tol`: the population has gathered at the best point, in value or in position."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._core.box import Box
from jaxpso._core.swarm import Swarm
from jaxpso._util import checks


class Tolerance(NamedTuple):
    relative: Any  # on the standard deviation of the values
    absolute: Any
    widths: Any  # on the distance from the best point, which serves where the least value is 0

    @classmethod
    def of(cls, tol: Any) -> "Tolerance | None":
        if tol is None or isinstance(tol, Tolerance):
            return tol
        tol = checks.real("tol", tol, 0)
        return cls(tol, 0.0, tol)


def closeness(tolerance: Tolerance, f: Any, members: Any, xp: Any = jnp) -> Any:
    """What the tolerance allows the values, and their standard deviation."""
    count = xp.maximum(members.sum(), 1)
    mean = (xp.where(members, f, 0) / count).sum()
    offsets = xp.abs(xp.where(members, f - mean, 0))
    unit = xp.where(offsets.max() > 0, offsets.max(), 1)  # the squares of tiny values would be 0
    deviation = unit * xp.sqrt(((offsets / unit) ** 2).sum() / count)
    return tolerance.absolute + tolerance.relative * xp.abs(mean), deviation


def has_converged(tolerance: Tolerance, before: Swarm, after: Swarm, box: Box) -> Array:
    """Whether the generation from `before` to `after` has met the tolerance."""
    x, score, members = after.population(before)
    sound = (~members | (score.feasible & jnp.isfinite(score.f))).all() & (members.sum() > 1)
    allowed, deviation = closeness(tolerance, score.f, members)
    near = jnp.abs(x - after.g) <= tolerance.widths * box.width
    return sound & ((deviation <= allowed) | (near | ~members[:, None]).all())
