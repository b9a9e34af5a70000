"""The step of SQP: the least of g.d + d.B.d / 2 within bounds, subject to c + A d <= 0."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpso.methods.sqp.curvature import Curvature
from jaxpso.parts import Box, in_any_run, select
from jaxpso.parts.kernels import materialize, product

_MAX_ITERATIONS = 50
_PRICE = 1e4  # of a violation, over the largest force that the objective is likely to exert
_NEAR = 1e-9  # in box widths: a coordinate this close to a wall is on it


def projected(curvature: Curvature, g: Array, room: Box) -> Array:
    """Without constraints: the Newton step of the coordinates that no wall holds."""
    low, high = room.lower > -_NEAR, room.upper < _NEAR
    held = (low & (g > 0)) | (high & (g < 0)) | (room.width == 0)
    none = jnp.zeros((0, len(g)), g.dtype)
    d = curvature.solve(-g, ~held, jnp.zeros_like(g), none, none[:, 0])
    onto_wall = jnp.where(g > 0, room.lower, room.upper)
    return jnp.where(held, onto_wall, jnp.where((low & (d < 0)) | (high & (d > 0)), 0, d))


class _Iterate(NamedTuple):
    d: Array
    slack: Array  # of the constraints, their elastic variables, the lower and the upper bounds
    dual: Array  # in the same order
    centring: Array
    number: Array
    going: Array


def elastic(
    curvature: Curvature, g: Array, room: Box, c: Array, a: Array, due: Array
) -> tuple[Array, Array]:
    """The step and the multipliers, by a primal-dual interior-point method.

    Each constraint may be violated at a high price, so there is a step even if they conflict.
    """
    eps, free, (m, dim) = jnp.finfo(g.dtype).eps, room.width > 0, a.shape
    length = jnp.linalg.norm(a, axis=1)
    real = (length > 0) & jnp.isfinite(c / length)
    length = jnp.where(real, length, 1)
    a, c = a / length[:, None], jnp.where(real, jnp.clip(c / length, -2.0 * dim, 2.0 * dim), -1)

    # Forces are in units of this, so that the method does not depend on the scale of f.
    stiffness = curvature.diagonal.max(where=free, initial=0)
    unit = jnp.linalg.norm(g) + stiffness * jnp.maximum(c.max(), eps)
    softest = curvature.diagonal.min(where=free, initial=jnp.inf)
    give = eps**0.75 * unit / jnp.maximum(softest, unit)  # or the constraints' terms would swamp B
    counted = jnp.concatenate([real, real, free, free])
    a, c, unit, give = materialize((a, c, unit, give))

    def parts(vector: Array) -> list[Array]:
        return jnp.split(vector, [m, 2 * m, 2 * m + dim])

    def gap(slack: Array, dual: Array) -> Array:
        return (slack * dual).mean(where=counted)

    def iterate(old: _Iterate) -> _Iterate:
        d, slack, dual = old.d, old.slack, old.dual
        mu = materialize(old.centring * gap(slack, dual))
        (r, s, p, q), (z, y, low, high) = parts(slack), parts(dual)
        weights = jnp.where(real, 1 / (s / y + r / z + give), 0)
        miss = materialize(c + (a * d).sum(axis=1) + mu / z - mu / y)
        pull = materialize(jnp.where(real, z + weights * miss, 0))
        force = (curvature.times(d) + g) / unit + (pull[:, None] * a).sum(axis=0) - mu / p + mu / q
        step = curvature.solve(-unit * force, free, unit * (low / p + high / q), a, unit * weights)

        dz = materialize(weights * ((a * step).sum(axis=1) + miss))
        of_rows = [mu / z - r - r / z * dz, mu / y - s + s / y * dz]
        of_walls = [mu / p - low - low / p * step, mu / q - high + high / q * step]
        d_slack = materialize(jnp.where(counted, jnp.concatenate([*of_rows, step, -step]), 0))
        d_dual = materialize(jnp.where(counted, jnp.concatenate([dz, -dz, *of_walls]), 0))
        share = 0.995 / jnp.maximum(jnp.maximum(-d_slack / slack, -d_dual / dual).max(), 0.995)
        new = _Iterate(
            d=d + share * step,
            slack=slack + share * d_slack,
            dual=dual + share * d_dual,
            centring=jnp.clip((1 - share) ** 2, 0.01, 0.5),
            number=old.number + 1,
            going=(mu > eps**1.25) & (old.number < _MAX_ITERATIONS),
        )
        sound = old.going & jnp.isfinite(share + step.sum())
        return select(sound, new, old._replace(going=jnp.zeros_like(old.going)))

    d = Box(room.lower + room.width / 10, room.upper - room.width / 10).clip(jnp.zeros_like(g))
    reached = c + (a * d).sum(axis=1)
    s, z = jnp.maximum(reached, 0) + 1, jnp.full_like(c, _PRICE / 2)
    walls = jnp.where(counted[2 * m :], jnp.concatenate([d - room.lower, room.upper - d]), 1)
    slack = jnp.concatenate([s - reached, s, walls])
    dual = jnp.concatenate([z, z, _PRICE / 2 / walls])
    start = _Iterate(d, slack, dual, jnp.asarray(0.1, g.dtype), jnp.int32(0), due)
    end = lax.while_loop(lambda iterate: in_any_run(iterate.going), iterate, start)
    return room.clip(end.d), jnp.where(real, unit * _net(end.dual[:m], a) / length, 0)


def _net(multipliers: Array, normals: Array) -> Array:
    """The two sides of a narrow band push against each other, and only the difference counts."""
    opposite = product(normals, normals.T) < 100 * jnp.finfo(normals.dtype).eps - 1
    return jnp.maximum(multipliers - jnp.where(opposite, multipliers, 0).max(axis=1), 0)
