"""The entries of a space whose value is an array, with a coordinate for each element."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._util import checks
from jaxpso._util.kernels import inverse


@dataclasses.dataclass(frozen=True)
class Vector:
    n: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", checks.whole(f"n of {type(self).__name__}", self.n))

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n,)

    def _checked(self, name: str, value: Any, wanted: str, is_valid: Any) -> Any:
        is_traced = checks.is_traced(value)
        found = (jnp if is_traced else np).asarray(value)
        is_numeric = found.shape == self.shape and found.dtype.kind in "biuf"
        if not (is_numeric and (is_traced or is_valid(found))):
            raise ValueError(f"{name} must be {wanted}, got {value!r}")
        return found


@dataclasses.dataclass(frozen=True)
class Binary(Vector):
    """A mask of `n` bits. The function gets a boolean array."""

    @property
    def ends(self) -> tuple[float, float]:
        return 0, 1

    @property
    def count(self) -> float:
        return 2 ** min(self.n, 62)  # more than any budget

    def coordinate(self, name: str, value: Any) -> Any:
        wanted = f"{self.n} bits, each True or False"
        return self._checked(name, value, wanted, lambda bits: np.isin(bits, (0, 1)).all())

    def in_python(self, columns: np.ndarray) -> np.ndarray:
        return columns > 0.5

    def in_jax(self, columns: Array) -> Array:
        return columns > 0.5


@dataclasses.dataclass(frozen=True)
class Permutation(Vector):
    """An order of `n` items. The function gets an integer array that has 0 to n - 1 once each."""

    @property
    def ends(self) -> tuple[float, float]:
        return 0, self.n - 1

    @property
    def count(self) -> float:
        return math.factorial(min(self.n, 20))  # more than any budget

    def coordinate(self, name: str, value: Any) -> Any:
        """Each item's place."""
        wanted, items = f"the numbers 0 to {self.n - 1} in some order", np.arange(self.n)
        order = self._checked(name, value, wanted, lambda order: (np.sort(order) == items).all())
        return order.argsort()

    def in_python(self, columns: np.ndarray) -> np.ndarray:
        return np.argsort(columns, kind="stable")

    def in_jax(self, columns: Array) -> Array:
        """They have been rounded to places."""
        rows = columns.astype(np.int32).reshape(-1, self.n)
        return jax.vmap(inverse)(rows).reshape(columns.shape).astype(int)
