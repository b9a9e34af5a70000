"""Programs that pause to ask their caller for something.

`pause` marks such a place while a function is traced. Its jaxpr is then cut there, each segment
is compiled, and a Python generator calls them in turn. A branch or a loop with a pause inside is
taken in Python. So a paused program holds no thread, and has no callback that would keep it from
being stored.
"""

import functools
import itertools
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._compile import internals
from jaxpso._compile.graph import Graph, equations, inner_jaxprs, is_literal, part

_PAUSE = "jaxpso_pause"
_PICKS = ("slice", "squeeze", "convert_element_type")


class Question(NamedTuple):
    """What a paused program waits for. Each array has the axes of the enclosing vmaps in front."""

    tag: tuple[Any, ...]  # plain values, as given to `pause`
    arrays: Sequence[Any]  # before the program runs, only their shapes and dtypes


Running = Generator[Question, Sequence[Any], list[Any]]


def pause(tag: tuple[Any, ...], arrays: Sequence[Any], replies: Sequence[Any]) -> list[jax.Array]:
    """Hand `arrays` to the caller, who answers with arrays shaped like `replies`."""
    shapes = tuple((reply.shape, np.dtype(reply.dtype)) for reply in replies)
    return _primitive().bind(*arrays, tag=tag, replies=shapes)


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


class Segment:
    """Equations without a pause. `graph` gives way to `compiled`."""

    def __init__(self, graph: Graph) -> None:
        self.graph: Any = graph
        self.compiled: Any = None

    def __call__(self, *arguments: Any) -> list[Any]:
        return self.compiled(*arguments)


class Routine(NamedTuple):
    """A jaxpr as steps, which read and write numbered slots."""

    slots: list[Any]  # the first are for the arguments; the constants are filled in
    steps: list[tuple[Any, list[int], list[int]]]
    results: list[int]

    def run(self, arguments: Sequence[Any]) -> Running:
        slots = [*arguments, *self.slots[len(arguments) :]]
        for step, inputs, outputs in self.steps:
            given = [slots[i] for i in inputs]
            found = step(*given) if isinstance(step, Segment) else (yield from step.run(given))
            for i, value in zip(outputs, found, strict=True):
                slots[i] = value
        return [slots[i] for i in self.results]


class _Ask(NamedTuple):
    tag: tuple[Any, ...]

    def run(self, arguments: Sequence[Any]) -> Running:
        return list((yield Question(self.tag, arguments)))


class _Branch(NamedTuple):
    branches: list[Routine]

    def run(self, arguments: Sequence[Any]) -> Running:
        return (yield from self.branches[int(np.asarray(arguments[0]))].run(arguments[1:]))


class _While(NamedTuple):
    test: Routine
    body: Routine
    n_test: int  # the constants of each
    n_body: int

    def run(self, arguments: Sequence[Any]) -> Running:
        start = self.n_test + self.n_body
        for_test, for_body = arguments[: self.n_test], arguments[self.n_test : start]
        carry = list(arguments[start:])
        while (going := np.asarray((yield from self.test.run([*for_test, *carry]))[0])).any():
            after = yield from self.body.run([*for_body, *carry])
            if not going.all():  # a plain while_loop under vmap tests each run on its own
                after = [
                    np.where(going.reshape(going.shape + (1,) * (new.ndim - going.ndim)), new, old)
                    for new, old in zip(after, carry, strict=True)
                ]
            carry = after
        return carry


class _Scan(NamedTuple):
    body: Routine
    order: range
    n_constants: int
    n_carried: int

    def run(self, arguments: Sequence[Any]) -> Running:
        start, rows = self.n_constants + self.n_carried, {}
        constants, carry = arguments[: self.n_constants], arguments[self.n_constants : start]
        for i in self.order:
            slices = [scanned[i] for scanned in arguments[start:]]
            found = yield from self.body.run([*constants, *carry, *slices])
            carry, rows[i] = found[: self.n_carried], found[self.n_carried :]
        columns = zip(*(rows[i] for i in sorted(rows)), strict=True)
        return [*carry, *map(np.stack, columns)]


class Splitter:
    """Makes the Routine of a graph, and lists the segments and the questions in it."""

    def __init__(self, graph: Graph) -> None:
        self.segments: list[Segment] = []
        self.questions: list[Question] = []
        self.graph = graph
        jaxpr = graph.jaxpr
        if _PAUSE in graph.primitives:
            self.routine = self._routine(jaxpr, [])
        else:
            inputs, outputs = len(jaxpr.invars), len(jaxpr.outvars)
            results = list(range(inputs, inputs + outputs))
            step = self._segment(graph), list(range(inputs)), results
            self.routine = Routine([None] * (inputs + outputs), [step], results)

    def _segment(self, graph: Graph) -> Segment:
        self.segments.append(Segment(graph))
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

        for variable in jaxpr.invars:
            slot(variable)
        for variable, constant in zip(jaxpr.constvars, constants, strict=True):
            slots[slot(variable)] = constant

        views = _views(jaxpr)
        steps = []
        groups = list(
            _groups([each for each in jaxpr.eqns if views.keys().isdisjoint(each.outvars)])
        )
        for i, (asks, group) in enumerate(groups):
            if asks:
                step, inputs, outputs = self._asking(group[0]), group[0].invars, group[0].outvars
            else:
                later = [equation for _, after in groups[i + 1 :] for equation in after]
                needed = {*_read_by(later), *_variables(jaxpr.outvars)}
                made = [variable for equation in group for variable in equation.outvars]
                whole = _with_views(group, views)
                own = {*made, *views}
                inputs = [variable for variable in _read_by(whole) if variable not in own]
                outputs = [variable for variable in made if variable in needed]
                step = self._segment(part(jaxpr, whole, inputs, outputs))
            steps.append((step, list(map(slot, inputs)), list(map(slot, outputs))))
        return Routine(slots, steps, list(map(slot, jaxpr.outvars)))

    def _asking(self, equation: Any) -> Any:
        params = equation.params
        match equation.primitive.name:
            case name if name == _PAUSE:
                specs = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]
                self.questions.append(Question(params["tag"], specs))
                return _Ask(params["tag"])
            case "cond":
                return _Branch(list(map(self._nested, params["branches"])))
            case "while":
                test, body = self._nested(params["cond_jaxpr"]), self._nested(params["body_jaxpr"])
                return _While(test, body, params["cond_nconsts"], params["body_nconsts"])
            case "scan":
                body = params["jaxpr"].jaxpr
                n_carried = _count_unscanned(equation.outvars, body.outvars)
                n_constants = _count_unscanned(equation.invars, body.invars) - n_carried
                order = range(params["length"])[:: -1 if params["reverse"] else 1]
                return _Scan(self._nested(params["jaxpr"]), order, n_constants, n_carried)
        for name in ("jaxpr", "call_jaxpr", "call"):  # jit, checkpoint and the custom rules
            if name in params:
                return self._nested(params[name])
        raise TypeError(f"a variant cannot evaluate points inside {equation.primitive.name}")


def answered(running: Running, answer: Callable[[Question], Sequence[Any]]) -> list[Any]:
    """Run a program to its end."""
    reply: Any = None
    while True:
        try:
            asked = running.send(reply)
        except StopIteration as end:
            return end.value
        reply = answer(asked)  # outside the try, as it may raise StopIteration too


def _groups(all_equations: Sequence[Any]) -> Iterator[tuple[bool, list[Any]]]:
    """Each equation that asks alone, and the others in runs."""
    for asks, group in itertools.groupby(all_equations, _asks):
        if asks:
            yield from ((True, [equation]) for equation in group)
        else:
            yield False, list(group)


def _views(jaxpr: Any) -> dict[Any, Any]:
    """The trivial equations on the arguments, by their results, last first.

    Each segment that reads one does it again. That is free, whereas each array that passes between
    segments costs microseconds.
    """
    passed = {*_read_by(list(filter(_asks, jaxpr.eqns))), *_variables(jaxpr.outvars)}
    known = set(jaxpr.invars)
    views = {}
    for equation in jaxpr.eqns:
        is_free = _is_free(equation) and equation.outvars[0] not in passed
        if is_free and known.issuperset(_variables(equation.invars)):
            known.add(equation.outvars[0])
            views[equation.outvars[0]] = equation
    return dict(reversed(views.items()))


def _is_free(equation: Any) -> bool:
    """Whether it picks from an array, or makes a whole number from scalars."""
    if equation.primitive.name in _PICKS:
        return True
    atoms = *equation.invars, *equation.outvars
    if len(equation.outvars) != 1 or equation.effects or _asks(equation):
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
