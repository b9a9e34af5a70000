"""A block of runs in progress: on a JAX objective, or asking for its values."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxpso._compile.segments import Request, Running, answered
from jaxpso._evaluate.calls import Batch
from jaxpso.driver.loop import Run
from jaxpso.driver.plan import Plan
from jaxpso.driver.repeats import Repeats
from jaxpso.store.journal import Journal, checksum, credited, unevaluated
from jaxpso.store.result import Status


class Block:
    """Runs on a JAX objective. `leaves` is None until the first swarms have been evaluated."""

    def __init__(self, plan: Plan, first: int, saved: Run | None = None) -> None:
        self.plan, self.first = plan, first
        self.leaves: Any = saved and jax.tree.leaves(plan.where.put(saved))

    @property
    def runs(self) -> Run:
        """The runs after their last whole generation."""
        return self.plan.as_runs(self.leaves)

    @property
    def running(self) -> bool:
        if self.leaves is None:
            return True
        return Status.RUNNING.value in np.asarray(self.plan.status(self.leaves))

    def so_far(self) -> Run | None:
        return self.leaves and self.runs

    def begin(self) -> None:
        self.leaves = answered(self.plan.begin(self.first), self._answer)
        jax.block_until_ready(self.plan.status(self.leaves))

    def advance(self, generations: int) -> None:
        if self.plan.where.apart:
            for _ in range(generations):
                if not self.running:
                    break
                self._step()
        else:
            self.leaves = self.plan.advance(self.leaves, generations)
        jax.block_until_ready(self.plan.status(self.leaves))

    def _step(self) -> None:
        self.leaves = answered(self.plan.step(self.leaves), self._answer)

    def _answer(self, request: Request) -> Any:
        return self.plan.evaluator.answer(request)


class AskingBlock(Block):
    """Runs whose values come from Python. They can stop after any evaluation, and lose none."""

    def __init__(self, plan: Plan, first: int, saved: Run | None = None) -> None:
        super().__init__(plan, first, saved)
        self.journal = Journal()
        self.repeats = Repeats(plan.problem, plan.where.size) if plan.problem.cache else None
        self._paused: Iterator[Batch] | None = None

    def next_batch(self) -> Batch | None:
        """The points that are due, until they are all done. None says that a generation ended."""
        if self.journal.waiting:
            return self.journal.current
        # An exception ends a generator, so the next call then replays the generation.
        generation, self._paused = self._paused or self._generation(), None
        if (batch := next(generation, None)) is not None:
            self._paused = generation
        return batch

    def so_far(self) -> Run:
        """The runs with every evaluation counted, and the best of them all."""
        if self.leaves and self.journal.current is None:
            return self.runs
        if self.leaves:
            runs = jax.device_get(self.runs)
        else:
            leaves = answered(self.plan.begin(self.first), self._no_values)
            runs = unevaluated(jax.device_get(self.plan.as_runs(leaves)))
        layout = self.plan.evaluator.problem.layout
        return self.plan.where.put(credited(runs, self.journal.total(), layout, self.plan.marks))

    def begin(self) -> None:
        self._step()

    def _step(self) -> None:
        while (batch := self.next_batch()) is not None:
            self.plan.evaluator.caller.fill(batch)

    def _no_values(self, request: Request) -> Any:
        return self.plan.evaluator.reply(request, self.plan.evaluator.blank(request))

    def _generation(self) -> Iterator[Batch]:
        plan, known = self.plan, self.journal.answers()[::-1]
        running: Running = plan.step(self.leaves) if self.leaves else plan.begin(self.first)
        reply: Any = None
        if repeats := self.repeats:
            repeats.begin()
        while True:
            try:
                request = running.send(reply)
            except StopIteration as end:
                leaves = end.value
                break
            whole = plan.evaluator.batch(request)
            batch = repeats.unknown(whole) if repeats else whole
            if known and len(batch.points):
                if known[-1].checksum != checksum(batch):
                    break
                _, batch.f, batch.excess = known.pop()
            elif len(batch.points):
                self.journal = self.journal.then(batch)
                yield batch
            if repeats:
                repeats.complete(whole, batch)
            reply = plan.evaluator.reply(request, whole)
        if known:
            # Another machine or release has proposed other points. What was paid for still counts.
            leaves = jax.tree.leaves(self.so_far())
        elif repeats:
            before, after = jax.device_get((self.leaves and self.runs, plan.as_runs(leaves)))
            leaves = jax.tree.leaves(plan.where.put(repeats.end(before, after)))
        self.leaves, self.journal = leaves, Journal()
