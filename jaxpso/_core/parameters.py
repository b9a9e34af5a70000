"""The coordinates of a point as a user counts and names them."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxpso._core.dimensions import Real
from jaxpso._core.problem import Problem
from jaxpso._core.space import Space
from jaxpso._util.order import KeyOrder, in_order
from jaxpso._util.trees import Layout, PyTree


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Parameters:
    """They follow the order in which the keys were written, whereas JAX sorts the coordinates."""

    layout: Layout
    space: Space | None
    order: KeyOrder | None

    @classmethod
    def of(cls, problem: Problem) -> "Parameters":
        return cls(problem.layout, problem.space, problem.order)

    @property
    def coordinates(self) -> np.ndarray:
        """That of each parameter."""
        numbered = self._point(np.arange(self.layout.dim))
        return np.concatenate([np.ravel(leaf) for leaf in _as_written(numbered)])

    @property
    def names(self) -> list[str]:
        names = []
        for path, leaf in jax.tree.leaves_with_path(self._point(np.arange(self.layout.dim))):
            keys = (getattr(key, "key", getattr(key, "name", None)) for key in path)
            parts = [
                str(step) if key is None else f".{key}"
                for step, key in zip(path, keys, strict=True)
            ]
            stem = "".join(parts)
            stem = stem[1:] if stem.startswith(".") else f"x{stem}"
            names += [stem + (str(list(at)) if at else "") for at in np.ndindex(leaf.shape)]
        return [names[d] for d in self.coordinates]

    def shaped(self, values: Any) -> PyTree:
        """A point with these entries, which are along the last axis."""
        return self._point(values[..., np.argsort(self.coordinates)])

    def listed(self, point: PyTree) -> list[Any]:
        """The entries of one point, as Python's values."""
        if self.space is not None:
            values: list[Any] = []
            given = self.space.structure.flatten_up_to(point)
            for each, v in zip(self.space.dimensions, given, strict=True):
                values += (
                    v.tolist() if each.shape else [v.item() if isinstance(v, jax.Array) else v]
                )
        else:
            values = self.layout.ravel(jax.tree.map(np.asarray, point), np).tolist()
        return [values[d] for d in self.coordinates]

    def stretch(self, x: Any, xp: Any) -> Any:
        """The change of each value for a change of its coordinate."""
        are_logs: Any = False
        if self.space is not None:
            are_logs = [isinstance(each, Real) and each.log for each in self.space.dimensions]
            are_logs = np.repeat(are_logs, self.space.sizes)
        return xp.exp(xp.where(are_logs, x, 0))

    def _point(self, flat: Any) -> PyTree:
        if self.space is None:
            return in_order(self.layout.unravel(flat), self.order)
        return self.space.point(self.space.split(flat))


def _as_written(tree: PyTree) -> list[Any]:
    if jax.tree_util.all_leaves([tree]):
        return [tree]
    children = jax.tree.leaves(tree, is_leaf=lambda node: node is not tree)
    children = list(tree.values()) if isinstance(tree, dict) else children
    return [leaf for child in children for leaf in _as_written(child)]
