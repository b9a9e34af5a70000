"""A function as it is now: its jaxpr, apart from the arrays that it closes over."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from jaxpso._compile import fingerprint
from jaxpso._compile.fingerprint import Fingerprint
from jaxpso._util.precision import full_precision
from jaxpso._util.trees import PyTree

_LOOP_PASSES = 100  # a guess, for a loop whose length is not known
_WRITES = ("WriteEffect", "AccumEffect")
_LAPACK = {
    primitive
    for name, primitive in vars(jax.lax.linalg).items()
    if name.endswith("_p") and name != "lu_pivots_to_permutation_p"
}


class Graph:
    """A jaxpr without constants, from flat arguments to flat results."""

    def __init__(self, jaxpr: Any, *also: Fingerprint) -> None:
        self.jaxpr, self._also = jaxpr, also

    def __call__(self, *arguments: Any) -> list[Any]:
        return jax.core.eval_jaxpr(self.jaxpr, [], *arguments)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Graph) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    @functools.cached_property
    def fingerprint(self) -> Fingerprint:
        return fingerprint.combine(fingerprint.of(self.jaxpr), *self._also)

    @functools.cached_property
    def primitives(self) -> set[str]:
        return {equation.primitive.name for equation in equations(self.jaxpr)}

    @functools.cached_property
    def work(self) -> float:
        """Roughly how many numbers one call reads and writes."""
        return _work(self.jaxpr)

    @functools.cached_property
    def uses_mesh(self) -> bool:
        """Whether it divides an array over a mesh, and so can run only there."""
        values = [*self.jaxpr.invars, *(v for each in equations(self.jaxpr) for v in each.outvars)]
        specs = (getattr(getattr(value.aval, "sharding", None), "spec", ()) for value in values)
        is_divided = any(axis is not None for spec in specs for axis in spec)
        return is_divided or not self.primitives.isdisjoint({"shard_map", "sharding_constraint"})

    @functools.cached_property
    def lapack_axes(self) -> int:
        """The most axes of a matrix that goes to LAPACK: 0 if none does, and above 2 if batched."""
        calls = [each for each in equations(self.jaxpr, "cpu") if each.primitive in _LAPACK]
        return max((max(2, call.invars[0].aval.ndim) for call in calls), default=0)


class Trace(NamedTuple):
    graph: Graph  # it takes the constants, and then the arguments' leaves
    constants: list[Any]
    shapes: PyTree  # of the result
    writes: bool  # to a mutable array that it closes over; the graph changes only a copy


@full_precision()
def trace(function: Callable[..., Any], *args: Any) -> Trace:
    """Trace `function` afresh, whatever JAX remembers of it."""
    # JAX's caches would keep a PyTree's static parts alive, so it is shown only the leaves.
    leaves, structure = jax.tree.flatten(args)
    results = []

    def flat(*leaves: Any) -> list[Any]:
        found, kind = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        results.append(kind)
        return found

    closed, shapes = jax.make_jaxpr(flat, return_shape=True)(*leaves)
    if any(map(_hides_constants, closed.jaxpr.eqns)):
        closed = jax.make_jaxpr(functools.partial(_inlined, closed))(*leaves)
    writes = any(type(effect).__name__ in _WRITES for effect in closed.jaxpr.effects)
    if any(isinstance(constant, jax.Ref) for constant in closed.consts):
        values = [c[...] if isinstance(c, jax.Ref) else None for c in closed.consts]
        closed = jax.make_jaxpr(functools.partial(_on_copies, closed, values))(*leaves)
    jaxpr = closed.jaxpr
    jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    constants = list(map(_snapshot, closed.consts))
    return Trace(Graph(jaxpr), constants, jax.tree.unflatten(results[0], shapes), writes)


def same(first: Trace, second: Trace) -> bool:
    """Whether two traces compute the same. Callbacks may be new objects in each."""
    return first.graph.fingerprint.digest == second.graph.fingerprint.digest and all(
        a is b or _same_values(a, b) for a, b in zip(first.constants, second.constants, strict=True)
    )


def equations(jaxpr: Any, platform: str | None = None) -> Iterator[Any]:
    """All equations, the nested ones too; or those that are lowered for `platform`."""
    for equation in jaxpr.eqns:
        choices = platform and equation.params.get("branches_platforms")
        if choices:
            chosen = [not names or platform in names for names in choices]
            for branch in list(itertools.compress(equation.params["branches"], chosen))[:1]:
                yield from equations(branch.jaxpr, platform)
            continue
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner, platform)


def _snapshot(constant: Any) -> Any:
    """A NumPy array is copied, as its owner may change it in place."""
    return constant if isinstance(constant, jax.Array) else np.array(constant)


def _on_copies(closed: Any, values: list[Any], *arguments: Any) -> Sequence[Any]:
    pairs = zip(closed.consts, values, strict=True)
    constants = [constant if value is None else jax.new_ref(value) for constant, value in pairs]
    return jax.core.eval_jaxpr(closed.jaxpr, constants, *arguments)


def _same_values(a: Any, b: Any) -> bool:
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return np.array_equal(a.ravel().view(np.uint8), b.ravel().view(np.uint8))
    return fingerprint.of(a).digest == fingerprint.of(b).digest


def _hides_constants(equation: Any) -> bool:
    """A jitted function keeps the arrays that it closes over inside its own jaxpr."""
    if equation.primitive.name != "jit":
        return False
    inner = equation.params["jaxpr"]
    return bool(inner.consts) or any(map(_hides_constants, inner.jaxpr.eqns))


def _inlined(closed: Any, *arguments: Any) -> Sequence[Any]:
    jaxpr = closed.jaxpr
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *arguments), strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        if _hides_constants(equation):
            results = _inlined(equation.params["jaxpr"], *map(read, equation.invars))
        else:
            results = apply(jaxpr, equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def apply(jaxpr: Any, equation: Any, operands: Sequence[Any]) -> list[Any]:
    """The results of one of a jaxpr's equations, given a value for each of its operands."""
    pairs = zip(equation.invars, operands, strict=True)
    given = {atom: value for atom, value in pairs if not isinstance(atom, Literal)}
    return part(jaxpr, [equation], list(given), equation.outvars)(*given.values())


def part(jaxpr: Any, equations: list[Any], inputs: list[Any], outputs: list[Any]) -> Graph:
    """Some of a jaxpr's equations, as a function between some of its variables."""
    return Graph(jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=equations))


def _work(jaxpr: Any) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
        if inner:
            passes = _LOOP_PASSES if name == "while" else equation.params.get("length", 1)
            total += passes * sum(map(_work, inner))
        else:
            atoms = (*equation.invars, *equation.outvars)
            total += max((math.prod(getattr(atom.aval, "shape", ())) for atom in atoms), default=0)
    return total
