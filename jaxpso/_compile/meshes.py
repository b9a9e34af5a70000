"""Working under the user's `jax.set_mesh`, which our programs are not written for."""

import contextlib
from typing import Any

import jax
import numpy as np
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from jaxpso._compile import internals
from jaxpso._compile.graph import Graph
from jaxpso._util import checks
from jaxpso._util.trees import PyTree


def is_set() -> bool:
    return not jax.sharding.get_abstract_mesh().empty


def unset() -> contextlib.AbstractContextManager[Any]:
    """A context without the user's mesh."""
    if not is_set():
        return contextlib.nullcontext()
    if checks.is_under_jit():
        return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))
    return jax.set_mesh(None)


def portable(tree: PyTree) -> PyTree:
    """Arrays that work under the mesh that is set, if one is: NumPy's, or replicated tracers."""
    if not is_set():
        return tree
    everywhere = NamedSharding(jax.sharding.get_abstract_mesh(), PartitionSpec())

    def move(leaf: Any) -> Any:
        if not checks.is_traced(leaf):
            return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf
        return internals.reshard(leaf, everywhere) if everywhere.mesh.explicit_axes else leaf

    return jax.tree.map(move, tree)


def uncommitted(tree: PyTree, always: bool = False) -> PyTree:
    """With NumPy copies of the arrays that are tied to devices, if those are not all the same."""

    def is_tied(leaf: Any) -> bool:
        return not checks.is_traced(leaf) and getattr(leaf, "committed", False)

    places = {frozenset(leaf.devices()) for leaf in jax.tree.leaves(tree) if is_tied(leaf)}
    if always or len(places) > 1:
        return jax.tree.map(lambda leaf: jax.device_get(leaf) if is_tied(leaf) else leaf, tree)
    return tree


def _is_on_mesh(value: Any) -> bool:
    """Whether the type of an array or a tracer names a mesh, as those made under one do."""
    return not jax.typeof(value).sharding.mesh.empty


def off_mesh(graph: Graph, operands: list[Any]) -> tuple[Graph, list[Any]]:
    """Arrays that were made under `jax.set_mesh` would tie the program to that mesh."""
    if is_set() or not any(map(_is_on_mesh, operands)) or graph.uses_mesh:
        return graph, operands
    operands = [a if checks.is_traced(a) else jax.device_get(a) for a in operands]
    return Graph(_without_mesh(graph.jaxpr)), operands


def _without_mesh(jaxpr: Any) -> Any:
    """A copy for plain arrays, of a jaxpr whose arrays were whole on every device of a mesh."""
    copies: dict[Any, Any] = {}

    def plain(atom: Any) -> Any:
        aval = atom.aval
        if isinstance(aval, jax.core.ShapedArray):
            aval = jax.core.ShapedArray(aval.shape, aval.dtype, aval.weak_type)
        if isinstance(atom, internals.Literal):
            return internals.Literal(atom.val, aval)
        return copies.setdefault(atom, type(atom)(aval))

    def equation(old: Any) -> Any:
        params = {name: _plain_parameter(value) for name, value in old.params.items()}
        invars, outvars = (list(map(plain, atoms)) for atoms in (old.invars, old.outvars))
        return old.replace(invars=invars, outvars=outvars, params=params)

    names = ("constvars", "invars", "outvars")
    ends = {name: list(map(plain, getattr(jaxpr, name))) for name in names}
    return jaxpr.replace(eqns=list(map(equation, jaxpr.eqns)), **ends)


def _plain_parameter(value: Any) -> Any:
    if isinstance(value, internals.ClosedJaxpr):
        return internals.ClosedJaxpr(_without_mesh(value.jaxpr), jax.device_get(value.consts))
    if isinstance(value, internals.Jaxpr):
        return _without_mesh(value)
    if type(value) is tuple:
        return tuple(map(_plain_parameter, value))
    return None if isinstance(value, NamedSharding) else value
