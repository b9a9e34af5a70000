"""The moves of differential evolution."""

import jax.numpy as jnp
from jax import Array

from jaxpso._core.random import Rng


def partners(rng: Rng, n: int, count: int) -> list[Array]:
    """For each of `n` particles, `count` others, all different."""
    taken, chosen = [jnp.arange(n, dtype=jnp.int32)], []
    for k in range(count):
        drawn = rng.integers(f"partner {k}", (n,), n - 1 - k)
        for index in taken:  # in rising order, so that each is skipped once
            drawn += drawn >= index
        chosen.append(drawn)
        for place, index in enumerate(taken):
            taken[place], drawn = jnp.minimum(index, drawn), jnp.maximum(index, drawn)
        taken.append(drawn)
    return chosen


def crossover(rng: Rng, shape: tuple[int, int], rate: Array | float) -> Array:
    """A mask that holds with chance `rate`, and in one random coordinate of each row."""
    forced = rng.integers("forced", (shape[0], 1), shape[1])
    coordinate = jnp.arange(shape[1], dtype=jnp.int32)
    return (rng.uniform("crossover", shape) < rate) | (coordinate == forced)
