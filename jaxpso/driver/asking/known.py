"""The calls already made on a discrete space, by their points, so that none is made twice.

The runs of a block share the values. Each run pays for a point when it first proposes it, so its
course does not depend on the others. The compiled program charges for every point, and is repaid
after each generation.
"""

import itertools
import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxpso._core.problem import Problem
from jaxpso._core.run import Run
from jaxpso._core.status import Status
from jaxpso._evaluate.batch import Batch
from jaxpso._util.files import Arrays
from jaxpso.store.calls import Call, from_arrays, key_of, to_arrays

MAX_BYTES = 2**27  # beyond this, the oldest points are forgotten
_OVERHEAD_BYTES = 900  # of Python's objects for one point
_PAYER_BYTES = 32
_MAX_IDLE = 100  # generations without a new point


class _Entry(NamedTuple):
    """The call that was made at a point, and the runs that have paid for that point."""

    call: Call
    payers: frozenset[int] = frozenset()


class KnownPoints:
    """An index of a block's calls. It changes only between generations, for their replay's sake.

    Args:
        problem: The problem, whose space is discrete.
        n_runs: The number of runs in the block.
        arrays: What `arrays` has given a file.
    """

    def __init__(self, problem: Problem, n_runs: int, arrays: Mapping[str, Any]) -> None:
        self._n_points = _count_points(problem)
        have_paid = arrays.get("calls-payers", np.zeros((0, n_runs), bool))
        self._entries: dict[bytes, _Entry] = {}
        for call, mask in zip(from_arrays("known", arrays), have_paid, strict=True):
            self._entries[key_of(call.x)] = _Entry(call, frozenset(np.flatnonzero(mask).tolist()))
        self._n_held = have_paid.sum(axis=0)  # the known points that each run has paid for
        self.begin_generation()

    def begin_generation(self) -> None:
        """Start a generation, or start it again."""
        self._new: dict[bytes, _Entry] = {}
        self._n_paid = np.zeros_like(self._n_held)

    def unknown(self, batch: Batch) -> Batch:
        """The batch without the points that are known, and with each of the others once."""
        first_rows: dict[bytes, int] = {}
        for row, key in enumerate(map(key_of, batch.points)):
            if self._find(key) is None:
                first_rows.setdefault(key, row)
        rows = np.array(list(first_rows.values()), int)
        wanted = np.zeros_like(batch.wanted)
        wanted.flat[np.flatnonzero(batch.wanted)[rows]] = True
        columns = batch.points, batch.outputs, batch.constraints, batch.done
        return Batch(wanted, *(column[rows] for column in columns))

    def add_rows(self, calls: Sequence[Call], unknown: Batch) -> None:
        """Take the calls that have ended for the rows of an `unknown` batch, and its points."""
        for call in sorted(calls, key=operator.attrgetter("row")):
            call.x = unknown.points[call.row]  # which a file of an earlier release may lack
            self._new[key_of(call.x)] = _Entry(call)

    def answer(self, batch: Batch) -> None:
        """Fill in a batch whose points are all known, and charge each run for those new to it."""
        outcomes = []
        for key, run in zip(map(key_of, batch.points), batch.runs.tolist(), strict=True):
            call, payers = self._find(key)
            outcomes.append(call.outcome)
            if run not in payers:
                self._new[key] = _Entry(call, payers | {run})
                self._n_paid[run] += 1
        if outcomes:
            outputs = np.array([outcome.outputs for outcome in outcomes])
            batch.record(slice(None), outputs, [outcome.constraints for outcome in outcomes])

    def end_generation(self, before: Any, after: Any) -> Run:
        """The NumPy runs `after` a generation, repaid for their repeats.

        `before` has the runs at its start, or is None for the first swarms.
        """
        n_paid = self._n_paid
        self._entries |= self._new
        self._n_held += n_paid
        is_used_up = self._n_held >= self._n_points
        self._forget_oldest()
        self.begin_generation()
        return _repaid(before, after, n_paid, is_used_up)

    def add_extras(self, calls: Sequence[Call]) -> None:
        """Take the calls for extra points, which their runs need not pay for again."""
        for call in calls:
            key = key_of(call.x)
            entry = self._entries.get(key) or _Entry(call)
            self._n_held[call.run] += call.run not in entry.payers
            self._entries[key] = _Entry(entry.call, entry.payers | {call.run})

    def arrays(self) -> Arrays:
        """What was known after the last whole generation, for a file."""
        if not self._entries:
            return {}
        entries = self._entries.values()
        runs = range(len(self._n_held))
        have_paid = np.array([[run in entry.payers for run in runs] for entry in entries])
        return to_arrays("known", [entry.call for entry in entries]) | {"calls-payers": have_paid}

    def _find(self, key: bytes) -> Any:
        """The entry of a point, or None if it is not known."""
        return self._new.get(key) or self._entries.get(key)

    def _forget_oldest(self) -> None:
        """Drop the entries beyond `MAX_BYTES`. Their runs must pay for those points again."""
        if not self._entries:
            return
        key, entry = next(iter(self._entries.items()))
        of_arrays = len(key) + entry.call.x.nbytes + entry.call.outcome.constraints.nbytes
        most = MAX_BYTES // (_OVERHEAD_BYTES + of_arrays + _PAYER_BYTES * len(self._n_held))
        for key in list(itertools.islice(self._entries, max(len(self._entries) - most, 0))):
            self._n_held[list(self._entries.pop(key).payers)] -= 1


def _count_points(problem: Problem) -> Any:
    """The number of points in a problem's space, or in its box of whole numbers."""
    if problem.space:
        return problem.space.count
    lower = problem.flat("lower")
    upper = problem.flat("upper")
    counts = np.where(lower == upper, 1, np.floor(upper) - np.ceil(lower) + 1)
    return math.prod(map(int, counts))


def _repaid(before: Any, after: Any, n_paid: np.ndarray, is_used_up: np.ndarray) -> Run:
    """The runs `after` a generation in which they have paid only for `n_paid` points."""
    ledger = after.state.ledger
    if before is None:
        was_running = True
        spent = n_paid
        idle = np.zeros_like(after.idle)
    else:
        was_running = before.status == Status.RUNNING
        spent = before.state.n_evals + n_paid
        idle = np.where(n_paid > 0, 0, before.idle + 1)
    is_reopened = was_running & (ledger.n_evals >= ledger.max_evals) & (spent < ledger.max_evals)
    status = np.where(is_reopened & (after.status != Status.TARGET), Status.RUNNING, after.status)
    is_exhausted = (status == Status.RUNNING) & (is_used_up | (idle >= _MAX_IDLE))
    ended = np.where(ledger.fg.f < np.inf, Status.EXHAUSTED, Status.NO_FINITE_VALUE)
    status = np.where(is_exhausted, ended, status).astype(np.int32)
    spent = spent.astype(np.int32)
    ledger = replace(ledger, n_evals=spent, is_open=status == Status.RUNNING)
    return replace(
        after,
        state=replace(after.state, ledger=ledger),
        history=replace(after.history, evals=np.minimum(after.history.evals, spent[:, None])),
        status=status,
        idle=idle.astype(np.int32),
    )
