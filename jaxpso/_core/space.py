"""Search spaces by name. The optimizer sees coordinates, and the user sees values."""

import dataclasses
import itertools
import math
import numbers
from collections.abc import Iterable
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._core.dimensions import Choice, Dimension, Integer, Real
from jaxpso._core.encoding import Encoding
from jaxpso._core.vectors import Binary, Permutation, Vector
from jaxpso._util import checks
from jaxpso._util.order import KeyOrder, in_order, order_of
from jaxpso._util.trees import PyTree


def _as_dimension(path: tuple[Any, ...], leaf: Any) -> Dimension:
    """An entry of a space. A plain number stands for a parameter that is fixed at it."""
    if isinstance(leaf, Dimension):
        return leaf
    if isinstance(leaf, bool | np.bool_):
        return Choice([bool(leaf)])
    if isinstance(leaf, numbers.Integral):
        return Integer(int(leaf), int(leaf))
    if isinstance(leaf, numbers.Real):
        return Real(float(leaf), float(leaf))
    advice = "; write Real(low, high) or Choice(options)" if _is_list_of_numbers(leaf) else ""
    raise TypeError(
        "space must hold jaxpso.Real, Integer, Choice, Binary and Permutation, or single numbers, "
        f"but space{jax.tree_util.keystr(path)} is {leaf!r}{advice}"
    )


def _is_list_of_numbers(node: Any) -> bool:
    """Whether it may be meant as a range or as options, and so must not pass for fixed numbers."""
    is_list = type(node) in (list, tuple) and len(node) > 0
    return is_list and all(isinstance(item, numbers.Real) for item in node)


def _is_log(dimension: Any) -> TypeGuard[Integer]:
    return isinstance(dimension, Integer) and dimension.log


def _is_same_value(old: Any, new: Any) -> bool:
    """A file has other objects only as text. A result from under `jit` may be in float32."""
    if type(new) not in (str, float, int, bool, type(None)):
        return True
    if isinstance(old, float | int) and isinstance(new, float | int):
        return math.isclose(old, new, rel_tol=1e-5 * isinstance(old, float))
    return isinstance(old, type(new)) and old == new


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Space:
    """A PyTree of dimensions. With no `structure`, a point is one array, as in SciPy."""

    structure: Any
    dimensions: tuple[Dimension, ...]
    order: KeyOrder | None = None

    @classmethod
    def of(cls, tree: PyTree) -> "Space":
        if isinstance(tree, Space):
            return tree
        found, structure = jax.tree.flatten_with_path(tree, is_leaf=_is_list_of_numbers)
        dimensions = tuple(_as_dimension(path, leaf) for path, leaf in found)
        if not found:
            raise ValueError("space is empty; it needs at least one entry, such as a Real")
        return cls(structure, dimensions, order_of(tree))

    def point(self, values: Iterable[Any]) -> PyTree:
        """A value for each dimension, in the user's containers."""
        return in_order(self.structure.unflatten(values), self.order)

    @property
    def sizes(self) -> list[int]:
        """The number of each dimension's coordinates."""
        return [math.prod(each.shape) for each in self.dimensions]

    @property
    def count(self) -> float:
        """The number of distinct points in the space."""
        return math.prod(min(each.count, 2.0**62) for each in self.dimensions)

    def split(self, x: Any) -> list[Any]:
        """Each dimension's part of the last axis."""
        spans = zip(self.dimensions, self._spans(), strict=True)
        return [x[..., slice(*span) if each.shape else span[0]] for each, span in spans]

    def box(self) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The lower and the upper ends of the coordinates, and the mask of the whole ones."""
        rows = [
            (*each.ends, not (isinstance(each, Real) or _is_log(each))) for each in self.dimensions
        ]
        lower, upper, whole = np.repeat(np.array(rows, float), self.sizes, axis=0).T
        return lower, upper, whole != 0 if whole.any() else None

    def encoding(self) -> Encoding | None:
        """None if all its coordinates are plain numbers, real or whole."""
        entries = list(zip(self.dimensions, self._spans(), strict=True))
        found = Encoding(
            masks=tuple(span for each, span in entries if isinstance(each, Binary)),
            orders=tuple(span for each, span in entries if isinstance(each, Permutation)),
            choices=tuple(d for each, (d, _) in entries if not getattr(each, "ordered", True)),
            logs=tuple((d, each.low, each.high) for each, (d, _) in entries if _is_log(each)),
            reals=tuple(d for each, (d, _) in entries if each.count == math.inf),
        )
        return found if any(found._replace(reals=())) else None

    def _paired(self, x: Any) -> Iterable[tuple[Any, Any]]:
        return zip(self.dimensions, self.split(x), strict=True)

    def _spans(self) -> list[tuple[int, int]]:
        return list(itertools.pairwise(itertools.accumulate(self.sizes, initial=0)))

    def holds(self, x: np.ndarray) -> bool:
        """Whether the rows `x` are coordinates within this space."""
        lower, upper, _ = self.box()
        slack = 1e-6 * np.maximum(abs(lower), abs(upper))  # x may be in float32
        return x.shape[-1] == len(lower) and not ((x < lower - slack) | (x > upper + slack)).any()

    def change_from(self, x: Any, values: PyTree) -> str | None:
        """How the rows `x` stand for other values in this space than in that of a stored result."""
        was, now = jax.tree.leaves(values), jax.tree.leaves_with_path(self.in_python(x))
        if len(was) != len(now):  # a container of the user's was loaded with its static fields
            return None
        for stored, (path, column) in zip(was, now, strict=True):
            for old, new in zip(np.ravel(stored).tolist(), column.ravel().tolist(), strict=True):
                if not _is_same_value(old, new):
                    return f"its x{jax.tree_util.keystr(path)} of {old!r} would become {new!r}"
        return None

    def in_python(self, x: Any) -> PyTree:
        """The values at the coordinates `x`: Python's own for one point, and arrays for rows."""
        x = np.asarray(x, float)
        columns = [each.in_python(part) for each, part in self._paired(x)]
        if self.structure is not None:
            return self.point([c if c.ndim else c.item() for c in columns])
        choices = [each for each in self.dimensions if isinstance(each, Choice)]
        kind = float if all(each.is_numeric for each in choices) else object
        return np.stack([column.astype(kind) for column in columns], axis=-1)

    def as_numbers(self, x: np.ndarray) -> np.ndarray:
        """The values as columns. An option that is no number is given by its place in the list."""
        columns = [
            column if isinstance(each, Choice) and not each.is_numeric else each.in_python(column)
            for each, column in self._paired(np.asarray(x, float))
        ]
        return np.column_stack(columns).astype(float)

    def from_numbers(self, rows: np.ndarray) -> np.ndarray:
        """Undo `as_numbers`."""

        def coordinates(dimension: Any, values: np.ndarray) -> Any:
            if isinstance(dimension, Choice) and not dimension.is_numeric:
                return values
            return [dimension.coordinate("x", value) for value in values.tolist()]

        return np.column_stack([coordinates(*pair) for pair in self._paired(rows)]).astype(float)

    def in_jax(self, x: Array) -> PyTree:
        columns = [each.in_jax(part) for each, part in self._paired(x)]
        if self.structure is None:
            return jnp.stack(columns, axis=-1).astype(x.dtype)
        return self.point(columns)

    def coordinates(self, name: str, points: PyTree) -> Any:
        """Rows for one point, a list of points, or points stacked as in a result's `best_x`."""
        errors = []
        for split in (lambda one: [self._one(one)], self._listed, self._stacked):
            try:
                rows = [self._row(name, values) for values in split(points)]
            except _OtherForm:
                continue
            except (TypeError, ValueError) as error:
                errors.append(error)
            else:
                return (jnp if checks.is_traced(rows) else np).array(rows, float)
        if errors:
            raise errors[-1]
        like = self.point(self.dimensions) if self.structure else self.dimensions
        raise ValueError(f"{name} must have a value for each entry of {like}, got {points!r}")

    def _row(self, name: str, values: list[Any]) -> Any:
        places = [f"[{d}]" for d in range(len(values))]
        if self.structure is not None:
            paths = jax.tree.leaves_with_path(self.structure.unflatten(places))
            places = [jax.tree_util.keystr(path) for path, _ in paths]
        entries = zip(self.dimensions, places, values, strict=True)
        row = [each.coordinate(name + place, value) for each, place, value in entries]
        return (jnp if checks.is_traced(row) else np).hstack(row)

    def _values(self, point: PyTree) -> list[Any]:
        try:
            values = self.structure.flatten_up_to(point) if self.structure else list(point)
        except (TypeError, ValueError):
            raise _OtherForm from None
        if len(values) != len(self.dimensions):
            raise _OtherForm
        return values

    def _one(self, point: PyTree) -> list[Any]:
        values = self._values(point)
        for each, value in zip(self.dimensions, values, strict=True):
            if isinstance(each, Vector) and (isinstance(value, str) or not np.iterable(value)):
                raise _OtherForm
        return values

    def _listed(self, points: PyTree) -> list[list[Any]]:
        if not isinstance(points, list | tuple | np.ndarray) or not np.iterable(points):
            raise _OtherForm
        if len(points) == 0:
            raise _OtherForm
        return list(map(self._one, points))

    def _stacked(self, points: PyTree) -> list[list[Any]]:
        columns = self._values(points)
        pairs = zip(self.dimensions, (getattr(each, "shape", ()) for each in columns), strict=True)
        shapes = {shape[: len(shape) - len(each.shape)] for each, shape in pairs}
        if self.structure is None or len(shapes) > 1 or len(shapes.pop()) != 1:
            raise _OtherForm
        return list(map(list, zip(*columns, strict=True)))


class _OtherForm(Exception):
    pass
