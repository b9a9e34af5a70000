"""Which walls and conditions hold a point, and whether it is a smooth minimum among them.

Only first derivatives are used, so that the best value needs no others.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._core.box import Box

Function = Callable[[Array], Array]

_STAGES = 12  # of the way to the walls, each four times as far as the last
_LONGEST_STEP = 0.05  # in box widths, as are all the distances here
NEAR = 1e-3  # a point that is further from its minimum has no derivatives
_STEPS_WITHIN = 11  # downhill, each four times as long as the last, up to NEAR
_STEPS_BEYOND = 2


class Active(NamedTuple):
    low: Array  # the coordinates that the lower wall holds
    high: Array
    free: Array
    rows: Array  # the numbers of the nearest conditions
    holds: Array  # and which of them are active
    is_pressed: Array  # of those, all but the equalities that the free minimum meets
    is_stationary: Array  # whether the slopes show a minimum, or a KKT point, within NEAR
    kink: Array  # the step that crosses one, or else zeros


def in_box(f: Function, box: Box, x: Array, fixed: Array) -> Active:
    slope = jax.grad(f)
    low, high = _pressed(slope, box, x, fixed)
    free, none = ~(low | high | fixed), jnp.zeros(0, jnp.int32)
    turns, kink = _look_downhill(slope, box, x, free)
    to_wall = jnp.where(low, x - box.lower, jnp.where(high, box.upper - x, 0))
    is_stationary = turns & (to_wall <= NEAR * box.width).all()
    return Active(low, high, free, none, none > 0, none > 0, is_stationary, kink)


def _pressed(slope: Function, box: Box, x: Array, fixed: Array) -> tuple[Array, Array]:
    """A wall holds a coordinate if f falls all the way to it.

    At an interior minimum, however near the wall, the slope turns within the first short steps.
    """
    first, pinned = slope(x), box.width == 0
    way = jnp.where(first < 0, box.upper, box.lower) - x

    def probe(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        stage, held = carry
        share = 4.0 ** (stage + 1 - _STAGES).astype(x.dtype)
        turned = held & (way != 0) & (slope(x + share * way * held) * jnp.sign(first) <= 0)
        return stage + ~turned.any(), held & ~turned

    def going(carry: tuple[Array, Array]) -> Array:
        return (carry[0] < _STAGES) & carry[1].any()

    may_hold = ~fixed & (jnp.abs(first) > 0) & (jnp.abs(way) <= box.width)
    way = jnp.where(may_hold, way, 0)
    held = lax.while_loop(going, probe, (jnp.int32(0), may_hold))[1]
    held |= pinned & ~fixed
    return held & ~(first < 0), held & (first < 0)


def _look_downhill(slope: Function, box: Box, x: Array, free: Array) -> tuple[Array, Array]:
    """Whether the slope turns within `NEAR`, and the step that crosses a kink there, or zeros.

    At a kink the slope turns at once, and by as much as in a far longer step.
    """
    first = slope(x)
    downhill = _unit(jnp.where(free, -first * box.width, 0)) * box.width
    powers = jnp.arange(1 - _STEPS_WITHIN, 1 + _STEPS_BEYOND, dtype=x.dtype)
    steps = NEAR * 4.0 ** powers[:, None] * downhill

    def along(step: Array) -> Array:
        return jnp.where(free, slope(box.clip(x + step)), 0) @ downhill

    slopes = lax.map(along, steps)
    rise = slopes - jnp.where(free, first, 0) @ downhill
    turn = jnp.argmax(slopes[:_STEPS_WITHIN] > 0)
    longer = rise[jnp.maximum(turn + _STEPS_BEYOND, _STEPS_WITHIN - 1)]
    is_kink = (slopes[turn] > 0) & (rise[turn] > 0.6 * rise[turn + 1]) & (rise[turn] > longer / 8)
    return (slopes[:_STEPS_WITHIN] >= 0).any(), jnp.where(is_kink, steps[turn], 0)


def with_conditions(
    f: Function, c: Function, box: Box, x: Array, fixed: Array, equalities: range
) -> Active:
    """Active is what stops a step down the gradient, of a length that the curvature allows.

    So is an equality that nothing presses on. `equalities` has the row of one side of each.
    """
    dim, values = len(x), c(x)
    width = jnp.where(fixed, 0, box.width)
    normals = jnp.where(width > 0, jax.jacrev(c)(x) * width, 0)
    lengths = jnp.linalg.norm(normals, axis=1)
    gaps = jnp.where(lengths > 0, -values / lengths, jnp.inf)
    is_equality = np.isin(np.arange(len(values)), equalities)
    rows = jnp.argsort(jnp.where(is_equality, -jnp.inf, gaps)).astype(jnp.int32)
    rows = rows[: 2 * dim + 8 + len(equalities)]

    is_high = box.upper - x < x - box.lower
    walls = jnp.diag(jnp.where(is_high, 1, -1)).astype(x.dtype)
    to_wall = jnp.where(width > 0, jnp.minimum(box.upper - x, x - box.lower) / width, jnp.inf)
    gaps = jnp.concatenate([gaps[rows], to_wall])
    normals = jnp.concatenate([jax.vmap(_unit)(normals[rows]), walls])
    normals = jnp.where(gaps[:, None] < jnp.inf, normals, 0)

    def slope(x: Array) -> Array:
        return jnp.where(width > 0, jax.grad(f)(x) * width, 0)

    g, inwards = slope(x), _unit(jnp.where(is_high, -1.0, 1.0) * (1 + jnp.arange(dim) % 3))
    curvature = jnp.nan_to_num(jnp.linalg.norm(slope(x + NEAR * inwards * width) - g) / NEAR)
    stiffness = curvature + jnp.linalg.norm(g) / _LONGEST_STEP
    step = -g / jnp.where(stiffness > 0, stiffness, 1)
    pulls = _multipliers(normals, normals @ step - jnp.clip(gaps, 0, 1))
    remainder = jnp.linalg.norm(step - pulls @ normals)

    on_wall, pinned = pulls[len(rows) :] > 0, ~fixed & (box.width == 0)
    rises = jax.grad(f)(x) >= 0
    low, high = (on_wall & ~is_high) | (pinned & rises), (on_wall & is_high) | (pinned & ~rises)
    free = ~(low | high | fixed)
    holds = _with_equalities(normals, pulls > 0, len(equalities))[: len(rows)]
    conditions = rows, holds, pulls[: len(rows)] > 0
    return Active(low, high, free, *conditions, remainder <= NEAR, jnp.zeros_like(x))


def _with_equalities(normals: Array, holds: Array, count: int) -> Array:
    """Also the first `count` rows, except those that say nothing new, such as a side's twin."""
    least = 10 * jnp.finfo(normals.dtype).eps ** 0.5

    def add(row: Array, carry: tuple[Array, Array], is_wanted: Array) -> tuple[Array, Array]:
        rests, holds = carry  # of the normals, what those that hold do not span
        is_new = is_wanted & (jnp.linalg.norm(rests[row]) > least)
        axis = jnp.where(is_new, _unit(rests[row]), 0)
        return rests - jnp.outer(rests @ axis, axis), holds.at[row].max(is_new)

    if not count:
        return holds
    carry = lax.fori_loop(0, len(holds), lambda i, c: add(i, c, holds[i]), (normals, holds))
    return lax.fori_loop(0, count, lambda i, c: add(i, c, jnp.ones((), bool)), carry)[1]


def _multipliers(normals: Array, overshoot: Array) -> Array:
    """Of the projection of a step on the conditions, by Lawson and Hanson's active-set method."""
    count, eps = len(normals), jnp.finfo(normals.dtype).eps
    gram, places = normals @ normals.T, jnp.arange(count)

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        turn, pulls, chosen, _ = carry
        system = jnp.where(chosen & chosen[:, None], gram, 0)
        system += jnp.diag(jnp.where(chosen, 16 * eps, 1))
        wanted = jnp.linalg.solve(system, overshoot * chosen)
        blocks = chosen & (wanted <= 0)
        shares = jnp.where(blocks, jnp.nan_to_num(pulls / (pulls - wanted)), jnp.inf)
        is_blocked = shares.min() <= 1
        pulls += jnp.minimum(shares.min(), 1) * (wanted - pulls)
        excess = jnp.where(chosen, 0, overshoot - gram @ pulls)
        is_done = ~is_blocked & ~(excess.max() > 1000 * eps * pulls.max())
        changed = jnp.where(is_blocked, shares.argmin(), excess.argmax())
        chosen ^= (places == changed) & ~is_done
        return turn + 1, pulls * chosen, chosen, is_done

    start = jnp.int32(0), jnp.zeros_like(overshoot), places < 0, jnp.zeros((), bool)
    return lax.while_loop(lambda carry: (carry[0] < 4 * count) & ~carry[3], iterate, start)[1]


def _unit(vector: Array) -> Array:
    vector /= jnp.where(vector.any(), jnp.abs(vector).max(), 1)  # its squares might vanish
    return vector / jnp.where(vector.any(), jnp.linalg.norm(vector), 1)
