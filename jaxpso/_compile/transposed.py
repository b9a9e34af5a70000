"""Computing a function with some of its matrices stored by columns.

XLA on a CPU stores every array by rows and vectorises along them, so short rows leave its vectors
half empty. It has no setting for that, so the function's jaxpr is evaluated on transposed arrays.
An operation without a rule here gets its operands the usual way round, so any function is safe.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax

from jaxpso._compile.graph import apply, is_literal

Shape = tuple[int, ...]

_ELEMENTWISE = """
    abs add add_any and atan atan2 cbrt ceil clamp convert_element_type copy cos cosh div eq erf
    erf_inv exp exp2 expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne
    neg not optimization_barrier or pow rem round rsqrt select_n shift_left shift_right_logical sign
    sin sinh sqrt square sub tan tanh xor
""".split()
_REDUCTIONS = """
    argmax argmin reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum
""".split()


def by_columns(function: Callable[[Any], Any], chosen: Callable[[Shape], bool], tree: Any) -> Any:
    """`function(tree)`, in which each matrix with a `chosen` shape is stored transposed."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(tree)
    storage = _Storage(chosen)
    stored = storage.evaluate(closed, *storage.turn(closed.jaxpr.invars, jax.tree.leaves(tree)))
    results = storage.turn(closed.jaxpr.outvars, stored)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


class _Storage:
    def __init__(self, chosen: Callable[[Shape], bool]) -> None:
        self._chosen = chosen

    def is_turned(self, atom: Any) -> bool:
        is_matrix = isinstance(atom.aval, jax.core.ShapedArray) and atom.aval.ndim == 2
        return is_matrix and self._chosen(atom.aval.shape)

    def turn(self, atoms: Sequence[Any], values: Sequence[Any]) -> list[Any]:
        """From the values to what is stored for them, or back. XLA cancels a pair of turns."""
        pairs = zip(atoms, values, strict=True)
        return [value.T if self.is_turned(atom) else value for atom, value in pairs]

    def evaluate(self, closed: Any, *arguments: Any) -> list[Any]:
        """A closed jaxpr, from its stored arguments to its stored results."""
        jaxpr = closed.jaxpr
        constants = self.turn(jaxpr.constvars, closed.consts)
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *arguments), strict=True))

        def read(atom: Any) -> Any:
            return self.turn([atom], [atom.val])[0] if is_literal(atom) else values[atom]

        for equation in jaxpr.eqns:
            results = self._apply(jaxpr, equation, list(map(read, equation.invars)))
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _apply(self, jaxpr: Any, equation: Any, stored: list[Any]) -> Sequence[Any]:
        name, params = equation.primitive.name, equation.params
        if name == "while" and not params["cond_jaxpr"].out_avals[0].shape:  # one test for all
            return self._loop(params, stored)
        if name == "cond":
            return self._branch(params, stored)
        if not any(map(self.is_turned, (*equation.invars, *equation.outvars))):
            return apply(jaxpr, equation, stored)
        if name == "jit":
            return self.evaluate(params["jaxpr"], *stored)
        if (changes := _for_transposes(equation)) is not None:
            transposes = map(self._other_way, equation.invars, stored)
            found = equation.primitive.bind(*transposes, **params | changes)
            found = found if equation.primitive.multiple_results else [found]
            return list(map(self._other_way, equation.outvars, found))
        operands = self.turn(equation.invars, stored)
        if _gathers_numbers(equation) and self.is_turned(equation.outvars[0]):
            return [_transposed_gather(operands[0], operands[1], params)]
        return self.turn(equation.outvars, apply(jaxpr, equation, operands))

    def _other_way(self, atom: Any, value: Any) -> Any:
        """From what is stored for a matrix to its transpose, or back."""
        return value.T if atom.aval.ndim == 2 and not self.is_turned(atom) else value

    def _branch(self, params: dict[str, Any], stored: list[Any]) -> list[Any]:
        branches = [functools.partial(self.evaluate, each) for each in params["branches"]]
        if (platforms := params.get("branches_platforms")) is None:
            return lax.switch(stored[0], branches, *stored[1:])
        pairs = zip(platforms, branches, strict=True)
        named = {name: branch for names, branch in pairs for name in names or ["default"]}
        return lax.platform_dependent(*stored[1:], **named)

    def _loop(self, params: dict[str, Any], stored: list[Any]) -> list[Any]:
        middle = params["cond_nconsts"]
        end = middle + params["body_nconsts"]
        return lax.while_loop(
            lambda carry: self.evaluate(params["cond_jaxpr"], *stored[:middle], *carry)[0],
            lambda carry: self.evaluate(params["body_jaxpr"], *stored[middle:end], *carry),
            stored[end:],
        )


def _for_transposes(equation: Any) -> dict[str, Any] | None:
    """The parameters to change when all of its matrices are transposed, if there is a rule."""
    name, params = equation.primitive.name, equation.params
    if name in _ELEMENTWISE:
        return {}
    if name in _REDUCTIONS and equation.invars[0].aval.ndim == 2:
        return {"axes": tuple(sorted(1 - axis for axis in params["axes"]))}
    if name == "concatenate":
        return {"dimension": 1 - params["dimension"]}
    if name == "slice":
        ends = "start_indices", "limit_indices", "strides"
        return {end: params[end] and params[end][::-1] for end in ends}
    return None


def _gathers_numbers(equation: Any) -> bool:
    """Whether it looks up one number for each entry of its result."""
    is_gather = equation.primitive is lax.gather_p
    return is_gather and not equation.params["dimension_numbers"].offset_dims


def _transposed_gather(table: Any, index: Any, params: dict[str, Any]) -> Any:
    """The transpose of its result, for which it is enough to transpose the indices."""
    numbers = params["dimension_numbers"]
    batching = tuple(1 - axis for axis in numbers.start_indices_batching_dims)
    numbers = numbers._replace(start_indices_batching_dims=batching)
    changes = {"dimension_numbers": numbers, "indices_are_sorted": False}
    return lax.gather_p.bind(table, index.swapaxes(0, 1), **params | changes)
