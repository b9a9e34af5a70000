"""Printing a recipe as the code that makes it."""

import dataclasses
import textwrap
from typing import Any

from jaxpso.parts import Variant
from jaxpso.variants import REGISTRY

# The combinators that are attributes of `jaxpso`, as the registry's variants are.
_PUBLIC = ("sequence", "restarts", "portfolio", "parallel")
_WIDTH = 88


def as_code(variant: Variant, width: float = _WIDTH) -> str:
    """A call with the variant's members, and with those options that differ from their defaults.

    It is broken into lines where it is wider than `width`.
    """
    is_ours = type(variant).__module__.startswith("jaxpso.")
    if not is_ours or variant.name == "polish":
        return repr(variant)
    is_public = variant.name in REGISTRY or variant.name in _PUBLIC
    name = variant.name if is_public else f"recipes.{variant.name}"
    members = [as_code(member, width - 4) for member in getattr(variant, "members", ())]
    arguments = [*members, *_changed_options(variant)]
    line = f"{name}({', '.join(arguments)})"
    if not members or (len(line) <= width and "\n" not in line):
        return line
    lines = textwrap.indent("".join(f"{argument},\n" for argument in arguments), "    ")
    return f"{name}(\n{lines})"


def _changed_options(variant: Variant) -> list[str]:
    found = []
    for field in dataclasses.fields(variant):
        if field.name == "members":
            continue
        default = field.metadata["check"](field.name, field.default)
        if (value := _shown(getattr(variant, field.name))) != _shown(default):
            found.append(f"{field.name}={value}")
    return found


def _shown(value: Any) -> str:
    """An option's value. A part, such as a bound rule, is given by its name."""
    return repr(getattr(value, "__name__", value))
