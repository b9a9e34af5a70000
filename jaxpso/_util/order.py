"""The order in which the user wrote the keys of dicts. JAX sorts them whenever it rebuilds one."""

import collections
import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jaxpso._util.trees import PyTree


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class KeyOrder:
    """The written order of the keys in a node and below it. None stands for sorted keys."""

    keys: tuple[Any, ...]
    children: tuple["KeyOrder | None", ...]


def order_of(tree: PyTree) -> KeyOrder | None:
    if not any(map(_is_dict, jax.tree.leaves(tree, is_leaf=_is_dict))):
        return None
    children, structure = _one_level(tree)
    below = tuple(map(order_of, children))
    is_changed = _is_dict(tree) and list(tree) != list(structure.unflatten(children))
    keys = tuple(tree) if is_changed else ()
    return KeyOrder(keys, below if any(below) else ()) if keys or any(below) else None


def in_order(tree: PyTree, order: KeyOrder | None) -> PyTree:
    """A copy of the containers with that order. A tree of another structure stays as it is."""
    if order is None:
        return tree
    children, structure = _one_level(tree)
    if len(children) == len(order.children):
        children = list(map(in_order, children, order.children))
    tree = structure.unflatten(children)
    if _is_dict(tree) and tree.keys() == set(order.keys):
        for key in order.keys:
            tree[key] = tree.pop(key)
    return tree


def written_leaves(tree: PyTree) -> list[Any]:
    """The leaves of a tree, each None among them, with those of a dict in the order of its keys."""
    children = list(tree.values()) if _is_dict(tree) else _one_level(tree)[0]
    if tree is None or (len(children) == 1 and children[0] is tree):
        return [tree]
    return [leaf for child in children for leaf in written_leaves(child)]


def map_in_order(function: Callable[[Any], Any], tree: PyTree) -> PyTree:
    return in_order(jax.tree.map(function, tree), order_of(tree))


def _is_dict(node: Any) -> bool:
    """Whether a node is a dict whose keys JAX sorts. To JAX, most subclasses are leaves."""
    return type(node) in (dict, collections.defaultdict)


def _one_level(node: PyTree) -> tuple[list[Any], Any]:
    return jax.tree.flatten(node, is_leaf=lambda child: child is not node)
