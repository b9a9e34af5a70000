"""The bound rules, which `Swarm.move` applies. `jaxpso.parts.bounds` makes them public."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxpso._core.box import Box
from jaxpso._core.random import Rng
from jaxpso._util.kernels import materialize

BoundRule = Callable[[Array, Array, Box, Rng], tuple[Array, Array]]


def mirror(x: Array, box: Box) -> Array:
    """The image of `x` in the walls that it lies beyond."""
    return box.clip(2 * box.clip(x) - x)


def reflect(x: Array, v: Array, box: Box, rng: Rng) -> tuple[Array, Array]:
    """Mirror the coordinate in the wall; v becomes the step taken. Nothing sticks to a wall."""
    overshoot = (x + v) - box.clip(x + v)
    return clip(x, v - 2 * overshoot, box, rng)


def clip(x: Array, v: Array, box: Box, rng: Rng) -> tuple[Array, Array]:
    """Put the coordinate on the wall. Once x, p and g share a wall, they stay there."""
    x, v = fly(x, v, box, rng)
    return box.clip(x), v


def absorb(x: Array, v: Array, box: Box, rng: Rng) -> tuple[Array, Array]:
    """Put the coordinate on the wall and stop it."""
    x, v = fly(x, v, box, rng)
    return box.clip(x), jnp.where(box.clip(x) == x, v, 0)


def bounce(x: Array, v: Array, box: Box, rng: Rng) -> tuple[Array, Array]:
    """Put the coordinate on the wall and send it back at half speed."""
    x, v = fly(x, v, box, rng)
    return box.clip(x), jnp.where(box.clip(x) == x, v, -0.5 * v)


def quarter(x: Array, v: Array, box: Box, rng: Rng) -> tuple[Array, Array]:
    """Redraw the coordinate in the quarter of its range next to the wall that it crossed."""
    x, v = fly(x, v, box, rng)
    depth = rng.uniform("bounds", x.shape) / 4
    return jnp.where(box.clip(x) == x, x, box.at(jnp.where(x > box.upper, 1 - depth, depth))), v


def redraw(x: Array, v: Array, box: Box, rng: Rng) -> tuple[Array, Array]:
    """Redraw the coordinate anywhere in its range."""
    x, v = fly(x, v, box, rng)
    return jnp.where(box.clip(x) == x, x, box.at(rng.uniform("bounds", x.shape))), v


def fly(x: Array, v: Array, box: Box, rng: Rng) -> tuple[Array, Array]:
    """Let the particle go. It is neither evaluated nor counted until it comes back."""
    v = materialize(v)
    return x + v, v


CONFINING = {rule.__name__: rule for rule in (reflect, clip, absorb, bounce, quarter, redraw)}
RULES: dict[str, BoundRule] = {**CONFINING, "fly": fly}
