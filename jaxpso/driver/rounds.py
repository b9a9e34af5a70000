"""Running outside any JAX transformation, in short rounds.

Between rounds the host shows progress, saves checkpoints, calls the callback, and heeds the clock
and Ctrl-C. Where a round ends has no effect on the numbers.
"""

import contextlib
import math
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxpso._evaluate.calls import OutOfTime
from jaxpso._evaluate.traced import Objective
from jaxpso._util import checks, interrupts, memory
from jaxpso._util.checks import MAX_COUNT
from jaxpso._util.progress import tqdm
from jaxpso._util.trees import in_float64
from jaxpso.driver import loop, resume
from jaxpso.driver.blocks import AskingBlock, Block
from jaxpso.driver.loop import Job, Run
from jaxpso.driver.placement import place
from jaxpso.driver.plan import Plan, is_short
from jaxpso.driver.watch import Watch
from jaxpso.store.checkpoint import Checkpoint
from jaxpso.store.journal import Journal
from jaxpso.store.result import Result, Status, in_values

_ROUND_SECONDS = 0.4
_REMEDY = "lower n_runs, n_particles or dim, or pass keep_state=False, eval_chunk= or mesh="


def execute(
    job: Job,
    objective: Objective,
    n_runs: int,
    *,
    mesh: Any,
    progress: bool,
    folder: Any,
    keep_state: bool,
    watch: Watch,
    earlier: Result | None,
) -> Result:
    """Run the job to its end, or until a stop of the host, Ctrl-C or an exception in Python."""
    where = place(job, objective, n_runs, mesh, short=is_short(job, n_runs))
    with contextlib.ExitStack() as stack:
        checkpoint = None
        if folder is not None:
            checkpoint = stack.enter_context(Checkpoint(folder, job, n_runs, earlier))
        # Without their states, finished runs take little room, so a few blocks at a time will do.
        together = keep_state or checkpoint is not None or watch.is_on
        wave = n_runs if together else where.size * where.workers
        plan = Plan(job, objective, n_runs, where)
        check_memory(plan, wave, where.workers, scratch=0)
        plan.trace()
        saved: Any = checkpoint and resume.from_checkpoint(checkpoint, job, objective, plan.shapes)
        if saved is None and earlier is not None:
            saved = resume.from_result(earlier, job, objective, plan.shapes)
        pool = stack.enter_context(ThreadPoolExecutor(where.workers))
        rounds = _Rounds(plan, wave, pool, checkpoint, watch, keep_state)
        bar = tqdm(
            total=n_runs * job.max_evals,
            disable=not progress,
            unit="eval",
            unit_scale=True,
            leave=False,
        )
        stack.enter_context(bar)
        if job.problem.on_host:
            plan.evaluator.caller.interrupt = stack.enter_context(interrupts.deferred())
            plan.evaluator.caller.deadline = time.monotonic() + watch.seconds_left
        results = []
        for first in range(0, n_runs, wave):
            rounds.open_wave(first, saved)
            saved = saved if first + wave < n_runs else None  # it is as large as the runs
            results += rounds.run_wave(bar)
            if rounds.error is not None:
                break
    error = rounds.error
    # Inside another call's objective, half a result must not pass for a value.
    if isinstance(error, KeyboardInterrupt) and results and not interrupts.is_deferred():
        warnings.warn("interrupted: the result holds the best points so far", stacklevel=3)
        error = None
    if error is None:
        return in_values(where.join(results, n_runs), job.problem.space)
    if results:
        attach(error, in_values(where.join(results, n_runs), job.problem.space))
    raise error


def attach(error: BaseException, result: Any) -> None:
    """Put the result so far on an exception, without hiding a `result` of its own."""
    ours = "jaxpso_result" in vars(error) and error.jaxpso_result is getattr(error, "result", None)  # type: ignore[attr-defined]
    name = "result" if ours or not hasattr(error, "result") else "jaxpso_result"
    vars(error).update({name: result, "jaxpso_result": result})
    note = f"The best point so far is in this exception's .{name}"
    if note not in getattr(error, "__notes__", ()):
        checks.add_note(error, note)


class _Rounds:
    """Advances the blocks of a wave, a round at a time."""

    def __init__(
        self,
        plan: Plan,
        wave: int,
        pool: ThreadPoolExecutor,
        checkpoint: Checkpoint | None,
        watch: Watch,
        keep_state: bool,
    ) -> None:
        self.plan, self.wave, self.pool, self.checkpoint = plan, wave, pool, checkpoint
        self.watch, self.keep_state = watch, keep_state
        self.where, self.on_host, self.workers = plan.where, plan.problem.on_host, 1
        self.blocks: list[Any] = []
        self.error: BaseException | None = None
        self.reason = Status.RUNNING  # for which the host has ended the runs
        self._in_callback = self._has_advanced = False
        # For a Python function each program compiles when it is first needed, so that a function
        # that fails at once does not wait for them all.
        if not self.on_host:
            plan.compile()
            # A batched LAPACK call holds one of XLA's threads while it waits for the others, so one
            # such call on each core would wait for ever.
            if all(program.lapack_axes <= 2 for program in plan.programs):
                self.workers = plan.where.workers
            check_memory(plan, wave, self.workers, max(each.scratch for each in plan.programs))

    def open_wave(self, first: int, saved: Run | None) -> None:
        plan, size, kind = self.plan, self.where.size, AskingBlock if self.on_host else Block
        starts = range(first, min(first + self.wave, plan.n_runs), size)
        self.blocks = [kind(plan, start, saved and _slice(saved, start, size)) for start in starts]
        if self.checkpoint and self._has_journal:
            self.blocks[0].journal = self.checkpoint.load_journal()
            if self.blocks[0].repeats:
                self.blocks[0].repeats.restore(self.checkpoint.repeats)

    def run_wave(self, bar: Any) -> list[Result]:
        try:
            self._advance_blocks(bar)
        except OutOfTime:
            self.reason = Status.TIME
        except BaseException as error:
            if not (self.on_host or self._in_callback or isinstance(error, KeyboardInterrupt)):
                raise
            self.error, self.reason = error, Status.INTERRUPTED
            self.pool.shutdown(cancel_futures=True)
        if self._has_advanced:
            self._save()
        found, self.blocks = [block.so_far() for block in self.blocks], []
        if any(runs is None for runs in found):  # they had not all begun
            return []
        return list(map(self._to_result, found))

    @property
    def _has_journal(self) -> bool:
        return self.on_host and self.where.size == self.plan.n_runs

    def _advance_blocks(self, bar: Any) -> None:
        counted, watch = bar.n, self.watch
        self._in_parallel(lambda b: b.begin(), [b for b in self.blocks if b.leaves is None])
        generations = self._between_rounds(1, called_off=False, may_save=False)
        while (live := self._show(bar, counted)) and self.reason == Status.RUNNING:
            started = time.perf_counter()
            self._in_parallel(lambda block, count=generations: block.advance(count), live)  # type: ignore[misc]
            seconds = max(min(_ROUND_SECONDS, watch.seconds_left), 1e-9)
            growth = min(seconds / (time.perf_counter() - started), 64)
            wish = 1 if watch.callback else min(math.ceil(generations * growth), MAX_COUNT)
            generations = self._between_rounds(wish, self._is_called_off(), may_save=True)

    def _between_rounds(self, generations: int, called_off: bool, may_save: bool) -> int:
        """Agree with the other processes on the next round's length, on saving and on stopping."""
        reason = Status.TIME if self.watch.seconds_left <= 0 else Status.RUNNING
        due = may_save and bool(self.checkpoint and self.checkpoint.due)
        wish = generations, due, Status.CALLBACK if called_off else reason
        generations, due, agreed = self.where.agree(np.array(wish, np.int32)).tolist()
        self.reason = Status(agreed)
        if due:
            self._save()
        return generations

    def _is_called_off(self) -> bool:
        if self.watch.callback is None:
            return False
        so_far = self._gathered([self._to_result(block.runs) for block in self.blocks])
        self._in_callback = True
        answer = self.watch.asks_to_stop(in_values(so_far, self.plan.problem.space))
        self._in_callback = False
        return answer

    def _gathered(self, blocks: list[Any]) -> Any:
        """A NumPy copy of the blocks as one, without the padding."""
        n_runs = self.plan.n_runs
        return jax.tree.map(lambda *all: np.concatenate(all)[:n_runs], *self.where.fetch(blocks))

    def _in_parallel(self, work: Callable[[Block], None], blocks: Sequence[Block]) -> None:
        x64 = in_float64()
        self._has_advanced |= bool(blocks)

        def share(worker: int) -> None:
            with jax.enable_x64(x64):
                for block in blocks[worker :: self.workers]:
                    if self.error is None:
                        work(block)

        if self.on_host:
            share(0)
        else:  # even one block, as Ctrl-C must not come between a donation and its result
            list(self.pool.map(share, range(self.workers)))

    def _show(self, bar: Any, counted: int) -> list[Block]:
        """Move the progress bar. Returns the blocks that still run."""
        runs = [block.runs for block in self.blocks]
        tallies = self.where.fetch(
            [(each.status, each.state.n_evals, each.state.ledger.max_evals) for each in runs]
        )
        status, spent, budget = np.array(tallies, np.int64).swapaxes(0, 1)
        running = status == Status.RUNNING
        bar.update(counted + int(np.where(running, spent, budget).sum()) - bar.n)
        return [block for block, live in zip(self.blocks, running, strict=True) if live.any()]

    def _save(self) -> None:
        if self.checkpoint is None:
            return
        runs, own = None, self.blocks[0] if self._has_journal else None
        if all(block.leaves is not None for block in self.blocks):
            runs = self._gathered([block.runs for block in self.blocks])
        repeats = own.repeats.arrays() if own and own.repeats else {}
        self.checkpoint.save(runs, repeats, own.journal if own else Journal())

    def _to_result(self, runs: Run) -> Result:
        result = loop.to_result(runs)
        if self.reason != Status.RUNNING:
            status = loop.stopped(self.reason, *self.where.fetch((result.status, result.best_f)))
            result = replace(result, status=self.where.put(status))
        return result if self.keep_state else replace(result, state=None)


def check_memory(plan: Plan, wave: int, workers: int, scratch: int) -> None:
    """`scratch` is what a compiled program needs on one device beside its state."""
    where, state, n_runs = plan.where, plan.shapes.state, plan.n_runs
    block = memory.bytes_of(plan.shapes) / where.shards
    blocks = math.ceil(min(wave, n_runs) / where.size)
    kept = memory.bytes_of((state.ledger.best_x, plan.shapes.history)) / where.shards
    # Joining blocks copies one array at a time, and none is more than a third of the state.
    needed = blocks * block * (4 / 3 if blocks > 1 else 1) + 2 * kept * n_runs / where.size
    # Apart from the objective, the old state is kept until the new one is whole.
    needed += min(workers, blocks) * (max(scratch, block / 3) + (2 * block if where.apart else 0))
    _, n, dim = state.x.shape
    what = f"{n_runs:,} runs of {n:,} particles x {dim:,} coordinates"
    memory.require(needed, what, _REMEDY, where.device)


def _slice(runs: Run, first: int, size: int) -> Run:
    """A block of saved runs. Padding repeats the last run, which leaves the others unchanged."""
    return jax.tree.map(lambda leaf: leaf.take(range(first, first + size), 0, mode="clip"), runs)
