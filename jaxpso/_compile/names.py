"""Naming jaxpso's own code without tracing it, which for an optimizer takes up to a second.

Our functions are pure, so their names and static arguments decide what they trace to. That does not
hold for the user's, which may read anything, nor for ours once it is patched.
"""

import dataclasses
import functools
import inspect
from pathlib import Path
from typing import Any

import jax

from jaxpso._compile import patches
from jaxpso._compile.fingerprint import Description, Fingerprint, combine
from jaxpso._compile.graph import Graph
from jaxpso._util.sources import PACKAGE
from jaxpso._util.trees import Static

_PREFIX = f"{PACKAGE}{Path('/')}"


class _NotOurs(Exception):
    pass


class _Name(Description):
    has_graph = False


_KNOWN: dict[Any, Fingerprint] = {}  # by structure, for those that hold nothing of the user's
_MOST_KNOWN = 256


def of(*trees: Any) -> Fingerprint | None:
    """The name of some PyTrees' structures and static parts; None if one has code of the user's."""
    try:
        found = [_of_structure(jax.tree.structure(tree)) for tree in trees]
    except _NotOurs:
        return None
    return None if patches.are_present() else combine(*found)


def _of_structure(structure: Any) -> Fingerprint:
    if (known := _KNOWN.get(structure)) is not None:
        return known
    _structure(description := _Name(), structure)
    name = description.finish()
    if structure.num_leaves and not (description.has_graph or name.objects):
        if len(_KNOWN) >= _MOST_KNOWN:
            _KNOWN.clear()
        _KNOWN[structure] = name
    return name


def _structure(out: _Name, structure: Any) -> None:
    if (data := structure.node_data()) is None:
        out.say("*")
        return
    # A partial hides its function in a wrapper.
    is_partial = issubclass(data[0], functools.partial)
    _static(out, getattr(data[1], "fun", data[1]) if is_partial else data)
    children = structure.children()
    out.say(len(children))
    for child in children:
        _structure(out, child)


def _static(out: _Name, value: Any) -> None:
    if value is None or type(value) in (bool, int, float, str):
        out.say(repr(value))
    elif isinstance(value, tuple | list):
        out.say("(", len(value))
        for item in value:
            _static(out, item)
    elif isinstance(value, Static):
        _static(out, value.value)
    elif isinstance(value, Graph):
        out.include(value.fingerprint)
        out.has_graph = True
    elif isinstance(value, jax.tree_util.PyTreeDef):
        out.structure(value)
    elif isinstance(value, jax.sharding.Mesh):
        out.hold(value)
    elif isinstance(value, functools.partial):
        _static(out, (value.func, value.args, sorted(value.keywords.items())))
    elif inspect.isfunction(value) and _is_ours(value) and not value.__closure__:
        out.say(value.__code__.co_filename.removeprefix(str(PACKAGE)), value.__code__.co_qualname)
        out.say(value.__code__.co_firstlineno)
    elif isinstance(value, type) and value.__module__.partition(".")[0] in ("builtins", "jaxpso"):
        out.say(value.__module__, value.__qualname__)
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        _static(out, (type(value), [getattr(value, f.name) for f in dataclasses.fields(value)]))
    else:
        raise _NotOurs


def _is_ours(function: Any) -> bool:
    return function.__code__.co_filename.startswith(_PREFIX)
