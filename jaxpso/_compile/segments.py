"""Cutting a program at the places where it pauses to ask its caller for something.

`pause` marks such a place while a function is traced. `Splitter` then cuts the jaxpr there, into
the segments of a routine.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._compile import cycles, internals
from jaxpso._compile.graph import (
    SHARED_NAME,
    Graph,
    equations,
    inner_jaxprs,
    is_literal,
    is_shared,
    part,
)
from jaxpso._compile.routines import Ask, Branch, Question, Routine, Scan, Segment, Step, While

F = TypeVar("F", bound=Callable[..., Any])

_PAUSE = "jaxpso_pause"
_PICKS = ("slice", "squeeze", "convert_element_type")


def pause(tag: tuple[Any, ...], arrays: Sequence[Any], replies: Sequence[Any]) -> list[jax.Array]:
    """Hand `arrays` to the caller, who answers with arrays shaped like `replies`."""
    shapes = tuple((reply.shape, np.dtype(reply.dtype)) for reply in replies)
    return _primitive().bind(*arrays, tag=tag, replies=shapes)


def shared(function: F) -> F:
    """Mark a function that several programs call right after a pause, and that is slow to compile.

    A splitter with `shares_segments` makes it a segment, which is compiled once for them all.
    """

    def marked(*args: Any) -> Any:
        return function(*args)

    marked.__name__ = SHARED_NAME
    return jax.jit(marked)  # type: ignore[return-value]


@functools.cache
def _primitive() -> Any:
    primitive = internals.Primitive(_PAUSE)
    primitive.multiple_results = True
    array = jax.core.ShapedArray
    primitive.def_abstract_eval(lambda *_, tag, replies: [array(*each) for each in replies])
    internals.fancy_primitive_batchers[primitive] = _under_vmap
    return primitive


def _under_vmap(axis: Any, arrays: Any, places: Any, *, tag: Any, replies: Any) -> Any:
    if all(place is None for place in places):
        return _primitive().bind(*arrays, tag=tag, replies=replies), [None] * len(replies)
    arrays = [
        jnp.broadcast_to(a, (axis.size, *jnp.shape(a))) if i is None else jnp.moveaxis(a, i, 0)
        for a, i in zip(arrays, places, strict=True)
    ]
    replies = tuple(((axis.size, *shape), dtype) for shape, dtype in replies)
    return _primitive().bind(*arrays, tag=tag, replies=replies), [0] * len(replies)


class Splitter:
    """Makes the routine of a graph, and lists the segments and the questions in it.

    Args:
        graph: The program.
        is_repeated: Whether its results take the places of its last arguments in its next call.
            Its routine is then a `Cycle`, if it can be.
        shares_segments: Whether each call of a `shared` function becomes a segment of its own.
    """

    def __init__(
        self, graph: Graph, is_repeated: bool = False, shares_segments: bool = False
    ) -> None:
        self.segments: list[Segment] = []
        self.questions: list[Question] = []
        self.graph = graph
        self._shares_segments = shares_segments
        self.routine: Any
        if _PAUSE in graph.primitives:
            self.routine = self._routine(graph.jaxpr, [])
        else:
            self.routine = self._in_one_segment(graph)
        if is_repeated and cycles.can_be_joined(self.routine):
            self.routine, joint = cycles.joined(self.routine, _inputs_of(graph))
            self.segments = [joint, *self.segments[1:-1]]

    def _in_one_segment(self, graph: Graph) -> Routine:
        n_inputs = len(graph.jaxpr.invars)
        n_slots = n_inputs + len(graph.jaxpr.outvars)
        results = list(range(n_inputs, n_slots))
        arguments = list(range(n_inputs))
        step = Step(self._segment(graph), arguments, results)
        return Routine([None] * n_slots, arguments, [step], results)

    def _segment(self, graph: Graph) -> Segment:
        self.segments.append(Segment(graph, _inputs_of(graph)))
        return self.segments[-1]

    def _nested(self, inner: Any) -> Routine:
        return self._routine(getattr(inner, "jaxpr", inner), getattr(inner, "consts", []))

    def _routine(self, jaxpr: Any, constants: Sequence[Any]) -> Routine:
        slots: list[Any] = []
        numbers: dict[Any, int] = {}

        def slot(atom: Any) -> int:
            if is_literal(atom):
                slots.append(np.array(atom.val, atom.aval.dtype))
                return len(slots) - 1
            if atom not in numbers:
                numbers[atom] = len(slots)
                slots.append(None)
            return numbers[atom]

        arguments = list(map(slot, jaxpr.invars))
        for variable, constant in zip(jaxpr.constvars, constants, strict=True):
            slots[slot(variable)] = constant

        asking = {id(equation) for equation in jaxpr.eqns if _asks(equation)}
        views = _views(jaxpr, asking)
        others = [each for each in jaxpr.eqns if views.keys().isdisjoint(each.outvars)]
        apart = {
            id(equation) for equation in others if self._shares_segments and is_shared(equation)
        }
        groups = list(_groups(others, alone=asking | apart))
        steps = []
        for i, group in enumerate(groups):
            if id(group[0]) in asking:
                action = self._asking(group[0])
                inputs = group[0].invars
                outputs = group[0].outvars
            else:
                later = [equation for after in groups[i + 1 :] for equation in after]
                needed = {*_read_by(later), *_variables(jaxpr.outvars)}
                made = [variable for equation in group for variable in equation.outvars]
                whole = _with_views(group, views)
                own = {*made, *views}
                inputs = [variable for variable in _read_by(whole) if variable not in own]
                outputs = [variable for variable in made if variable in needed]
                action = self._segment(part(jaxpr, whole, inputs, outputs))
                action.is_shared = id(group[0]) in apart
            steps.append(Step(action, list(map(slot, inputs)), list(map(slot, outputs))))
        return Routine(slots, arguments, steps, list(map(slot, jaxpr.outvars)))

    def _asking(self, equation: Any) -> Any:
        params = equation.params
        match equation.primitive.name:
            case name if name == _PAUSE:
                specs = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]
                self.questions.append(Question(params["tag"], specs))
                return Ask(params["tag"])
            case "cond":
                return Branch(list(map(self._nested, params["branches"])))
            case "while":
                test, body = self._nested(params["cond_jaxpr"]), self._nested(params["body_jaxpr"])
                return While(test, body, params["cond_nconsts"], params["body_nconsts"])
            case "scan":
                body = params["jaxpr"].jaxpr
                n_carried = _count_unscanned(equation.outvars, body.outvars)
                n_constants = _count_unscanned(equation.invars, body.invars) - n_carried
                order = range(params["length"])[:: -1 if params["reverse"] else 1]
                return Scan(self._nested(params["jaxpr"]), order, n_constants, n_carried)
        for name in ("jaxpr", "call_jaxpr", "call"):  # jit, checkpoint and the custom rules
            if name in params:
                return self._nested(params[name])
        raise TypeError(f"a variant cannot evaluate points inside {equation.primitive.name}")


def _inputs_of(graph: Graph) -> list[Any]:
    """The abstract values of a graph's arguments."""
    return [variable.aval for variable in graph.jaxpr.invars]


def _groups(all_equations: Sequence[Any], alone: set[int]) -> Iterator[list[Any]]:
    """Each equation whose id is in `alone` by itself, and the others in runs."""
    for is_alone, group in itertools.groupby(all_equations, lambda each: id(each) in alone):
        if is_alone:
            yield from ([equation] for equation in group)
        else:
            yield list(group)


def _views(jaxpr: Any, asking: set[int]) -> dict[Any, Any]:
    """The trivial equations on the arguments, by their results, last first.

    Each segment that reads one does it again. That is free, whereas each array that passes between
    segments costs microseconds.
    """
    pauses = [equation for equation in jaxpr.eqns if id(equation) in asking]
    passed = {*_read_by(pauses), *_variables(jaxpr.outvars)}
    known = set(jaxpr.invars)
    views = {}
    for equation in jaxpr.eqns:
        if id(equation) in asking or not known.issuperset(_variables(equation.invars)):
            continue
        if _is_free(equation) and equation.outvars[0] not in passed:
            known.add(equation.outvars[0])
            views[equation.outvars[0]] = equation
    return dict(reversed(views.items()))


def _is_free(equation: Any) -> bool:
    """Whether it picks from an array, or makes a whole number from scalars."""
    if equation.primitive.name in _PICKS:
        return True
    atoms = *equation.invars, *equation.outvars
    if len(equation.outvars) != 1 or equation.effects:
        return False
    are_scalars = all(getattr(atom.aval, "shape", None) == () for atom in atoms)
    return are_scalars and str(equation.outvars[0].aval.dtype).startswith(("bool", "int", "uint"))


def _with_views(group: list[Any], views: dict[Any, Any]) -> list[Any]:
    """The equations, after the views that they read."""
    read = set(_read_by(group))
    used = []
    for result, equation in views.items():
        if result in read:
            used.append(equation)
            read.update(_variables(equation.invars))
    return [*reversed(used), *group]


def _asks(equation: Any) -> bool:
    nested = (inner for jaxpr in inner_jaxprs(equation) for inner in equations(jaxpr))
    return any(one.primitive.name == _PAUSE for one in itertools.chain([equation], nested))


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return list(dict.fromkeys(atom for atom in atoms if not is_literal(atom)))


def _read_by(group: Sequence[Any]) -> list[Any]:
    return _variables([atom for equation in group for atom in equation.invars])


def _count_unscanned(outer: Sequence[Any], inner: Sequence[Any]) -> int:
    return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))
