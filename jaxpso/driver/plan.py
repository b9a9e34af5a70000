"""Whether the objective is compiled into the optimizer's loop, and the programs for either way.

The choice depends on the call's arguments alone, so that the same call gives the same bits.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from jaxpso._compile import names
from jaxpso._compile.program import Program, compile_all
from jaxpso._compile.segments import Running
from jaxpso._core.eager import optimizers_view
from jaxpso._evaluate.evaluator import Evaluator
from jaxpso._evaluate.traced import Objective
from jaxpso.driver import loop
from jaxpso.driver.loop import Job, Run
from jaxpso.driver.placement import Blocks
from jaxpso.variants.auto import Auto

# Apart, each batch of points costs some calls from Python, and each number an extra trip through
# memory. Beyond these limits that is a good share of the time to compile the loop anew.
_MAX_BATCHES, _MAX_NUMBERS = 2000, 5e7
_AUTO_COMPILES_LONGER = 5
_LOCAL_SEARCH_BATCH = 5  # a line search asks for single points


def is_short(job: Job, n_runs: int) -> bool:
    """Whether the job is too short to repay compiling its objective into the loop."""
    variant, dim = job.variant, job.problem.dim
    batch, factor = variant.swarm_size(dim), 1
    if isinstance(variant, Auto):
        factor = _AUTO_COMPILES_LONGER
    elif getattr(variant, "sequential", False):
        batch = 1
    elif variant.takes_gradients:
        batch = min(batch, _LOCAL_SEARCH_BATCH)
    few_batches = job.max_evals <= factor * _MAX_BATCHES * batch
    return few_batches and n_runs * job.max_evals * dim <= _MAX_NUMBERS


def fused_job(job: Job, objective: Objective) -> Job:
    """The job for a loop with the objective in it. A variant of the user's may look at `args`."""
    return job if names.of(job.variant) is None else job._replace(problem=objective.problem)


class Plan:
    """The programs that start and advance a block of runs. They work on the leaves of a Run."""

    def __init__(self, job: Job, objective: Objective, n_runs: int, where: Blocks) -> None:
        self.where, self.n_runs, self.marks = where, n_runs, np.asarray(job.marks)
        self.problem = job.problem  # as the user stated it
        if where.apart:
            job = job._replace(problem=optimizers_view(job.variant, job.problem))
        else:
            job = fused_job(job, objective)
        self._job, self._objective = where.put_job(job), objective
        self._leaves = jax.tree.leaves(self._job)
        self._program = functools.partial(Program, tuning=where.tuning)
        first = self._job, self._index(0), np.int32(n_runs)
        self._begin = Program(where.begin, *first, tuning=where.begin_tuning or where.tuning)
        self.shapes: Run = self._begin.shapes
        leaves, self._structure = jax.tree.flatten(self.shapes)
        self._status: Any = self.as_runs(range(len(leaves))).status

    def trace(self) -> None:
        """The rest of the programs, once `shapes` has shown that the runs fit in memory."""
        where, runs = self.where, jax.tree.map(self.where.describe, self.shapes)
        if where.apart:
            self._advance = self._program(loop.step, self._job, runs)
        else:
            self._advance = self._program(where.advance, self._job, runs, np.int32(1), donate=1)
        self.programs = [self._advance, self._begin]
        if where.apart:
            asks = self._begin.asks | self._advance.asks
            self.evaluator = Evaluator(self._objective.problem, asks, where.device)
            self.programs += self.evaluator.programs.values()

    def compile(self) -> None:
        compile_all(self.programs)

    def begin(self, first: int) -> Running:
        """Start the block whose first run has the number `first`."""
        return self._begin.start([*self._leaves, self._index(first), np.int32(self.n_runs)])

    def step(self, runs: Sequence[Any]) -> Running:
        """One generation, apart from the objective."""
        return self._advance.start([*self._leaves, *runs])

    def advance(self, runs: Sequence[Any], generations: int) -> list[Any]:
        """Some generations of the fused loop. `runs` is given up."""
        return self._advance([*self._leaves, *runs, np.int32(generations)])

    def as_runs(self, leaves: Iterable[Any]) -> Run:
        return jax.tree.unflatten(self._structure, leaves)

    def status(self, runs: Sequence[Any]) -> Any:
        return runs[self._status]

    def _index(self, first: int) -> jax.Array:
        return self.where.put(np.arange(first, first + self.where.size, dtype=np.int32))
