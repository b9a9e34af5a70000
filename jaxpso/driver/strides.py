"""An accelerator's loop, which tests for its end once in a stride of many generations.

A GPU waits for its host at each test of a loop whose length is not known. A stride has a known
length, so it runs without a wait. If all runs end within a stride, or if one of them needs a rare
step there, the stride is thrown away and its generations are done again one by one. So the runs
take the same steps as with a test before every generation.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpso._compile.graph import equations
from jaxpso._core.job import Job
from jaxpso._core.pace import Pace
from jaxpso._core.run import Run
from jaxpso._core.status import Status
from jaxpso._util.control import in_any_run, select
from jaxpso.driver import history
from jaxpso.driver.generation import (
    goes_on,
    next_generation,
    one_by_one,
    with_best_x,
    without_best_x,
)

# With several generations in the body of a loop, XLA fuses the end of one with the start of the
# next, which halves the kernels. Each copy takes time to compile, so long generations get fewer.
_COPIES = (4, 2)
_MOST_OPERATIONS = 2800


class _Progress(NamedTuple):
    """What the loop hands from one stride to the next."""

    run: Run
    done: Array  # the generations that have been kept
    to_redo: Array  # the generations of a stride that has been thrown away, or else 0


def advance(job: Job, generations: Array | None, stride: int, run: Run) -> Run:
    """Step one run of a batch until all have stopped, or for at least so many `generations`.

    It pauses only between strides. Each copy of a generation may round in its own way, so a pause
    anywhere else would let the clock change the numbers.
    """

    def going(now: _Progress) -> Array:
        return goes_on(now.run, now.done, generations)

    def try_stride(now: _Progress) -> _Progress:
        after, to_redo = _stride(job, stride, now.run)
        is_kept = to_redo == 0
        return _Progress(select(is_kept, after, now.run), now.done + stride * is_kept, to_redo)

    def stride_and_redo(now: _Progress) -> _Progress:
        now = lax.while_loop(lambda now: going(now) & (now.to_redo == 0), try_stride, now)
        redone = one_by_one(job, now.to_redo, with_best_x(job, now.run), Pace.REDONE)
        return _Progress(without_best_x(redone), now.done + now.to_redo, jnp.int32(0))

    start = _Progress(without_best_x(run), jnp.int32(0), jnp.int32(0))
    return with_best_x(job, lax.while_loop(going, stride_and_redo, start).run)


def _stride(job: Job, length: int, before: Run) -> tuple[Run, Array]:
    """The run after `length` generations without rare steps, and how many must be done again."""
    generation = jax.jit(functools.partial(_generation, job))
    start = replace(before, history=None)  # type: ignore[arg-type]
    operations = sum(1 for _ in equations(generation.trace(start).jaxpr.jaxpr))
    copies = next((n for n in _COPIES if n * operations <= _MOST_OPERATIONS), 1)
    after, (standings, lacks_rare_step) = lax.scan(
        lambda run, _: generation(run), start, length=length, unroll=copies
    )
    after = replace(after, history=history.after_stride(job, before, standings))

    to_redo = jnp.int32(0)
    if lacks_rare_step is not None:  # up to the last one, as rare steps tend to come in spells
        numbers = jnp.arange(1, length + 1, dtype=jnp.int32)
        to_redo = jnp.where(lacks_rare_step, numbers, 0).max()
    return after, jnp.where(in_any_run(after.status == Status.RUNNING), to_redo, length)


def _generation(job: Job, run: Run) -> tuple[Run, tuple[history.Standing, Array | None]]:
    """One generation of a stride, and what the stride notes of it."""
    run, lacks_rare_step = next_generation(job, with_best_x(job, run), Pace.IN_STRIDE)
    if lacks_rare_step is not None:
        lacks_rare_step = in_any_run(lacks_rare_step)
    return without_best_x(run), (history.Standing.of(run.state), lacks_rare_step)
