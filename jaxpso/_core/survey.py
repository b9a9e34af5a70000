"""Evaluating for a method that models the problem: with residuals, and derivatives if asked.

Such a method often wants only the first few rows of its array, so the rest are not computed.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpso._compile.graph import Graph, equations, trace
from jaxpso._compile.segments import request
from jaxpso._core import objective
from jaxpso._core.problem import Problem
from jaxpso._evaluate import conditions
from jaxpso._util.control import if_any, in_any_run, select

_CHUNK = 8  # the rows of a run that a CPU computes at a time
_MAX_STORED = 1e7  # the numbers that reverse mode may keep from the loops of one evaluation

# The kinds of request, by what they do for derivatives.
PLAIN, IF_POSSIBLE, AUTODIFF = "survey", "survey, autodiff if possible", "survey, autodiff"


class Survey(NamedTuple):
    f: Array
    excess: Array | None  # each row's violation, and then its residuals
    jacobian: Array | None = None  # at the first row: of f, and then of each residual
    differentiated: Array | None = None  # whether that was asked for, and could be done


def survey(
    problem: Problem, x: Array, wanted: Array, key: Array | None, kind: str, differentiate: Array
) -> Survey:
    """Evaluate the `wanted` rows of `x`."""
    points = problem.decode(x)
    if problem.asks:
        like, structure = jax.tree.flatten(_shapes(problem, x, kind))
        asked = [problem.layout.ravel(points), wanted, differentiate, *objective.key_data(key)]
        return jax.tree.unflatten(structure, request(kind, asked, like))
    found = in_jax(problem, problem.layout.ravel(points), wanted, key, kind, differentiate)
    f, excess = objective.with_python(problem, points, wanted, found.f, found.excess)
    return found._replace(f=f, excess=excess)


def in_jax(
    problem: Problem, x: Array, wanted: Array, key: Array | None, kind: str, differentiate: Array
) -> Survey:
    """As `survey`, for decoded points, and with None for what a Python function gives."""
    f, excess = _leading_rows(problem, x, wanted, key)
    if kind == PLAIN:
        return Survey(f, excess)
    blank = jnp.zeros_like(_shapes(problem, x, kind).jacobian)  # type: ignore[arg-type]
    try:
        graph, constants, _, _ = trace(_jacobian, problem, x[0], key)
    except Exception as error:  # the values have traced, so the fault is in a derivative rule
        if kind == AUTODIFF:
            raise objective.not_differentiable(error) from error
        graph = None
    if graph is None or (kind == IF_POSSIBLE and _stored(graph) > _MAX_STORED):
        return Survey(f, excess, blank, jnp.zeros_like(differentiate))
    operands = [*constants, *jax.tree.leaves((problem, x[0], key))]
    jacobian = if_any(differentiate, lambda: graph(*operands)[0], blank)
    return Survey(f, excess, jacobian, differentiate)


def n_residuals(problem: Problem) -> int:
    return 0 if problem.conditions is None else conditions.capacity(problem.dim)


def _shapes(problem: Problem, x: Array, kind: str) -> Survey:
    def floats(*shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, x.dtype)

    (n, dim), m = x.shape, n_residuals(problem)
    flag: Any = jax.ShapeDtypeStruct((), bool)
    derivatives = () if kind == PLAIN else (floats(1 + m, dim), flag)
    return Survey(floats(n), floats(n, 1 + m) if m else None, *derivatives)


def _leading_rows(problem: Problem, x: Array, wanted: Array, key: Array | None) -> Any:
    """`measure_in_jax`, as far as the last row that some run wants."""
    size = problem.eval_chunk or len(x)
    in_chunks = functools.partial(_in_chunks, problem, x, wanted, key)
    if size <= _CHUNK or problem.batched or problem.on_host:
        return in_chunks(size)
    return lax.platform_dependent(cpu=lambda: in_chunks(_CHUNK), default=lambda: in_chunks(size))


def _in_chunks(problem: Problem, x: Array, wanted: Array, key: Array | None, size: int) -> Any:
    n = len(x)
    if size >= n or problem.batched or problem.on_host:
        return objective.measure_in_jax(problem, problem.layout.unravel(x), key)
    chunks = -(-n // size)
    rows = x, None if key is None else jax.random.split(key, n)
    end = jnp.max(jnp.where(wanted, jnp.arange(1, n + 1, dtype=jnp.int32), 0))

    def measure_chunk(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        chunk, found = carry
        points, keys = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, chunk * size, size), rows)
        new = objective.measure_with_keys(problem, problem.layout.unravel(points), keys)
        # A select, as vmap would turn the update of a slice into a scatter.
        here = jnp.arange(chunks) == chunk
        return chunk + 1, select(here, jax.tree.map(lambda a: a[None], new), found)

    def blank(like: Any) -> Array:
        """Made from x so that it is batched from the start, or vmap would trace the loop twice."""
        return jnp.full((chunks, size, *like.shape[1:]), x[0, 0])

    def joined(a: Array) -> Array:
        """The last chunk ends at the last row, and so may overlap the one before."""
        a, whole = a.reshape(-1, *a.shape[2:]), (chunks - 1) * size
        return a if n == len(a) else jnp.concatenate([a[:whole], a[whole - n :]])

    start = jnp.int32(0), jax.tree.map(blank, _shapes(problem, x, PLAIN)[:2])
    _, found = lax.while_loop(lambda carry: in_any_run(carry[0] * size < end), measure_chunk, start)
    return jax.tree.map(joined, found)


def _jacobian(problem: Problem, x: Array, key: Array | None) -> Array:
    def value(x: Array) -> Array:
        point = problem.layout.unravel(x[None] if problem.batched else x)
        return objective.value_at(problem, point, key).astype(x.dtype).sum()

    def residuals(x: Array) -> Array:
        entries = objective.conditions_at(problem, problem.layout.unravel(x))
        return conditions.folded(entries, problem.dim)

    rows = jax.grad(value)(x)[None]
    if problem.conditions is not None:
        rows = jnp.concatenate([rows, jax.jacrev(residuals)(x)])
    return jnp.pad(rows, ((0, 1 + n_residuals(problem) - len(rows)), (0, 0)))


def _stored(graph: Graph) -> int:
    loops = [equation for equation in equations(graph.jaxpr) if equation.primitive.name == "scan"]
    return sum(result.aval.size for loop in loops for result in loop.outvars)
