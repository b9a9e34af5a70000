"""What earlier releases stored, as this one reads it."""

import dataclasses
import re
from typing import Any

import numpy as np

from jaxpso._core.variant import Variant
from jaxpso.store.descriptions import describe
from jaxpso.variants.auto import Auto

_ADDED = re.compile(r"state-(.+-)?(descent|multistart|audit)-")  # by revision 2 of auto
# The fields of `AutoState` up to revision 2.
_RENAMED = {"cloud": "distribution", "f_flight": "cma_best", "differing": "in_shade"}
# What a problem was before it had these.
LATER_MODES = {"residuals": None, "maximize": False, "scaled": False}
DROPPED = {"state-descent-gain"}  # by revision 3


def of_variant(stored: dict[str, Any], variant: Variant) -> dict[str, Any]:
    """A stored variant had the default of each option that came later. `auto`'s runs can go on."""
    if stored["name"] != variant.name:
        return stored
    found = dict(stored)
    if isinstance(variant, Auto) and variant.revision == Auto.revision:
        found["revision"] = max(stored["revision"], Auto.revision)
    for field in dataclasses.fields(variant):
        value = getattr(variant, field.name)
        if field.name not in stored and "check" in field.metadata:
            found[field.name] = describe(field.metadata["check"](field.name, field.default))
        elif isinstance(value, Variant) and isinstance(stored.get(field.name), dict):
            found[field.name] = of_variant(stored[field.name], value)
    return found


def at_revision(description: dict[str, Any], variant: Any, revision: int) -> dict[str, Any]:
    """A variant's description as it read at a revision of `auto`, also where that is an option."""
    found = dict(description)
    if isinstance(variant, Auto) and variant.revision == Auto.revision:
        found["revision"] = revision
    for name, value in vars(variant).items():
        if isinstance(value, Variant):
            found[name] = at_revision(description[name], value, revision)
    return found


def of_arrays(arrays: dict[str, Any]) -> dict[str, Any]:
    """Stored runs, with today's names for their arrays."""
    if "state-f_flight-f" not in arrays:
        return arrays
    words = {name: [_RENAMED.get(word, word) for word in name.split("-")] for name in arrays}
    return {"-".join(words[name]): array for name, array in arrays.items()}


def of_outline(tree: dict[str, Any]) -> dict[str, Any]:
    """The outline of a stored result, with today's names for the fields of its state."""
    state = tree["fields"]["state"] or {}
    if _RENAMED.keys() <= state.get("fields", {}).keys():
        state["fields"] = {_RENAMED.get(name, name): node for name, node in state["fields"].items()}
    return tree


def is_added(name: str) -> bool:
    return bool(_ADDED.match(name))


def added_array(name: str, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array that revision 1 lacks. With these values no descent or audit has begun."""
    if not is_added(name):
        raise KeyError(name)
    is_score = name.endswith(("-f", "-violation"))
    return np.full(shape, np.inf if is_score else 0, dtype)
