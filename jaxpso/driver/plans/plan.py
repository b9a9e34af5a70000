"""The compiled programs of a job, in one of the three modes."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxpso._compile import names, segments
from jaxpso._compile.options import Tuning
from jaxpso._compile.plain import PlainProgram, Replay
from jaxpso._compile.program import Program
from jaxpso._compile.routines import Question, Running, answered
from jaxpso._core.job import Job
from jaxpso._core.run import Run
from jaxpso._core.status import Status
from jaxpso._evaluate.evaluator import Evaluator
from jaxpso._evaluate.objective import Outside, request_of
from jaxpso._evaluate.traced import Traces
from jaxpso._util import memory
from jaxpso._util.trees import PyTree
from jaxpso.driver import loop
from jaxpso.driver.plans import placement
from jaxpso.driver.plans.devices import DeviceMesh, OneDevice

_REMEDY = "lower n_runs, n_particles or dim, or pass keep_state=False, eval_chunk= or mesh="
_LARGE_BYTES = 2**23  # of a block's state, above which a later stage's scratch memory may matter


class BlocksTooLarge(memory.TooLarge):
    """The runs' states fit in memory, but only a `share` of what their blocks need at work."""

    share: float


def seen_by_optimizer(job: Job, objective: Any) -> Job:
    """The job with a view in place of its problem, whose requests go to `objective`."""
    return job._replace(problem=job.problem.view(objective))


class Plan:
    """The programs that start and advance a block of runs, and the arrays that they work on.

    Those are the leaves of a batched Run. Unless the runs are needed `at_once`, they go in groups
    of one block for each thread.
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
        self._placed = placed

        pause: Any = segments.pause
        self._program: Any = functools.partial(
            Program, tuning=placed.tuning, shares_segments=placed.shares_front
        )
        if mode == "plain":
            replay = Replay()
            pause = replay.pause
            self._program = functools.partial(PlainProgram, replay=replay)
        objective: Any = Outside.of(job.problem, pause, placed.rows)
        if not self.pauses:
            objective = traces.objective(differentiated=job.variant.traits.gradients)
        seen = seen_by_optimizer(job, objective)
        # Code of the user's may read the state's points. Ours need not pay for their structure.
        self._is_flattened = not job.problem.layout.is_vector and mode != "plain"
        self._is_flattened &= names.of(job.variant, job.record) is not None
        if self._is_flattened:
            seen = seen._replace(problem=seen.problem.flattened())
        seen = devices.put_job(seen)
        going_on = seen._replace(x0=None)  # so that its program serves any start
        self._first_leaves = jax.tree.leaves(seen)
        self._leaves = jax.tree.leaves(going_on)

        self._begin = self._first_program(seen, placed.first_tuning or placed.tuning)
        leaves, structure = jax.tree.flatten(self._begin.shapes)
        self._structure: Any = structure
        self._places = jax.tree.unflatten(structure, range(len(leaves)))  # of each among them
        self._check_memory(scratch=0)
        self.evaluator = Evaluator(traces)
        self.programs: list[Any] = []
        self._steps: dict[int, Any] = {}
        self._prepare(going_on, jax.tree.map(devices.describe, self._begin.shapes), traces)

    @functools.cached_property
    def shapes(self) -> Run:
        """The shapes and dtypes of the arrays of one block of runs."""
        return self._with_points(self._block_shapes, self.job.problem.layout.unravel_shape)

    def compile(self) -> None:
        """Hand the compiler all programs, in the order in which the runs will need them."""
        for program in self.programs:
            program.compile()

    def begin(self, first: int) -> Running:
        """Start the block whose first run has the number `first`."""
        numbers = self._numbers(first), np.int32(self.n_runs)
        return self._begin.start([*self._first_leaves, *numbers])

    def step(self, arrays: Any) -> Running:
        """One generation, for a plan that `pauses`."""
        return self._steps[0].start([*self._leaves, *arrays])

    def advance(self, arrays: Any, generations: int) -> list[Any]:
        """Some generations on a JAX objective. The `arrays` may be overwritten."""
        if not self.pauses:
            return self._steps[0]([*self._leaves, *arrays, np.int32(generations)])
        while (generations := generations - 1) >= 0 and self.is_running(arrays):
            arrays = answered(self.step(arrays), self.evaluator.answer)
        return arrays

    def small_program(self, function: Callable[..., Any], *args: Any) -> Any:
        """Another function of ours as a program on the plan's device, which compiles quickly."""
        tuning = Tuning.QUICK if self.job.problem.n_objectives > 1 else Tuning.HASTY
        return self._program(function, *self.devices.put(args), tuning=tuning)

    def counts(self, arrays: Any) -> tuple[np.ndarray, np.ndarray]:
        """Each run's status and its evaluations."""
        places = self._places.status, self._places.state.n_evals
        return self.devices.fetch(arrays[places[0]]), self.devices.fetch(arrays[places[1]])

    def wait_for(self, arrays: Any) -> None:
        jax.block_until_ready(arrays[self._places.status])

    def is_running(self, arrays: Any) -> bool:
        return Status.RUNNING.value in self.devices.fetch(arrays[self._places.status])

    def as_runs(self, arrays: Any) -> Run:
        def unravel(x: Any) -> PyTree:
            return self.job.problem.layout.unravel(self.devices.fetch(x))

        return self._with_points(self._unflatten(arrays), unravel)

    def as_arrays(self, runs: Run) -> Any:
        """Runs in NumPy's arrays, as the flat list of device arrays that the programs take."""
        return jax.tree.leaves(self.devices.put(self._flattened(runs)))

    def _unflatten(self, arrays: Any) -> Run:
        return self._structure.unflatten(arrays)

    def _first_program(self, seen: Job, tuning: Tuning) -> Any:
        first = seen, self._numbers(0), np.int32(self.n_runs)
        return self._program(self.devices.spread(loop.begin), *first, tuning=tuning)

    def _later_programs(self, seen: Job, runs: Run) -> Iterator[tuple[int, Any]]:
        """The programs that advance the runs, each with the number of its stage."""
        if self.pauses:
            yield 0, self._program(loop.step, seen, runs)
            return
        placed = self._placed
        advance = functools.partial(
            loop.advance, stride=placed.stride, by_columns=placed.by_columns
        )
        yield 0, self._program(self.devices.spread(advance), seen, runs, np.int32(1), donate=1)

    def _questions(self, program: Any) -> list[Question]:
        return program.questions

    @functools.cached_property
    def _block_shapes(self) -> Run:
        return self._begin.shapes

    def _prepare(self, seen: Job, runs: Run, traces: Traces) -> None:
        """Trace the programs, each while those before it compile. Wait for the first generation's.

        A Python function gets its first call before any of them compiles, in case it fails at once.
        """
        in_python = self.job.problem.in_python

        def add(program: Any) -> None:
            self.programs.append(program)
            if not in_python:
                program.compile()

        add(self._begin)
        questions = self._questions(self._begin)
        if self.pauses and traces.solves_in_turn:  # its shape does not depend on later requests
            for each in self.evaluator.expect(list(map(request_of, questions))):
                add(each)
        first_programs: list[Any] = []
        for stage, program in self._later_programs(seen, runs):
            self._steps[stage] = program
            add(program)
            if self.pauses:
                questions = [*questions, *self._questions(program)]
                for each in self.evaluator.expect(list(map(request_of, questions))):
                    add(each)
            first_programs = first_programs or self.programs.copy()
        if not in_python:
            is_large = memory.bytes_of(self._block_shapes) > _LARGE_BYTES
            awaited = self.programs if is_large else first_programs
            self._check_memory(scratch=max(each.wait() for each in awaited))
            if any(each.batches_lapack for each in self.programs):
                self.threads = 1

    def _flattened(self, runs: Run) -> Run:
        return self._with_points(runs, lambda x: self.job.problem.layout.ravel(x, np))

    def _with_points(self, runs: Run, convert: Callable[[PyTree], PyTree]) -> Run:
        return replace(runs, state=runs.state.with_points(convert)) if self._is_flattened else runs

    def _numbers(self, first: int) -> Any:
        numbers = np.arange(first, first + self.block_size, dtype=np.int32)
        return self.devices.put(numbers) if isinstance(self.devices, DeviceMesh) else numbers

    def _check_memory(self, scratch: int) -> None:
        """`scratch` is what a compiled program needs on one device beside its state."""
        shapes = self._block_shapes
        state = shapes.state
        block = memory.bytes_of(shapes) / self.devices.count
        blocks = math.ceil(min(self.group_size, self.n_runs) / self.block_size)
        kept = memory.bytes_of((state.ledger.best_x, shapes.history)) / self.devices.count
        # Joining blocks copies one array at a time, and none is more than a third of the state.
        needed = blocks * block * (4 / 3 if blocks > 1 else 1)
        needed += 2 * kept * self.n_runs / self.block_size
        copies = 0 if self._donates else 2 * block  # the old state stays until the new is whole
        at_work = min(self.threads, blocks) * (max(scratch, block / 3) + copies)
        _, n, dim = state.x.shape
        what = f"{self.n_runs:,} runs of {n:,} particles x {dim:,} coordinates"
        try:
            memory.require(needed + at_work, what, _REMEDY, self.devices.device)
        except memory.TooLarge as error:
            room = memory.free_bytes(self.devices.device) - needed
            if room <= 0:
                raise
            too_large = BlocksTooLarge(*error.args)
            too_large.share = room / at_work
            raise too_large from None
