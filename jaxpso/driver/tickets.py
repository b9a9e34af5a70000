"""Which points of a block are still to hand out, which are out, and which the runs do not know of.

A point is a row of the generation's batch, or else an extra one: proposed beside the batch, or told
without having been asked. The runs learn of extra points when their generation ends.
"""

import collections
import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpso._evaluate.batch import Batch, Outcome
from jaxpso._util.files import Arrays

# A swarm may gather on a point that was told, and would then never spend its budget.
_FREE_ANSWERS = 8


@dataclasses.dataclass(eq=False, slots=True)
class Ticket:
    number: int  # in the order in which they were made
    run: int  # in the block
    x: np.ndarray
    row: int | None = None  # in the batch
    was_asked: bool = True
    outcome: Outcome | None = None  # of an extra point
    free_answers: int = 0  # that are left, for the rows of batches at a point that was never asked


def key_of(x: np.ndarray) -> bytes:
    return (x.astype(float) + 0.0).tobytes()  # the sum turns -0.0 into 0.0


class Tickets:
    def __init__(self, n_runs: int, noisy: bool) -> None:
        self.waiting: collections.deque[Ticket] = collections.deque()
        self.out: dict[Ticket, None] = {}  # in the order in which they were handed out
        self.told: list[Ticket] = []  # the extra points, since the last generation ended
        self.given: dict[bytes, Ticket] = {}  # those that were never asked
        # What the runs' ledgers have to add: the extra points, less the rows that cost nothing.
        self.unpaid = np.zeros(n_runs, np.int32)
        self._free_answers = 1 if noisy else _FREE_ANSWERS
        self._numbers = itertools.count()

    def new(
        self, run: int, x: np.ndarray, row: int | None = None, was_asked: bool = True
    ) -> Ticket:
        return Ticket(next(self._numbers), run, x, row, was_asked)

    @property
    def open(self) -> list[Ticket]:
        """Those without an outcome."""
        return [*self.out, *self.waiting]

    def open_extras(self) -> np.ndarray:
        """Their number for each run."""
        runs = [each.run for each in self.open if each.row is None]
        return np.bincount(runs, minlength=len(self.unpaid)).astype(np.int32)

    def add_rows(self, batch: Batch, shares_values: bool) -> None:
        """Those of a new batch. With `shares_values`, an extra point that is out may be one."""
        extras = {key_of(each.x): each for each in self.open} if shares_values else {}
        for row, run in enumerate(batch.runs.tolist()):
            x = batch.points[row]
            key = key_of(x) if extras or self.given else b""
            if (given := self.given.get(key)) and given.free_answers and row not in batch.residuals:
                batch.record(row, *given.outcome[:2])  # type: ignore[index]
                given.free_answers -= 1
                self.unpaid[run] -= 1
            elif extra := extras.pop(key, None):
                self.unpaid[run] -= extra.run == run
                extra.run, extra.row = run, row
            else:
                self.waiting.append(self.new(run, x, row))

    def add_extra(self, run: int, x: np.ndarray) -> Ticket:
        self.unpaid[run] += 1
        self.out[ticket := self.new(run, x)] = None
        return ticket

    def hand_out(self, count: int | None) -> list[Ticket]:
        count = len(self.waiting) if count is None else min(count, len(self.waiting))
        tickets = [self.waiting.popleft() for _ in range(count)]
        self.out |= dict.fromkeys(tickets)
        return tickets

    def recall(self) -> None:
        """Those that are out will not be told, and must be handed out again."""
        self.waiting, self.out = collections.deque(self.open), {}

    def drop_rows(self) -> None:
        self.waiting = collections.deque(each for each in self.waiting if each.row is None)
        self.out = {each: None for each in self.out if each.row is None}

    def close(self, ticket: Ticket, outcome: Outcome) -> None:
        if ticket.was_asked:
            del self.out[ticket]
        else:
            ticket.free_answers = self._free_answers
            self.given[key_of(ticket.x)] = ticket
        if ticket.row is None:
            ticket.outcome = outcome
            self.told.append(ticket)

    def arrays(self) -> Arrays:
        """For a file. The rows that are still to hand out follow from the journal."""
        waiting = [each for each in self.waiting if each.row is None]
        groups = {"out": list(self.out), "waiting": waiting, "told": self.told}
        groups["given"] = list(self.given.values())
        arrays = {"tickets-unpaid": self.unpaid.copy()} if self.unpaid.any() else {}
        for name, tickets in filter(lambda group: group[1], groups.items()):
            rows = [-1 if each.row is None else each.row for each in tickets]
            columns: Any = {"row": rows}
            for field in ("run", "x", "was_asked", "free_answers"):
                columns[field] = [getattr(each, field) for each in tickets]
            if outcomes := [each.outcome for each in tickets if each.outcome]:
                columns["outputs"] = [each.outputs for each in outcomes]
                columns["constraints"] = [each.constraints for each in outcomes]
            arrays |= {f"tickets-{name}-{k}": np.array(column) for k, column in columns.items()}
        return arrays

    def as_at_first(self) -> Arrays:
        """For runs that begin anew, before any point has been handed out."""
        first = Tickets(len(self.unpaid), noisy=False)
        first.told, first.given = list(self.given.values()), self.given
        for ticket in first.told:
            ticket.free_answers = self._free_answers
        return first.arrays()

    def restore(self, arrays: Mapping[str, Any], batch: Batch | None) -> None:
        def read(name: str) -> list[Ticket]:
            stem = f"tickets-{name}-"
            columns = {k.removeprefix(stem): a for k, a in arrays.items() if k.startswith(stem)}
            tickets = []
            for i, row in enumerate(columns.get("row", ())):
                each = {field: column[i] for field, column in columns.items()}
                place = None if row < 0 else int(row)
                x = each["x"] if place is None or batch is None else batch.points[place]
                ticket = self.new(int(each["run"]), x, place, bool(each["was_asked"]))
                ticket.free_answers = int(each["free_answers"])
                if "outputs" in each:
                    ticket.outcome = Outcome(each["outputs"], each["constraints"])
                tickets.append(ticket)
            return tickets

        self.unpaid += arrays.get("tickets-unpaid", 0)
        self.told = read("told")
        self.given = {key_of(each.x): each for each in read("given")}
        self.out = dict.fromkeys(read("out"))
        if batch is not None:
            taken = {each.row for each in self.out}
            rows = [row for row in np.flatnonzero(~batch.done).tolist() if row not in taken]
            runs = batch.runs.tolist()
            self.waiting.extend(self.new(runs[row], batch.points[row], row) for row in rows)
        self.waiting += read("waiting")
