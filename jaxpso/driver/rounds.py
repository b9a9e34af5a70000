"""Running outside any JAX transformation, in short rounds.

Between rounds the host shows progress, saves checkpoints and answers Ctrl-C. Where a round ends has
no effect on the numbers.
"""

import contextlib
import math
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxpso._core.host import HostFunction, lend
from jaxpso._util import memory
from jaxpso._util.checks import MAX_COUNT
from jaxpso._util.progress import tqdm
from jaxpso._util.trees import PyTree, in_float64
from jaxpso.driver import loop
from jaxpso.driver.loop import Job, Run
from jaxpso.driver.needs import needs_of
from jaxpso.driver.placement import Blocks, place
from jaxpso.driver.result import Result, Status
from jaxpso.driver.store.checkpoint import Checkpoint

_ROUND_SECONDS = 0.4
_REMEDY = "lower n_runs, n_particles or dim, or pass keep_state=False, eval_chunk= or mesh="


def execute(
    job: Job, n_runs: int, *, mesh: Any, progress: bool, folder: Any, keep_state: bool
) -> Result:
    """Run the job to its end, or until Ctrl-C."""
    where, hosts = place(job, n_runs, mesh), []
    with contextlib.ExitStack() as stack:

        def lent(function: HostFunction) -> Any:
            hosts.append(function.bind())  # a copy, as this call may halt it
            return stack.enter_context(lend(hosts[-1]))

        checkpoint = None
        if folder is not None:
            checkpoint = stack.enter_context(Checkpoint(folder, job, n_runs))
        job = where.put_job(job._replace(problem=job.problem._map_host_functions(lent)))
        pool = stack.enter_context(ThreadPoolExecutor(max(2, where.workers)))
        # Without their states, finished runs take little room, so a few blocks at a time will do.
        in_waves = not keep_state and checkpoint is None
        batch = _Batch(job, n_runs, where, pool, hosts, in_waves)
        total, results = n_runs * int(where.fetch(job.max_evals)), []
        with tqdm(
            total=total, disable=not progress, unit="eval", unit_scale=True, leave=False
        ) as bar:
            for first in range(0, n_runs, batch.wave):
                results += batch.run_wave(first, bar, checkpoint, keep_state)
                if batch.interrupted:
                    break
    if batch.interrupted:
        warnings.warn("interrupted: the result holds the best points so far", stacklevel=3)
    return _join(results, n_runs, where)


class _Batch:
    """The compiled programs of a job, and the blocks of runs that are in flight."""

    def __init__(
        self,
        job: Job,
        n_runs: int,
        where: Blocks,
        pool: ThreadPoolExecutor,
        hosts: list[HostFunction],
        in_waves: bool,
    ) -> None:
        self.job, self.n_runs, self.where, self.pool, self.hosts = job, n_runs, where, pool, hosts
        self.wave = where.size * where.workers if in_waves else n_runs
        self.blocks: list[Any] = []
        self.interrupted = False

        # JAX's settings are local to a thread, so the programs are traced in the caller's.
        begin = where.begin.trace(job, self._index(0), np.int32(n_runs))
        self.shapes = begin.out_info
        self._check_memory(scratch=0)
        compiling = pool.submit(begin.lower().compile)
        shapes = jax.tree.map(where.describe, self.shapes)
        advance = where.advance.trace(job, shapes, np.int32(1))
        self.advance, self.begin = advance.lower().compile(), compiling.result()
        needs = needs_of(advance, self.begin, self.advance)
        self.workers = 1 if needs.to_run_alone else where.workers
        self._check_memory(needs.scratch)

    def run_wave(self, first: int, bar: Any, checkpoint: Any, keep_state: bool) -> list[Result]:
        where, size, counted = self.where, self.where.size, bar.n
        starts = range(first, min(first + self.wave, self.n_runs), size)
        saved = checkpoint and checkpoint.load(self.shapes)
        self.blocks = [saved and where.put(_block(saved, start, size)) for start in starts]
        generations = 1

        def begin(i: int) -> None:
            self.blocks[i] = self.begin(self.job, self._index(starts[i]), np.int32(self.n_runs))

        def advance(i: int) -> None:
            self.blocks[i] = self.advance(self.job, self.blocks[i], np.int32(generations))

        try:
            self._in_parallel(begin, [] if saved else range(len(starts)))
            while live := [i for i, running in enumerate(self._show(bar, counted)) if running]:
                started = time.perf_counter()
                self._in_parallel(advance, live)
                growth = min(_ROUND_SECONDS / (time.perf_counter() - started), 64)
                wish = (
                    min(math.ceil(generations * growth), MAX_COUNT),
                    bool(checkpoint and checkpoint.due),
                )
                generations, due = where.agree(np.array(wish, np.int32)).tolist()
                if due:
                    checkpoint.save(self._fetch_all())
        except KeyboardInterrupt:
            self.interrupted = True
            for host in self.hosts:
                host.halted = True
            self.pool.shutdown(cancel_futures=True)
            if any(block is None for block in self.blocks):  # they had not all begun
                if first == 0:
                    raise
                return []
        # A halted Python objective has skipped points, so that state must not be resumed.
        if checkpoint and not (self.interrupted and self.hosts):
            checkpoint.save(self._fetch_all())
        results = [self._to_result(block, keep_state) for block in self.blocks]
        self.blocks = []
        return results

    def _index(self, first: int) -> jax.Array:
        return self.where.put(np.arange(first, first + self.where.size, dtype=np.int32))

    def _in_parallel(self, work: Callable[[int], None], blocks: Iterable[int]) -> None:
        x64, blocks = in_float64(), list(blocks)

        def share(worker: int) -> None:
            with jax.enable_x64(x64):
                for i in blocks[worker :: self.workers]:
                    if not self.interrupted:
                        work(i)
                        jax.block_until_ready(self.blocks[i].status)

        list(self.pool.map(share, range(self.workers)))
        for host in self.hosts:
            if host.error is not None:
                raise host.error

    def _show(self, bar: Any, counted: int) -> list[bool]:
        """Move the progress bar. Returns, for each block, whether it still runs."""
        tallies = self.where.fetch(
            [(b.status, b.state.n_evals, b.state.ledger.max_evals) for b in self.blocks]
        )
        status, spent, budget = np.array(tallies, np.int64).swapaxes(0, 1)
        running = status == Status.RUNNING
        bar.update(counted + int(np.where(running, spent, budget).sum()) - bar.n)
        return running.any(axis=1).tolist()

    def _fetch_all(self) -> Run:
        blocks = self.where.fetch(self.blocks)
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: self.n_runs], *blocks)

    def _to_result(self, runs: Run, keep_state: bool) -> Result:
        if self.interrupted:
            status = self.where.fetch(runs.status)
            status = np.where(status == Status.RUNNING, np.int32(Status.INTERRUPTED), status)
            runs = replace(runs, status=self.where.put(status))
        result = loop.to_result(runs)
        return result if keep_state else replace(result, state=None)

    def _check_memory(self, scratch: int) -> None:
        """`scratch` is what a compiled program needs on one device beside its state."""
        where, state = self.where, self.shapes.state
        block = memory.bytes_of(self.shapes) / where.shards
        blocks = math.ceil(min(self.wave, self.n_runs) / where.size)
        kept = memory.bytes_of((state.best_x, self.shapes.history)) / where.shards
        # Joining blocks copies one array at a time, and none is more than a third of the state.
        needed = blocks * block * (4 / 3 if blocks > 1 else 1) + 2 * kept * self.n_runs / where.size
        needed += min(where.workers, blocks) * max(scratch, block / 3)
        _, n, dim = state.x.shape
        what = f"{self.n_runs:,} runs of {n:,} particles x {dim:,} coordinates"
        memory.require(needed, what, _REMEDY, where.device)


def _block(runs: Run, first: int, size: int) -> Run:
    """A block of saved runs. Padding repeats the last run, which leaves the others unchanged."""
    return jax.tree.map(lambda leaf: leaf.take(range(first, first + size), 0, mode="clip"), runs)


def _join(blocks: list[PyTree], n_runs: int, where: Blocks) -> PyTree:
    structure = jax.tree.structure(blocks[0])
    columns = list(zip(*map(jax.tree.leaves, blocks), strict=True))[::-1]
    blocks.clear()  # so that each block's array is freed as soon as it is copied
    joined = []
    while columns:
        joined.append(where.join(columns.pop(), n_runs))
    return jax.tree.unflatten(structure, joined)
