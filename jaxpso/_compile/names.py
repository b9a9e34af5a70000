"""Naming jaxpso's own code without tracing it, which for an optimizer takes up to a second.

Our functions are pure, so their names and static arguments decide what they trace to. That does not
hold for the user's, which may read anything.
"""

import dataclasses
import functools
import inspect
from pathlib import Path
from typing import Any

import jax

from jaxpso._compile.fingerprint import Description, Fingerprint
from jaxpso._compile.graph import Graph
from jaxpso._util.trees import Static

PACKAGE = Path(__file__).parents[1]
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
    return description.finish()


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
    elif isinstance(value, type):
        _class(out, value)
    elif dataclasses.is_dataclass(value):
        _static(out, (type(value), list(vars(value).values())))
    else:
        raise _NotOurs


def _class(out: Description, kind: type) -> None:
    out.say(kind.__module__, kind.__qualname__)
    if kind.__module__ == "builtins":
        return
    if not kind.__module__.startswith("jaxpso."):
        raise _NotOurs
    # A patched class must not leave its programs on disk under the bundled one's name.
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jaxpso.")]
    members = [item for base in ours for item in vars(base).items() if not item[0].startswith("__")]
    for name, member in members:
        if type(member) in (bool, int, float) or isinstance(member, tuple):
            out.say(name, repr(member))
        elif inspect.isfunction(member) and not _is_ours(member) and not _is_generated(member):
            raise _NotOurs


def _is_generated(method: Any) -> bool:
    return (method.__module__ or "").partition(".")[0] in ("chex", "collections")


def _is_ours(function: Any) -> bool:
    return function.__code__.co_filename.startswith(_PREFIX)
