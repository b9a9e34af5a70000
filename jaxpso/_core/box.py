"""The box of a problem, and the checks on the bounds that make it."""

import itertools
from typing import Any, NamedTuple, Self

import jax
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
        """The unit of length in each coordinate."""
        return self.upper - self.lower

    @property
    def span(self) -> Any:
        """The greatest distance between opposite walls, in widths."""
        return 1.0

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


@jax.tree_util.register_pytree_node_class
class ScaledBox(Box):
    """Walls that may be far away. The start region gives its lengths and its random places."""

    start: Box

    @classmethod
    def of(cls, walls: Box, start: Box) -> Self:
        box = cls(*walls)
        box.start = start
        return box

    @property
    def width(self) -> Array:
        return self.start.width

    @property
    def span(self) -> Array:
        spans = (self.upper - self.lower) / jnp.where(self.width > 0, self.width, jnp.inf)
        return jnp.clip(spans.max(), 1, farthest() ** 0.5)

    def at(self, fraction: Array) -> Array:
        return self.start.at(fraction)

    def tree_flatten(self) -> tuple[tuple[Box, Box], None]:
        return (Box(*self), self.start), None

    @classmethod
    def tree_unflatten(cls, _: None, boxes: tuple[Box, Box]) -> Self:
        return cls.of(*boxes)


def farthest() -> float:
    """Where the wall of an infinite bound stands. It leaves room for sums of differences."""
    return float(jnp.finfo(jnp.result_type(float)).max) / 8


def is_open(*bounds: PyTree) -> bool:
    """Whether a bound is known to be infinite."""
    leaves = jax.tree.leaves(bounds)
    return any(np.isinf(leaf).any() for leaf in leaves if not checks.is_traced(leaf))


def region_around(layout: Layout, x0: PyTree, scale: PyTree, *walls: PyTree) -> list[PyTree]:
    """The bounds x0 - scale and x0 + scale, as far as the walls allow."""
    xp = jnp if checks.is_traced((x0, scale, walls)) else np
    centre, radius, lower, upper = (layout.ravel(tree, xp) for tree in (x0, scale, *walls))
    if xp is np:
        checked = {"scale must be finite and above 0": (radius, (radius > 0) & (radius < np.inf))}
        checked["x0 must be finite"] = centre, np.isfinite(centre)
        for rule, (values, holds) in checked.items():
            if (d := checks.first(~holds)) is not None:
                raise ValueError(f"{rule}, got {values[d]} at coordinate {d}")
        check_inside(centre, lower, upper)
    ends = (xp.clip(centre + side * radius, lower, upper) for side in (-1, 1))
    return list(map(layout.unravel, ends))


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


def check_inside(
    x0: np.ndarray, lower: np.ndarray, upper: np.ndarray, name: str = "x0"
) -> np.ndarray:
    """A start may be outside by a rounding error, which this returns. The first swarm clips it."""
    slack = checks.rounding_error(*(np.where(np.isinf(end), 0, end) for end in (lower, upper)))
    if (d := checks.first(~((x0 >= lower - slack) & (x0 <= upper + slack)))) is not None:
        value, low, high = (checks.exact(each[d]) for each in (x0, lower, upper))
        raise ValueError(
            f"{name} must lie in the box, but coordinate {d} is {value}, outside [{low}, {high}]"
        )
    return slack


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
    if (d := checks.first((mask == 1) & np.isinf(upper - lower))) is not None:
        raise ValueError(f"integrality marks coordinate {d}, so give it finite bounds")
    exact = 2 ** jnp.finfo(jnp.result_type(float)).nmant
    if (d := checks.first((mask == 1) & (np.maximum(-lower, upper) > exact))) is not None:
        raise ValueError(
            f"integrality marks coordinate {d}, but this precision holds whole numbers only up to "
            f"{exact:,}; narrow its bounds or turn on jax_enable_x64"
        )


def check_order(flat: dict[str, np.ndarray]) -> None:
    """`flat` has lower, start_lower, start_upper and upper, in that order."""
    largest = farthest()
    for name, way in (("lower", -1), ("upper", 1), ("start_lower", 0), ("start_upper", 0)):
        is_valid = (np.abs(flat[name]) <= largest) | (flat[name] == (way and way * np.inf))
        if (d := checks.first(~is_valid)) is None:
            continue
        if not way and np.isinf(flat[name][d]):
            raise ValueError(
                f"a search must start in a finite region, but coordinate {d} has the bound "
                f"{flat[name][d]}; make it finite, or give x0= and scale=, or {name}="
            )
        raise ValueError(
            f"{name} must be finite and within +-{largest:.0e}"
            f"{f', or else {way * np.inf}' if way else ''}; got {flat[name][d]} at coordinate {d}"
        )
    for below, above in (("lower", "upper"), *itertools.pairwise(flat)):
        if (d := checks.first(flat[below] > flat[above])) is not None:
            raise ValueError(
                f"{below} must not exceed {above}, but at coordinate {d} {below} is "
                f"{checks.exact(flat[below][d])} and {above} is {checks.exact(flat[above][d])}"
            )
