"""Problems for a large D, in the classes of the CEC 2013 large-scale suite.

They are made of shifts and small rotations, so their time and memory are in proportion to D.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxpso._core.problem import Problem
from jaxpso._util import checks
from jaxpso._util.kernels import materialize
from jaxpso.functions._kernels import cos_turns, haversine_turns, root, sin, total

_GROUP, _OVERLAP = 25, 5
COUPLINGS = ("none", "groups", "overlap", "full")

# Each base function reduces the last axis, and is 0 at 0.


def _ramp(z: Array) -> Array:
    return jnp.linspace(0, 1, z.shape[-1], dtype=z.dtype)


def _oscillate(z: Array) -> Array:
    """osz: smooth ripples of about 10% at every scale, so that no function is a quadratic."""
    h = materialize(jnp.log(jnp.where(z == 0, 1, jnp.abs(z))))
    waves = sin(jnp.where(z > 0, 10, 5.5) * h) + sin(jnp.where(z > 0, 7.9, 3.1) * h)
    return materialize(z * jnp.exp(0.049 * waves))


def _elliptic(z: Array) -> Array:
    return total(materialize(1e6 ** _ramp(z)) * _oscillate(z) ** 2)


def _powers(z: Array) -> Array:
    size = jnp.where(z == 0, 1, jnp.abs(z))
    return total(jnp.where(z == 0, 0, jnp.exp((2 + 4 * _ramp(z)) * jnp.log(size))))


def _schwefel(z: Array) -> Array:
    return total(jnp.cumsum(z, axis=-1) ** 2)


def _rosenbrock(z: Array) -> Array:
    return total(100 * ((z[..., :-1] + 1) ** 2 - z[..., 1:] - 1) ** 2 + z[..., :-1] ** 2)


def _rastrigin(z: Array) -> Array:
    z = materialize(10 ** (_ramp(z) / 2)) * _oscillate(z)
    return total(z**2 + 20 * haversine_turns(z))


def _ackley(z: Array) -> Array:
    squares, waves = (total(terms) / z.shape[-1] for terms in (z**2, cos_turns(z)))
    return -20 * jnp.expm1(-0.2 * root(squares)) - math.e * jnp.expm1(waves - 1)


_KINDS = _elliptic, _powers, _schwefel, _rosenbrock, _rastrigin, _ackley
BASES = {base.__name__[1:]: base for base in _KINDS}


def large(base: str, coupling: str, dim: int, *, seed: int = 0) -> Problem:
    """A function for any D from 25, with its optimum moved. Box +-5, or +-32 for "ackley".

    Args:
        base: "elliptic" (condition 1e6), "powers" (from 2 to 6), "schwefel" (problem 1.2),
            "rosenbrock", "rastrigin" or "ackley".
        coupling: "none" leaves the axes as they are. "groups" sums the base over rotated groups of
            25 random coordinates, with weights from 1 to 100. With "overlap", each group shares 5
            coordinates with the next. "full" mixes all coordinates by an orthogonal map.
        dim: The number of coordinates.
        seed: It chooses the optimum, the groups and the rotation.
    """
    formula = BASES[checks.one_of("base", base, BASES)]
    coupling = checks.one_of("coupling", coupling, COUPLINGS)
    dim, half = checks.whole("dim", dim, _GROUP), 32.0 if base == "ackley" else 5.0
    generator = np.random.default_rng(checks.whole("seed", seed, 0))
    optimum = generator.uniform(-0.8 * half, 0.8 * half, dim)
    rotation = np.linalg.qr(generator.normal(size=(_GROUP, _GROUP)))[0]
    f = Partial(formula)
    if coupling == "full":
        layers = 1 + math.ceil(math.log(dim, _GROUP))
        orders = np.array([generator.permutation(dim) for _ in range(layers)], np.int32)
        f = Partial(_mixed, f, rotation, orders)
    elif coupling != "none":
        firsts = np.arange(0, dim, _GROUP - _OVERLAP * (coupling == "overlap"))
        groups = generator.permutation(dim)[(firsts[:, None] + np.arange(_GROUP)) % dim]
        f = Partial(_grouped, f, rotation, groups.astype(np.int32))
    return Problem(Partial(_moved, f, optimum), -half, half, dim, f_opt=0.0, x_opt=optimum)


def _moved(f: Callable[[Array], Array], optimum: Array, x: Array) -> Array:
    return f(jnp.asarray(x) - optimum)


def _grouped(base: Callable[[Array], Array], rotation: Array, groups: Array, z: Array) -> Array:
    values = base(jnp.matmul(z[groups], rotation, precision="highest"))
    return total(100 ** _ramp(values) * values)


def _mixed(base: Callable[[Array], Array], rotation: Array, orders: Array, z: Array) -> Array:
    """Each layer shuffles the coordinates, and rotates them in groups."""
    whole = len(z) - len(z) % _GROUP
    for order in orders:
        turned = jnp.matmul(z[order[:whole]].reshape(-1, _GROUP), rotation, precision="highest")
        z = jnp.concatenate([turned.ravel(), z[order[whole:]]])
    return base(z)
