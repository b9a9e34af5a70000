"""A function as it is now: its jaxpr, apart from the arrays that it closes over."""

import contextlib
import functools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpso._compile import cache, fingerprint, internals, numbers
from jaxpso._compile.fingerprint import Fingerprint
from jaxpso._util import checks
from jaxpso._util.kernels import full_precision
from jaxpso._util.trees import PyTree

FEW_NUMBERS = 10_000  # so many are quick to hash, and no burden to keep
SHARED_NAME = "jaxpso_shared"  # of the jitted functions that several programs share
_FEW_EQUATIONS = 200
_TABLEAU = 256  # numbers
_LOOP_PASSES = 100  # a guess, for a loop whose length is not known
_WRITES = ("WriteEffect", "AccumEffect")


class Graph:
    """A jaxpr without constants, from flat arguments to flat results."""

    def __init__(self, jaxpr: Any, *also: Fingerprint) -> None:
        self.jaxpr = jaxpr
        self._also = also
        self._transformed: dict[Any, Trace | None] = {}

    def __call__(self, *arguments: Any) -> list[Any]:
        return jax.core.eval_jaxpr(self.jaxpr, [], *arguments)

    def transformed(self, transformation: Callable[..., Any], *static: Any) -> "Trace | None":
        """The trace of `transformation(self, *static, *arguments)`, or None if that raises."""
        if (key := (transformation, *static)) not in self._transformed:
            avals = [variable.aval for variable in self.jaxpr.invars]
            specs = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]
            self._transformed[key] = None
            with contextlib.suppress(Exception):  # the program that needs it will report that
                function = functools.partial(transformation, self, *static)
                self._transformed[key] = trace(function, *specs)
        return self._transformed[key]

    @functools.cached_property
    def fingerprint(self) -> Fingerprint:
        return fingerprint.combine(fingerprint.of(self.jaxpr), *self._also)

    @functools.cached_property
    def without_numbers(self) -> tuple["Graph", list[np.ndarray]]:
        """A graph that takes the scalars of this one as its first arguments, and those."""
        jaxpr, values = numbers.as_arguments(self.jaxpr)
        return Graph(jaxpr, *self._also) if values else self, values

    @functools.cached_property
    def primitives(self) -> set[str]:
        return {equation.primitive.name for equation in equations(self.jaxpr)}

    @property
    def has_callback(self) -> bool:
        """Whether the graph calls back into Python, even if only to print."""
        return any("callback" in name or "debug" in name for name in self.primitives)

    @functools.cached_property
    def has_derivative_rules(self) -> bool:
        """Whether differentiating it would call code that is not JAX's own."""
        is_custom = not self.primitives.isdisjoint({"custom_jvp_call", "custom_vjp_call"})
        used = (equation.primitive for equation in equations(self.jaxpr))
        return is_custom or not all(map(fingerprint.is_jaxs_own, used))

    @functools.cached_property
    def work(self) -> float:
        """Roughly how many numbers one call reads and writes."""
        return _work(self.jaxpr)

    @functools.cached_property
    def largest_array(self) -> int:
        """The numbers in the largest array that one call makes."""
        results = (result for equation in equations(self.jaxpr) for result in equation.outvars)
        return max((math.prod(getattr(each.aval, "shape", ())) for each in results), default=0)

    @functools.cached_property
    def uses_mesh(self) -> bool:
        """Whether it divides an array over a mesh, and so can run only there."""
        values = [*self.jaxpr.invars, *(v for each in equations(self.jaxpr) for v in each.outvars)]
        specs = (getattr(getattr(value.aval, "sharding", None), "spec", ()) for value in values)
        is_divided = any(axis is not None for spec in specs for axis in spec)
        return is_divided or not self.primitives.isdisjoint({"shard_map", "sharding_constraint"})


class Trace(NamedTuple):
    graph: Graph  # it takes the constants, and then the arguments' leaves
    constants: list[Any]
    shapes: PyTree  # of the result
    writes: bool  # to a mutable array that it closes over; the graph changes only a copy

    def call(self, constants: list[Any], *args: Any) -> PyTree:
        """For a plain trace: the function, with other values for the arrays that it closed over."""
        outputs = jax.core.eval_jaxpr(self.graph.jaxpr, constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(self.shapes), outputs)


@full_precision()
def trace(function: Callable[..., Any], *args: Any, plain: bool = False) -> Trace:
    """Trace `function` afresh, whatever JAX remembers of it.

    A `plain` trace is left as JAX made it. Its graph can be looked at, and `call` runs it.
    """
    # JAX's caches would keep a PyTree's static parts alive, so it is shown only the leaves.
    leaves, structure = jax.tree.flatten(args)
    results = []

    def flat(*leaves: Any) -> list[Any]:
        found, kind = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        results.append(kind)
        return found

    closed, shapes = jax.make_jaxpr(flat, return_shape=True)(*leaves)
    shapes = jax.tree.unflatten(results[0], shapes)
    writes = any(type(effect).__name__ in _WRITES for effect in closed.jaxpr.effects)
    if plain:
        return Trace(Graph(closed.jaxpr), list(map(_snapshot, closed.consts)), shapes, writes)
    graph, hidden = _as_graph(closed, leaves)
    constants = [*hidden, *closed.consts]
    if any(are_refs := [isinstance(constant, jax.Ref) for constant in constants]):
        constants = [c[...] if isinstance(c, jax.Ref) else c for c in constants]
        closed = jax.make_jaxpr(functools.partial(_on_copies, graph, are_refs))(constants, leaves)
        graph = Graph(_opened(closed.jaxpr))
        constants = [*closed.consts, *constants]
    return Trace(graph, list(map(_snapshot, constants)), shapes, writes)


def _as_graph(closed: Any, leaves: list[Any]) -> tuple[Graph, list[Any]]:
    """A graph whose first arguments are the arrays that jitted functions hide, and those arrays."""
    graph = Graph(_opened(closed.jaxpr))
    # JAX traces a jitted function once, rules and all. Those of a solver take a second to apply,
    # so the graph of a few such calls is kept with what has been derived from it.
    key = None
    if len(graph.jaxpr.eqns) <= _FEW_EQUATIONS and graph.has_derivative_rules:
        calls = fingerprint.of_calls(graph.jaxpr)
        key = calls and cache.key((), "graph", calls)
    if key and (found := cache.TRACED.get(key)):
        return found
    hidden = []
    if any(map(_hides_constants, graph.jaxpr.eqns)):
        inline = functools.partial(_inlined, graph.jaxpr, [])
        inlined = jax.make_jaxpr(inline)(*closed.consts, *leaves)
        graph, hidden = Graph(_opened(inlined.jaxpr)), inlined.consts
    if key and sum(map(np.size, hidden)) <= FEW_NUMBERS and not checks.is_traced(hidden):
        cache.TRACED.put(key, (graph, hidden))
    return graph, hidden


def _opened(jaxpr: Any) -> Any:
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


def same(first: Trace, second: Trace, plain: bool) -> bool:
    """Whether two traces compute the same. Callbacks may be new objects in each."""
    one, other = (
        re.sub(r"0x\w+", "", str(each.graph.jaxpr)) if plain else with_data(each.graph, []).digest
        for each in (first, second)
    )
    return one == other and all(map(_same_values, first.constants, second.constants))


def with_data(graph: Graph, constants: list[Any]) -> Fingerprint:
    """The fingerprint of its operations, which its program will need too, and of all the values."""
    operations, values = graph.without_numbers
    return fingerprint.combine(operations.fingerprint, fingerprint.of([*values, *constants]))


def equations(jaxpr: Any) -> Iterator[Any]:
    """All equations, the nested ones too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from equations(inner)


def inner_jaxprs(equation: Any) -> list[Any]:
    """The bodies of a loop, a branch or a call."""
    groups = [value if isinstance(value, tuple) else (value,) for value in equation.params.values()]
    return [getattr(a, "jaxpr", a) for group in groups for a in group if hasattr(a, "eqns")]


def is_literal(atom: Any) -> bool:
    return isinstance(atom, internals.Literal)


def is_shared(equation: Any) -> bool:
    """Whether an equation calls a function that `segments.shared` has marked."""
    return equation.primitive.name == "jit" and equation.params["name"] == SHARED_NAME


def _snapshot(constant: Any) -> Any:
    """A NumPy array is copied, as its owner may change it in place."""
    return constant if isinstance(constant, jax.Array | jax.Ref) else np.array(constant)


def _on_copies(graph: Graph, are_refs: list[bool], constants: Any, arguments: Any) -> list[Any]:
    pairs = zip(constants, are_refs, strict=True)
    return graph(*(jax.new_ref(value) if is_ref else value for value, is_ref in pairs), *arguments)


def _same_values(a: Any, b: Any) -> bool:
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return np.array_equal(a.ravel().view(np.uint8), b.ravel().view(np.uint8))
    return a is b or checks.is_traced((a, b)) or fingerprint.of_array(a) == fingerprint.of_array(b)


def _hides_constants(equation: Any) -> bool:
    """A jitted function keeps the arrays that it closes over inside its own jaxpr.

    A solver's few stay there. With its tableau as an argument, its loop takes half as long again.
    """
    if equation.primitive.name != "jit" or is_shared(equation):
        return False
    inner = equation.params["jaxpr"]
    if any(map(_hides_constants, inner.jaxpr.eqns)):
        return True
    are_few = all(
        isinstance(a, np.ndarray | jax.Array) and a.size <= _TABLEAU for a in inner.consts
    )
    if not inner.consts or not are_few or checks.is_traced(inner.consts):
        return bool(inner.consts)
    return not {"while", "custom_vjp_call"} <= {
        each.primitive.name for each in equations(inner.jaxpr)
    }


def _inlined(jaxpr: Any, constants: Sequence[Any], *arguments: Any) -> Sequence[Any]:
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *arguments), strict=True))

    def read(atom: Any) -> Any:
        return atom.val if is_literal(atom) else values[atom]

    for equation in jaxpr.eqns:
        if _hides_constants(equation):
            inner = equation.params["jaxpr"]
            results = _inlined(inner.jaxpr, inner.consts, *map(read, equation.invars))
        else:
            results = apply(jaxpr, equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def apply(jaxpr: Any, equation: Any, operands: Sequence[Any]) -> list[Any]:
    """The results of one of a jaxpr's equations, given a value for each of its operands."""
    pairs = zip(equation.invars, operands, strict=True)
    given = {atom: value for atom, value in pairs if not is_literal(atom)}
    return part(jaxpr, [equation], list(given), equation.outvars)(*given.values())


def part(jaxpr: Any, equations: list[Any], inputs: list[Any], outputs: list[Any]) -> Graph:
    """Some of a jaxpr's equations, as a function between some of its variables."""
    return Graph(jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=equations))


def _work(jaxpr: Any) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        if inner := inner_jaxprs(equation):
            is_while = equation.primitive.name == "while"
            passes = _LOOP_PASSES if is_while else equation.params.get("length", 1)
            total += passes * sum(map(_work, inner))
        else:
            atoms = (*equation.invars, *equation.outvars)
            total += max((math.prod(getattr(atom.aval, "shape", ())) for atom in atoms), default=0)
    return total
