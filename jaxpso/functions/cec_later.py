"""CEC 2017 and CEC 2022, as their official code computes them."""

import dataclasses
import itertools
import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._core.problem import Problem
from jaxpso._util import checks
from jaxpso._util.kernels import materialize
from jaxpso.functions import _cec_basics as b
from jaxpso.functions import _cec_data
from jaxpso.functions.cec import composed, require_float64

Basic = Callable[..., Array]


class Unrotated(NamedTuple):
    basic: Basic


class Hybrid(NamedTuple):
    """The shuffled coordinates are cut into a block for each basic function."""

    basics: tuple[Basic, ...]
    tenths: tuple[int, ...]


class Composition(NamedTuple):
    parts: tuple[Any, ...]
    sigmas: tuple[float, ...]
    lambdas: tuple[float, ...]
    biases: tuple[float, ...] = (0, 100, 200, 300, 400, 500)


# The code leaves out the rotation of Schaffer's F7, and the rounding of the "non-continuous"
# Rastrigin, which is F8 in 2017 and F4 in 2022.
_2017: dict[int, Any] = {1: b.cigar, 2: b.powers, 3: b.zakharov, 4: b.rosenbrock, 5: b.rastrigin}
_2017 |= {6: Unrotated(b.schaffer_f7), 7: b.lunacek, 8: b.rastrigin, 9: b.levy_at_ones}
_2017 |= {
    10: b.schwefel,
    11: Hybrid((b.zakharov, b.rosenbrock, b.rastrigin), (2, 4, 4)),
    12: Hybrid((b.elliptic, b.schwefel, b.cigar), (3, 3, 4)),
    13: Hybrid((b.cigar, b.rosenbrock, b.lunacek), (3, 3, 4)),
    14: Hybrid((b.elliptic, b.ackley, b.schaffer_f7, b.rastrigin), (2, 2, 2, 4)),
    15: Hybrid((b.cigar, b.hgbat, b.rastrigin, b.rosenbrock), (2, 2, 3, 3)),
    16: Hybrid((b.schaffer_f6, b.hgbat, b.rosenbrock, b.schwefel), (2, 2, 3, 3)),
    17: Hybrid(
        (b.katsuura, b.ackley, b.griewank_rosenbrock, b.schwefel, b.rastrigin), (1, 2, 2, 2, 3)
    ),
    18: Hybrid((b.elliptic, b.ackley, b.rastrigin, b.hgbat, b.discus), (2,) * 5),
    19: Hybrid(
        (b.cigar, b.rastrigin, b.griewank_rosenbrock, b.weierstrass, b.schaffer_f6), (2,) * 5
    ),
    20: Hybrid(
        (b.hgbat, b.katsuura, b.ackley, b.rastrigin, b.schwefel, b.schaffer_f7), (1, 1, 2, 2, 2, 2)
    ),
    21: Composition((b.rosenbrock, b.elliptic, b.rastrigin), (10, 20, 30), (1, 1e-6, 1)),
    22: Composition((b.rastrigin, b.griewank, b.schwefel), (10, 20, 30), (1, 10, 1)),
    23: Composition(
        (b.rosenbrock, b.ackley, b.schwefel, b.rastrigin), (10, 20, 30, 40), (1, 10, 1, 1)
    ),
    24: Composition(
        (b.ackley, b.elliptic, b.griewank, b.rastrigin), (10, 20, 30, 40), (10, 1e-6, 10, 1)
    ),
    25: Composition(
        (b.rastrigin, b.happy_cat, b.ackley, b.discus, b.rosenbrock),
        (10, 20, 30, 40, 50),
        (10, 1, 10, 1e-6, 1),
    ),
    26: Composition(
        (b.schaffer_f6, b.schwefel, b.griewank, b.rosenbrock, b.rastrigin),
        (10, 20, 20, 30, 40),
        (5e-4, 1, 10, 1, 10),
    ),
    27: Composition(
        (b.hgbat, b.rastrigin, b.schwefel, b.cigar, b.elliptic, b.schaffer_f6),
        (10, 20, 30, 40, 50, 60),
        (10, 10, 2.5, 1e-26, 1e-6, 5e-4),
    ),
    28: Composition(
        (b.ackley, b.griewank, b.discus, b.rosenbrock, b.happy_cat, b.schaffer_f6),
        (10, 20, 30, 40, 50, 60),
        (10, 10, 1e-6, 1, 1, 5e-4),
    ),
}
_2017[29] = Composition((_2017[15], _2017[16], _2017[17]), (10, 30, 50), (1, 1, 1))
_2017[30] = Composition((_2017[15], _2017[18], _2017[19]), (10, 30, 50), (1, 1, 1))

_2022: dict[int, Any] = {1: b.zakharov, 2: b.rosenbrock, 3: _2017[6], 4: b.rastrigin, 5: b.levy}
_2022 |= {
    6: Hybrid((b.cigar, b.hgbat, b.rastrigin), (4, 4, 2)),
    7: _2017[20]._replace(tenths=(1, 2, 2, 2, 1, 2)),
    8: Hybrid(
        (b.katsuura, b.happy_cat, b.griewank_rosenbrock, b.schwefel, b.ackley), (3, 2, 2, 1, 2)
    ),
    9: Composition(
        (b.rosenbrock, b.elliptic, b.cigar, b.discus, Unrotated(b.elliptic)),
        (10, 20, 30, 40, 50),
        (1, 1e-6, 1e-26, 1e-6, 1e-6),
        (0, 200, 300, 100, 400),
    ),
    10: Composition(
        (Unrotated(b.schwefel), b.rastrigin, b.hgbat), (20, 10, 10), (1, 1, 1), (0, 200, 100)
    ),
    11: _2017[26]._replace(sigmas=(20, 20, 30, 30, 20), biases=(0, 200, 300, 400, 200)),
    12: _2017[27]._replace(biases=(0, 300, 500, 100, 400, 200)),
}


class Suite(NamedTuple):
    recipes: dict[int, Any]
    optima: tuple[int, ...]
    budgets: dict[int, int]  # for each official D


SUITES = {
    2017: Suite(_2017, tuple(range(100, 3100, 100)), {d: 10_000 * d for d in (10, 30, 50, 100)}),
    2022: Suite(
        _2022,
        (300, 400, 600, 800, 900, 1800, 2000, 2200, 2300, 2400, 2600, 2700),
        {10: 200_000, 20: 1_000_000},
    ),
}


def cec2017(number: int, dim: int, *, data: str | os.PathLike[str] | None = None) -> Problem:
    """Function `number`, from 1 to 30, for a `dim` of 10, 30, 50 or 100. It needs float64.

    The numbers are those of the official code. The organisers withdrew F2, and some tables
    renumber the rest. The values include `f_opt`. The shifts and matrices come from the folder
    `data`, or else from the folder in $JAXPSO_CEC2017_DATA, or else from the `cec` extra.
    """
    return _problem(2017, number, dim, data)


def cec2022(number: int, dim: int, *, data: str | os.PathLike[str] | None = None) -> Problem:
    """Function `number`, from 1 to 12, for a `dim` of 10 or 20. It needs float64.

    The values include `f_opt`. The data is found as for `cec2017`, with $JAXPSO_CEC2022_DATA.
    """
    return _problem(2022, number, dim, data)


def _problem(year: int, number: int, dim: int, folder: Any) -> Problem:
    suite = SUITES[year]
    number, dim = checks.whole("number", number, most=len(suite.recipes)), checks.whole("dim", dim)
    if dim not in suite.budgets:
        raise ValueError(f"CEC {year} has only the dims {list(suite.budgets)}; got {dim}")
    require_float64(year)
    f, recipe = _Function(year, number), suite.recipes[number]
    parts = recipe.parts if isinstance(recipe, Composition) else [recipe]
    is_shuffled = isinstance(parts[0], Hybrid)
    shifts, matrices = _cec_data.load_later(year, number, dim, len(parts), is_shuffled, folder)
    best = shifts[0]
    if recipe is b.levy_at_ones:
        best = best + np.linalg.solve(matrices[0], np.ones(dim))
    f_opt = float(suite.optima[number - 1])
    return Problem(f, -100, 100, dim, args=(shifts, matrices), f_opt=f_opt, x_opt=best)


@dataclasses.dataclass(frozen=True)
class _Function:
    year: int
    number: int

    def __call__(self, x: Array, shifts: Array, matrices: Array) -> Array:
        require_float64(self.year)
        suite = SUITES[self.year]
        recipe, least = suite.recipes[self.number], suite.optima[self.number - 1]
        if not isinstance(recipe, Composition):
            return _value(recipe, x, shifts[0], matrices[0]) + least
        values = [
            recipe.lambdas[k] * _value(part, x, shifts[k], matrices[k]) + recipe.biases[k]
            for k, part in enumerate(recipe.parts)
        ]
        return composed(values, recipe.sigmas, x, shifts) + least


def _value(recipe: Any, x: Array, shift: Array, matrix: Array) -> Array:
    """A hybrid's matrix has its rows in the shuffled order."""
    if isinstance(recipe, Unrotated):
        return recipe.basic(x - shift)
    if recipe is b.lunacek:
        return b.lunacek(x - shift, shift, matrix)
    z = materialize(jnp.matmul(x - shift, matrix.T, precision="highest"))
    if not isinstance(recipe, Hybrid):
        return recipe(z)
    sizes = [math.ceil(tenths / 10 * len(x)) for tenths in recipe.tenths[:-1]]
    ends = itertools.pairwise([0, *itertools.accumulate(sizes), len(x)])
    found = jnp.zeros((), z.dtype)
    for basic, (start, stop) in zip(recipe.basics, ends, strict=True):
        # The code gives Schaffer's F7 the first coordinates, and not its own.
        block = z[: stop - start] if basic is b.schaffer_f7 else z[start:stop]
        found += basic(block, shift) if basic is b.lunacek else basic(block)
    return found
