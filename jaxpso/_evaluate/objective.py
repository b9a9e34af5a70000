"""Answering a request inside the optimizer's program, or pausing the program for the answer."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._compile.graph import equations
from jaxpso._compile.plain import call_host
from jaxpso._compile.segments import Question
from jaxpso._evaluate import conditions
from jaxpso._evaluate.calls import Batch, Caller
from jaxpso._evaluate.evaluation import Derivatives, Evaluation, Request
from jaxpso._evaluate.resolution import Resolution
from jaxpso._util import checks
from jaxpso._util.control import if_any, in_any_run, select

LEADING_ROWS = 8  # of a request that wants few, a CPU computes so many at a time
_MAX_STORED = 1e7  # the numbers that reverse mode may keep from the loops of one evaluation


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """A problem's functions, each a `UserFunction` or its `Traced` form."""

    f: Any
    conditions: tuple[Any, ...]  # Python calls all of them or none
    batched: bool = dataclasses.field(metadata={"static": True})
    eval_chunk: int | None = dataclasses.field(metadata={"static": True})

    @property
    def functions(self) -> list[Any]:
        """In the order in which they are called."""
        return [each for each in (*self.conditions, self.f) if each is not None]

    @property
    def in_python(self) -> list[Any]:
        """The functions that Python calls."""
        return [each for each in self.functions if each.in_python]

    def in_jax(self) -> "Objective":
        """The rest."""
        f = None if self.f.in_python else self.f
        kept = tuple(each for each in self.conditions if not each.in_python)
        return dataclasses.replace(self, f=f, conditions=kept)

    def answer(self, request: Request) -> Evaluation:
        found = Evaluation(*self.in_jax()._wanted_values(request))
        if self.in_python:
            found = self._from_python(request, found)
        if request.derivatives == Derivatives.NONE:
            return found
        return Evaluation(*found[:2], *self.jacobians(request))

    def at(self, x: Array, keys: Array | None) -> Evaluation:
        """At one point, in a way that JAX can differentiate."""
        return self.answer(Request.at(x, keys))

    def values(self, points: Array, keys: Array | None) -> tuple[Any, Any]:
        """The outputs and the constraint summaries of rows, if all of its functions are JAX's."""
        outputs = constraints = None
        if self.conditions:
            constraints = self._map(lambda x: conditions.summary(self.entries(x), len(x)), points)
        if self.f is not None and self.batched:
            outputs = self.f(points, None if keys is None else keys[0])
        elif self.f is not None:
            outputs = self._map(self.f, points, keys)
        return outputs, constraints

    def entries(self, x: Array) -> Array:
        """All the conditions at one point."""
        return jnp.concatenate([each(x) for each in self.conditions])

    def jacobians(self, request: Request) -> tuple[Any, ...]:
        """The last three fields of an evaluation."""
        assert request.differentiate is not None
        blank = jax.tree.map(jnp.zeros_like, request.shapes(bool(self.conditions))[2:4])
        operands = request.points[0], None if request.keys is None else request.keys[0]
        is_required = request.derivatives == Derivatives.REQUIRED
        try:
            closed = jax.make_jaxpr(lambda *both: self._differentiated(*both))(*operands)
        except Exception as error:  # the values have traced, so the fault is in a derivative rule
            if is_required:
                advice = "a local search needs gradient='finite'"
                raise TypeError(f"JAX cannot differentiate f, so {advice}: {error}") from error
            closed = None
        if closed is None or (not is_required and _stored(closed.jaxpr) > _MAX_STORED):
            return *blank, jnp.zeros_like(request.differentiate)

        def compute() -> Any:
            found = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *jax.tree.leaves(operands))
            return jax.tree.unflatten(jax.tree.structure(blank), found)

        return *if_any(request.differentiate, compute, blank), request.differentiate

    def _differentiated(self, x: Array, key: Array | None) -> tuple[Array, Array | None]:
        """f and the conditions apart, so that an infinite slope of one does not spoil the other."""
        if self.in_python:
            raise TypeError("it calls a from_python function")
        if self.batched:
            of_outputs = jax.grad(lambda rows: self.f(rows, key)[0, 0])(x[None])
        else:
            of_outputs = self.f.slopes(x, key)[None]
        if not self.conditions:
            return of_outputs, None
        rows = jax.jacrev(lambda x: conditions.condensed(self.entries(x), len(x)))(x)
        return of_outputs, conditions.padded(rows, len(x), 0)

    def _map(self, function: Callable[..., Array], *rows: Any) -> Array:
        if self.eval_chunk is None:
            return jax.vmap(function)(*rows)
        return lax.map(lambda row: function(*row), rows, batch_size=self.eval_chunk)

    def _wanted_values(self, request: Request) -> tuple[Any, Any]:
        size = self.eval_chunk or len(request.points)
        if not request.leading or self.batched or self.f is None:
            return self.values(request.points, request.keys)
        up_to_last = functools.partial(self._up_to_last_wanted, request)
        if size <= LEADING_ROWS:
            return up_to_last(size)
        in_steps = functools.partial(up_to_last, LEADING_ROWS)
        return lax.platform_dependent(cpu=in_steps, default=lambda: up_to_last(size))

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

        start = jnp.int32(0), jax.tree.map(blank, request.shapes(bool(self.conditions))[:2])
        _, found = lax.while_loop(lambda c: in_any_run(c[0] * size < end), next_chunk, start)
        return jax.tree.map(joined, found)

    def _from_python(self, request: Request, found: Evaluation) -> Evaluation:
        """Fill in the Python functions' numbers by a callback, under the user's `jit` or `vmap`."""
        structure: Any
        leaves, structure = jax.tree.flatten(self.in_python)
        traced = {i: leaf for i, leaf in enumerate(leaves) if checks.is_traced(leaf)}
        places = list(traced)
        leaves = [None if i in traced else leaf for i, leaf in enumerate(leaves)]
        constrained = bool(self.conditions)
        resolution = Resolution(self.in_python)

        def evaluate(arrays: list[np.ndarray]) -> list[np.ndarray]:
            points, wanted, *args = arrays
            replies = Batch.of(points, np.zeros_like(wanted), constrained).spread()
            # Traced arguments may differ from run to run, so each run then gets its own call.
            for run in np.ndindex(wanted.shape[:-1]) if args else [()]:
                given = {i: arg[run] for i, arg in zip(places, args, strict=True)}
                functions = structure.unflatten(given.get(i, a) for i, a in enumerate(leaves))
                batch = Batch.of(points[run], wanted[run], constrained)
                Caller(functions).evaluate(batch)
                resolution.look_at(batch)
                for whole, part in zip(replies, batch.spread(), strict=True):
                    whole[run] = part
            return replies

        like = jax.tree.leaves(request.shapes(constrained)[:2])
        outputs, *rest = call_host(evaluate, [*request[:2], *traced.values()], like)
        return Evaluation(
            outputs if found.outputs is None else found.outputs,
            rest[0] if rest and found.constraints is None else found.constraints,
        )


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Outside:
    """Stands in for an objective that is not in the program. `pause` hands over each request."""

    pause: Callable[..., list[Array]]
    constrained: bool
    rows: int = 0  # to which a smaller request is padded, so that the host need not reshape it

    def answer(self, request: Request) -> Evaluation:
        if (n := len(request.points)) < self.rows:
            filled = np.arange(self.rows) % n
            points, wanted, keys = jax.tree.map(lambda a: a[filled], request[:3])
            wanted &= np.arange(self.rows) < n
            found = self.answer(Request(points, wanted, keys, *request[3:]))
            outputs, constraints = jax.tree.map(lambda a: a[:n], found[:2])
            return found._replace(outputs=outputs, constraints=constraints)
        like, structure = jax.tree.flatten(request.shapes(self.constrained))
        return jax.tree.unflatten(structure, self.pause(*question_of(request), like))

    def at(self, x: Array, keys: Array | None) -> Evaluation:
        """At one point. To differentiate this asks for the derivatives."""
        return _at(self, x, keys)


def question_of(request: Request) -> Question:
    tag = str(request.derivatives), request.leading, request.keys is not None
    return Question(tag, [array for array in request[:4] if array is not None])


def request_of(question: Question) -> Request:
    """What `Outside` has asked."""
    derivatives, leading, is_noisy = question.tag
    points, wanted, *rest = question.arrays
    keys = rest.pop(0) if is_noisy else None
    differentiate = rest[0] if rest else None
    return Request(points, wanted, keys, differentiate, Derivatives(derivatives), leading)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _at(outside: Outside, x: Array, keys: Array | None) -> Evaluation:
    return outside.answer(Request.at(x, keys))


@_at.defjvp
def _at_jvp(outside: Outside, primals: Any, tangents: Any) -> tuple[Evaluation, Evaluation]:
    request = Request.at(primals[0], primals[1], jnp.ones((), bool))
    found = outside.answer(request._replace(wanted=~request.wanted))
    changes = jax.tree.map(lambda jacobian: (jacobian @ tangents[0])[None], found[2:4])
    return Evaluation(*found[:2]), Evaluation(*changes)


def _stored(jaxpr: Any) -> int:
    loops = [equation for equation in equations(jaxpr) if equation.primitive.name == "scan"]
    return sum(result.aval.size for loop in loops for result in loop.outvars)
