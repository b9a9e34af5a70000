"""A problem's JAX functions as they are at this call. Each is known by what it traces to."""

import dataclasses
import functools
import pickle
import random
import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._compile import cache, fingerprint, internals, meshes, names, patches
from jaxpso._compile.fingerprint import Fingerprint
from jaxpso._compile.graph import FEW_NUMBERS, Graph, Trace, same, trace, with_data
from jaxpso._compile.program import default_device
from jaxpso._evaluate import jacobians
from jaxpso._evaluate.objective import Objective
from jaxpso._evaluate.user_function import UserFunction
from jaxpso._util import checks
from jaxpso._util.platforms import platform_of

_MANY_RESIDUALS = 2**15  # which are computed for one point at a time
_ROWS = 3  # the points that a batched f is tried on
# What errors say when code that needs a real array gets a traced one.
_SIGNS_OF_NUMPY = re.compile(r"[Tt]racer|traced|ShapedArray|ndarray|[Nn]um[Pp]y|with a sequence")
_TRANSCENDENTAL = """
    acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erf_inv erfc exp exp2 expm1 log log1p
    logistic pow sin sinh tan tanh
""".split()


class Untraceable(TypeError):
    """The function needs concrete values."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A `UserFunction` as a graph, and the arrays that it closed over or got as `args`."""

    graph: Graph = dataclasses.field(metadata={"static": True})
    operands: list[Any]
    # Where it has rules of its own, the outcome of applying them:
    gradient: Graph | None = dataclasses.field(default=None, metadata={"static": True})
    gradient_constants: list[Any] = dataclasses.field(default_factory=list)
    in_python = False

    def __call__(self, x: Array, key: Array | None = None) -> Array:
        return self.graph(*self.operands, *jax.tree.leaves((x, key)))[0]

    def slopes(self, x: Array, key: Array | None, count: int) -> Array:
        """The gradients of its first `count` outputs."""
        if self.gradient is None:
            return jacobians.gradients(lambda x: self(x, key), x, count)
        inputs = *self.gradient_constants, *self.operands, *jax.tree.leaves((x, key))
        return self.gradient(*inputs)[0]

    def without_numbers(self) -> "Traced":
        graph, numbers = self.graph.without_numbers
        return Traced(graph, [*numbers, *self.operands])


class Traces(NamedTuple):
    """What tracing an objective has shown."""

    source: Objective
    functions: list[Traced]  # for those of its functions that are JAX's
    is_steady: bool  # a second trace gave the same
    plain: bool  # the graphs can only be looked at

    def objective(self, differentiated: bool = False, linearised: bool | None = None) -> Objective:
        """What to compile. Its name covers the derivative rules too, if it is `differentiated`.

        So it does for the Jacobian of a fit that is `linearised`, as by default it then is.
        """
        source = self.source
        if self.has_many_residuals or self.solves_in_turn:
            source = dataclasses.replace(source, eval_chunk=source.eval_chunk or 1)
        if self.plain:
            return source
        linearised = (
            differentiated if linearised is None else linearised
        ) and source.f.form.residuals

        def ruled(function: Any, traced: Traced) -> Traced:
            traced = traced.without_numbers()
            if function is not source.f:
                return _with_rules(traced, differentiated or linearised)
            traced = _with_rules(traced, differentiated, source.n_outputs)
            return (
                _named_after_jacobian(traced)
                if linearised and not self.needs_differences
                else traced
            )

        traced = iter(self.functions)
        *conditions, f = (g if g.in_python else ruled(g, next(traced)) for g in source.functions)
        # A batched f may treat each number of points differently, so it is traced for each.
        f = source.f if source.batched else f
        return dataclasses.replace(source, f=f, conditions=tuple(conditions))

    @property
    def n_residuals(self) -> int:
        """0 where tracing has not shown it."""
        graph = self._of_residuals
        return 0 if graph is None else graph.jaxpr.outvars[0].aval.size - 1

    @property
    def has_many_residuals(self) -> bool:
        return self.n_residuals > _MANY_RESIDUALS

    @property
    def needs_differences(self) -> bool:
        """Whether a fit's residuals are known to get no autodiff, unless that is required."""
        if (graph := self._of_residuals) is None:
            return self.source.f.in_python
        dim = self.source.f.form.layout.dim
        return not jacobians.modes(graph.primitives, 1 + self.n_residuals, dim)

    @property
    def solves_in_turn(self) -> bool:
        """A CPU is slower at a batch of adaptive solves than at one after another."""
        graph = self._of_residuals
        is_adaptive = graph is not None and "while" in graph.primitives
        return is_adaptive and platform_of(default_device()) == "cpu"

    @property
    def _of_residuals(self) -> Graph | None:
        """The graph of a fit's f, if JAX calls it for single points."""
        f = self.source.f
        is_single = f.form.residuals and not (f.in_python or self.source.batched)
        return self.functions[-1].graph if is_single else None

    def fingerprint(self, differentiated: bool) -> Fingerprint:
        """A fingerprint of the functions' operations and rules, without their data."""
        parts = []
        for function in self.functions:
            is_f = function is self.functions[-1] and not self.source.f.in_python
            ruled = _with_rules(function, differentiated, self.source.n_outputs if is_f else 1)
            parts.append(ruled.graph.fingerprint)
            if ruled.gradient is not None:
                parts.append(with_data(ruled.gradient, ruled.gradient_constants))
        return fingerprint.combine(*parts)

    @property
    def work(self) -> float:
        """Roughly how many numbers the evaluation of one point touches."""
        return sum(function.graph.work for function in self.functions)

    @property
    def largest_array(self) -> int:
        """The numbers in the largest array that the evaluation of one point makes."""
        return max((function.graph.largest_array for function in self.functions), default=0)

    @property
    def primitives(self) -> set[str]:
        return {name for function in self.functions for name in function.graph.primitives}

    @property
    def has_callback(self) -> bool:
        """Whether a function calls Python, so that its cost is unknown and each call is seen."""
        return any(function.graph.has_callback for function in self.functions)

    @property
    def is_transcendental(self) -> bool:
        return not self.primitives.isdisjoint(_TRANSCENDENTAL)

    @property
    def has_explicit_data(self) -> bool:
        used = (jax.typeof(a).sharding.mesh for a in jax.tree.leaves(self.functions))
        return any(mesh.explicit_axes for mesh in used)

    @property
    def uses_mesh(self) -> bool:
        """Whether it can run only on the mesh of its data."""
        is_tied = (self.plain or self.source.batched) and self.has_explicit_data
        return is_tied or any(function.graph.uses_mesh for function in self.functions)

    def require_steady(self) -> None:
        """Raise if tracing would freeze what changes from call to call, such as NumPy's noise."""
        if not self.is_steady:
            raise ValueError(
                "f or constraints computes something else each time that it is traced, as with "
                "NumPy's random numbers or a counter, but compiled code would repeat one trace. "
                "Wrap it in jaxpso.from_python, or pass noisy=True and draw from the key that f "
                "gets"
            )


def trace_objective(problem: Any, plain: bool = False, twice: bool = False) -> Traces:
    """Trace each JAX function of a problem once, or `twice` to see whether it is steady."""
    patches.look()
    return internals.with_fallback(functools.partial(_trace_all, problem, twice), plain)


def _trace_all(problem: Any, twice: bool, plain: bool) -> Traces:
    objective = problem.objective
    found = []
    for function in objective.functions:
        is_f = function is objective.f
        shape = (_ROWS,) * (is_f and objective.batched) + (problem.dim,)
        x = jax.ShapeDtypeStruct(shape, jnp.result_type(float))
        key = jax.ShapeDtypeStruct((2,), jnp.uint32) if is_f and problem.noisy else None
        if not function.in_python:
            found.append(_trace((function, x, key), plain, twice))
    return Traces(objective, [each for each, _ in found], all(steady for _, steady in found), plain)


def _trace(call: tuple[Any, ...], plain: bool, twice: bool) -> tuple[Traced, bool]:
    is_steady = True
    # The bundled test functions are pure, and some take long to trace.
    name = None if plain else names.of(call)
    key = name and cache.key(call, name)
    if not key or (first := cache.TRACED.get(key)) is None:
        first = _explained(call, plain)
        if key:
            cache.TRACED.put(key, first)
        elif twice:
            is_steady = _is_steady(call, first, plain)
    found = first.graph, [*first.constants, *jax.tree.leaves(call[0])]
    return Traced(*(found if plain or call[1].ndim > 1 else meshes.off_mesh(*found))), is_steady


def _is_steady(call: tuple[Any, ...], first: Trace, plain: bool) -> bool:
    """Whether it traces the same way twice. An earlier call's two traces may have shown that."""
    key = None
    code = getattr(call[0].given[0], "__code__", None)
    if code and not plain and sum(np.size(each) for each in first.constants) <= FEW_NUMBERS:
        key = fingerprint.combine("steady", hash(code), with_data(first.graph, first.constants))
        if not key.objects and cache.STEADY.get(key):
            return True
    drawn = _global_random_state()
    is_steady = same(first, _explained(call, plain), plain)
    is_steady = is_steady and not first.writes and drawn == _global_random_state()
    if key and not key.objects:
        cache.STEADY.put(key, is_steady)
    return is_steady


def _global_random_state() -> Any:
    """Two traces may draw the same by chance, as with a coin."""
    return random.getstate(), pickle.dumps(np.random.get_state(legacy=False))


def _explained(call: tuple[Any, ...], plain: bool) -> Trace:
    try:
        return trace(UserFunction.__call__, *call, plain=plain)
    except Exception as error:
        is_jaxs = isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError)
        if is_jaxs or (isinstance(error, TypeError) and "immutable" in str(error)):
            raise Untraceable(
                "JAX cannot trace f or constraints. Wrap NumPy code or a simulator in "
                "jaxpso.from_python(fn), or write it with jax.numpy, where x and the numbers in "
                f"args have no concrete values. JAX said: {str(error).splitlines()[0]}"
            ) from error
        if _SIGNS_OF_NUMPY.search(str(error)) and " must return " not in str(error):
            note = "If f or constraints is not JAX code, wrap it in jaxpso.from_python."
            checks.add_note(error, note)
        raise


def _with_rules(function: Traced, differentiated: bool, count: int = 1) -> Traced:
    """Custom rules are Python functions that a jaxpr does not show, until they are applied."""
    graph = function.graph
    n_after = len(graph.jaxpr.invars) - len(function.operands) - 1
    found = dataclasses.replace(function, graph=_with_batching_rules(graph, n_after))
    if not (differentiated and graph.has_derivative_rules):
        return found
    if (slopes := graph.transformed(_gradients, n_after, count)) is None:
        return found
    gradient = _with_batching_rules(slopes.graph, n_after)
    return dataclasses.replace(found, gradient=gradient, gradient_constants=slopes.constants)


def _named_after_jacobian(function: Traced) -> Traced:
    graph = function.graph
    n_after = len(graph.jaxpr.invars) - len(function.operands) - 1
    if not graph.has_derivative_rules or (rows := graph.transformed(_changes, n_after)) is None:
        return function
    named = Graph(graph.jaxpr, graph.fingerprint, with_data(rows.graph, rows.constants))
    return dataclasses.replace(function, graph=named)


def _with_batching_rules(graph: Graph, n_after: int) -> Graph:
    if "custom_vmap_call" not in graph.primitives:
        return graph
    rows = graph.transformed(_batched, n_after)
    return Graph(graph.jaxpr, with_data(rows.graph, rows.constants)) if rows else graph


def _gradients(graph: Graph, n_after: int, count: int, *inputs: Any) -> Any:
    """x is the input that has `n_after` others after it."""
    before, (x, *after) = inputs[: -1 - n_after], inputs[-1 - n_after :]
    return jacobians.gradients(lambda x: graph(*before, x, *after)[0], x, count)


def _changes(graph: Graph, n_after: int, *inputs: Any) -> Any:
    before, (x, *after) = inputs[: -1 - n_after], inputs[-1 - n_after :]
    return jacobians.changes(lambda x: graph(*before, x, *after)[0], x, x)


def _batched(graph: Graph, n_after: int, *inputs: Any) -> Any:
    before, (x, *after) = inputs[: -1 - n_after], inputs[-1 - n_after :]
    return jax.vmap(lambda row: graph(*before, row, *after))(jnp.stack([x, x]))
