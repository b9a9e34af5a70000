"""The values already found on a discrete space, so that Python is not asked for one twice.

The runs of a block share the values. Each run pays for a point when it first proposes it, so its
course does not depend on the others. The compiled program charges for every point, and is repaid
after each generation.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxpso._core.problem import Problem
from jaxpso._evaluate.batch import Batch
from jaxpso.driver.tickets import Ticket, key_of
from jaxpso.store import unfinished
from jaxpso.store.result import Run
from jaxpso.store.status import Status

MAX_BYTES = 2**27  # beyond this, the oldest points are forgotten
_OVERHEAD_BYTES = 700  # of Python's objects for one point
_MAX_IDLE = 100  # generations without a new point


class _Known(NamedTuple):
    outputs: np.ndarray
    constraints: np.ndarray
    payers: frozenset[int]


class Repeats:
    """It changes only between generations, so that a generation can be replayed."""

    def __init__(self, problem: Problem, n_runs: int) -> None:
        lower, upper = problem.flat("lower"), problem.flat("upper")
        counts = np.where(lower == upper, 1, np.floor(upper) - np.ceil(lower) + 1)
        self._size = problem.space.count if problem.space else math.prod(map(int, counts))
        self._known: dict[bytes, _Known] = {}
        self._held = np.zeros(n_runs, np.int64)  # the known points that each run has paid for
        self.begin()

    def begin(self) -> None:
        """Start a generation, or start it again."""
        self._new: dict[bytes, _Known] = {}
        self._paid = np.zeros_like(self._held)

    def unknown(self, batch: Batch) -> Batch:
        """The batch without the points that are known, and with each of the others once."""
        keys = _keys(batch.points)
        firsts = {key: i for i, key in reversed(list(enumerate(keys))) if not self._find(key)}
        rows = np.array(sorted(firsts.values()), int)
        wanted = np.zeros_like(batch.wanted)
        wanted.flat[np.flatnonzero(batch.wanted)[rows]] = True
        columns = batch.points, batch.outputs, batch.constraints, batch.done
        return Batch(wanted, *(column[rows] for column in columns))

    def complete(self, batch: Batch, answered: Batch) -> None:
        """Fill in `batch`, given the answers for its `unknown` points."""
        for i, key in enumerate(_keys(answered.points)):
            numbers = answered.outputs[i].copy(), answered.constraints[i].copy()
            self._new[key] = _Known(*numbers, frozenset())
        runs = batch.runs.tolist()
        for i, (key, run) in enumerate(zip(_keys(batch.points), runs, strict=True)):
            known = self._find(key)
            batch.record(i, known.outputs, known.constraints)
            if run not in known.payers:
                self._new[key] = known._replace(payers=known.payers | {run})
                self._paid[run] += 1

    def end(self, before: Any, after: Any) -> Run:
        """Finish a generation. Returns the NumPy runs `after` it, repaid for their repeats."""
        self._known |= self._new
        self._held += self._paid
        used_up, paid = self._held >= self._size, self._paid
        self._forget_oldest()
        self.begin()

        ledger, live = after.state.ledger, True
        spent, idle = paid, np.zeros_like(after.idle)
        if before is not None:
            live, spent = before.status == Status.RUNNING, before.state.n_evals + paid
            idle = np.where(paid > 0, 0, before.idle + 1)
        repaid = live & (ledger.n_evals >= ledger.max_evals) & (spent < ledger.max_evals)
        status = np.where(repaid & (after.status != Status.TARGET), Status.RUNNING, after.status)
        ended = np.where(ledger.fg.f < np.inf, Status.EXHAUSTED, Status.NO_FINITE_VALUE)
        exhausted = (status == Status.RUNNING) & (used_up | (idle >= _MAX_IDLE))
        status, spent = np.where(exhausted, ended, status).astype(np.int32), spent.astype(np.int32)
        ledger = replace(ledger, n_evals=spent, is_open=status == Status.RUNNING)
        return replace(
            after,
            state=replace(after.state, ledger=ledger),
            history=replace(after.history, evals=np.minimum(after.history.evals, spent[:, None])),
            status=status,
            idle=idle.astype(np.int32),
        )

    def add(self, ticket: Ticket) -> None:
        """An extra point, which its run need not pay for when it proposes it."""
        key, outcome = key_of(ticket.x), ticket.outcome
        known = self._known.get(key) or _Known(*outcome[:2], frozenset())  # type: ignore[index,call-arg]
        self._held[ticket.run] += ticket.run not in known.payers
        self._known[key] = known._replace(payers=known.payers | {ticket.run})

    def arrays(self) -> dict[str, np.ndarray]:
        """What it knew after the last whole generation, for a file."""
        if not self._known:
            return {}
        outputs, constraints, payers = zip(*self._known.values(), strict=True)
        runs = range(len(self._held))
        return {
            "repeats-points": np.array([np.frombuffer(key) for key in self._known]),
            "repeats-f": unfinished.as_stored(np.array(outputs)),
            "repeats-excess": np.array(constraints),
            "repeats-payers": np.array([[run in each for run in runs] for each in payers]),
        }

    def restore(self, arrays: Mapping[str, Any]) -> None:
        if "repeats-f" not in arrays:
            return
        names = "points", "f", "excess", "payers"
        points, f, constraints, paid = (arrays[f"repeats-{name}"] for name in names)
        payers = (frozenset(np.flatnonzero(row).tolist()) for row in paid)
        known = map(_Known, unfinished.as_rows(f), constraints, payers)
        self._known = dict(zip(_keys(points), known, strict=True))
        self._held = paid.sum(axis=0)

    def _find(self, key: bytes) -> Any:
        return self._new.get(key) or self._known.get(key)

    def _forget_oldest(self) -> None:
        for key, known in itertools.islice(self._known.items(), 1):
            each = _OVERHEAD_BYTES + len(key) + known.constraints.nbytes + 32 * len(self._held)
        surplus = len(self._known) - MAX_BYTES // each if self._known else 0
        for key in list(itertools.islice(self._known, max(surplus, 0))):
            self._held[list(self._known.pop(key).payers)] -= 1


def _keys(points: np.ndarray) -> list[bytes]:
    return list(map(key_of, points))
