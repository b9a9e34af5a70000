"""The entries of a space that hold one value: `Real`, `Integer` and `Choice`.

A `Real` is its own coordinate, or its logarithm. An `Integer` is a whole coordinate, and a `Choice`
is the whole coordinate that numbers its options.
"""

import dataclasses
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Set
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._core.encoding import from_octaves, to_octaves
from jaxpso._core.vectors import Binary, Permutation
from jaxpso._util import checks, precision
from jaxpso._util.trees import Static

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

    Options that are equal and of one type count once.

    Args:
        ordered: Options that are next to each other in the list are alike. None takes that to hold
            for numbers, and for nothing else.
    """

    shape = ()

    def __init__(self, options: Iterable[Any], ordered: bool | None = None) -> None:
        if isinstance(options, str | bytes | Set | Mapping) or not np.iterable(options):
            raise TypeError(f'Choice takes a list, such as Choice(["a", "b"]); got {options!r}')
        listed = tuple(options.tolist() if isinstance(options, np.ndarray) else options)
        if not listed:
            raise ValueError("Choice needs at least one option")
        for option in listed:
            _refuse_entries_within(option)
        self._listed = listed
        self._stated = None if ordered is None else checks.boolean("ordered", ordered)
        self.options = _distinct(listed)
        self.ordered = self.is_numeric if self._stated is None else self._stated

    def as_listed(self) -> "Choice":
        """A copy with every option that was listed, and ordered unless `ordered` was False."""
        listed = Choice(self._listed, ordered=self._stated is not False)
        listed.options = self._listed
        return listed

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """In the pickles of earlier releases, a `Choice` is ordered unless it says otherwise."""
        ordered = fields.get("ordered", True)
        vars(self).update({"ordered": ordered, "_stated": ordered, "_listed": fields["options"]})
        vars(self).update(fields)

    def __repr__(self) -> str:
        is_default = self._stated is None or (self._stated and self.is_numeric)
        return f"Choice({list(self._listed)!r}{'' if is_default else f', ordered={self._stated}'})"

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


def _distinct(options: tuple[Any, ...]) -> tuple[Any, ...]:
    """The first of each set of equal options. 1, 1.0 and True differ, as they do in their repr."""
    alike: dict[tuple[type, str], list[Any]] = {}
    found = []
    for option in options:
        known = alike.setdefault((type(option), repr(option)), [])
        if not any(each is option or _are_equal(each, option) for each in known):
            known.append(option)
            found.append(option)
    return tuple(found)


def _are_equal(first: Any, second: Any) -> bool:
    try:
        return bool(_equal_to(first)(second))
    except (ValueError, TypeError, RuntimeError):  # as for containers of arrays
        return False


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


def _set_ends(dimension: Any, check: Callable[[str, Any], Any]) -> None:
    kind = type(dimension).__name__
    if checks.is_traced((dimension.low, dimension.high)):
        raise TypeError(f"the ends of {kind} cannot be traced; use lower= and upper=")
    for end in ("low", "high"):
        object.__setattr__(dimension, end, check(f"{end} of {kind}", getattr(dimension, end)))
    if dimension.low > dimension.high:
        raise ValueError(f"low must not exceed high, got {dimension!r}")


def _equal_to(value: Any) -> Callable[[Any], bool]:
    def matches(option: Any) -> bool:
        if isinstance(option, np.ndarray) or isinstance(value, np.ndarray):
            return np.array_equal(option, value)
        return (option == value) in (True,)

    return matches
