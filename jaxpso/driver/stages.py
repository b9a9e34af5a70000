"""The programs of a single run, one for each stage of its variant. They work on packed runs."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._core.job import Job
from jaxpso._core.variant import Variant
from jaxpso._util.packing import Packed
from jaxpso.driver import generation, loop
from jaxpso.store.result import Run
from jaxpso.store.status import Status

STOPPED = -1  # in place of a stage


def with_stage(variant: Variant, run: Run, xp: Any = jnp) -> tuple[Run, Any]:
    """What is packed: the run, and the stage of its next generation."""
    stage = xp.where(run.status == Status.RUNNING, variant.next_stage_of(run.state), STOPPED)
    return run, stage.astype(np.int32)


def stage_in(whole_numbers: Any) -> Any:
    """Those are the last array of a packed run."""
    return whole_numbers[-1]


def begin(job: Job, number: Array, n_runs: Any) -> Packed:
    return Packed.of(with_stage(job.variant, loop.begin_one(job, number, n_runs)))


def step(stage: int, job: Job, packed: Packed) -> Packed:
    """One generation of a run that is in `stage`."""
    own = job._replace(variant=job.variant.variants_by_stage(job.problem)[stage])
    return packed.map(lambda both: with_stage(job.variant, generation.step_one(own, both[0])))


def advance(job: Job, packed: Packed, generations: Array) -> Packed:
    """Until the run stops, or for at most so many `generations`. Each stage has its own loop."""
    Carry = tuple[Array, Packed]

    def stage_of(carry: Carry) -> Array:
        return jnp.where(carry[0] < generations, stage_in(carry[1].vectors[-1]), STOPPED)

    def through(carry: Carry, stage: int) -> Carry:
        return lax.while_loop(
            lambda now: stage_of(now) == stage,
            lambda now: (now[0] + 1, step(stage, job, now[1])),
            carry,
        )

    all_stages = job.variant.variants_by_stage(job.problem)
    through_all = functools.partial(functools.reduce, through, all_stages)
    start = jnp.int32(0), packed
    return lax.while_loop(lambda now: stage_of(now) != STOPPED, through_all, start)[1]
