"""A small problem of each kind, with a known answer, for the compilers and for the check."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxpso

TIMES = np.linspace(0, 5, 40)
DECAY = np.array([3.0, 0.8, 0.5])  # the height, the rate and the offset
MASK = np.arange(16) % 3 == 0
CENTRE = 0.7


def sphere(dim: int) -> jaxpso.Problem:
    """The objective of the reference cell."""
    return jaxpso.Problem(lambda x: jnp.sum(x**2), -5.12, 5.12, dim)


def bowl(x: Array) -> Array:
    """A bowl whose least value is 1, away from the box's centre. NumPy may call it on rows."""
    return 1 + (np.arange(1, x.shape[-1] + 1) * (x - CENTRE) ** 2).sum(axis=-1)


def rippled() -> jaxpso.Problem:
    """`bowl` with a local minimum near each whole step from its centre. The least value is 1."""

    def height(x: Array) -> Array:
        return bowl(x) + 5 * (1 - jnp.cos(2 * np.pi * (x - CENTRE))).sum()

    return jaxpso.Problem(height, -3, 4, 6)


def constrained() -> jaxpso.Problem:
    """The least value is 1, where every coordinate is 0.5."""
    return jaxpso.Problem(lambda x: x @ x, -3, 4, 4, constraints=lambda x: 2 - x.sum())


def decay(parameters: Array, xp: ModuleType = jnp) -> Array:
    height, rate, offset = parameters
    return height * xp.exp(-rate * TIMES) + offset


def fit() -> jaxpso.Problem:
    """A decay whose data lie within 0.01 of the curve for `DECAY`."""
    data = decay(DECAY, np) + 0.01 * np.sin(9 * TIMES)
    return jaxpso.Problem(lambda x: decay(x) - data, 0, 5, 3, residuals=True)


def discrete() -> jaxpso.Problem:
    """A space with every kind of entry. The least value is 0."""
    space = {
        "mask": jaxpso.Binary(len(MASK)),
        "order": jaxpso.Permutation(5),
        "count": jaxpso.Integer(0, 20),
        "size": jaxpso.Choice([1.0, 2.0, 4.0]),
        "level": jaxpso.Real(0, 1),
    }

    def misses(x: dict[str, Array]) -> Array:
        whole = (x["mask"] != MASK).sum() + jnp.abs(x["order"] - jnp.arange(5)).sum()
        return whole + jnp.abs(x["count"] - 7) + jnp.abs(x["size"] - 2) + (x["level"] - 0.3) ** 2

    return jaxpso.Problem(misses, space=space)


def noisy() -> jaxpso.Problem:
    """`bowl` with normal noise."""

    def draw(x: Array, key: Array) -> Array:
        return bowl(x) + 0.1 * jax.random.normal(key)

    return jaxpso.Problem(draw, -3, 4, 4, noisy=True)


def least_of_tilted_bowl(tilt: Array, variant: object, execution: str | None = None) -> Array:
    """The least value of bowl(x) + tilt x[0]. Its derivative is CENTRE - tilt / 2."""
    problem = jaxpso.Problem(lambda x: bowl(x) + tilt * x[0], -3, 4, 3)
    return jaxpso.run(variant, problem, 0, 4, max_evals=8000, execution=execution).fun
