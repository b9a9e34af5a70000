"""A block of runs in progress: on a JAX objective, or asking the host for its values."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._compile.routines import Question, Running, answered
from jaxpso._evaluate.batch import Batch, Outcome
from jaxpso._evaluate.evaluation import Request
from jaxpso._evaluate.objective import request_of
from jaxpso._util.files import Arrays
from jaxpso.driver import extras
from jaxpso.driver.plan import Plan
from jaxpso.driver.repeats import Repeats
from jaxpso.driver.tickets import Ticket, Tickets
from jaxpso.store import unfinished
from jaxpso.store.events import Event
from jaxpso.store.journal import Journal, checksum, credited, unevaluated
from jaxpso.store.result import Run
from jaxpso.store.trials import TrialLog


class Block:
    """Runs on a JAX objective. `arrays` is None until the first swarms have been evaluated."""

    def __init__(self, plan: Plan, first: int, saved: Run | None) -> None:
        self.plan = plan
        self.first = first
        self.arrays: Any = None
        self.journal = Journal()  # it stays empty
        if saved is not None:
            # Padding repeats the last run, which leaves the others unchanged.
            numbers = range(first, first + plan.block_size)
            own = jax.tree.map(lambda leaf: leaf.take(numbers, 0, mode="clip"), saved)
            self.arrays = plan.as_arrays(own)

    @property
    def runs(self) -> Run:
        """The runs after their last whole generation."""
        return self.plan.as_runs(self.arrays)

    @property
    def is_running(self) -> bool:
        return self.plan.is_running(self.arrays)

    @property
    def n_unsettled(self) -> int:
        """The evaluations that have been told, and that the runs' ledgers lack."""
        return 0

    def so_far(self) -> Run | None:
        return None if self.arrays is None else self.runs

    def advance(self, generations: int) -> None:
        """Evaluate the first swarms if that is still to do, or else go on."""
        if self.arrays is None:
            self.arrays = answered(self.plan.begin(self.first), self.plan.evaluator.answer)
        else:
            self.arrays = self.plan.advance(self.arrays, generations)
        self.plan.wait_for(self.arrays)


class AskingBlock(Block):
    """Runs whose values come from Python. They can stop after any evaluation, and lose none.

    Args:
        arrays: What `arrays` and the journal have given a file.
    """

    def __init__(
        self, plan: Plan, first: int, saved: Run | None, arrays: Arrays, trials: TrialLog
    ) -> None:
        super().__init__(plan, first, saved)
        problem = plan.job.problem
        self.job = plan.job  # with the budget that these runs have
        self.log: Callable[[list[Event]], None] | None = None
        self.journal = unfinished.to_journal(arrays)
        self.tickets = Tickets(plan.block_size, problem.noisy)
        self.tickets.restore(arrays, self.journal.current)
        self.repeats = Repeats(problem, plan.block_size) if problem.cache else None
        if self.repeats:
            self.repeats.restore(arrays)
        self._trials = trials
        self._paused: Iterator[Batch] | None = None
        self._has_new_budget = False
        if saved is not None:
            plan.evaluator.resolution.stop_sampling()
            self.job = self.job._replace(max_evals=int(saved.state.ledger.max_evals.max()))

    def known(self) -> Arrays:
        """For a file: what it knows beside its runs and its journal."""
        return self.tickets.arrays() | (self.repeats.arrays() if self.repeats else {})

    @property
    def is_waiting(self) -> bool:
        """Whether it cannot go on before some points are told."""
        return self.journal.is_waiting or bool(self.tickets.waiting)

    def next_batch(self) -> bool:
        """Go on to the next points. False says that a generation has ended."""
        self._note(Event("next", self.first))
        self._trials.flush()
        # An exception ends a generator, so the next call then replays the generation.
        generation = self._paused or self._generation()
        self._paused = None
        if (batch := next(generation, None)) is None:
            return False
        self._paused = generation
        self.tickets.add_rows(batch, shares_values=self.repeats is not None)
        return True

    def extra_points(self, count: int) -> list[Ticket]:
        """Hand out up to `count`, mostly to the runs that have spent least."""
        tickets, batch = self.tickets, self.journal.current
        if batch is None or count <= 0 or not self.job.problem.objective.f.in_python:
            return []
        size = self.plan.block_size
        asked = np.bincount(batch.runs, minlength=size)
        asked += 0 if self.journal.tally is None else self.journal.tally.n_evals
        spent = asked + tickets.unpaid + (self.plan.counts(self.arrays)[1] if self.arrays else 0)
        left = np.where(asked > 0, self.job.max_evals - spent, 0)  # the others may still ask
        shares = np.zeros(size, int)
        for _ in range(min(count, int(left.clip(0).sum()))):
            shares[np.argmax(left - shares)] += 1
        found = []
        for run in np.flatnonzero(shares).tolist():
            pending = np.array([each.x for each in tickets.open if each.run == run])
            pending = pending.reshape(-1, self.job.problem.dim)
            known = self._trials.view(), self.first + run, pending
            points = extras.proposed(self.job, *known, int(shares[run]))
            found += [tickets.add_extra(run, x) for x in points]
        self._note(*(Event("extra", self.first + each.run, x=each.x) for each in found))
        return found

    def batch_of(self, tickets: Sequence[Ticket]) -> Batch:
        """Their points, with what the JAX functions say of them."""
        evaluator, current = self.plan.evaluator, self.journal.current
        points, every = np.array([each.x for each in tickets]), np.ones(len(tickets), bool)
        batch = evaluator.blank(Request(points, every))  # type: ignore[arg-type]
        is_row = np.array([each.row is not None for each in tickets])
        if is_row.any() and current is not None:
            rows = [each.row for each in tickets if each.row is not None]
            batch.outputs[is_row] = current.outputs[rows]
            batch.constraints[is_row] = current.constraints[rows]
        if not is_row.all() and self.job.problem.constrained:
            keys = np.zeros(((~is_row).sum(), 2), np.uint32) if self.job.problem.noisy else None
            batch.constraints[~is_row] = evaluator.batch_at(points[~is_row], keys).constraints
        return batch

    def tell(self, ticket: Ticket, outcome: Outcome) -> None:
        batch, row, whole = self.journal.current, ticket.row, outcome.outputs
        if whole is not None:
            if batch is not None and row is not None:
                batch.record(row, whole, outcome.constraints)
            if row is None or row not in batch.residuals:  # type: ignore[union-attr]
                outputs = np.array(np.ravel(whole)[: self.job.problem.n_objectives], float)
                outcome = outcome._replace(outputs=outputs)
            self.tickets.close(ticket, outcome)
        run = self.first + ticket.run
        self._trials.add(ticket.number, run, ticket.x, outcome, ticket.was_asked)
        self._note(Event("told", run, row, ticket.x, *outcome))

    def extend(self, max_evals: int) -> None:
        """A generation that has begun is finished under the old budget."""
        if max_evals != self.job.max_evals:
            self._note(Event("budget", self.first, max_evals))
            self.job, self._has_new_budget = self.job._replace(max_evals=max_evals), True
            self.settle()

    def settle(self) -> None:
        """Between generations, let the runs know of the extra points and of a new budget."""
        if self.arrays is not None and self.journal.current is None:
            self._end_generation(self.arrays)

    def replay(self, event: Event) -> bool:
        """Do it again. False says that another machine or release has proposed other points."""
        tickets, run = self.tickets, event.run - self.first
        if event.kind == "budget":
            self.extend(event.number or 0)
        elif event.kind == "next":
            if self.journal.is_waiting:
                return False
            self.next_batch()
        else:
            x = event.x.astype(jnp.result_type(float))
            if event.kind == "extra":
                tickets.add_extra(run, x)
                return True
            tickets.hand_out(None)
            same = (t for t in tickets.out if (t.run, t.row) == (run, event.number))
            ticket = next((each for each in same if (each.x == x).all()), None)
            if ticket is None and event.outputs is None:
                return False
            self.tell(ticket or tickets.add_extra(run, x), Outcome(*event[4:]))
            return ticket is not None
        return True

    def abandon_generation(self) -> None:
        """What was paid for still counts."""
        self.tickets.drop_rows()
        self._paused = None
        self._end_generation(self.plan.as_arrays(jax.device_get(self._with_journal())))

    @property
    def n_unsettled(self) -> int:
        tally, tickets = self.journal.total(), self.tickets
        counts = tickets.unpaid - tickets.open_extras()
        return int(counts.sum() + (tally.n_evals.sum() if tally else 0))

    def so_far(self) -> Run:
        """The runs with every evaluation counted, and the best of them all."""
        runs, tickets = self._with_journal(), self.tickets
        still_out = tickets.open_extras()
        if not (self._has_news or still_out.any()):
            return runs
        counts = tickets.unpaid - still_out
        return extras.with_extras(jax.device_get(runs), self.job, tickets.told, counts)

    @property
    def _has_news(self) -> bool:
        return bool(self.tickets.told or self.tickets.unpaid.any() or self._has_new_budget)

    def _with_journal(self) -> Run:
        plan = self.plan
        if self.arrays is None:
            arrays = answered(plan.begin(self.first), self._no_values)
            runs = unevaluated(jax.device_get(plan.as_runs(arrays)))
        elif self.journal.current is None:
            return self.runs
        else:
            runs = jax.device_get(self.runs)
        return credited(runs, self.journal.total(), self.job)

    def _end_generation(self, arrays: Any) -> None:
        tickets = self.tickets
        if self._has_news:
            runs = jax.device_get(self.plan.as_runs(arrays))
            arrays = self.plan.as_arrays(
                extras.with_extras(runs, self.job, tickets.told, tickets.unpaid)
            )
        for ticket in tickets.told if self.repeats else ():
            self.repeats.add(ticket)  # type: ignore[union-attr]
        # In one statement, which Ctrl-C cannot part.
        self.arrays, self.journal, tickets.told, tickets.unpaid = (
            arrays,
            Journal(),
            [],
            0 * tickets.unpaid,
        )
        self._has_new_budget = False

    def _note(self, *events: Event) -> None:
        if self.log is not None and events:
            self.log(list(events))

    def _no_values(self, question: Question) -> list[np.ndarray]:
        request = request_of(question)
        return self.plan.evaluator.reply(request, self.plan.evaluator.blank(request))

    def _generation(self) -> Iterator[Batch]:
        plan = self.plan
        repeats = self.repeats
        known = self.journal.answers()[::-1]
        running: Running = plan.step(self.arrays) if self.arrays else plan.begin(self.first)
        reply: Any = None
        if repeats:
            repeats.begin()
        while True:
            try:
                request = request_of(running.send(reply))
            except StopIteration as end:
                arrays = end.value
                break
            whole = plan.evaluator.batch(request)
            batch = repeats.unknown(whole) if repeats else whole
            if known and len(batch.points):
                if known[-1].checksum != checksum(batch):
                    break
                _, batch.outputs, batch.constraints, batch.residuals = known.pop()
            elif len(batch.points):
                self.journal = self.journal.then(batch)
                yield batch
                plan.evaluator.resolution.look_at(batch)
            if repeats:
                repeats.complete(whole, batch)
            reply = plan.evaluator.reply(request, whole)
        if known:  # another machine or release has proposed other points
            self.abandon_generation()
            return
        if repeats:
            before = None if self.arrays is None else jax.device_get(self.runs)
            arrays = plan.as_arrays(repeats.end(before, jax.device_get(plan.as_runs(arrays))))
        self._end_generation(arrays)
