"""One compiled call that ends a pass of a program, and begins its next pass.

A generation is a program from a state to the next one. Its first segment proposes points, and its
last learns their values. The last segment of one pass and the first of the next are compiled as
one, the joint, which saves a call of XLA in each pass.

A first pass has nothing to end. It calls the joint too, with a flag that sets the first half
aside. So the same machine code proposes all points, however a run is paused and resumed.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpso._compile.graph import Graph
from jaxpso._compile.routines import Routine, Running, Segment, Step


class Cycle(NamedTuple):
    """A routine whose results are followed by a head start: its first segment's next outputs.

    A call that is given a head start after its arguments skips the first segment.
    """

    opening: Routine  # from the arguments to a head start
    rest: Routine  # from those two to the results and the next head start

    def run(self, arguments: Sequence[Any]) -> Running:
        """Take one pass. The routine's `arguments` may be followed by a head start."""
        if len(arguments) == len(self.opening.arguments):
            head_start = yield from self.opening.run(arguments)
            arguments = [*arguments, *head_start]
        return (yield from self.rest.run(arguments))


class _Blanks(NamedTuple):
    """A step that makes arrays of zeros, for the inputs that a first pass does not have."""

    shapes: list[tuple[tuple[int, ...], np.dtype]]

    def run(self, arguments: Sequence[Any]) -> Running:
        yield from ()
        return [np.zeros(shape, dtype) for shape, dtype in self.shapes]


def can_be_joined(routine: Routine) -> bool:
    """Whether a routine's last segment and its first can be one.

    The first must have no effects, as its pass may never be ended. The last must take no random
    keys, for which there are no blanks.
    """
    if len(routine.steps) < 2:
        return False
    first, *_, last = (step.action for step in routine.steps)
    if not (isinstance(first, Segment) and isinstance(last, Segment)):
        return False
    has_keys = any(jax.dtypes.issubdtype(each.dtype, jax.dtypes.extended) for each in last.inputs)
    return not (_has_effects(first.function) or has_keys)


def joined(routine: Routine, arguments: Sequence[Any]) -> tuple[Cycle, Segment]:
    """The cycle of a routine, and the joint that stands for its first and its last segment.

    Args:
        routine: Its results take the places of its last arguments in the next pass.
        arguments: The abstract values of its arguments.
    """
    first, *middle, last = routine.steps
    n_fixed = len(routine.arguments) - len(routine.results)
    fixed = routine.arguments[:n_fixed]
    state = routine.arguments[n_fixed:]
    sources = dict(zip(routine.arguments, [*fixed, *routine.results], strict=True))
    joint = _Joint(first, last, sources)

    types = dict(zip(routine.arguments, arguments, strict=True))
    types |= dict(zip(last.inputs, last.action.inputs, strict=True))
    inputs = [types[slot] for slot in (*joint.present_inputs, *joint.next_inputs)]
    segment = Segment(joint, [jax.typeof(np.True_), *inputs])

    slots = routine.slots.copy()
    ends_a_pass = _add_slots(slots, 1, np.False_)
    new_state = _add_slots(slots, len(joint.learnt))
    head_start = _add_slots(slots, 1 + len(first.outputs))
    outputs = [*new_state, *head_start]

    # A first pass has blanks for what only a pass before it would have made.
    unmade = [slot for slot in last.inputs if slot not in routine.arguments]
    blanks = Step(_Blanks([(types[slot].shape, types[slot].dtype) for slot in unmade]), [], unmade)
    begin = Step(segment, [*ends_a_pass, *joint.present_inputs, *joint.next_inputs], outputs)
    opening = Routine(slots, routine.arguments, [blanks, begin], head_start)

    next_inputs = [sources[slot] for slot in joint.next_inputs]
    end_and_begin = Step(segment, [*ends_a_pass, *joint.present_inputs, *next_inputs], outputs)
    results = sources | dict(zip(joint.learnt, new_state, strict=True))
    rest = Routine(
        slots,
        arguments=[*routine.arguments, *ends_a_pass, *first.outputs],
        steps=[*middle, end_and_begin],
        results=[*(results[slot] for slot in state), *head_start],
    )
    return Cycle(opening, rest), segment


def _add_slots(slots: list[Any], count: int, value: Any = None) -> list[int]:
    """Append so many slots that hold `value`, and return their numbers."""
    slots.extend([value] * count)
    return list(range(len(slots) - count, len(slots)))


@dataclasses.dataclass(frozen=True)
class _Joint:
    """The function that computes a routine's last segment, and then its first.

    Args:
        first: The step of the first segment.
        last: The step of the last segment.
        sources: For each argument's slot, the slot that holds its value for the next pass.
    """

    first: Step
    last: Step
    sources: dict[int, int]

    @property
    def learnt(self) -> list[int]:
        """The slots of the arguments that the last segment changes."""
        return [slot for slot, source in self.sources.items() if source in self.last.outputs]

    @property
    def present_inputs(self) -> list[int]:
        """The slots that it reads as they are in the pass that ends."""
        next_inputs = self.next_inputs
        others = [slot for slot in self.first.inputs if slot not in next_inputs]
        return list(dict.fromkeys([*self.last.inputs, *others]))

    @property
    def next_inputs(self) -> list[int]:
        """The slots of the arguments that earlier steps change, which it reads as they will be."""
        learnt = self.learnt
        changed = [slot for slot in self.first.inputs if self.sources[slot] != slot]
        return [slot for slot in changed if slot not in learnt]

    def __call__(self, ends_a_pass: jax.Array, *arrays: Any) -> list[Any]:
        """The `learnt` arguments, and then a head start: a true flag and the proposal."""
        count = len(self.present_inputs)
        present = dict(zip(self.present_inputs, arrays[:count], strict=True))

        new_state = self._learn(ends_a_pass, present)
        state = present | dict(zip(self.next_inputs, arrays[count:], strict=True))
        for slot, value in zip(self.learnt, new_state, strict=True):
            if slot in self.first.inputs:
                state[slot] = lax.select(ends_a_pass, value, present[slot])
        proposal = self.first.action.function(*(state[slot] for slot in self.first.inputs))
        # A flag from Python would have to be copied to the device in each call.
        return [*new_state, jnp.ones((), bool), *proposal]

    def _learn(self, ends_a_pass: jax.Array, present: dict[int, Any]) -> list[Any]:
        """The `learnt` arguments after the last segment. In a first pass they mean nothing."""
        graph: Graph = self.last.action.function

        def learn() -> list[Any]:
            outputs = graph(*(present[slot] for slot in self.last.inputs))
            made = dict(zip(self.last.outputs, outputs, strict=True))
            return [made[self.sources[slot]] for slot in self.learnt]

        # A branch slows every call, so it guards only what could do harm with blank inputs.
        if "while" not in graph.primitives and not _has_effects(graph):
            return lax.optimization_barrier(learn())
        like = dict(zip(self.last.outputs, graph.jaxpr.outvars, strict=True))
        blanks = [like[self.sources[slot]].aval for slot in self.learnt]
        return lax.cond(ends_a_pass, learn, lambda: [jnp.zeros(a.shape, a.dtype) for a in blanks])


def _has_effects(graph: Graph) -> bool:
    """Whether a graph does more than compute its results, as even a pure callback may."""
    return graph.has_callback or any(equation.effects for equation in graph.jaxpr.eqns)
