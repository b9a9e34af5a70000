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
from jaxpso.store.result import Run


class Block:
    """Runs on a JAX objective. `arrays` is None until the first swarms have been evaluated."""

    def __init__(self, plan: Plan, first: int, saved: Run | None) -> None:
        self.plan = plan
        self.first = first
        self.arrays: Any = None
        self.journal = Journal()  # it stays empty
        if saved is not None:
            # Padding repeats the last run, which leaves the others unchanged.
            numbers = range(first, first + plan.block_size)
            own = jax.tree.map(lambda leaf: leaf.take(numbers, 0, mode="clip"), saved)
            self.arrays = plan.as_arrays(own)

    @property
    def runs(self) -> Run:
        """The runs after their last whole generation."""
        return self.plan.as_runs(self.arrays)

    @property
    def is_running(self) -> bool:
        return self.plan.is_running(self.arrays)

    def so_far(self) -> Run | None:
        return None if self.arrays is None else self.runs

    def advance(self, generations: int) -> None:
        """Evaluate the first swarms if that is still to do, or else go on."""
        if self.arrays is None:
            self.arrays = answered(self.plan.begin(self.first), self.plan.evaluator.answer)
        else:
            self.arrays = self.plan.advance(self.arrays, generations)
        self.plan.wait_for(self.arrays)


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
        if self.arrays is None:
            arrays = answered(plan.begin(self.first), self._no_values)
            runs = unevaluated(jax.device_get(plan.as_runs(arrays)))
        elif self.journal.current is None:
            return self.runs
        else:
            runs = jax.device_get(self.runs)
        return credited(runs, self.journal.total(), plan.job)

    def _no_values(self, question: Question) -> list[np.ndarray]:
        request = request_of(question)
        return self.plan.evaluator.reply(request, self.plan.evaluator.blank(request))

    def _generation(self) -> Iterator[Batch]:
        plan = self.plan
        repeats = self.repeats
        known = self.journal.answers()[::-1]
        running: Running = plan.step(self.arrays) if self.arrays else plan.begin(self.first)
        reply: Any = None
        if repeats:
            repeats.begin()
        while True:
            try:
                request = request_of(running.send(reply))
            except StopIteration as end:
                arrays = end.value
                break
            whole = plan.evaluator.batch(request)
            batch = repeats.unknown(whole) if repeats else whole
            if known and len(batch.points):
                if known[-1].checksum != checksum(batch):
                    break
                _, batch.outputs, batch.constraints, batch.residuals = known.pop()
            elif len(batch.points):
                self.journal = self.journal.then(batch)
                yield batch
                plan.evaluator.resolution.look_at(batch)
            if repeats:
                repeats.complete(whole, batch)
            reply = plan.evaluator.reply(request, whole)
        if known:
            # Another machine or release has proposed other points. What was paid for still counts.
            arrays = plan.as_arrays(jax.device_get(self.so_far()))
        elif repeats:
            before = None if self.arrays is None else jax.device_get(self.runs)
            arrays = plan.as_arrays(repeats.end(before, jax.device_get(plan.as_runs(arrays))))
        self.arrays, self.journal = arrays, Journal()  # in one statement, which Ctrl-C cannot part
