"""Search spaces by name. The optimizer sees coordinates, and the user sees values.

A `Real` is its own coordinate, or its logarithm. An `Integer` is a whole coordinate, and a `Choice`
is the whole coordinate that numbers its options. `Encoding` has the other kinds.
"""

import dataclasses
import itertools
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Set
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._core.encoding import Encoding, from_octaves, to_octaves
from jaxpso._core.vectors import Binary, Permutation, Vector
from jaxpso._util import checks, precision
from jaxpso._util.order import KeyOrder, in_order, order_of
from jaxpso._util.trees import PyTree, Static

_LARGEST_ON_LOG_SCALE = 10**14  # whose coordinate float64 holds exactly


@dataclasses.dataclass(frozen=True)
class Real:
    """Any number from `low` to `high`. With `log`, each decade gets an equal share."""

    low: float
    high: float
    log: bool = False

    shape = ()

    def __post_init__(self) -> None:
        _set_ends(self, checks.real)
        if checks.boolean("log", self.log) and self.low <= 0:
            raise ValueError(f"a log scale needs low above 0, got {self.low!r}")

    @property
    def ends(self) -> tuple[float, float]:
        return (math.log(self.low), math.log(self.high)) if self.log else (self.low, self.high)

    @property
    def count(self) -> float:
        """The number of values that this entry can take: infinite, unless low equals high."""
        return 1 if self.low == self.high else math.inf

    def coordinate(self, name: str, value: Any) -> Any:
        if checks.is_traced(value):
            return jnp.log(value) if self.log else value
        value = checks.within(name, checks.real(name, value), self.low, self.high)
        return math.log(value) if self.log else value

    def in_python(self, column: np.ndarray) -> np.ndarray:
        if self.log:
            inside = np.where(column <= self.ends[0], self.low, np.exp(column))
            column = np.where(column >= self.ends[1], self.high, inside)
        return np.asarray(np.clip(column, self.low, self.high))

    def in_jax(self, column: Array) -> Array:
        low, high = map(float, precision.inwards(np.array(self.low), np.array(self.high)))
        if not self.log and (low, high) == (self.low, self.high):
            return column
        # It may round to beyond an end, where it must keep its slope.
        value = jnp.exp(column) if self.log else column
        return lax.stop_gradient(jnp.clip(value, low, high)) + (value - lax.stop_gradient(value))


@dataclasses.dataclass(frozen=True)
class Integer:
    """A whole number from `low` to `high`, both included. With `log`, each doubling gets an equal
    share.
    """

    low: int
    high: int
    log: bool = False

    shape = ()

    def __post_init__(self) -> None:
        _set_ends(self, lambda name, value: checks.whole(name, value, -(2**53), 2**53))
        if not checks.boolean("log", self.log):
            del vars(self)["log"]  # stored files describe it by the fields that it first had
        elif self.low < 1 or self.high > _LARGEST_ON_LOG_SCALE:
            raise ValueError(f"a log scale needs whole numbers from 1 to 1e14, got {self!r}")

    def __repr__(self) -> str:
        return f"Integer(low={self.low}, high={self.high}{', log=True' * self.log})"

    @property
    def ends(self) -> tuple[float, float]:
        if not self.log:
            return self.low, self.high
        return float(to_octaves(self.low - 0.5, np)), float(to_octaves(self.high + 0.5, np))

    @property
    def count(self) -> float:
        return self.high - self.low + 1

    def coordinate(self, name: str, value: Any) -> Any:
        if checks.is_traced(value):
            return to_octaves(jnp.asarray(value, float), jnp) if self.log else value
        value = checks.whole(name, value, self.low, self.high)
        return to_octaves(float(value), np) if self.log else value

    def in_python(self, column: np.ndarray) -> np.ndarray:
        column = np.clip(from_octaves(column, np), self.low, self.high) if self.log else column
        return np.asarray(np.rint(column), np.int64)

    def in_jax(self, column: Array) -> Array:
        if not self.log:
            return column.astype(int)
        return jnp.clip(jnp.round(from_octaves(column, jnp)).astype(int), self.low, self.high)


class Choice:
    """One of some options, which may be any objects. A JAX objective needs them to be numbers.

    Args:
        ordered: Options that are next to each other in the list are alike. Pass False if they
            have no order.
    """

    shape = ()
    ordered = True

    def __init__(self, options: Iterable[Any], ordered: bool = True) -> None:
        if not checks.boolean("ordered", ordered):
            self.ordered = False  # as in Integer
        if isinstance(options, str | bytes | Set | Mapping) or not np.iterable(options):
            raise TypeError(f'Choice takes a list, such as Choice(["a", "b"]); got {options!r}')
        self.options = tuple(options.tolist() if isinstance(options, np.ndarray) else options)
        if not self.options:
            raise ValueError("Choice needs at least one option")
        for option in self.options:
            _refuse_entries_within(option)

    def __repr__(self) -> str:
        return f"Choice({list(self.options)!r}{', ordered=False' * (not self.ordered)})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Choice) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def _key(self) -> tuple[Any, ...]:
        return self.ordered, *map(Static, self.options)

    @property
    def count(self) -> float:
        return len(self.options)

    @property
    def is_numeric(self) -> bool:
        return all(isinstance(option, numbers.Real | np.bool_) for option in self.options)

    @property
    def ends(self) -> tuple[float, float]:
        return 0, len(self.options) - 1

    def coordinate(self, name: str, value: Any) -> Any:
        if checks.is_traced(value):
            return jnp.argmin(jnp.abs(self._numbers().astype(float) - value))
        if isinstance(value, jax.Array | np.generic) and value.ndim == 0 and self.is_numeric:
            with np.errstate(over="ignore"):  # as a result in float32 has rounded them
                rounded = np.array(self.options, value.dtype if value.dtype.kind == "f" else float)
            if (place := checks.first(rounded == np.asarray(value))) is not None:
                return place
        for matches in (lambda option: Static(option) == Static(value), _equal_to(value)):
            if (place := checks.first(np.array(list(map(matches, self.options))))) is not None:
                return place
        raise ValueError(f"{name} must be one of {list(self.options)!r}, got {value!r}")

    def in_python(self, column: np.ndarray) -> np.ndarray:
        table = np.fromiter(self.options, object)
        if {type(option) for option in self.options} in ({int}, {float}, {bool}):
            typed = np.array(self.options)  # whole numbers beyond int64 may become floats
            table = typed if type(typed.item(0)) is type(self.options[0]) else table
        return table[np.rint(column).astype(int).ravel()].reshape(column.shape)

    def in_jax(self, column: Array) -> Array:
        return self._numbers()[column.astype(int)]

    def _numbers(self) -> Array:
        if not self.is_numeric:
            raise TypeError(
                f"JAX can choose only among numbers, but got {self!r}; wrap the function in "
                "jaxpso.from_python, and call run outside jit"
            )
        table = np.array(self.options)
        return jnp.asarray(table.astype(float) if table.dtype == object else table)


Dimension = Real | Integer | Choice | Binary | Permutation


def _refuse_entries_within(option: Any) -> None:
    """Raise if an option of a `Choice` holds an entry of a space, which would never be drawn."""
    if isinstance(option, Dimension):
        raise TypeError(
            f"a Choice hands over its options as they are, so it cannot search the {option!r} in "
            "one. Put that beside the Choice and ignore it where it does not apply, or use "
            "jaxpso.OptunaSampler, which takes conditional spaces"
        )
    if dataclasses.is_dataclass(option) and not isinstance(option, type):
        option = [getattr(option, field.name, None) for field in dataclasses.fields(option)]
    if isinstance(option, dict | list | tuple):
        for part in option.values() if isinstance(option, dict) else option:
            _refuse_entries_within(part)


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


def _set_ends(dimension: Any, check: Callable[[str, Any], Any]) -> None:
    kind = type(dimension).__name__
    if checks.is_traced((dimension.low, dimension.high)):
        raise TypeError(f"the ends of {kind} cannot be traced; use lower= and upper=")
    for end in ("low", "high"):
        object.__setattr__(dimension, end, check(f"{end} of {kind}", getattr(dimension, end)))
    if dimension.low > dimension.high:
        raise ValueError(f"low must not exceed high, got {dimension!r}")


def _is_log(dimension: Any) -> TypeGuard[Integer]:
    return isinstance(dimension, Integer) and dimension.log


def _equal_to(value: Any) -> Callable[[Any], bool]:
    def matches(option: Any) -> bool:
        if isinstance(option, np.ndarray) or isinstance(value, np.ndarray):
            return np.array_equal(option, value)
        return (option == value) in (True,)

    return matches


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

    def check_holds(self, x: np.ndarray, source: object) -> None:
        lower, upper, _ = self.box()
        slack = 1e-6 * np.maximum(abs(lower), abs(upper))  # x may be in float32
        if x.shape[-1] != len(lower) or ((x < lower - slack) | (x > upper + slack)).any():
            raise ValueError(f"the points of {source} do not lie in this space")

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
