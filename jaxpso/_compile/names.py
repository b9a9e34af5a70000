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
from jaxpso._compile.fingerprint import Description, Fingerprint
from jaxpso._compile.graph import Graph
from jaxpso._util.sources import PACKAGE
from jaxpso._util.trees import Static

_PREFIX = f"{PACKAGE}{Path('/')}"


class _NotOurs(Exception):
    pass


def of(tree: Any) -> Fingerprint | None:
    """The name of a PyTree's structure and static parts; None if it holds code of the user's."""
    description = Description()
    try:
        _node(description, tree)
    except _NotOurs:
        return None
    return None if patches.are_present() else description.finish()


def _node(out: Description, node: Any) -> None:
    if isinstance(node, jax.Array | jax.ShapeDtypeStruct):
        out.say("*")
        return
    structure: Any
    children, structure = jax.tree.flatten(node, is_leaf=lambda child: child is not node)
    if (data := structure.node_data()) is None:
        out.say("*")
        return
    if isinstance(node, functools.partial):
        _static(out, node.func)
    else:
        _static(out, data)
    out.say(len(children))
    for child in children:
        _node(out, child)


def _static(out: Description, value: Any) -> None:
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
