"""The parameter trees of Equinox and Flax NNX, which fit their models only as their own classes.

A file names the class. It is looked up among the modules that the program has imported, and must
derive from the library's base class.
"""

import dataclasses
import sys
from collections.abc import Callable
from typing import Any

_BASES = {
    "module": ("equinox", "Module"),
    "state": ("flax.nnx", "State"),
    "variable": ("flax.nnx", "Variable"),
}


def parts_of(node: Any) -> dict[Any, Any] | None:
    match _kind(type(node)):
        case "module":
            return {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
        case "state":
            return dict(node.raw_mapping)
        case "variable":
            return {"value": node.get_raw_value(), "metadata": dict(node.get_metadata())}
    return None


def name_of(node: Any) -> list[Any]:
    return [_kind(type(node)), type(node).__module__, type(node).__qualname__]


def assemble(
    name: list[str], parts: dict[Any, Any], is_whole: bool, record: Callable[..., Any]
) -> Any:
    """Without its class, a module becomes a `record`, a state a dict, and a variable its array."""
    kind, module, qualified = name
    cls = _imported(module, qualified)
    is_known = isinstance(cls, type) and _kind(cls) == kind
    if kind == "state":
        return cls(parts) if is_known else parts
    if kind == "variable":
        return cls.from_metadata(parts["value"], parts["metadata"]) if is_known else parts["value"]
    if not (is_known and is_whole and parts.keys() == {f.name for f in dataclasses.fields(cls)}):
        return record(qualified.rpartition(".")[2], parts)
    node = object.__new__(cls)  # as JAX makes one: the constructor would draw new weights
    for field, value in parts.items():
        object.__setattr__(node, field, value)
    return node


def _kind(cls: type) -> str | None:
    bases = {kind: _imported(*place) for kind, place in _BASES.items()}
    return next((kind for kind, base in bases.items() if base and issubclass(cls, base)), None)


def _imported(module: str, qualified: str) -> Any:
    found: Any = sys.modules.get(module)
    for name in qualified.split("."):
        found = getattr(found, "__dict__", {}).get(name)
    return found
