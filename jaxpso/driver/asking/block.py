"""A block of runs that asks the host for its values."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._compile.routines import Question, answered
from jaxpso._core.run import Run
from jaxpso._evaluate.batch import Batch, Outcome, checked_count
from jaxpso._evaluate.evaluation import Request
from jaxpso._evaluate.objective import request_of
from jaxpso._util.files import Arrays
from jaxpso.driver.asking import absorbing, extras
from jaxpso.driver.asking.calls import Calls
from jaxpso.driver.asking.known import KnownPoints
from jaxpso.driver.block import Block
from jaxpso.driver.plans.plan import Plan
from jaxpso.store.calls import Call
from jaxpso.store.events import Event
from jaxpso.store.trials import TrialLog


class AskingBlock(Block):
    """Runs whose values come from Python. They can stop after any evaluation, and lose none.

    Args:
        plan: The programs of the runs.
        first: The number of the first run.
        saved: NumPy runs to go on from, or None.
        arrays: What `arrays_of_calls` has given a file.
        trials: The table in which each call is listed for the user.
    """

    def __init__(
        self, plan: Plan, first: int, saved: Run | None, arrays: Arrays, trials: TrialLog
    ) -> None:
        super().__init__(plan, first, saved)
        problem = plan.job.problem
        self.job = plan.job  # with the budget that these runs have
        self.log: Callable[[list[Event]], None] | None = None
        self.calls = Calls(plan.block_size, problem.noisy)
        self.calls.restore(arrays)
        self._known = KnownPoints(problem, plan.block_size, arrays) if problem.cache else None
        self._trials = trials
        self._absorber = absorbing.Absorber(plan)
        self._paused: Iterator[Batch] | None = None
        self._batch: Batch | None = None  # at which the generation has paused
        self._has_new_budget = False
        self._n_residuals: int | None = None  # at the points of a fit's present batch
        for call in self.calls.batches[-1].ended if self.calls.batches else ():
            self._n_residuals = self.count_residuals(call.outcome.outputs)
        if saved is not None:
            plan.evaluator.resolution.stop_sampling()
            self.job = self.job._replace(max_evals=int(saved.state.ledger.max_evals.max()))

    def arrays_of_calls(self) -> Arrays:
        """For a file: all that the block knows beside the states of its runs."""
        return self.calls.arrays() | (self._known.arrays() if self._known else {})

    @property
    def is_within_generation(self) -> bool:
        return bool(self.calls.batches)

    @property
    def is_waiting(self) -> bool:
        """Whether the block cannot go on before some points are told."""
        return self.calls.lacks_rows or bool(self.calls.waiting)

    def next_batch(self) -> bool:
        """Go on to the next points. False says that a generation has ended."""
        self._note(Event("next", self.first))
        self._trials.flush()
        # An exception ends a generator, so the next call then replays the generation.
        generation = self._paused or self._generation()
        self._paused = None
        self._n_residuals = None
        self._batch = next(generation, None)
        if self._batch is None:
            return False
        self.calls.add_batch(self._batch, shares_values=self._known is not None)
        self._paused = generation
        return True

    def extra_points(self, count: int) -> list[Call]:
        """Hand out up to `count` extra points, mostly to the runs that have spent least."""
        calls = self.calls
        if not calls.batches or count <= 0 or not self.job.problem.objective.f.in_python:
            return []
        asked = calls.count(
            calls.ended_rows + [call for call in calls.open if call.row is not None]
        )
        spent = asked + calls.unpaid
        if self.arrays is not None:
            _, n_evals = self.plan.counts(self.arrays)
            spent += n_evals
        left = np.where(asked > 0, self.job.max_evals - spent, 0)  # the others may still ask
        shares = np.zeros(len(left), int)
        for _ in range(min(count, int(left.clip(0).sum()))):
            shares[np.argmax(left - shares)] += 1
        found = []
        for run in np.flatnonzero(shares).tolist():
            pending = np.array([call.x for call in calls.open if call.run == run])
            pending = pending.reshape(-1, self.job.problem.dim)
            trials = self._trials.view()
            points = extras.proposed(self.job, trials, self.first + run, pending, int(shares[run]))
            found += [calls.add_extra(run, x) for x in points]
        self._note(*(Event("extra", self.first + call.run, x=call.x) for call in found))
        return found

    def batch_of(self, calls: Sequence[Call]) -> Batch:
        """The points of some calls, with what the problem's JAX functions say of them."""
        evaluator = self.plan.evaluator
        problem = self.job.problem
        points = np.array([call.x for call in calls])
        batch = evaluator.blank(Request(points, np.ones(len(calls), bool)))  # type: ignore[arg-type]
        if not problem.constrained:
            return batch
        is_known = np.array([call.row is not None and self._batch is not None for call in calls])
        if self._batch is not None:
            rows = [call.row for call in calls if call.row is not None]
            batch.outputs[is_known] = self._batch.outputs[rows]
            batch.constraints[is_known] = self._batch.constraints[rows]
        if not is_known.all():
            keys = np.zeros(((~is_known).sum(), 2), np.uint32) if problem.noisy else None
            others = evaluator.batch_at(points[~is_known], keys)
            batch.outputs[~is_known] = others.outputs
            batch.constraints[~is_known] = others.constraints
        return batch

    def count_residuals(self, outputs: np.ndarray) -> int | None:
        """The number of a fit's residuals, given one more row of outputs or several.

        It raises if those have another number than the rest of the present batch.
        """
        if outputs.shape[-1] == self.job.problem.n_objectives:
            return self._n_residuals
        return checked_count(outputs, self._n_residuals)

    def tell(self, call: Call, outcome: Outcome) -> None:
        """Take the outcome of a call.

        An outcome without outputs is an exception. The trials list it, and the call stays open.
        """
        if outcome.outputs is not None:
            outputs = np.ravel(outcome.outputs)
            if call.row is not None:
                self._n_residuals = self.count_residuals(outputs)
            if not call.keeps_residuals:
                outputs = outputs[: self.job.problem.n_objectives]
            outcome = outcome._replace(outputs=np.array(outputs, float))
            self.calls.end(call, outcome)
        run = self.first + call.run
        self._trials.add(call.number, run, call.x, outcome, call.was_asked)
        if self.log is not None:
            self.log([Event("told", run, call.row, call.x, *outcome)])

    def extend(self, max_evals: int) -> None:
        """Raise the budget. A generation that has begun is finished under the old one."""
        if max_evals != self.job.max_evals:
            self._note(Event("budget", self.first, max_evals))
            self.job = self.job._replace(max_evals=max_evals)
            self._has_new_budget = True
            self.settle()

    def settle(self) -> None:
        """Between generations, let the runs know of the extra points and of a new budget."""
        if self.arrays is not None and not self.is_within_generation:
            self._end_generation(self.arrays)

    def replay(self, event: Event) -> bool:
        """Do an event again. False says that another machine or release has asked other points."""
        run = event.run - self.first
        if event.kind == "budget":
            self.extend(event.number or 0)
        elif event.kind == "next":
            if self.calls.lacks_rows:
                return False
            self.next_batch()
        elif event.kind == "extra":
            self.calls.add_extra(run, event.x.astype(jnp.result_type(float)))
        else:
            return self._tell_again(run, event)
        return True

    def abandon_generation(self) -> None:
        """Give up a generation that cannot be replayed. What was paid for still counts."""
        self.calls.drop_open_rows()
        self._paused = None
        self._batch = None
        self._end_generation(self.plan.as_arrays(jax.device_get(self._with_rows())))

    @property
    def n_unsettled(self) -> int:
        counts = self.calls.unpaid - self.calls.count_open_extras()
        return int(counts.sum()) + sum(len(batch.ended) for batch in self.calls.batches)

    def so_far(self) -> Run:
        """The runs with every evaluation counted, and the best of them all."""
        runs = self._with_rows()
        still_out = self.calls.count_open_extras()
        if not (self._has_news or still_out.any()):
            return runs
        counts = self.calls.unpaid - still_out
        return self._absorber.with_extras(jax.device_get(runs), self.job, self.calls.extras, counts)

    @property
    def _has_news(self) -> bool:
        """Whether the runs have something to learn that their programs will not tell them."""
        return bool(self.calls.extras or self.calls.unpaid.any() or self._has_new_budget)

    def _with_rows(self) -> Run:
        """The runs with the rows of the present generation that have their values."""
        plan = self.plan
        if self.arrays is None:
            arrays = answered(plan.begin(self.first), self._no_values)
            runs = absorbing.unevaluated(jax.device_get(plan.as_runs(arrays)))
        elif self.is_within_generation:
            runs = jax.device_get(self.runs)
        else:
            return self.runs
        rows = sorted(self.calls.ended_rows, key=lambda call: call.number)
        return self._absorber.with_calls(runs, self.job, rows, self.calls.count(rows))

    def _tell_again(self, run: int, event: Event) -> bool:
        """Take a logged outcome. It returns False if no call was open for that point.

        The outcome then counts as that of an extra point.
        """
        x = event.x.astype(jnp.result_type(float))
        self.calls.hand_out(None)
        alike = (call for call in self.calls.out if (call.run, call.row) == (run, event.number))
        call = next((call for call in alike if (call.x == x).all()), None)
        if call is None and event.outputs is None:
            return False
        outcome = Outcome(event.outputs, event.constraints, event.seconds, event.error)
        self.tell(call or self.calls.add_extra(run, x), outcome)
        return call is not None

    def _generation(self) -> Iterator[Batch]:
        """Take one generation, and pause at each batch that it has not asked for before."""
        plan = self.plan
        calls = self.calls
        known = self._known
        running = plan.step(self.arrays) if self.arrays else plan.begin(self.first)
        reply = None
        n_batches = 0
        if known:
            known.begin_generation()
        while True:
            try:
                request = request_of(running.send(reply))  # type: ignore[arg-type]
            except StopIteration as end:
                arrays = end.value
                break
            whole = plan.evaluator.batch(request)
            batch = known.unknown(whole) if known else whole
            if len(batch.points):
                is_new = n_batches == len(calls.batches)
                if is_new:
                    yield batch
                if not calls.answer(n_batches, batch):
                    break  # the replay has gone another way
                if is_new:
                    plan.evaluator.resolution.look_at(batch)
                if known:
                    known.add_rows(calls.batches[n_batches].ended, batch)
                n_batches += 1
            if known:
                known.answer(whole)
            reply = plan.evaluator.reply(request, whole)
        if n_batches < len(calls.batches):  # another machine or release has asked other points
            self.abandon_generation()
            return
        if known:
            before = None if self.arrays is None else jax.device_get(self.runs)
            after = jax.device_get(plan.as_runs(arrays))
            arrays = plan.as_arrays(known.end_generation(before, after))
        self._end_generation(arrays)

    def _end_generation(self, arrays: Any) -> None:
        """Make `arrays` the block's state, once it has absorbed the extra points."""
        calls = self.calls
        if self._has_news:
            runs = jax.device_get(self.plan.as_runs(arrays))
            runs = self._absorber.with_extras(runs, self.job, calls.extras, calls.unpaid)
            arrays = self.plan.as_arrays(runs)
        if self._known:
            self._known.add_extras(calls.extras)
        nothing_unpaid = np.zeros_like(calls.unpaid)
        # Ctrl-C cannot come between these lines, as they call nothing.
        self.arrays = arrays
        calls.batches = []
        calls.extras = []
        calls.unpaid = nothing_unpaid
        self._has_new_budget = False

    def _note(self, *events: Event) -> None:
        if self.log is not None and events:
            self.log(list(events))

    def _no_values(self, question: Question) -> list[np.ndarray]:
        request = request_of(question)
        return self.plan.evaluator.reply(request, self.plan.evaluator.blank(request))
