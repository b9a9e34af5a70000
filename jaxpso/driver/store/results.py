"""The file of `Result.save`: a NumPy archive of arrays, and a JSON outline of their tree."""

import collections
import dataclasses
import os
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxpso._util.files import read_archive, write_archive
from jaxpso._util.trees import PyTree

FORMAT = 1


def save(path: str | os.PathLike[str], tree: PyTree) -> None:
    arrays: dict[str, Any] = {}
    write_archive(path, {"format": FORMAT, "tree": outline(tree, arrays)}, arrays)


def load(path: str | os.PathLike[str], classes: Mapping[str, type]) -> PyTree:
    """Rebuild the tree. A class that is not in `classes`, as it was, becomes a named tuple."""
    if (found := read_archive(path, FORMAT)) is None or "tree" not in found[0]:
        raise ValueError(f"{path} is not a whole file from Result.save")
    header, arrays = found
    return rebuild(header["tree"], arrays, classes)


def subclasses(base: type) -> Iterator[type]:
    yield base
    children: list[type] = base.__subclasses__()
    for child in children:
        yield from subclasses(child)


def outline(node: Any, arrays: dict[str, Any]) -> Any:
    if node is None:
        return None
    if isinstance(node, dict):
        return {"dict": [[key, outline(item, arrays)] for key, item in node.items()]}
    if type(node) in (list, tuple):
        return {type(node).__name__: [outline(item, arrays) for item in node]}
    children = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    if len(children) == 1 and not children[0][0]:
        name = f"a{len(arrays)}"
        arrays[name] = np.asarray(node)
        return {"array": name}
    if dataclasses.is_dataclass(node):
        named = {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
    else:
        named = {jax.tree_util.keystr(path, simple=True): child for path, child in children}
    fields = {name: _field(child, arrays) for name, child in named.items()}
    return {"class": type(node).__name__, "fields": fields}


def _field(value: Any, arrays: dict[str, Any]) -> Any:
    """A class may have static fields, which are not arrays."""
    return (
        {"text": str(value)}
        if isinstance(value, str) or callable(value)
        else outline(value, arrays)
    )


def _fits(kind: type, values: dict[str, Any]) -> bool:
    """A field that a later release has added has None for its default."""
    fields = dataclasses.fields(kind)
    needed = {field.name for field in fields if field.default is not None}
    return needed <= values.keys() <= {field.name for field in fields}


def rebuild(node: Any, arrays: Mapping[str, Any], classes: Mapping[str, type]) -> Any:
    def of_child(child: Any) -> Any:
        return rebuild(child, arrays, classes)

    match node:
        case {"array": name}:
            return arrays[name]
        case {"text": text}:
            return text
        case {"dict": items}:
            return {key: of_child(item) for key, item in items}
        case {"list": items}:
            return list(map(of_child, items))
        case {"tuple": items}:
            return tuple(map(of_child, items))
        case {"class": name, "fields": fields}:
            values, known = {key: of_child(item) for key, item in fields.items()}, classes.get(name)
            if known and _fits(known, values):
                return known(**values)
            name = name if name.isidentifier() else "Record"
            return collections.namedtuple(name, values, rename=True)(*values.values())
    return None
