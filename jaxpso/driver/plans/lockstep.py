"""A block whose runs are each advanced by the program of their own stage.

Under `vmap`, a generation pays for the stages of all runs, and takes twice as long to compile. Here
each run has its own arrays, and only the requests are joined, so that the objective still gets one
batch for all of them.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpso._compile.options import Tuning
from jaxpso._compile.routines import Question, Running, answered
from jaxpso._core.job import Job
from jaxpso._core.run import Run
from jaxpso._evaluate.evaluation import Derivatives, Request
from jaxpso._evaluate.objective import question_of, request_of
from jaxpso._util.packing import Packed
from jaxpso.driver.plans import stages
from jaxpso.driver.plans.plan import Plan


class _Single(NamedTuple):
    """One run between two generations."""

    leaves: list[Any]  # as from `stages.begin`
    stage: int
    head_start: Sequence[Any] = ()  # on the next generation, from the call that ended the last

    @classmethod
    def of(cls, leaves: list[Any]) -> "_Single":
        """The run with these arrays. It waits until they have been computed."""
        return cls(leaves, int(stages.stage_in(np.asarray(leaves[-1]))))

    def after(self, results: list[Any]) -> "_Single":
        """The run after a generation whose program gave these results."""
        count = len(self.leaves)
        run = self.of(results[:count])
        return run._replace(head_start=results[count:]) if run.stage == self.stage else run


class LockstepPlan(Plan):
    """A plan with a program for each stage. A block's arrays are a `_Single` for each run."""

    def begin(self, first: int) -> Running:
        def begin_one(number: int) -> Any:
            numbers = np.int32(number), np.int32(self.n_runs)
            return _Single.of((yield from self._begin.start([*self._first_leaves, *numbers])))

        return self._together(list(map(begin_one, range(first, first + self.block_size))))

    def step(self, arrays: Any) -> Running:
        return self._together(list(map(self._step_one, arrays)))

    def advance(self, arrays: Any, generations: int) -> list[Any]:
        if not self.pauses:
            return [self._advance_fused(run, generations) for run in arrays]
        if self._placed.looks_ahead:
            return [self._advance_ahead(run, generations) for run in arrays]
        return super().advance(arrays, generations)

    def wait_for(self, arrays: Any) -> None:
        """There is nothing to wait for, as each run's stage has been read already."""

    def is_running(self, arrays: Any) -> bool:
        return any(run.stage != stages.STOPPED for run in arrays)

    def counts(self, arrays: Any) -> tuple[np.ndarray, np.ndarray]:
        packed = self._begin.shapes
        whole = np.stack([np.asarray(run.leaves[-1]) for run in arrays])
        scalars = packed.rest[0].status, packed.rest[0].state.n_evals
        return Packed(scalars, [None, whole]).unpack()

    def as_arrays(self, runs: Run) -> Any:
        def single(i: int) -> _Single:
            run = jax.tree.map(lambda leaf: leaf[i, ...], runs)
            packed = Packed.of(stages.with_stage(self.job.variant, run, np), np)
            return _Single.of(self.devices.put(jax.tree.leaves(packed)))

        runs = self._flattened(runs)
        return list(map(single, range(self.block_size)))

    def _unflatten(self, arrays: Any) -> Run:
        columns = zip(*(map(np.asarray, run.leaves) for run in arrays), strict=True)
        stacked = (np.stack(each) if len(each) > 1 else each[0][None] for each in columns)
        return self._structure.unflatten(stacked).unpack()[0]

    def _advance_fused(self, run: _Single, generations: int) -> _Single:
        """Call the loop of one stage after another, each of which has the objective inside."""
        left: Any = np.int32(generations)
        while run.stage != stages.STOPPED and np.asarray(left) > 0:
            *leaves, left = self._steps[run.stage]([*self._leaves, *run.leaves, left])
            run = _Single.of(leaves)
        return run

    def _advance_ahead(self, run: _Single, generations: int) -> _Single:
        """Begin each generation before the last has ended, so that Python and XLA work at once.

        It is thrown away if the stage has changed. Its evaluations were never counted or seen.
        """

        ahead = None  # the results of the generation that has been begun early
        for n_left in reversed(range(generations)):
            stage = run.stage
            if stage == stages.STOPPED:
                break
            results = ahead or self._begin_generation(stage, [*run.leaves, *run.head_start])
            ahead = self._begin_generation(stage, results) if n_left else None
            run = run.after(results)
            if run.stage != stage:
                ahead = None
        return run

    def _begin_generation(self, stage: int, arrays: Sequence[Any]) -> list[Any]:
        """Hand XLA all calls of a generation in a stage. Its results may not be ready yet."""
        running = self._steps[stage].start([*self._leaves, *arrays])
        return answered(running, self.evaluator.answer)

    def _step_one(self, run: _Single) -> Any:
        if run.stage == stages.STOPPED:
            return run
        arguments = [*self._leaves, *run.leaves, *run.head_start]
        results = yield from self._steps[run.stage].start(arguments)
        return run.after(results)

    def _together(self, runs: Sequence[Running]) -> Running:
        return _together(runs, self.job.problem.constrained)

    def _first_program(self, seen: Job, tuning: Tuning) -> Any:
        return self._program(stages.begin, seen, np.int32(0), np.int32(0), tuning=tuning)

    def _later_programs(self, seen: Job, runs: Run) -> Iterator[tuple[int, Any]]:
        for stage in self.job.variant.variants_by_stage(seen.problem):
            if self.pauses:
                step = functools.partial(stages.step, stage)
                yield stage, self._program(step, seen, runs, is_repeated=self._placed.joins_calls)
            else:
                advance = functools.partial(stages.advance, stage)
                yield stage, self._program(advance, seen, runs, np.int32(1), donate=1)

    def _questions(self, program: Any) -> list[Question]:
        axes = (self.block_size,) * (self.block_size > 1)
        return [
            each if request_of(each).is_aside else Question(each.tag, _with_axes(axes, each.arrays))
            for each in program.questions
        ]

    @functools.cached_property
    def _block_shapes(self) -> Run:
        return _with_axes((self.block_size,), self._begin.shapes.shapes()[0])


def _with_axes(axes: tuple[int, ...], shapes: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(axes + leaf.shape, leaf.dtype), shapes)


def _together(runs: Sequence[Running], constrained: bool) -> Running:
    """As one program under `vmap`, whose result is the list of theirs."""
    if len(runs) == 1:
        return [(yield from runs[0])]
    results: list[Any] = [None] * len(runs)
    replies: dict[int, Any] = dict.fromkeys(range(len(runs)))
    while True:
        requests = {}
        for number, reply in replies.items():
            try:
                question = runs[number].send(reply)
                while request_of(question).is_aside:  # its shape is its own, so it joins no other
                    question = runs[number].send((yield question))
                requests[number] = request_of(question)
            except StopIteration as end:
                results[number] = end.value
        if not requests:
            return results
        answer = yield question_of(_joined(requests, len(runs)))
        answer = list(map(np.asarray, answer))
        replies = {i: _share(answer, i, each, constrained) for i, each in requests.items()}


def _joined(requests: dict[int, Request], size: int) -> Request:
    """With as many rows as the longest. The padding is a point that some run has asked for."""
    longest = max(requests.values(), key=lambda request: len(request.points))

    def stacked(name: str, padding: np.ndarray) -> np.ndarray:
        whole = np.empty((size, *longest.wanted.shape, *padding.shape), padding.dtype)
        whole[:] = padding
        for number, request in requests.items():
            rows = np.asarray(getattr(request, name))
            whole[number, : len(rows)] = rows
        return whole

    points = stacked("points", np.asarray(longest.points)[0])
    keys = None if longest.keys is None else stacked("keys", np.zeros(2, np.uint32))
    joined = Request(points, stacked("wanted", np.zeros((), bool)), keys, leading=longest.leading)  # type: ignore[arg-type]
    asking = {i: each for i, each in requests.items() if each.differentiate is not None}
    if not asking:
        return joined
    differentiate: Any = np.zeros(size, bool)
    differentiate[list(asking)] = [np.asarray(each.differentiate) for each in asking.values()]
    kind = max((each.derivatives for each in asking.values()), key=list(Derivatives).index)
    linearises = any(each.linearises for each in asking.values())
    return joined._replace(differentiate=differentiate, derivatives=kind, linearises=linearises)


def _share(answer: list[np.ndarray], run: int, request: Request, constrained: bool) -> list[Any]:
    """One run's part of the leaves of an evaluation."""
    values = [each[run, : len(request.points)] for each in answer[: 1 + constrained]]
    derivatives = [] if request.differentiate is None else answer[1 + constrained :]
    return values + [each[run, ...] for each in derivatives]
