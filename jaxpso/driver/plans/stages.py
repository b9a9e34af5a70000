"""The programs of a single run, one for each stage of its variant. They work on packed runs."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._core.job import Job
from jaxpso._core.run import Run
from jaxpso._core.status import Status
from jaxpso._core.variant import Variant
from jaxpso._util.packing import Packed
from jaxpso.driver import generation, loop

STOPPED = -1  # in place of a stage


def with_stage(variant: Variant, run: Run, xp: Any = jnp) -> tuple[Run, Any]:
    """What is packed: the run, and the stage of its next generation."""
    stage = xp.where(run.status == Status.RUNNING, variant.next_stage_of(run.state), STOPPED)
    return run, stage.astype(np.int32)


def stage_in(whole_numbers: Any) -> Any:
    """The stage of a run's next generation, which is the last of its packed whole numbers."""
    return whole_numbers[-1]


def begin(job: Job, number: Array, n_runs: Any) -> Packed:
    return Packed.of(with_stage(job.variant, loop.begin_one(job, number, n_runs)))


def step(stage: int, job: Job, packed: Packed) -> Packed:
    """One generation of a run that is in `stage`."""
    own = job._replace(variant=job.variant.variants_by_stage(job.problem)[stage])
    return packed.map(lambda both: with_stage(job.variant, generation.step_one(own, both[0])))


def advance(stage: int, job: Job, packed: Packed, generations: Array) -> tuple[Packed, Array]:
    """Step a run for as long as it stays in `stage`, or for at most so many `generations`.

    The second result is the number of those generations that are left.
    """

    def goes_on(carry: tuple[Packed, Array]) -> Array:
        packed, left = carry
        return (stage_in(packed.vectors[-1]) == stage) & (left > 0)

    def one_generation(carry: tuple[Packed, Array]) -> tuple[Packed, Array]:
        packed, left = carry
        return step(stage, job, packed), left - 1

    return lax.while_loop(goes_on, one_generation, (packed, generations))
