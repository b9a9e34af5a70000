"""Test problems. Each takes the dimension and returns a Problem with `f_opt` and `x_opt`."""

from jaxpso.functions.cec import cec2013
from jaxpso.functions.classic import (
    ackley,
    alpine,
    different_powers,
    griewank,
    noncontinuous_rastrigin,
    normalized_schwefel,
    quartic,
    rastrigin,
    rosenbrock,
    salomon,
    schwefel,
    schwefel_2_22,
    sphere,
    step,
    weierstrass,
)
from jaxpso.functions.composition import cf1
from jaxpso.functions.polyphase import radar
from jaxpso.functions.transforms import rotated, shifted

__all__ = [
    "ackley",
    "alpine",
    "cec2013",
    "cf1",
    "different_powers",
    "griewank",
    "noncontinuous_rastrigin",
    "normalized_schwefel",
    "quartic",
    "radar",
    "rastrigin",
    "rosenbrock",
    "rotated",
    "salomon",
    "schwefel",
    "schwefel_2_22",
    "shifted",
    "sphere",
    "step",
    "weierstrass",
]
