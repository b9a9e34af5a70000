"""The one scheduler on the host, under `run` and `Search`.

It advances blocks of runs in short rounds. Between rounds it shows progress, saves checkpoints and
heeds the stops. Where a round ends has no effect on the numbers.
"""

import math
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxpso._compile import internals
from jaxpso._core.run import Run
from jaxpso._core.status import Status
from jaxpso._evaluate.batch import Outcome
from jaxpso._util.checks import MAX_COUNT
from jaxpso._util.files import Arrays
from jaxpso._util.trees import in_float64
from jaxpso.driver import loop, resume
from jaxpso.driver.asking.block import AskingBlock
from jaxpso.driver.block import Block
from jaxpso.driver.plans.plan import Plan
from jaxpso.driver.watch import Occasional, Watch
from jaxpso.results.result import Result, with_trials
from jaxpso.results.stated import for_user, without_state
from jaxpso.store import unfinished
from jaxpso.store.calls import Call
from jaxpso.store.events import Event
from jaxpso.store.trials import TrialLog

_ROUND_SECONDS = 0.4
_IDLE_SHARE = 0.1  # of a batch; fewer idle workers are not worth the time of proposing


class Scheduler:
    """A group of runs in progress, with their points in flight, their known values and their stops.

    `ask` advances them until Python must evaluate some points, and `tell` takes the outcome of any
    point that is out, in any order. On a JAX objective, `ask` runs to the end.

    Args:
        first: The number of the group's first run.
        saved: NumPy runs to go on from. Their budget may be below the job's.
        arrays: What `arrays` has returned, for all that the runs do not hold.
        trials: Where the calls are listed, if Python makes any.
        events: What has happened since `saved`.
    """

    def __init__(
        self,
        plan: Plan,
        watch: Watch,
        first: int,
        saved: Run | None,
        arrays: Arrays,
        trials: TrialLog | None = None,
        events: Sequence[Event] = (),
    ) -> None:
        self.plan = plan
        self.watch = watch
        self.trials = trials
        self.reason = Status.RUNNING  # for which the host has ended the runs
        self.is_intact = True  # false if a program has failed, and may have lost its runs
        self._in_python = trials is not None
        numbers = range(first, min(first + plan.group_size, plan.n_runs), plan.block_size)
        # A file has room for the calls of one block.
        self._is_one_block = self._in_python and plan.block_size == plan.n_runs
        if saved is not None and not self._is_one_block:
            saved, arrays = resume.with_budget(saved, plan.job), {}
        self._blocks: list[Any] = [
            Block(plan, i, saved) if trials is None else AskingBlock(plan, i, saved, arrays, trials)
            for i in numbers
        ]
        self._has_advanced = False
        self._is_resumed = saved is not None
        # The blocks that have not finished this round, or None once there are no more rounds.
        self._due: Any = None
        if self._in_python:
            self._go_on(events)
        self._due = [b for b in self._blocks if b.arrays is None or b.is_within_generation]
        self._generations = int(self._blocks[0].arrays is not None and bool(self._due))  # a round's
        self._has_values = False
        self._threads = ThreadPoolExecutor(plan.threads)  # they start when needed, and end with it

    @property
    def block(self) -> AskingBlock:
        """The one whose points are out."""
        return (self._due or self._blocks)[0]

    def advance(self) -> bool:
        """Go on until some points need values. False says that the runs ask for no more."""
        while not (self._in_python and self.block.is_waiting):
            if self._due is None:
                return False
            self._has_advanced |= bool(self._due)
            started = time.perf_counter()
            if self._in_python and self._due:
                if self.block.next_batch():
                    continue
                self._due.pop(0)
            elif self._due:
                self._advance_in_threads()
            if not (self._in_python and self._due):
                self._next_round(time.perf_counter() - started)
        return self.reason == Status.RUNNING

    def ask(self, count: int | None = None, n_workers: int = 1) -> list[Call]:
        """Hand out up to `count` points: those of the batch, and then extra ones.

        None takes all of the batch, with the extra points that leave none of `n_workers` idle.
        """
        if not self.advance():
            return []
        block = self.block
        calls = block.calls.hand_out(count)
        if count is not None:
            return calls + self.extra_points(count - len(calls))
        if not block.is_within_generation:
            return calls
        size = block.calls.batches[-1].size + int(block.calls.unpaid.sum())
        idle = -size % n_workers
        return calls + self.extra_points(idle if idle > _IDLE_SHARE * size else 0)

    def extra_points(self, count: int) -> list[Call]:
        """Hand out up to `count`, without going on."""
        return self.block.extra_points(count) if self._is_one_block else []

    def tell(self, call: Call, outcome: Outcome) -> None:
        self.block.tell(call, outcome)
        self._has_values = self._has_advanced = True
        self.is_stopped()

    @property
    def awaits_points(self) -> bool:
        """Whether some run has not ended because points that it has paid for are still out."""
        if self.reason != Status.RUNNING or not self.block.calls.out:
            return False
        return bool((np.asarray(self.block.so_far().status) == Status.RUNNING).any())

    def extend(self, max_evals: int) -> None:
        self.plan.job = self.plan.job._replace(max_evals=max_evals)
        self.block.extend(max_evals)
        if self._due is None and self.reason == Status.RUNNING:
            self._due, self._generations = [], 0

    def is_stopped(self) -> bool:
        """Whether no more points should be evaluated. The clock leaves time for one at least."""
        if self._has_values and self.reason == Status.RUNNING and self.watch.seconds_left <= 0:
            self.reason = Status.TIME
        return self.reason != Status.RUNNING

    @property
    def n_evals(self) -> int:
        """The evaluations of all runs, as far as they have been told."""
        whole = sum(self.plan.counts(each.arrays)[1].sum() for each in self._blocks if each.arrays)
        return int(whole + sum(block.n_unsettled for block in self._blocks))

    def results(self) -> list[Result]:
        """Each block's result with all that has been told, or none if a block has not begun."""
        found = [block.so_far() for block in self._blocks]
        if any(runs is None for runs in found):
            return []
        results = [self._to_result(runs, self.reason) for runs in found]
        if self.watch.keeps_state:
            return results
        return [without_state(result, self.plan.job.problem) for result in results]

    def arrays(self) -> Arrays:
        """For a file: the runs after their last whole generation, if any, and all else it knows."""
        arrays: Arrays = {} if self.trials is None else self.trials.view().arrays()
        if all(block.arrays is not None for block in self._blocks):
            arrays |= unfinished.of_runs(self._gathered([block.runs for block in self._blocks]))
        if not self._is_one_block:
            return arrays
        return arrays | self.block.arrays_of_calls()

    def save(self) -> None:
        """Within a generation, the checkpoint's log has all that a step would add."""
        if (checkpoint := self.watch.checkpoint) is not None and self._has_advanced:
            is_whole = all(
                b.arrays is not None and not b.is_within_generation for b in self._blocks
            )
            checkpoint.save(self.arrays() if is_whole else {})

    def _go_on(self, events: Sequence[Event]) -> None:
        """Do the `events` again, and then take up the job's budget."""
        astray = set()
        for event in events:
            block = self._blocks[event.run // self.plan.block_size]
            if not block.replay(event):
                astray.add(block)
        for block in self._blocks:
            if block in astray:
                block.abandon_generation()
            if self.watch.checkpoint is not None:
                block.log = self.watch.checkpoint.log
            block.extend(self.plan.job.max_evals)
        if astray:  # the log would lead astray again
            self._has_advanced = True
            self.save()

    def _advance_in_threads(self) -> None:
        """Even a single block, as Ctrl-C must not come between a donation and its result."""
        x64 = in_float64()
        blocks = iter(self._due)

        def work() -> None:
            with internals.enable_x64(x64):
                for block in blocks:
                    block.advance(self._generations)

        try:
            count = min(self.plan.threads, len(self._due))
            for future in [self._threads.submit(work) for _ in range(count)]:
                future.result()
        except BaseException as error:
            self.is_intact = not isinstance(error, Exception)
            self._due.clear()  # so that the threads begin no more
            self._threads.shutdown()
            raise

    def _next_round(self, seconds: float) -> None:
        """`seconds` is how long this round took. All processes agree on the next one."""
        had_generation = self._generations > 0
        length = max(min(_ROUND_SECONDS, self.watch.seconds_left), 1e-9)
        wish = math.ceil(self._generations * min(length / max(seconds, 1e-9), 64))
        is_single = self.watch.callback is not None or self._in_python
        self._generations = 1 if is_single else min(max(wish, 1), MAX_COUNT)
        if isinstance(self.watch.callback, Occasional) and not self._in_python:
            self._generations = self.watch.callback.generations
        self._due = [block for block in self._blocks if block.is_running] or None
        if self.watch.bar is not None:
            self._show_progress()

        reason = self.reason
        # Our own stop also judges stored runs before they go on, as it may have ended them.
        is_heeded = had_generation or (
            self._is_resumed and isinstance(self.watch.callback, Occasional)
        )
        if is_heeded and self.watch.callback and self.watch.asks_to_stop(self._so_far()):
            reason = Status.CALLBACK
        elif not self._in_python and self.watch.seconds_left <= 0:
            reason = Status.TIME
        checkpoint = self.watch.checkpoint
        saves = had_generation and checkpoint is not None and checkpoint.is_due
        decisions = self._generations, saves, reason
        self._generations, saves, reason = self.plan.devices.agree(decisions)
        self.reason = Status(reason)
        if self.reason != Status.RUNNING:
            self._due = None
        if saves:
            self.save()

    def _so_far(self) -> Result:
        results = [self._to_result(block.so_far(), Status.RUNNING) for block in self._blocks]
        if not self.watch.keeps_state:
            results = [replace(result, state=None) for result in results]
        result = for_user(self._gathered(results), self.plan.job.problem)
        return with_trials(result, self.trials.view() if self.trials else None)

    def _show_progress(self) -> None:
        done = self._blocks[0].first * self.plan.job.max_evals
        for block in self._blocks:
            status, n_evals = self.plan.counts(block.arrays)
            spent = np.where(status == Status.RUNNING, n_evals, self.plan.job.max_evals)
            done += int(spent[: self.plan.n_runs - block.first].sum(dtype=np.int64))
        self.watch.bar.update(done - self.watch.bar.n)

    def _gathered(self, blocks: list[Any]) -> Any:
        """A NumPy copy of the blocks as one, without the padding."""
        fetched = jax.tree.map(self.plan.devices.fetch, blocks)
        return jax.tree.map(lambda *all: np.concatenate(all)[: self.plan.n_runs], *fetched)

    def _to_result(self, runs: Run, reason: Status) -> Result:
        result = loop.to_result(runs)
        devices = self.plan.devices
        if reason != Status.RUNNING:
            so_far = map(devices.fetch, (result.status, result.best_f, result.n_evals))
            status: Any = loop.stopped(reason, *so_far)
            result = replace(result, status=status)
        return result
