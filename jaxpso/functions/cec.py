"""The 28 functions of CEC 2013."""

import dataclasses
import os
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._core.problem import Problem
from jaxpso._util import checks
from jaxpso._util.trees import in_float64
from jaxpso.functions import _cec_bases as base
from jaxpso.functions import _cec_data
from jaxpso.functions._cec_bases import Frame

Base = Callable[[Array, Frame], Array]

DIMS = (2, 5, *range(10, 101, 10))

_SIMPLE: dict[int, Base] = {
    1: base.sphere,
    2: base.elliptic,
    3: base.bent_cigar,
    4: base.discus,
    5: base.different_powers,
    6: base.rosenbrock,
    7: base.schaffer_f7,
    8: base.ackley,
    9: base.weierstrass,
    10: base.griewank,
    11: base.rastrigin,
    12: base.rastrigin,
    13: base.step_rastrigin,
    14: base.schwefel,
    15: base.schwefel,
    16: base.katsuura,
    17: base.lunacek,
    18: base.lunacek,
    19: base.griewank_rosenbrock,
    20: base.schaffer_f6,
}
_UNROTATED = {1, 5, 11, 14, 17, 19, 22}

# The base, sigma and lambda of each component.
_COMPOSITIONS: dict[int, list[tuple[Base, float, float]]] = {
    21: [
        (base.rosenbrock, 10, 1),
        (base.different_powers, 20, 1e-6),
        (base.bent_cigar, 30, 1e-26),
        (base.discus, 40, 1e-6),
        (base.sphere, 50, 0.1),
    ],
    22: [(base.schwefel, 20, 1)] * 3,
    23: [(base.schwefel, 20, 1)] * 3,
    24: [(base.schwefel, 20, 0.25), (base.rastrigin, 20, 1), (base.weierstrass, 20, 2.5)],
    25: [(base.schwefel, 10, 0.25), (base.rastrigin, 30, 1), (base.weierstrass, 50, 2.5)],
    26: [
        (base.schwefel, 10, 0.25),
        (base.rastrigin, 10, 1),
        (base.elliptic, 10, 1e-7),
        (base.weierstrass, 10, 2.5),
        (base.griewank, 10, 10),
    ],
    27: [
        (base.griewank, 10, 100),
        (base.rastrigin, 10, 10),
        (base.schwefel, 10, 2.5),
        (base.weierstrass, 20, 25),
        (base.sphere, 20, 0.1),
    ],
    28: [
        (base.griewank_rosenbrock, 10, 2.5),
        (base.schaffer_f7, 20, 2.5e-3),
        (base.schwefel, 30, 2.5),
        (base.schaffer_f6, 40, 5e-4),
        (base.sphere, 50, 0.1),
    ],
}


def cec2013(number: int, dim: int, *, data: str | os.PathLike[str] | None = None) -> Problem:
    """Function `number`, from 1 to 28, as the official code computes it. It needs float64.

    Liang, Qu, Suganthan and Hernandez-Diaz, Technical Report 201212, 2013. The values include
    `f_opt`. The shifts and matrices come from the folder `data`, or else from the folder in
    $JAXPSO_CEC2013_DATA, or else from the `cec` extra.
    """
    number = checks.whole("number", number, most=28)
    if checks.whole("dim", dim) not in DIMS:
        raise ValueError(f"CEC 2013 has data only for dim 2, 5, 10, 20, 30, ..., 100; got {dim}")
    require_float64(2013)
    f, (shifts, matrices) = _Function(number), _cec_data.load(int(dim), data)
    return Problem(f, -100, 100, dim, args=(shifts, matrices), f_opt=f.least, x_opt=shifts[0])


def require_float64(year: int) -> None:
    if not in_float64():
        raise ValueError(
            f"CEC {year} needs float64, as float32 overflows and cannot resolve its errors: "
            'call jax.config.update("jax_enable_x64", True) first'
        )


@dataclasses.dataclass(frozen=True)
class _Function:
    number: int

    @property
    def least(self) -> float:
        return 100.0 * (self.number - 15 + (self.number >= 15))

    def __call__(self, x: Array, shifts: Array, matrices: Array) -> Array:
        require_float64(2013)

        def component(k: int, function: Base) -> Array:
            rotations = (None, None) if self.number in _UNROTATED else matrices[k : k + 2]
            return function(x - shifts[k], Frame(shifts[k], rotations[0], rotations[1]))

        if self.number in _SIMPLE:
            return component(0, _SIMPLE[self.number]) + self.least
        parts = _COMPOSITIONS[self.number]
        values = [weight * component(k, g) + 100 * k for k, (g, _, weight) in enumerate(parts)]
        return composed(values, [sigma for _, sigma, _ in parts], x, shifts) + self.least


def composed(values: list[Array], sigmas: Sequence[float], x: Array, shifts: Array) -> Array:
    """The mean of the components, weighted by how near x is to each one's optimum."""
    r = jnp.sum((x - shifts[: len(values)]) ** 2, axis=1)
    w = jnp.exp(-r / (2 * len(x) * np.array(sigmas) ** 2)) / jnp.sqrt(jnp.where(r > 0, r, 1))
    w = jnp.where(r > 0, w, 1e99)
    w = jnp.where(w.max() > 0, w, 1)
    return jnp.sum(w / w.sum() * jnp.stack(values))
