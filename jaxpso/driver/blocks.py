"""A block of runs in progress: on a JAX objective, or asking the host for its values."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxpso._compile.segments import Question, Running, answered
from jaxpso._evaluate.calls import Batch
from jaxpso._evaluate.objective import request_of
from jaxpso.driver.plan import Plan
from jaxpso.driver.repeats import Repeats
from jaxpso.store.journal import Journal, checksum, credited, unevaluated
from jaxpso.store.result import Run, Status


class Block:
    """Runs on a JAX objective. `leaves` is None until the first swarms have been evaluated."""

    def __init__(self, plan: Plan, first: int, saved: Run | None) -> None:
        self.plan = plan
        self.first = first
        self.leaves: Any = None
        self.journal = Journal()  # it stays empty
        if saved is not None:
            # Padding repeats the last run, which leaves the others unchanged.
            numbers = range(first, first + plan.block_size)
            own = jax.tree.map(lambda leaf: leaf.take(numbers, 0, mode="clip"), saved)
            self.leaves = jax.tree.leaves(plan.devices.put(own))

    @property
    def runs(self) -> Run:
        """The runs after their last whole generation."""
        return self.plan.as_runs(self.leaves)

    @property
    def is_running(self) -> bool:
        return Status.RUNNING.value in self.read(self.plan.places.status)

    def read(self, place: int) -> np.ndarray:
        return self.plan.devices.fetch(self.leaves[place])

    def so_far(self) -> Run | None:
        return None if self.leaves is None else self.runs

    def advance(self, generations: int) -> None:
        """Evaluate the first swarms if that is still to do, or else go on."""
        if self.leaves is None:
            self.leaves = answered(self.plan.begin(self.first), self._answer)
        elif not self.plan.pauses:
            self.leaves = self.plan.advance(self.leaves, generations)
        else:
            while (generations := generations - 1) >= 0 and self.is_running:
                self.leaves = answered(self.plan.step(self.leaves), self._answer)
        jax.block_until_ready(self.leaves[self.plan.places.status])

    def _answer(self, question: Question) -> list[np.ndarray]:
        return self.plan.evaluator.answer(question)


class AskingBlock(Block):
    """Runs whose values come from Python. They can stop after any evaluation, and lose none."""

    def __init__(self, plan: Plan, first: int, saved: Run | None) -> None:
        super().__init__(plan, first, saved)
        problem = plan.job.problem
        self.repeats = Repeats(problem, plan.block_size) if problem.cache else None
        self._paused: Iterator[Batch] | None = None
        if saved is not None:
            plan.evaluator.resolution.stop_sampling()

    def next_batch(self) -> Batch | None:
        """The points that are due, until they are all done. None says that a generation ended."""
        if self.journal.is_waiting:
            return self.journal.current
        # An exception ends a generator, so the next call then replays the generation.
        generation = self._paused or self._generation()
        self._paused = None
        if (batch := next(generation, None)) is not None:
            self._paused = generation
        return batch

    def so_far(self) -> Run:
        """The runs with every evaluation counted, and the best of them all."""
        plan = self.plan
        if self.leaves is None:
            leaves = answered(plan.begin(self.first), self._no_values)
            runs = unevaluated(jax.device_get(plan.as_runs(leaves)))
        elif self.journal.current is None:
            return self.runs
        else:
            runs = jax.device_get(self.runs)
        return plan.devices.put(credited(runs, self.journal.total(), plan.job))

    def _no_values(self, question: Question) -> list[np.ndarray]:
        request = request_of(question)
        return self.plan.evaluator.reply(request, self.plan.evaluator.blank(request))

    def _generation(self) -> Iterator[Batch]:
        plan = self.plan
        repeats = self.repeats
        known = self.journal.answers()[::-1]
        running: Running = plan.step(self.leaves) if self.leaves else plan.begin(self.first)
        reply: Any = None
        if repeats:
            repeats.begin()
        while True:
            try:
                request = request_of(running.send(reply))
            except StopIteration as end:
                leaves = end.value
                break
            whole = plan.evaluator.batch(request)
            batch = repeats.unknown(whole) if repeats else whole
            if known and len(batch.points):
                if known[-1].checksum != checksum(batch):
                    break
                _, batch.outputs, batch.constraints = known.pop()
            elif len(batch.points):
                self.journal = self.journal.then(batch)
                yield batch
                plan.evaluator.resolution.look_at(batch)
            if repeats:
                repeats.complete(whole, batch)
            reply = plan.evaluator.reply(request, whole)
        if known:
            # Another machine or release has proposed other points. What was paid for still counts.
            leaves = jax.tree.leaves(self.so_far())
        elif repeats:
            before = None if self.leaves is None else jax.device_get(self.runs)
            after = repeats.end(before, jax.device_get(plan.as_runs(leaves)))
            leaves = jax.tree.leaves(plan.devices.put(after))
        self.leaves, self.journal = leaves, Journal()  # in one statement, which Ctrl-C cannot part
