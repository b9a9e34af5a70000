"""The one request that an optimizer makes, and the one answer that it gets."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._evaluate import conditions


class Derivatives(enum.StrEnum):
    """Whether a request asks for Jacobians, and what follows if JAX cannot give them."""

    NONE = enum.auto()
    IF_POSSIBLE = enum.auto()  # the evaluation is then not `differentiated`
    REQUIRED = enum.auto()  # that is an error


class Evaluation(NamedTuple):
    """A row of numbers for each point of a request. The rows that were not wanted mean nothing."""

    outputs: Array  # the objectives, or a fit's sum of squares
    constraints: Array | None  # the violation, and then the values; see `conditions.summary`
    # At the first point, with a row for each column above:
    output_jacobian: Any = None  # of a request that linearises, `residuals.factor`
    constraint_jacobian: Array | None = None
    differentiated: Any = None  # whether they were asked for, and could be had

    @property
    def f(self) -> Array:
        """The value that is minimised, or the first of several."""
        return self.outputs[..., 0]

    @property
    def violation(self) -> Array | None:
        return None if self.constraints is None else self.constraints[..., 0]


class Request(NamedTuple):
    """One run's batch of points. They are flat, inside the box, and whole where they must be."""

    points: Array
    wanted: Array  # a mask of the rows that count. Others may be computed too, but not by Python
    keys: Array | None = None  # for a noisy problem, the data of a Threefry key for each row
    differentiate: Array | None = None  # whether this run wants the derivatives now
    derivatives: Derivatives = Derivatives.NONE  # whether it ever does
    leading: bool = False  # often only the first few rows are wanted
    # For a fit: the next D rows are steps from the first, each in one coordinate. The Jacobian is
    # that of the residuals, for those steps. It is by differences in a run that wants their rows.
    linearises: bool = False
    # It is for one member of a recipe, beside the generation's batch, and may have an axis of
    # copies after those of the runs. Unless it linearises, it wants only the derivatives.
    is_aside: bool = False

    @property
    def takes_differences(self) -> Any:
        """For each run of a request that linearises."""
        assert self.differentiate is not None
        return self.differentiate & self.wanted[..., 1:].any(axis=-1)

    @classmethod
    def at(cls, x: Array, keys: Array | None, differentiate: Array | None = None) -> "Request":
        """For the values at one point, or for its derivatives alone where `differentiate` holds."""
        if differentiate is None:
            return cls(x[None], jnp.ones(1, bool), keys)
        return cls(x[None], jnp.zeros(1, bool), keys, differentiate, Derivatives.REQUIRED)

    def shapes(self, constrained: bool, n_outputs: int) -> Evaluation:
        """The shapes of this request's evaluation, with any axes of runs that it has in front."""
        *runs, n, dim = self.points.shape
        columns = 1 + conditions.capacity(dim)

        def floats(*shape: int, exists: bool = True) -> Any:
            return jax.ShapeDtypeStruct((*runs, *shape), self.points.dtype) if exists else None

        values = floats(n, n_outputs), floats(n, columns, exists=constrained)
        if self.differentiate is None:
            return Evaluation(*values)
        flag: Any = jax.ShapeDtypeStruct(tuple(runs), bool)
        of_outputs = floats(dim + 1, dim + 1) if self.linearises else floats(n_outputs, dim)
        return Evaluation(*values, of_outputs, floats(columns, dim, exists=constrained), flag)


def row_keys(key: Array | None, n: int) -> Array | None:
    """The `keys` of a request for `n` points."""
    return None if key is None else jax.random.key_data(jax.random.split(key, n))
