"""The box of a problem, and the checks on the bounds that make it."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._util import checks
from jaxpso._util.kernels import materialize
from jaxpso._util.trees import Layout, PyTree, as_arrays


class Box(NamedTuple):
    """Bounds on flat points."""

    lower: Array
    upper: Array

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    def contains(self, x: Array) -> Array:
        return self.confine(x)[1]

    def confine(self, x: Array) -> tuple[Array, Array]:
        """The nearest points of the box, and which rows of `x` were in it already."""
        nearest = materialize(self.clip(x))
        # XLA on a CPU vectorises a count, but not jnp.all.
        return nearest, jnp.sum(nearest != x, axis=-1, dtype=jnp.int32) == 0

    def clip(self, x: Array) -> Array:
        # Unlike jnp.clip, this also brings a NaN into the box.
        x = jnp.where(x > self.lower, x, self.lower)
        return jnp.where(x < self.upper, x, self.upper)

    def at(self, fraction: Array) -> Array:
        """The points that lie `fraction` of the way across the box."""
        return self.clip(self.lower + fraction * self.width)


def layout_of(lower: PyTree, upper: PyTree, dim: int | None) -> Layout:
    """The layout of x: that of the more detailed bound, or a vector of `dim` numbers."""
    lower, upper = as_arrays("lower", lower), as_arrays("upper", upper)
    scalar = Layout.of(0.0)
    layouts = Layout.of(lower), Layout.of(upper)
    if layouts == (scalar, scalar):
        if dim is None:
            raise ValueError("dim is needed when lower and upper are scalars, for example dim=10")
        return Layout(scalar.structure, ((checks.whole("dim", dim),),))
    if scalar in layouts:
        layout = layouts[layouts[0] == scalar]
    else:
        pairs = list(zip(layouts[0].shapes, layouts[1].shapes, strict=False))
        differ = any(a and b and a != b for a, b in pairs)
        if differ or layouts[0].structure != layouts[1].structure:
            raise ValueError(f"lower has {layouts[0]} but upper has {layouts[1]}; they must match")
        layout = Layout(layouts[0].structure, tuple(a or b for a, b in pairs))
    if layout.dim == 0:
        raise ValueError("lower and upper are empty; a problem needs at least one coordinate")
    if dim is not None and checks.whole("dim", dim) != layout.dim:
        raise ValueError(f"dim is {dim}, but lower and upper have {layout.dim} coordinates")
    return layout


def check_integers(mask: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    if (d := checks.first((mask != 0) & (mask != 1))) is not None:
        raise ValueError(
            f"integrality must be a mask of True and False, got {checks.exact(mask[d])} at {d}"
        )
    if (d := checks.first((mask == 1) & (np.ceil(lower) > np.floor(upper)))) is not None:
        raise ValueError(
            f"integrality marks coordinate {d}, but no whole number lies between its bounds "
            f"{checks.exact(lower[d])} and {checks.exact(upper[d])}"
        )
    exact = 2 ** jnp.finfo(jnp.result_type(float)).nmant
    if (d := checks.first((mask == 1) & (np.maximum(-lower, upper) > exact))) is not None:
        raise ValueError(
            f"integrality marks coordinate {d}, but this precision holds whole numbers only up to "
            f"{exact:,}; narrow its bounds or turn on jax_enable_x64"
        )


def check_order(flat: dict[str, np.ndarray]) -> None:
    """`flat` has lower, start_lower, start_upper and upper, in that order."""
    largest = float(jnp.finfo(jnp.result_type(float)).max) / 8  # room for sums of differences
    for name in ("lower", "upper", "start_lower", "start_upper"):
        if (d := checks.first(~(np.abs(flat[name]) <= largest))) is not None:
            raise ValueError(
                f"{name} must be finite and within +-{largest:.0e}, because the swarm starts "
                f"uniformly in the box; got {flat[name][d]} at coordinate {d}"
            )
    for below, above in (("lower", "upper"), *itertools.pairwise(flat)):
        if (d := checks.first(flat[below] > flat[above])) is not None:
            raise ValueError(
                f"{below} must not exceed {above}, but at coordinate {d} {below} is "
                f"{checks.exact(flat[below][d])} and {above} is {checks.exact(flat[above][d])}"
            )
