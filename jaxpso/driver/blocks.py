"""Running outside any JAX transformation: blocks of runs on all CPU cores, in short rounds.

One vmapped program uses CPU cores poorly, so the runs are cut into equal blocks that share one
compiled program. An accelerator gets a single block. Between rounds the host can show progress
and answer Ctrl-C; where a round ends has no effect on the numbers.
"""

import functools
import math
import os
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

from jaxpso._checks import MAX_COUNT
from jaxpso.driver import loop
from jaxpso.driver.loop import Job, Run
from jaxpso.driver.result import Status

_ROUND_SECONDS = 0.4
_BLOCK_NUMBERS = 20_000  # runs x particles x D that keep a block's swarm in a core's L2 cache

_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # JAX 0.10 would drop the fences of `materialize` before it fuses kernels.
    "xla_disable_hlo_passes": "cse_barrier_expander",
}


def run_blocks(job: Job, n_runs: int, progress: bool) -> Run:
    """Run the job to its end, or until Ctrl-C."""
    on_cpu = job.key.device.platform == "cpu" if hasattr(job.key.device, "platform") else False
    workers = _cores() if on_cpu else 1
    numbers = job.variant.swarm_size(job.problem.dim) * job.problem.dim
    size = block_size(n_runs, workers, numbers) if on_cpu else n_runs
    begin, advance = _programs(on_cpu)
    job = jax.device_put(job)
    blocks = [
        begin(job, np.arange(first, first + size, dtype=np.int32), n_runs)
        for first in range(0, n_runs, size)
    ]
    # Compiled here, because JAX's settings are local to the calling thread.
    compiled = advance.lower(job, blocks[0], np.int32(1)).compile()
    x64 = jax.config.jax_enable_x64

    def work(i: int, generations: int) -> None:
        with jax.enable_x64(x64):
            blocks[i] = jax.block_until_ready(compiled(job, blocks[i], np.int32(generations)))

    total = n_runs * int(job.max_evals)
    with (
        tqdm(total=total, disable=not progress, unit="eval", unit_scale=True, leave=False) as bar,
        ThreadPoolExecutor(workers) as pool,
    ):
        generations = 1
        try:
            while live := [i for i, block in enumerate(blocks) if _running(block).any()]:
                started = time.perf_counter()
                list(pool.map(work, live, [generations] * len(live)))
                growth = min(_ROUND_SECONDS / (time.perf_counter() - started), 32)
                generations = min(math.ceil(generations * growth), MAX_COUNT)
                bar.update(sum(_settled(block) for block in blocks) - bar.n)
        except KeyboardInterrupt:
            pool.shutdown(cancel_futures=True)
            warnings.warn("interrupted: the result holds the best points so far", stacklevel=3)
    runs = _join(blocks, n_runs)
    if _running(runs).any():
        status = np.where(_running(runs), np.int32(Status.INTERRUPTED), runs.status)
        runs = replace(runs, status=jnp.asarray(status))
    return runs


def block_size(n_runs: int, workers: int, numbers_per_run: int) -> int:
    """The runs in a block: the same number of blocks for each worker, each small enough."""
    largest = max(1, _BLOCK_NUMBERS // numbers_per_run)
    n_blocks = workers * math.ceil(n_runs / (workers * largest))
    return math.ceil(n_runs / n_blocks)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _programs(on_cpu: bool) -> tuple[Any, Any]:
    options = {name: value for name, value in _CPU_OPTIONS.items() if on_cpu and _known(name)}
    return (
        jax.jit(loop.begin, compiler_options=options),
        jax.jit(loop.advance, donate_argnums=1, compiler_options=options),
    )


def _known(option: str) -> bool:
    """Whether this XLA has the option. They only add speed, and XLA does not promise them."""
    try:
        jax.jit(lambda: None).lower().compile({option: _CPU_OPTIONS[option]})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _running(runs: Run) -> np.ndarray:
    return np.asarray(runs.status) == Status.RUNNING


def _settled(runs: Run) -> int:
    """The evaluations that are no longer to come."""
    ledger = runs.state.ledger
    return int(np.where(_running(runs), ledger.n_evals, ledger.max_evals).sum(dtype=np.int64))


def _join(blocks: list[Run], n_runs: int) -> Run:
    if len(blocks) == 1:
        return blocks[0]
    # NumPy, because jnp.concatenate would compile a program for each shape.
    return jax.device_put(jax.tree.map(lambda *leaves: np.concatenate(leaves)[:n_runs], *blocks))
