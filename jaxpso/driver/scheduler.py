"""The one scheduler on the host, under `run` and `Search`.

It advances blocks of runs in short rounds. Between rounds it shows progress, saves checkpoints and
heeds the stops. Where a round ends has no effect on the numbers.
"""

import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxpso._compile import internals
from jaxpso._evaluate.calls import Batch
from jaxpso._util.checks import MAX_COUNT
from jaxpso._util.files import Arrays
from jaxpso._util.trees import in_float64
from jaxpso.driver import loop
from jaxpso.driver.blocks import AskingBlock, Block
from jaxpso.driver.plan import Plan
from jaxpso.driver.watch import Occasional, Watch
from jaxpso.store import unfinished
from jaxpso.store.result import Result, Run, Status, for_user

_ROUND_SECONDS = 0.4


class Scheduler:
    """A group of runs in progress, with their points in flight, their known values and their stops.

    `ask` advances them until Python must evaluate some points, and `tell` takes the numbers of any
    of those, in any order. On a JAX objective, `ask` runs to the end.

    Args:
        first: The number of the group's first run.
        saved: NumPy runs to go on from.
        arrays: What `arrays` has returned, for its journal and its known values.
    """

    def __init__(
        self, plan: Plan, watch: Watch, first: int, saved: Run | None, arrays: Arrays
    ) -> None:
        self.plan = plan
        self.watch = watch
        self.reason = Status.RUNNING  # for which the host has ended the runs
        self.is_intact = True  # false if a program has failed, and may have lost its runs
        self._in_python = plan.job.problem.in_python
        kind = AskingBlock if self._in_python else Block
        numbers = range(first, min(first + plan.group_size, plan.n_runs), plan.block_size)
        self._blocks: list[Any] = [kind(plan, number, saved) for number in numbers]
        if arrays and (block := self._journalled) is not None:
            block.journal = unfinished.to_journal(arrays)
            if block.repeats:
                block.repeats.restore(arrays)
        # The blocks that have not finished this round, or None once there are no more rounds.
        self._due: Any = [b for b in self._blocks if b.arrays is None or b.journal.current]
        self._generations = int(saved is not None and bool(self._due))  # of this round
        self._has_advanced = False
        self._has_values = False
        self._has_unsaved = False  # values
        # The first block's arrays as the checkpoint has them, once this scheduler has saved.
        self._saved_arrays: Any = None
        self._threads = ThreadPoolExecutor(plan.threads)  # they start when needed, and end with it
        self._lock = threading.RLock()  # for the workers' threads, and that which saves

    def ask(self) -> Batch | None:
        """The points that wait for values, the same until all are told. None once the runs end."""
        with self._lock:
            while self._due is not None:
                self._has_advanced |= bool(self._due)
                started = time.perf_counter()
                if self._in_python:
                    while self._due:
                        if (batch := self._due[0].next_batch()) is not None:
                            return batch if self.reason == Status.RUNNING else None
                        self._due.pop(0)
                elif self._due:
                    self._advance_in_threads()
                self._next_round(time.perf_counter() - started)
        return None

    def tell(self, rows: Any, outputs: Any, constraints: Any) -> None:
        """Take the numbers of some rows of the batch from `ask`."""
        with self._lock:
            self._due[0].journal.current.record(rows, outputs, constraints)
            self._has_values = self._has_unsaved = True
        self.is_stopped()
        self.save_values()  # the thread that does so too may be kept from running

    def is_stopped(self) -> bool:
        """Whether no more points should be evaluated. The clock leaves time for one at least."""
        if self._has_values and self.reason == Status.RUNNING and self.watch.seconds_left <= 0:
            self.reason = Status.TIME
        return self.reason != Status.RUNNING

    @property
    def n_evals(self) -> int:
        """The evaluations of all runs, as far as they have been told."""
        whole = sum(self.plan.counts(each.arrays)[1].sum() for each in self._blocks if each.arrays)
        tallies = [block.journal.total() for block in self._blocks]
        return int(whole + sum(tally.n_evals.sum() for tally in tallies if tally))

    def results(self) -> list[Result]:
        """That of each block, with all that has been told. It is empty if some have not begun."""
        found = [block.so_far() for block in self._blocks]
        return [] if any(runs is None for runs in found) else list(map(self._to_result, found))

    def arrays(self) -> tuple[Arrays, Arrays]:
        """For a file: the runs after their last whole generation, if any, and the journal since."""
        runs: Arrays = {}
        if all(block.arrays is not None for block in self._blocks):
            runs = unfinished.of_runs(self._gathered([block.runs for block in self._blocks]))
        if (block := self._journalled) is None:
            return runs, {}
        known = block.repeats.arrays() if block.repeats else {}
        return runs | known, unfinished.of_journal(block.journal)

    def save(self) -> None:
        with self._lock:
            if self.watch.checkpoint is not None and self._has_advanced:
                runs, journal = self.arrays()
                self._has_unsaved = False
                if self.watch.checkpoint.save({} if self._has_saved_runs else runs, journal):
                    self._saved_arrays = self._blocks[0].arrays

    def save_values(self) -> None:
        """Save what has been told, even within a generation, unless the last save is too recent."""
        if (checkpoint := self.watch.checkpoint) is None:
            return
        with self._lock:
            if not self._has_unsaved or self._journalled is None:
                return
            if checkpoint.is_journal_due if self._has_saved_runs else checkpoint.is_due:
                self.save()

    @property
    def _has_saved_runs(self) -> bool:
        """Whether the checkpoint lacks nothing but the journal."""
        return self._journalled is not None and self._blocks[0].arrays is self._saved_arrays

    @property
    def _journalled(self) -> AskingBlock | None:
        """A file has room for the journal of one block."""
        return self._blocks[0] if self._in_python and len(self._blocks) == 1 else None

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
        if had_generation and self.watch.callback and self.watch.asks_to_stop(self._so_far()):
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
        results = [self._to_result(block.runs, Status.RUNNING) for block in self._blocks]
        return for_user(self._gathered(results), self.plan.job.problem)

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

    def _to_result(self, runs: Run, reason: Status | None = None) -> Result:
        result = loop.to_result(runs)
        devices = self.plan.devices
        if (reason := self.reason if reason is None else reason) != Status.RUNNING:
            so_far = map(devices.fetch, (result.status, result.best_f, result.n_evals))
            status: Any = loop.stopped(reason, *so_far)
            result = replace(result, status=status)
        return result if self.watch.keeps_state else replace(result, state=None)
