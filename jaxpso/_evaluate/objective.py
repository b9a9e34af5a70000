"""Answering a request inside the optimizer's program, or pausing the program for the answer."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._compile.plain import call_host
from jaxpso._compile.routines import Question
from jaxpso._evaluate import conditions, jacobians, residuals
from jaxpso._evaluate.batch import Batch
from jaxpso._evaluate.calls import Caller
from jaxpso._evaluate.evaluation import Derivatives, Evaluation, Request
from jaxpso._evaluate.resolution import Resolution
from jaxpso._util import checks
from jaxpso._util.control import if_any, in_any_run, in_chunks, select
from jaxpso._util.platforms import by_platform

_LEADING_ROWS, _LEADING_NUMBERS = 8, 2**17
_FEW_ROWS = 128
_MOST_CHUNKS = 16  # of a larger batch, as each pass over a chunk copies the values of all


def leading_rows(n: int, dim: int) -> int:
    """The rows that a CPU computes at a time, when a request wants only its first few of `n`."""
    if n > _FEW_ROWS:
        return math.ceil(n / _MOST_CHUNKS)
    return min(max(_LEADING_NUMBERS // dim, 1), _LEADING_ROWS)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """A problem's functions, each a `UserFunction` or its `Traced` form."""

    f: Any
    conditions: tuple[Any, ...]  # Python calls all of them or none
    batched: bool = dataclasses.field(metadata={"static": True})
    eval_chunk: int | None = dataclasses.field(metadata={"static": True})
    n_outputs: int = dataclasses.field(metadata={"static": True})  # a fit's residuals follow them

    @property
    def functions(self) -> list[Any]:
        """In the order in which they are called."""
        return [each for each in (*self.conditions, self.f) if each is not None]

    @property
    def in_python(self) -> list[Any]:
        """The functions that Python calls."""
        return [each for each in self.functions if each.in_python]

    def in_jax(self) -> "Objective":
        """The objective without the functions that Python calls."""
        f = None if self.f.in_python else self.f
        kept = tuple(each for each in self.conditions if not each.in_python)
        return dataclasses.replace(self, f=f, conditions=kept)

    def shapes(self, request: Request) -> Evaluation:
        return request.shapes(bool(self.conditions), self.n_outputs)

    def answer(self, request: Request) -> Evaluation:
        own = self.in_jax()
        if request.linearises and own.f is not None:
            found = own._linearised(request)
        elif request.is_aside:
            found = jax.tree.map(jnp.zeros_like, self.shapes(request))
        else:
            found = Evaluation(*own._wanted_values(request))
        if self.in_python:
            found = self._from_python(request, found)
        if request.differentiate is None or request.linearises:
            return found
        return Evaluation(*found[:2], *jacobians.jacobians(self, request))

    def at(self, x: Array, keys: Array | None) -> Evaluation:
        """At one point, in a way that JAX can differentiate."""
        return self.answer(Request.at(x, keys))

    def values(self, points: Array, keys: Array | None, whole: bool = False) -> tuple[Any, Any]:
        """The outputs and the constraint summaries of rows, if all of its functions are JAX's.

        Only `whole` outputs have a fit's residuals.
        """
        outputs = constraints = None
        kept = slice(None if whole else self.n_outputs)
        if self.conditions:
            constraints = self._map(lambda x: conditions.summary(self.entries(x), len(x)), points)
        if self.f is not None and self.batched:
            outputs = self.f(points, None if keys is None else keys[0])[:, kept]
        elif self.f is not None:
            outputs = self._map(lambda x, key: self.f(x, key)[kept], points, keys)
        return outputs, constraints

    def outputs_at(self, x: Array, key: Array | None) -> Array:
        """The whole outputs of a JAX f at one point."""
        return self.f(x[None], key)[0] if self.batched else self.f(x, key)

    def entries(self, x: Array) -> Array:
        """All the conditions at one point."""
        return jnp.concatenate([each(x) for each in self.conditions])

    def _linearised(self, request: Request) -> Evaluation:
        """Autodiff gives the first row's values too, so the rows are computed only if wanted."""
        n = request.points.shape[1] + 1
        blank = jax.tree.map(jnp.zeros_like, self.shapes(request))

        def from_rows() -> Evaluation:
            outputs, constraints = self.values(request.points, request.keys, whole=True)
            rows = outputs[:n, 1:], request.wanted[1:n]
            factor = functools.partial(residuals.factor_of_differences, *rows)
            found = if_any(request.takes_differences, factor, blank.output_jacobian)
            return Evaluation(outputs[:, :1], constraints, found, *blank[3:])

        if (compute := jacobians.prepared(self, request)) is None:
            return from_rows()

        def by_autodiff() -> Evaluation:
            factor, of_constraints, *values = compute()
            rows = jax.tree.map(lambda a, b: jnp.broadcast_to(a, b.shape), tuple(values), blank[:2])
            return Evaluation(rows[0], rows[1], factor, of_constraints, request.differentiate)

        has_rows = request.wanted[1:].any()
        of_rows = if_any(has_rows, from_rows, blank)
        return select(has_rows, of_rows, if_any(~has_rows, by_autodiff, blank))

    def _map(self, function: Callable[..., Array], *rows: Any) -> Array:
        return in_chunks(lambda row: function(*row), rows, self.eval_chunk)

    def _wanted_values(self, request: Request) -> tuple[Any, Any]:
        size = self.eval_chunk or len(request.points)
        has_many_chunks = len(request.points) > max(_FEW_ROWS, _MOST_CHUNKS * size)
        if not request.leading or self.batched or self.f is None or has_many_chunks:
            return self.values(request.points, request.keys)
        up_to_last = functools.partial(self._up_to_last_wanted, request)
        if size <= (rows := leading_rows(*request.points.shape)):
            return up_to_last(size)
        in_steps = functools.partial(up_to_last, rows)
        return by_platform(cpu=in_steps, default=lambda: up_to_last(size))

    def _up_to_last_wanted(self, request: Request, size: int) -> tuple[Any, Any]:
        """`values` in chunks of `size` rows, as far as the last row that some run wants."""
        n = len(request.points)
        rows = request.points, request.keys
        if size >= n:
            return self.values(*rows)
        chunks = -(-n // size)
        end = jnp.max(jnp.where(request.wanted, jnp.arange(1, n + 1, dtype=jnp.int32), 0))

        def next_chunk(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            chunk, found = carry
            taken = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, chunk * size, size), rows)
            new = self.values(*taken)
            # A select, as vmap would turn the update of a slice into a scatter.
            here = jnp.arange(chunks) == chunk
            return chunk + 1, select(here, jax.tree.map(lambda a: a[None], new), found)

        def blank(like: Any) -> Array:
            """Made from a point so that it is batched from the start, or vmap would trace twice."""
            return jnp.full((chunks, size, *like.shape[1:]), request.points[0, 0])

        def joined(a: Array) -> Array:
            """The last chunk ends at the last row, and so may overlap the one before."""
            a = a.reshape(-1, *a.shape[2:])
            whole = (chunks - 1) * size
            return a if n == len(a) else jnp.concatenate([a[:whole], a[whole - n :]])

        start = jnp.int32(0), jax.tree.map(blank, self.shapes(request)[:2])
        _, found = lax.while_loop(lambda c: in_any_run(c[0] * size < end), next_chunk, start)
        return jax.tree.map(joined, found)

    def _from_python(self, request: Request, found: Evaluation) -> Evaluation:
        """Fill in the Python functions' numbers by a callback, under the user's `jit` or `vmap`."""
        structure: Any
        leaves, structure = jax.tree.flatten(self.in_python)
        traced = {i: leaf for i, leaf in enumerate(leaves) if checks.is_traced(leaf)}
        places = list(traced)
        leaves = [None if i in traced else leaf for i, leaf in enumerate(leaves)]
        columns = bool(self.conditions), self.n_outputs
        resolution = Resolution(self.in_python)

        def evaluate(arrays: list[np.ndarray]) -> list[np.ndarray]:
            points, wanted, differences, *args = arrays
            runs = wanted.shape[:-1]
            replies = [np.zeros(runs + each.shape, each.dtype) for each in like]
            # Traced arguments may differ from run to run, so each run then gets its own call.
            for run in np.ndindex(runs) if args else [()]:
                given = {i: arg[run] for i, arg in zip(places, args, strict=True)}
                functions = structure.unflatten(given.get(i, a) for i, a in enumerate(leaves))
                batch = Batch.of(points[run], wanted[run], *columns, differences[run])
                (caller := Caller(functions)).evaluate(batch)
                caller.failures.warn()
                resolution.look_at(batch)
                parts = batch.spread() + ([batch.factors()] if has_residuals else [])
                for whole, part in zip(replies, parts, strict=True):
                    whole[run] = part
            return replies

        shapes = self.shapes(request)
        has_residuals = request.linearises and self.f.in_python
        like, structure_of_reply = jax.tree.flatten(shapes[: 2 + has_residuals])
        differences = request.takes_differences if has_residuals else jnp.zeros((), bool)
        replies = call_host(evaluate, [*request[:2], differences, *traced.values()], like)
        told = Evaluation(*jax.tree.unflatten(structure_of_reply, replies))
        # Each field comes from JAX or from Python. Neither has a Jacobian of the constraints.
        fields = zip(found, told, jax.tree.map(jnp.zeros_like, shapes), strict=True)
        return Evaluation._make(next((a for a in each if a is not None), None) for each in fields)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Outside:
    """Stands in for an objective that is not in the program. `pause` hands over each request."""

    pause: Callable[..., list[Array]]
    constrained: bool
    n_outputs: int
    rows: int  # to which a smaller request is padded, so that the host need not reshape it

    eval_chunk = None  # the host's own programs keep to it

    @classmethod
    def of(cls, problem: Any, pause: Callable[..., list[Array]], rows: int = 0) -> "Outside":
        return cls(pause, problem.constrained, problem.n_objectives, rows)

    def answer(self, request: Request) -> Evaluation:
        if (n := len(request.points)) < self.rows and not request.is_aside:
            filled = np.arange(self.rows) % n
            points, wanted, keys = jax.tree.map(lambda a: a[filled], request[:3])
            wanted &= np.arange(self.rows) < n
            found = self.answer(Request(points, wanted, keys, *request[3:]))
            outputs, constraints = jax.tree.map(lambda a: a[:n], found[:2])
            return found._replace(outputs=outputs, constraints=constraints)
        like, structure = jax.tree.flatten(request.shapes(self.constrained, self.n_outputs))
        return jax.tree.unflatten(structure, self.pause(*question_of(request), like))

    def at(self, x: Array, keys: Array | None) -> Evaluation:
        """At one point. To differentiate this asks for the derivatives."""
        return _at(self, x, keys)


@dataclasses.dataclass(frozen=True)
class Aside:
    """Stands in for an objective of JAX functions, and marks each request as `is_aside`."""

    objective: Objective | Outside

    def answer(self, request: Request) -> Evaluation:
        return self.objective.answer(request._replace(is_aside=True))


def question_of(request: Request) -> Question:
    tag = str(request.derivatives), *request[5:], request.keys is not None
    return Question(tag, [array for array in request[:4] if array is not None])


def request_of(question: Question) -> Request:
    """What `Outside` has asked."""
    derivatives, *flags, is_noisy = question.tag
    points, wanted, *rest = question.arrays
    keys = rest.pop(0) if is_noisy else None
    differentiate = rest[0] if rest else None
    return Request(points, wanted, keys, differentiate, Derivatives(derivatives), *flags)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _at(outside: Outside, x: Array, keys: Array | None) -> Evaluation:
    return outside.answer(Request.at(x, keys))


@_at.defjvp
def _at_jvp(outside: Outside, primals: Any, tangents: Any) -> tuple[Evaluation, Evaluation]:
    request = Request.at(primals[0], primals[1], jnp.ones((), bool))
    found = outside.answer(request._replace(wanted=~request.wanted))
    changes = jax.tree.map(lambda jacobian: (jacobian @ tangents[0])[None], found[2:4])
    return Evaluation(*found[:2]), Evaluation(*changes)
