"""The scalars of a PyTree in two vectors.

On a CPU, each array that a program returns costs a kernel to compile and microseconds in every
call. Most arrays of a single run are scalars.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._util.trees import PyTree

_WHOLE = ("bool", "int32", "uint32")  # int32 holds these without loss


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Slot:
    """Stands in for a scalar."""

    vector: int
    index: int
    dtype: str


class Packed(NamedTuple):
    rest: PyTree  # with a slot for each scalar
    vectors: list[Any]  # of the floats and of the whole numbers

    @classmethod
    def of(cls, tree: PyTree, xp: Any = jnp) -> "Packed":
        kinds = np.dtype(jnp.result_type(float)), np.dtype(np.int32)
        scalars: list[list[Any]] = [[], []]

        def stow(leaf: Any) -> Any:
            name = str(leaf.dtype)
            if leaf.shape or name not in (kinds[0].name, *_WHOLE):
                return leaf
            vector = int(name in _WHOLE)
            scalars[vector].append(leaf)
            return _Slot(vector, len(scalars[vector]) - 1, name)

        rest = jax.tree.map(lambda leaf: stow(xp.asarray(leaf)), tree)
        vectors = [xp.zeros(len(each), kind) for each, kind in zip(scalars, kinds, strict=True)]
        changes = (dict(enumerate(each)) for each in scalars)
        return cls(rest, list(map(_written, vectors, changes)))

    def unpack(self) -> PyTree:
        """NumPy vectors may have further axes in front."""

        def read(node: Any) -> Any:
            if not _is_slot(node):
                return node
            vector = self.vectors[node.vector]
            if isinstance(vector, np.ndarray):
                return vector[..., node.index].astype(node.dtype)
            entry = lax.index_in_dim(vector, node.index, keepdims=False)
            return lax.convert_element_type(entry, node.dtype)

        return jax.tree.map(read, self.rest, is_leaf=_is_slot)

    def shapes(self) -> PyTree:
        """The shapes of the unpacked tree, for a `Packed` that holds shapes in place of arrays."""

        def shape(node: Any) -> Any:
            return jax.ShapeDtypeStruct((), node.dtype) if _is_slot(node) else node

        return jax.tree.map(shape, self.rest, is_leaf=_is_slot)

    def map(self, function: Callable[[PyTree], PyTree]) -> "Packed":
        """`function` of the tree, packed. It must keep the tree's shapes and dtypes."""
        before = self.unpack()
        changes: list[dict[int, Array]] = [{}, {}]

        def stow(node: Any, old: Any, new: Any) -> Any:
            if not _is_slot(node):
                return new
            if new is not old:
                changes[node.vector][node.index] = new
            return node

        rest = jax.tree.map(stow, self.rest, before, function(before), is_leaf=_is_slot)
        return Packed(rest, list(map(_written, self.vectors, changes)))


def _is_slot(node: Any) -> bool:
    return isinstance(node, _Slot)


def _written(vector: Any, changes: dict[int, Any]) -> Any:
    """By selects, which XLA makes one kernel with all that leads to them."""
    if isinstance(vector, np.ndarray):
        vector[list(changes)] = [value.astype(vector.dtype) for value in changes.values()]
        return vector
    # This is 0, 1, 2 and so on. If XLA knew that, it would move each comparison below out of a
    # loop, as a kernel to compile and an array to read.
    never_positive = lax.min(lax.convert_element_type(vector, np.int32), np.int32(0))
    places = lax.max(lax.iota(np.int32, len(vector)), never_positive)
    for index, value in changes.items():
        value = lax.broadcast(lax.convert_element_type(value, vector.dtype), vector.shape)
        vector = lax.select(lax.eq(places, np.int32(index)), value, vector)
    return vector
