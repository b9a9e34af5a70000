"""The calls of a block of runs since their last state: those to come, those out, and those ended.

A call is for a row of one of the generation's batches, or else for an extra point: one that was
proposed beside a batch, or told without having been asked.

A state exists only between generations. The ended calls are all that has happened since. A batch
is answered from them, and so a generation can be replayed. A result is the state once its ledgers
have absorbed them.
"""

import collections
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpso._evaluate.batch import Batch, Outcome
from jaxpso._util.files import Arrays
from jaxpso.store.calls import Call, checksum, from_arrays, key_of, to_arrays

# A swarm may gather on a point that was told, and would then never spend its budget.
_FREE_ANSWERS = 8


class AskedBatch(NamedTuple):
    """A batch that the present generation has asked for."""

    checksum: int
    size: int
    ended: list[Call]  # for its rows, in any order


class Calls:
    """The calls of `n_runs` runs. A `noisy` problem uses a point that was never asked only once."""

    def __init__(self, n_runs: int, noisy: bool) -> None:
        self.waiting: collections.deque[Call] = collections.deque()
        self.out: dict[Call, None] = {}  # in the order in which they were handed out
        self.batches: list[AskedBatch] = []
        self.extras: list[Call] = []  # that have ended
        self.unasked: dict[bytes, Call] = {}  # of all generations, by their points
        # What the runs' ledgers have to add: the extra points, less the rows that cost nothing.
        # It may be negative.
        self.unpaid = np.zeros(n_runs, np.int32)
        self._free_answers = 1 if noisy else _FREE_ANSWERS
        self._numbers = itertools.count()

    @property
    def open(self) -> list[Call]:
        """The calls without an outcome."""
        return [*self.out, *self.waiting]

    @property
    def ended_rows(self) -> list[Call]:
        """The calls that have ended for the rows of the generation's batches."""
        return [call for batch in self.batches for call in batch.ended]

    @property
    def lacks_rows(self) -> bool:
        """Whether the generation's last batch has rows without a value."""
        return bool(self.batches) and len(self.batches[-1].ended) < self.batches[-1].size

    def count(self, calls: list[Call]) -> np.ndarray:
        """How many of these calls each run has."""
        runs = [call.run for call in calls]
        return np.bincount(runs, minlength=len(self.unpaid)).astype(np.int32)

    def count_open_extras(self) -> np.ndarray:
        """For each run, the extra points that have no outcome yet."""
        return self.count([call for call in self.open if call.row is None])

    def new(self, run: int, x: np.ndarray, row: int | None = None, was_asked: bool = True) -> Call:
        """The next call in order, which is in no list yet."""
        return Call(next(self._numbers), run, x, row, was_asked)

    def add_batch(self, batch: Batch, shares_values: bool) -> None:
        """Make a call for each row. With `shares_values`, an open extra point may serve as one."""
        open_extras = {key_of(call.x): call for call in self.open} if shares_values else {}
        asked = AskedBatch(checksum(batch), len(batch.points), [])
        waiting = []
        for row, run in enumerate(batch.runs.tolist()):
            call = self.new(run, batch.points[row], row)
            call.keeps_residuals = row in batch.residuals
            key = key_of(call.x) if open_extras or self.unasked else b""
            told = self.unasked.get(key)
            if told is not None and told.free_answers and not call.keeps_residuals:
                told.free_answers -= 1
                call.outcome = told.outcome
                asked.ended.append(call)
                self.unpaid[run] -= 1
            elif (extra := open_extras.pop(key, None)) is not None:
                if extra.run == run:  # which would otherwise pay for the point twice
                    self.unpaid[run] -= 1
                extra.run = run
                extra.row = row
            else:
                waiting.append(call)
        # Last, so that Ctrl-C leaves no batch with only some of its calls.
        self.waiting.extend(waiting)
        self.batches.append(asked)

    def add_extra(self, run: int, x: np.ndarray) -> Call:
        """Hand out an extra point, which its run must pay for."""
        call = self.new(run, x)
        self.unpaid[run] += 1
        self.out[call] = None
        return call

    def hand_out(self, count: int | None) -> list[Call]:
        """Take up to `count` of the waiting calls, or all for None. They are then out."""
        count = len(self.waiting) if count is None else min(count, len(self.waiting))
        calls = [self.waiting.popleft() for _ in range(count)]
        self.out |= dict.fromkeys(calls)
        return calls

    def recall(self) -> None:
        """Let the calls that are out wait again, as they will not be told."""
        self.waiting = collections.deque(self.open)
        self.out = {}

    def drop_open_rows(self) -> None:
        """Forget the open calls for the rows of a generation that is given up."""
        self.waiting = collections.deque(call for call in self.waiting if call.row is None)
        self.out = {call: None for call in self.out if call.row is None}

    def end(self, call: Call, outcome: Outcome) -> None:
        """Give a call its outcome, and list it among the ended ones."""
        call.outcome = outcome
        if call.was_asked:
            del self.out[call]
        else:
            call.free_answers = self._free_answers
            self.unasked[key_of(call.x)] = call
        if call.row is None:
            self.extras.append(call)
        else:
            self.batches[-1].ended.append(call)

    def answer(self, number: int, batch: Batch) -> bool:
        """Fill in the generation's batch with that number, from the calls for its rows.

        It returns False, and fills in nothing, if those calls were for other points.
        """
        asked = self.batches[number]
        if asked.checksum != checksum(batch):
            return False
        n_objectives = batch.outputs.shape[1]
        outcomes: list[Outcome] = [call.outcome for call in asked.ended]
        batch.record(
            [call.row for call in asked.ended],
            np.array([outcome.outputs[:n_objectives] for outcome in outcomes]),
            np.array([outcome.constraints for outcome in outcomes]),
        )
        for call in asked.ended:
            if call.keeps_residuals:
                batch.take_outputs(call.row, call.outcome.outputs)
        return True

    def arrays(self) -> Arrays:
        """All of these calls, for a file."""
        arrays = {"calls-unpaid": self.unpaid.copy()}
        if self.batches:
            arrays["calls-batches"] = np.array([batch[:2] for batch in self.batches], np.int64)
        groups = {"rows": self.ended_rows, "extras": self.extras, "unasked": self.unasked.values()}
        for group, calls in (groups | {"out": self.out, "waiting": self.waiting}).items():
            arrays |= to_arrays(group, list(calls))
        return arrays

    def arrays_at_start(self) -> Arrays:
        """The `arrays` for runs that begin anew, and know only the points that were never asked.

        Those points get their free answers back.
        """
        fresh = Calls(len(self.unpaid), noisy=False)
        fresh.unasked = self.unasked
        fresh.extras = list(self.unasked.values())
        for call in fresh.extras:
            call.free_answers = self._free_answers
        return fresh.arrays()

    def restore(self, arrays: Mapping[str, Any]) -> None:
        """Take up the calls that `arrays` has given a file."""

        def read(group: str) -> list[Call]:
            calls = from_arrays(group, arrays)
            for call in calls:
                call.number = next(self._numbers)
            return calls

        self.unpaid += arrays.get("calls-unpaid", 0)
        rows = iter(read("rows"))
        for stored_checksum, size in arrays.get("calls-batches", np.zeros(0)).tolist():
            self.batches.append(
                AskedBatch(stored_checksum, size, list(itertools.islice(rows, size)))
            )
        self.extras = read("extras")
        self.unasked = {key_of(call.x): call for call in read("unasked")}
        self.out = dict.fromkeys(read("out"))
        self.waiting = collections.deque(read("waiting"))
