"""Test problems. Each takes the dimension and returns a Problem with `f_opt` and `x_opt`."""

from jaxpso.functions.classic import (
    ackley,
    alpine,
    different_powers,
    griewank,
    rastrigin,
    rosenbrock,
    salomon,
    schwefel,
    schwefel_2_22,
    sphere,
)
from jaxpso.functions.transforms import rotated, shifted

__all__ = [
    "ackley",
    "alpine",
    "different_powers",
    "griewank",
    "rastrigin",
    "rosenbrock",
    "rotated",
    "salomon",
    "schwefel",
    "schwefel_2_22",
    "shifted",
    "sphere",
]
