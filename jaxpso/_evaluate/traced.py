"""A problem's JAX functions as they are at this call. Each is known by what it traces to."""

import pickle
import random
import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._compile import cache, fingerprint, meshes, names
from jaxpso._compile.fingerprint import Fingerprint
from jaxpso._compile.graph import Graph, Trace, same, trace
from jaxpso._core.objective import conditions_at, value_at
from jaxpso._core.problem import Problem
from jaxpso._evaluate.python_function import is_host
from jaxpso._util import checks
from jaxpso._util.trees import PyTree, freeze, thaw

_ROWS = 3  # the points that a batched f is tried on
# What errors say when code that needs a real array gets a traced one.
_SIGNS_OF_NUMPY = re.compile(r"[Tt]racer|traced|ShapedArray|ndarray|[Nn]um[Pp]y|with a sequence")
_SMALL_WORK = 4000  # an objective that touches fewer numbers has no long sums
_TRANSCENDENTAL = """
    acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erf_inv erfc exp exp2 expm1 log log1p
    logistic pow sin sinh tan tanh
""".split()


class Untraceable(TypeError):
    """The function needs concrete values."""


@jax.tree_util.register_pytree_node_class
class Traced:
    """A function of one point: a graph, and the arrays that it closed over or got as `args`."""

    def __init__(self, graph: Graph, operands: list[Any]) -> None:
        self.graph, self.operands = graph, operands

    def __call__(self, x: PyTree, *key: Array) -> Array:
        return self.graph(*self.operands, *jax.tree.leaves(x), *key)[0]

    def tree_flatten(self) -> tuple[list[Any], Graph]:
        return self.operands, self.graph

    @classmethod
    def tree_unflatten(cls, graph: Graph, operands: Any) -> "Traced":
        return cls(graph, list(operands))


class Objective(NamedTuple):
    """What tracing a problem has shown."""

    problem: Problem  # with its JAX functions Traced; a batched f is traced for each batch instead
    functions: list[Traced]
    steady: bool  # a second trace gave the same

    @property
    def fingerprint(self) -> Fingerprint:
        return fingerprint.combine(*(function.graph.fingerprint for function in self.functions))

    @property
    def work(self) -> float:
        """Roughly how many numbers the evaluation of one point touches."""
        return sum(function.graph.work for function in self.functions)

    @property
    def uses_mesh(self) -> bool:
        return any(function.graph.uses_mesh for function in self.functions)

    @property
    def is_small(self) -> bool:
        return self.work <= _SMALL_WORK

    @property
    def is_arithmetic(self) -> bool:
        """Whether it is small, and has no transcendental function."""
        used = {name for function in self.functions for name in function.graph.primitives}
        return self.is_small and used.isdisjoint(_TRANSCENDENTAL)

    def warn_if_unsteady(self, stacklevel: int) -> None:
        if not self.steady:
            warnings.warn(
                "f or constraints computes something else each time that it is traced, as with "
                "NumPy's random numbers or a counter, but one trace will be used throughout. Wrap "
                "it in jaxpso.from_python, or pass noisy=True and draw from the key that f gets",
                stacklevel=stacklevel,
            )


def trace_problem(
    problem: Problem, *, differentiated: bool = False, twice: bool = True
) -> Objective:
    """`differentiated` says that the program will take gradients, so that their rules count."""
    f, args, constraints = problem.f, problem.jax_args, problem.conditions
    point, found = jax.eval_shape(problem.layout.unravel, _floats(problem.dim)), []
    blank = problem.with_functions(None, (), None)

    def value(given: Any, x: PyTree, *key: Array) -> Array:
        f, args = thaw(given)
        return value_at(blank.with_functions(f, args, None), x, key[0] if key else None)

    def entries(given: Any, x: PyTree) -> Array:
        return conditions_at(blank.with_functions(None, (), thaw(given)), x)

    if constraints is not None and not is_host(constraints):
        found.append(_trace(entries, constraints, [point], differentiated, twice))
        constraints = found[-1][0]
    if not is_host(f):
        x = (
            jax.tree.map(lambda leaf: _floats(_ROWS, *leaf.shape), point)
            if problem.batched
            else point
        )
        key = [jax.eval_shape(jax.random.key, 0)] if problem.noisy else []
        found.append(_trace(value, (f, args), [x, *key], differentiated, twice))
        if not problem.batched:
            f, args = found[-1][0], ()
    functions, steady = [function for function, _ in found], all(steady for _, steady in found)
    return Objective(problem.with_functions(f, args, constraints), functions, steady)


def _floats(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jnp.result_type(float))


def _trace(
    call: Callable[..., Array], given: Any, inputs: list[Any], differentiated: bool, twice: bool
) -> tuple[Traced, bool]:
    given, steady = freeze(given), True
    # The bundled test functions are pure, and some take long to trace.
    name = names.of((given, inputs))
    key = name and cache.key((given, inputs), name, call.__name__, differentiated)
    if not key or (first := cache.TRACED.get(key)) is None:
        first = _explained(call, given, *inputs)
        if twice and not key:
            drawn = _global_random_state()
            steady = same(first, _explained(call, given, *inputs))
            steady = steady and not first.writes and drawn == _global_random_state()
        first = first._replace(graph=_with_rules(first.graph, inputs, differentiated))
        if key:
            cache.TRACED.put(key, first)
    return _off_mesh(Traced(first.graph, [*first.constants, *jax.tree.leaves(given)])), steady


def _off_mesh(function: Traced) -> Traced:
    """Arrays that were made under `jax.set_mesh` would tie the program to that mesh."""
    graph, operands = function.graph, function.operands
    if meshes.is_set() or not any(map(meshes.is_on_mesh, operands)) or graph.uses_mesh:
        return function
    operands = [each if checks.is_traced(each) else jax.device_get(each) for each in operands]
    return Traced(Graph(meshes.without_mesh(graph.jaxpr), graph.fingerprint), operands)


def _global_random_state() -> Any:
    """Two traces may draw the same by chance, as with a coin."""
    return random.getstate(), pickle.dumps(np.random.get_state(legacy=False))


def _explained(call: Callable[..., Array], *args: Any) -> Trace:
    try:
        return trace(call, *args)
    except Exception as error:
        immutable = isinstance(error, TypeError) and "immutable" in str(error)
        if not immutable and not isinstance(
            error, jax.errors.JAXTypeError | jax.errors.JAXIndexError
        ):
            if _SIGNS_OF_NUMPY.search(str(error)):
                advice = "If f or constraints is not JAX code, wrap it in jaxpso.from_python."
                checks.add_note(error, advice)
            raise
        raise Untraceable(
            "JAX cannot trace f or constraints. Wrap NumPy code or a simulator in "
            "jaxpso.from_python(fn), or write it with jax.numpy, where x and the numbers in args "
            f"have no concrete values. JAX said: {str(error).splitlines()[0]}"
        ) from error


def _with_rules(graph: Graph, inputs: list[Any], differentiated: bool) -> Graph:
    """Custom rules are Python functions that a jaxpr does not show, until they are applied."""
    specs = [
        jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype, weak_type=v.aval.weak_type)
        for v in graph.jaxpr.invars
    ]
    first = len(specs) - len(jax.tree.leaves(inputs))
    last = first + len(jax.tree.leaves(inputs[0]))

    def total(x: list[Array], others: list[Any]) -> Array:
        return graph(*others[:first], *x, *others[last:])[0].astype(float).sum()

    def batched(x: list[Array], others: list[Any]) -> Array:
        return jax.vmap(total, (0, None))([jnp.stack([leaf, leaf]) for leaf in x], others)

    applied, also = [], []
    if "custom_vmap_call" in graph.primitives:
        applied.append(batched)
    if differentiated and graph.primitives & {"custom_jvp_call", "custom_vjp_call"}:
        applied.append(jax.grad(total))
    for function in applied:
        try:
            found = trace(function, specs[first:last], specs)
            also += [found.graph.fingerprint, fingerprint.of(found.constants)]
        except Exception as error:  # the program that needs the rule will report it
            also.append(fingerprint.combine(type(error)))
    return Graph(graph.jaxpr, *also) if also else graph
