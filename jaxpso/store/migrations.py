"""What revision 1 of `auto` stored, as revision 2 reads it."""

import re
from typing import Any

import numpy as np

from jaxpso.store.outlines import subclasses
from jaxpso.variants.auto import Auto

_ADDED = re.compile(r"state-(.+-)?(descent|multistart|audit)-")


def with_first_revision(description: Any) -> Any:
    """A description from `identity` as it read at revision 1, also where `auto` is an option."""
    if not isinstance(description, dict):
        return description
    earlier = {key: with_first_revision(value) for key, value in description.items()}
    autos = {kind.__name__.lower() for kind in subclasses(Auto)}
    if earlier.get("revision") == Auto.revision and earlier["name"].lower() in autos:
        earlier["revision"] = 1
    return earlier


def is_added(name: str) -> bool:
    return bool(_ADDED.match(name))


def added_array(name: str, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array that revision 1 lacks. With these values no descent or audit has begun."""
    if not is_added(name):
        raise KeyError(name)
    is_score = name.endswith(("-f", "-violation"))
    return np.full(shape, np.inf if is_score else 0, dtype)
