"""PyTree plumbing: points as flat vectors, and Python objects as static nodes."""

import dataclasses
import functools
import math
import numbers
from typing import Any, TypeVar, dataclass_transform

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._util import checks

PyTree = Any
T = TypeVar("T")

DATACLASSES: dict[str, type] = {}  # by name, as stored files know them


@dataclass_transform(kw_only_default=True, frozen_default=True)
def pytree_dataclass(cls: type[T]) -> type[T]:
    """A frozen `chex.dataclass` that type checkers understand."""
    kind = chex.dataclass(cls, frozen=True, mappable_dataclass=False)
    restore = kind.__setstate__

    def restore_with_defaults(self: T, fields: dict[str, Any]) -> None:
        """A pickle lacks the fields that were added after it was made."""
        declared = dataclasses.fields(kind)
        optional = [field.name for field in declared if field.default is None]
        restore(self, dict.fromkeys(optional) | fields)

    kind.__setstate__ = restore_with_defaults
    DATACLASSES[kind.__name__] = kind
    return kind


def jax_setting(name: str) -> Any:
    """`jax.config.values` would read them all."""
    return getattr(jax.config, name)


def in_float64() -> bool:
    return jnp.result_type(float) == np.float64


@jax.tree_util.register_static
class Static:
    """Carries a Python object through `jit`: by value if it is hashable, or else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        self._key = (type(value), value if is_hashable(value) else id(value))

    def __reduce__(self) -> Any:
        return Static, (self.value,)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key


def is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | bool | int | float | complex)


def freeze(tree: PyTree) -> PyTree:
    """Hide the leaves that JAX cannot trace, such as functions and strings."""
    return jax.tree.map(lambda leaf: leaf if is_numeric(leaf) else Static(leaf), tree)


def thaw(tree: PyTree) -> PyTree:
    """The tree with the Python objects that `freeze` has wrapped in static nodes."""
    leaves, structure = jax.tree.flatten(tree, is_leaf=lambda node: isinstance(node, Static))
    return jax.tree.unflatten(structure, [a.value if isinstance(a, Static) else a for a in leaves])


def _is_number_list(node: Any) -> bool:
    """A None among numbers is taken for a missing number, and not for an empty part of a tree."""

    def is_entry(item: Any) -> bool:
        is_number = is_numeric(item) or isinstance(item, numbers.Number)
        return item is None or _is_number_list(item) or (is_number and np.ndim(item) == 0)

    is_list = type(node) in (list, tuple, range)
    return is_list and all(map(is_entry, node)) and any(item is not None for item in node)


def as_arrays(name: str, tree: PyTree) -> PyTree:
    """Make every leaf a real array. A plain list or tuple of numbers is one array, not a tree.

    Concrete values become float64 NumPy arrays, so they serve whichever precision is on later.
    """

    def convert(leaf: Any) -> Any:
        if checks.is_traced(leaf):
            return jnp.asarray(leaf, float)
        try:
            array = checks.as_reals(leaf)
        except ValueError:
            raise ValueError(f"{name} has rows of different lengths: {leaf!r}") from None
        if array is None:
            raise TypeError(f"{name} must hold real numbers, got {leaf!r}")
        return array

    if not jax.tree.leaves(tree):
        return convert(tree)
    return jax.tree.map(convert, tree, is_leaf=_is_number_list)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """How a point, which may be any PyTree of arrays, maps to a vector of `dim` numbers."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(np.shape(leaf) for leaf in leaves))

    @property
    def dim(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @functools.cached_property
    def is_vector(self) -> bool:
        return jax.tree_util.treedef_is_leaf(self.structure) and len(self.shapes[0]) == 1

    def __str__(self) -> str:
        return f"shape {self.structure.unflatten(self.shapes)}"

    def ravel(self, tree: PyTree, xp: Any = jnp) -> Any:
        """Flatten a point, keeping any leading batch axes."""
        pieces = [
            xp.reshape(leaf, (*leaf.shape[: leaf.ndim - len(shape)], math.prod(shape)))
            for leaf, shape in zip(jax.tree.leaves(tree), self.shapes, strict=True)
        ]
        return xp.concatenate(pieces, axis=-1)

    def unravel(self, x: Any) -> PyTree:
        """Flat points in the structure of the user's, which is the inverse of `ravel`."""
        if self.is_vector:
            return x
        leaves = []
        start = 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(x[..., start:stop].reshape((*x.shape[:-1], *shape)))
            start = stop
        return self.structure.unflatten(leaves)

    def unravel_shape(self, x: jax.ShapeDtypeStruct) -> PyTree:
        """The shapes that `unravel` gives."""
        shapes = ((*x.shape[:-1], *shape) for shape in self.shapes)
        return self.structure.unflatten(jax.ShapeDtypeStruct(shape, x.dtype) for shape in shapes)

    def fill(self, name: str, tree: PyTree) -> PyTree:
        """Give `tree` this layout. A scalar stands for all the coordinates beneath it."""
        tree = as_arrays(name, tree)
        error = ValueError(f"{name} has {Layout.of(tree)}, but x has {self}; match it, or a scalar")

        def spread(value: Any, slot: Any) -> Any:
            if value.shape not in ((), slot.shape):
                raise error
            xp = np if isinstance(value, np.ndarray) else jnp
            return xp.broadcast_to(value, slot.shape).copy()

        slots = self.structure.unflatten(jax.ShapeDtypeStruct(s, np.float32) for s in self.shapes)
        try:
            return jax.tree.map(spread, jax.tree.broadcast(tree, slots), slots)
        except ValueError:
            raise error from None
