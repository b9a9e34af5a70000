"""Declaring and checking a variant's options. `jaxpso.parts.options` makes this public."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
from jax import Array

from jaxpso._util import checks

# A constant; a (start, end) pair for a linear ramp; or a function of the share of the budget spent.
Coefficient = float | Array | tuple[Any, Any] | Callable[[Array], Any]


def option(default: Any, check: Callable[[str, Any], Any], *, static: bool) -> Any:
    """An option whose value passes through `check(name, value)`. Only None defaults allow None."""

    def optional(name: str, value: Any) -> Any:
        return None if value is None and default is None else check(name, value)

    return dataclasses.field(default=default, metadata={"check": optional, "static": static})


def size(default: int | None, least: int = 1) -> Any:
    """A whole number that shapes the program."""
    return option(default, lambda name, value: checks.whole(name, value, least), static=True)


def count(default: int | None, least: int = 1) -> Any:
    """A whole number that can be swept, such as a number of generations."""

    def check(name: str, value: Any) -> Any:
        return value if checks.is_traced(value) else checks.whole(name, value, least)

    return option(default, check, static=False)


def number(default: float | None, least: float = 0.0, most: float = math.inf) -> Any:
    """A constant."""
    return option(default, lambda name, value: checks.real(name, value, least, most), static=False)


def positive(default: float | None) -> Any:
    """A constant above 0."""

    def check(name: str, value: Any) -> Any:
        if isinstance(value := checks.real(name, value), float) and value <= 0:
            raise ValueError(f"{name} must be above 0, got {value}")
        return value

    return option(default, check, static=False)


def speed_limit(default: float | None) -> Any:
    """vmax, in box widths. None sets no limit."""

    def check(name: str, value: Any) -> Any:
        value = None if value is None else checks.real(name, value)
        if isinstance(value, float) and value <= 0:
            raise ValueError(f"{name} must be above 0, or None for no limit; got {value}")
        return value

    return option(default, check, static=False)


def coefficient(default: Any, least: float = -math.inf) -> Any:
    """A constant, a (start, end) ramp, or a function of the share of the budget spent."""

    def check(name: str, value: Any) -> Any:
        if callable(value):
            return jax.tree_util.Partial(value) if jax.tree.leaves(value) == [value] else value
        if isinstance(value, tuple | list) and len(value) == 2:
            return tuple(checks.real(name, end, least) for end in value)
        try:
            return checks.real(name, value, least)
        except TypeError:
            raise TypeError(
                f"{name} must be a number, a (start, end) pair or a function of the share of the "
                f"budget spent; got {value!r}. To sweep it, use jax.vmap"
            ) from None

    return option(default, check, static=False)


def flag(default: bool) -> Any:
    """True or False."""
    return option(default, checks.boolean, static=True)


def choice(default: str | None, *others: str) -> Any:
    """One of some names."""
    names = others if default is None else (default, *others)
    return option(default, lambda name, value: checks.one_of(name, value, names), static=True)


def part(default: str, known: Mapping[str, Callable[..., Any]]) -> Any:
    """A function: one of `known` by name, or the user's own with the same signature."""

    def check(name: str, value: Any) -> Any:
        return value if callable(value) else known[checks.one_of(name, value, known)]

    return option(default, check, static=True)
