"""The compiled programs of a job, in one of the three modes."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from jaxpso._compile import internals, names, segments
from jaxpso._compile.plain import PlainProgram, Replay
from jaxpso._compile.program import Program, compile_all
from jaxpso._compile.segments import Running
from jaxpso._core.job import Job
from jaxpso._evaluate.evaluator import Evaluator
from jaxpso._evaluate.objective import Outside, request_of
from jaxpso._evaluate.traced import Traces
from jaxpso._util import checks, memory
from jaxpso.driver import loop, placement
from jaxpso.driver.devices import DeviceMesh, OneDevice
from jaxpso.store.result import Run

_REMEDY = "lower n_runs, n_particles or dim, or pass keep_state=False, eval_chunk= or mesh="


def checked_mode(execution: Any, in_python: bool) -> str | None:
    mode = None if execution is None else checks.one_of("execution", execution, placement.MODES)
    if mode == "fused" and in_python:
        raise ValueError('execution="fused" needs JAX code, which it compiles; leave it out')
    return mode


def seen_by_optimizer(job: Job, objective: Any) -> Job:
    """The job with a view in place of its problem, whose requests go to `objective`."""
    is_bundled = names.of(job.variant) is not None
    return job._replace(problem=job.problem.view(objective, is_bare=is_bundled))


def make_plan(
    job: Job, traces: Traces, n_runs: int, devices: OneDevice, mode: str | None, at_once: bool
) -> "Plan":
    """In the given mode, or else in the one that suits the job; and plain if all else fails."""
    dim = job.problem.dim
    objective = traces.work, traces.is_transcendental, job.problem.in_python
    sizes = placement.Sizes(n_runs, job.variant.swarm_size(dim), dim, job.max_evals, *objective)
    if mode == "apart" and isinstance(devices, DeviceMesh):
        raise ValueError('execution="apart" uses one device; set jax.default_device, or omit it')
    hardware = devices.hardware()
    mode = mode or placement.choose_mode(job.variant.traits, sizes, hardware)

    def build(plain: bool) -> Plan:
        chosen = "plain" if plain else mode
        placed = placement.place(chosen, job.variant.traits, sizes, hardware)
        return Plan(job, traces._replace(plain=plain), n_runs, devices, chosen, placed, at_once)

    return internals.with_fallback(build, mode == "plain" or traces.plain)


class Plan:
    """The programs that start and advance a block of runs. They work on the leaves of a Run.

    Unless the runs are needed `at_once`, they go in groups of one block for each thread.
    """

    def __init__(
        self,
        job: Job,
        traces: Traces,
        n_runs: int,
        devices: OneDevice,
        mode: str,
        placed: placement.Placement,
        at_once: bool,
    ) -> None:
        self.job = job
        self.n_runs = n_runs
        self.devices = devices
        self.block_size = placed.size
        self.threads = placed.threads
        self.group_size = n_runs if at_once else placed.size * placed.threads
        self.pauses = mode == "apart" or job.problem.in_python  # for the host to answer requests
        self._donates = mode == "fused"

        pause: Any = segments.pause
        program: Any = functools.partial(Program, tuning=placed.tuning)
        if mode == "plain":
            replay = Replay()
            pause = replay.pause
            program = functools.partial(PlainProgram, replay=replay)
        objective: Any = Outside(pause, job.problem.constrained, placed.rows)
        if not self.pauses:
            objective = traces.objective(differentiated=job.variant.traits.gradients)
        seen = devices.put_job(seen_by_optimizer(job, objective))
        going_on = seen._replace(x0=None)  # so that its program serves any start
        self._first_leaves = jax.tree.leaves(seen)
        self._leaves = jax.tree.leaves(going_on)

        first = seen, self._numbers(0), np.int32(n_runs)
        tuning = placed.first_tuning or placed.tuning
        self._begin = program(devices.spread(loop.begin), *first, tuning=tuning)
        self.shapes: Run = self._begin.shapes
        leaves, self._structure = jax.tree.flatten(self.shapes)
        self.places: Any = self.as_runs(range(len(leaves)))  # of each array among the leaves
        self._check_memory(scratch=0)

        runs = jax.tree.map(devices.describe, self.shapes)
        if self.pauses:
            self._advance = program(loop.step, going_on, runs)
            questions = [*self._begin.questions, *self._advance.questions]
            self.evaluator = Evaluator(traces, list(map(request_of, questions)))
        else:
            advance = devices.spread(functools.partial(loop.advance, by_columns=placed.by_columns))
            self._advance = program(advance, going_on, runs, np.int32(1), donate=1)
        self.programs = [self._advance, self._begin]
        self.programs += self.evaluator.programs if self.pauses else []
        # For a Python function each program compiles when it is first needed, so that a function
        # that fails at once does not wait for them all.
        if not job.problem.in_python:
            compile_all(self.programs)
            if any(each.batches_lapack for each in self.programs):
                self.threads = 1
            self._check_memory(max(each.scratch for each in self.programs))

    def begin(self, first: int) -> Running:
        """Start the block whose first run has the number `first`."""
        numbers = self._numbers(first), np.int32(self.n_runs)
        return self._begin.start([*self._first_leaves, *numbers])

    def step(self, runs: Sequence[Any]) -> Running:
        """One generation, for a plan that `pauses`."""
        return self._advance.start([*self._leaves, *runs])

    def advance(self, runs: Sequence[Any], generations: int) -> list[Any]:
        """Some generations, for one that does not. The arrays of `runs` may be overwritten."""
        return self._advance([*self._leaves, *runs, np.int32(generations)])

    def as_runs(self, leaves: Iterable[Any]) -> Run:
        return jax.tree.unflatten(self._structure, leaves)

    def _numbers(self, first: int) -> jax.Array:
        return self.devices.put(np.arange(first, first + self.block_size, dtype=np.int32))

    def _check_memory(self, scratch: int) -> None:
        """`scratch` is what a compiled program needs on one device beside its state."""
        state = self.shapes.state
        block = memory.bytes_of(self.shapes) / self.devices.count
        blocks = math.ceil(min(self.group_size, self.n_runs) / self.block_size)
        kept = memory.bytes_of((state.ledger.best_x, self.shapes.history)) / self.devices.count
        # Joining blocks copies one array at a time, and none is more than a third of the state.
        needed = blocks * block * (4 / 3 if blocks > 1 else 1)
        needed += 2 * kept * self.n_runs / self.block_size
        copies = 0 if self._donates else 2 * block  # the old state stays until the new is whole
        needed += min(self.threads, blocks) * (max(scratch, block / 3) + copies)
        _, n, dim = state.x.shape
        what = f"{self.n_runs:,} runs of {n:,} particles x {dim:,} coordinates"
        memory.require(needed, what, _REMEDY, self.devices.device)
