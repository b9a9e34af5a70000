"""A program that has been cut at its pauses, as Python runs it.

A generator calls the compiled segments in turn, and yields a question at each pause. A branch or a
loop with a pause inside is taken in Python. So a paused program holds no thread, and has no
callback that would keep it from being stored.
"""

from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpso._util.control import select_on_host


class Question(NamedTuple):
    """What a paused program waits for. Each array has the axes of the enclosing vmaps in front."""

    tag: tuple[Any, ...]  # plain values, as given to `pause`
    arrays: Sequence[Any]  # before the program runs, only their shapes and dtypes


Running = Generator[Question, Sequence[Any], list[Any]]


def answered(running: Running, answer: Callable[[Question], Sequence[Any]]) -> list[Any]:
    """Run a program to its end, with `answer` for each of its questions."""
    reply: Any = None
    while True:
        try:
            asked = running.send(reply)
        except StopIteration as end:
            return end.value
        reply = answer(asked)  # outside the try, as it may raise StopIteration too


class Segment:
    """A part of a program that has no pause, and so is one call of XLA.

    Args:
        function: What it computes, from flat arguments to flat results. Except in the joint of a
            cycle, it is a `Graph`.
        inputs: The abstract values of those arguments.
    """

    def __init__(self, function: Callable[..., list[Any]], inputs: Sequence[Any]) -> None:
        self.function: Any = function
        self.inputs: Any = inputs
        self.is_shared = False  # whether other programs have it too
        self._compiled: Any = None

    def __call__(self, *arguments: Any) -> list[Any]:
        return self._compiled(*arguments)

    def take_code(self, compiled: jax.stages.Compiled) -> None:
        """Keep the compiled code in place of the function, which may hold the user's data."""
        self._compiled = compiled
        self.function = None
        self.inputs = None


class Step(NamedTuple):
    """A segment, a question, a branch or a loop, with the slots that it reads and writes."""

    action: Any
    inputs: list[int]
    outputs: list[int]


class Routine(NamedTuple):
    """A jaxpr as steps, which read and write numbered slots."""

    slots: list[Any]  # the constants are filled in
    arguments: list[int]
    steps: list[Step]
    results: list[int]

    def run(self, arguments: Sequence[Any]) -> Running:
        """A generator that takes the steps, yields their questions and returns the results."""
        slots = self.slots.copy()
        for i, value in zip(self.arguments, arguments, strict=True):
            slots[i] = value
        for action, inputs, outputs in self.steps:
            given = [slots[i] for i in inputs]
            if isinstance(action, Segment):
                found = action(*given)
            else:
                found = yield from action.run(given)
            for i, value in zip(outputs, found, strict=True):
                slots[i] = value
        return [slots[i] for i in self.results]


class Ask(NamedTuple):
    """A pause: it hands its arguments to the caller, and returns the caller's reply."""

    tag: tuple[Any, ...]

    def run(self, arguments: Sequence[Any]) -> Running:
        reply = yield Question(self.tag, arguments)
        return list(reply)


class Branch(NamedTuple):
    """A `lax.cond` with a pause inside. Its first argument is the number of the branch."""

    branches: list[Routine]

    def run(self, arguments: Sequence[Any]) -> Running:
        chosen = self.branches[int(np.asarray(arguments[0]))]
        return (yield from chosen.run(arguments[1:]))


class While(NamedTuple):
    """A `lax.while_loop` with a pause inside. It takes two sets of constants, and a carry."""

    test: Routine
    body: Routine
    n_test_constants: int
    n_body_constants: int

    def run(self, arguments: Sequence[Any]) -> Running:
        n_constants = self.n_test_constants + self.n_body_constants
        for_test = arguments[: self.n_test_constants]
        for_body = arguments[self.n_test_constants : n_constants]
        carry = list(arguments[n_constants:])
        while True:
            (goes_on,) = yield from self.test.run([*for_test, *carry])
            goes_on = np.asarray(goes_on)
            if not goes_on.any():
                return carry
            after = yield from self.body.run([*for_body, *carry])
            if not goes_on.all():  # a plain while_loop under vmap tests each run on its own
                after = select_on_host(goes_on, after, carry)
            carry = after


class Scan(NamedTuple):
    """A `lax.scan` with a pause inside. It takes constants, a carry and the scanned arrays."""

    body: Routine
    order: range
    n_constants: int
    n_carried: int

    def run(self, arguments: Sequence[Any]) -> Running:
        n_unscanned = self.n_constants + self.n_carried
        constants = arguments[: self.n_constants]
        carry = arguments[self.n_constants : n_unscanned]
        rows = {}
        for i in self.order:
            slices = [scanned[i] for scanned in arguments[n_unscanned:]]
            found = yield from self.body.run([*constants, *carry, *slices])
            carry = found[: self.n_carried]
            rows[i] = found[self.n_carried :]
        columns = zip(*(rows[i] for i in sorted(rows)), strict=True)
        return [*carry, *map(np.stack, columns)]
