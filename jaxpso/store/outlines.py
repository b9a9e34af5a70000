"""A tree as named arrays and a JSON outline. Reading one imports nothing, and unpickles nothing."""

import collections
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxpso.store import networks

_SCALARS = (bool, int, float, str)


def subclasses(base: type) -> Iterator[type]:
    yield base
    children: list[type] = base.__subclasses__()
    for child in children:
        yield from subclasses(child)


def outline(node: Any, arrays: dict[str, Any]) -> Any:
    """Adds the tree's arrays to `arrays`. An object that a file cannot hold becomes text."""
    if node is None:
        return None
    if type(node) in _SCALARS:
        return {"value": node}
    if isinstance(node, dict) and all(isinstance(key, _SCALARS) for key in node):
        return {"dict": [[key, outline(item, arrays)] for key, item in node.items()]}
    if type(node) in (list, tuple):
        return {type(node).__name__: [outline(item, arrays) for item in node]}
    if isinstance(node, np.ndarray) and node.dtype == object:
        return {"objects": [_option(item, arrays) for item in node.flat], "shape": node.shape}
    if _is_array(node):
        name = f"a{len(arrays)}"
        arrays[name] = np.asarray(node)
        return {"array": name}
    if (parts := networks.parts_of(node)) is not None:
        return {"network": networks.name_of(node), "parts": outline(parts, arrays)}
    children = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    if len(children) == 1 and not children[0][0]:
        return {"text": str(node)}
    if dataclasses.is_dataclass(node):
        named = {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
    else:
        named = {jax.tree_util.keystr(path, simple=True): child for path, child in children}
    fields = {name: outline(child, arrays) for name, child in named.items()}
    return {"class": type(node).__name__, "fields": fields}


def is_literal(value: Any) -> bool:
    """Whether it comes back from a file as it was."""
    if type(value) is dict:
        return all(type(key) in _SCALARS and is_literal(item) for key, item in value.items())
    if type(value) in (list, tuple):
        return all(map(is_literal, value))
    return value is None or type(value) in _SCALARS or _is_array(value)


def _is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype != object


def _option(value: Any, arrays: dict[str, Any]) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return outline(value, arrays) if is_literal(value) else {"text": repr(value)}


def rebuild(node: Any, arrays: Mapping[str, Any], classes: Mapping[str, type]) -> Any:
    """A class that is not in `classes`, as it was, becomes a named tuple."""

    def of_child(child: Any) -> Any:
        return rebuild(child, arrays, classes)

    match node:
        case {"array": name}:
            return arrays[name]
        case {"text": value} | {"value": value}:
            return value
        case {"dict": items}:
            return {key: of_child(item) for key, item in items}
        case {"list": items}:
            return list(map(of_child, items))
        case {"tuple": items}:
            return tuple(map(of_child, items))
        case {"objects": items, "shape": shape}:
            return np.fromiter(map(of_child, items), object).reshape(shape)
        case {"network": name, "parts": parts}:
            is_whole = not any("text" in part for _, part in parts["dict"] if part)
            return networks.assemble(name, of_child(parts), is_whole, _record)
        case {"class": name, "fields": fields}:
            values, known = {key: of_child(item) for key, item in fields.items()}, classes.get(name)
            return known(**values) if known and _fits(known, values) else _record(name, values)
    return None


def _fits(kind: type, values: dict[str, Any]) -> bool:
    """A field that a later release has added has None for its default."""
    fields = dataclasses.fields(kind)
    needed = {field.name for field in fields if field.default is not None}
    return needed <= values.keys() <= {field.name for field in fields}


def _record(name: str, values: dict[str, Any]) -> Any:
    name = name if name.isidentifier() else "Record"
    return collections.namedtuple(name, values, rename=True)(*values.values())
