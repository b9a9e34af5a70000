"""The evaluations of a generation that is not finished.

A state exists only between generations. With its journal, it can be replayed to any point within
one. The journal keeps the values, but of the earlier points only a checksum and each run's best,
or with several objectives its feasible ones.
"""

import dataclasses
import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpso._core.archive import Archive
from jaxpso._core.job import Job
from jaxpso._core.score import Score
from jaxpso._evaluate.batch import Batch
from jaxpso.store.result import Run
from jaxpso.store.status import Status

_OFFERS_AT_ONCE = 1023  # one less than a size to which they are padded


class Answer(NamedTuple):
    checksum: int
    outputs: np.ndarray
    constraints: np.ndarray
    residuals: dict[int, np.ndarray | None]

    @classmethod
    def of(cls, batch: Batch) -> "Answer":
        return cls(checksum(batch), batch.outputs, batch.constraints, batch.residuals)


def checksum(batch: Batch) -> int:
    return zlib.crc32(batch.points.tobytes(), zlib.crc32(batch.wanted.tobytes()))


class Tally(NamedTuple):
    """For each run, the number of evaluations and the best of them."""

    n_evals: np.ndarray
    x: np.ndarray
    f: np.ndarray
    violation: np.ndarray
    # For the fronts, rows of a run's number, a point and its values:
    offers: np.ndarray = np.zeros(0)

    @classmethod
    def empty(cls, n_runs: int, points: np.ndarray) -> "Tally":
        worst = np.full(n_runs, np.inf, points.dtype)
        x = np.zeros((n_runs, points.shape[1]), points.dtype)
        return cls(np.zeros(n_runs, np.int32), x, worst, worst)

    @classmethod
    def of(cls, n_runs: int, runs: Any, points: np.ndarray, outcomes: Sequence[Any]) -> "Tally":
        """From single points, in the order of their `runs`."""
        if not outcomes:
            return cls.empty(n_runs, points)
        outputs, summaries = (np.array([each[i] for each in outcomes]) for i in range(2))
        wanted, done = np.arange(n_runs)[:, None] == runs, np.zeros(len(points), bool)
        batch = Batch(wanted, points, outputs, summaries, done)
        batch.record(slice(None), outputs, summaries)
        return cls.empty(n_runs, points).plus(batch)

    def plus(self, batch: Batch) -> "Tally":
        rows = np.flatnonzero(batch.done)
        run = batch.runs[rows]
        with np.errstate(over="ignore"):
            outputs = batch.outputs[rows].astype(self.f.dtype)
            violation = batch.constraints[rows, 0].astype(self.f.dtype)
        # As in Score.of_outputs.
        f, is_front = outputs[:, 0], outputs.shape[1] > 1
        if is_front:
            f = np.where(np.isfinite(outputs).all(axis=1), f, np.inf)
        violation = np.where((f < np.inf) & (violation < np.inf), violation, np.inf)
        f = np.where(f < np.inf, f, np.inf)
        order = np.lexsort((f, violation, run))
        best = order[np.unique(run[order], return_index=True)[1]]
        best = best[_better(f[best], violation[best], self.f[run[best]], self.violation[run[best]])]
        tally = Tally(*map(np.copy, self))
        np.add.at(tally.n_evals, run, 1)
        tally.x[run[best]] = batch.points[rows[best]]
        tally.f[run[best]], tally.violation[run[best]] = f[best], violation[best]
        if not is_front:
            return tally
        offers = np.column_stack([run, batch.points[rows], outputs])[violation == 0]
        return tally._replace(offers=np.vstack([self.offers.reshape(-1, offers.shape[1]), offers]))


@dataclasses.dataclass(frozen=True)
class Journal:
    earlier: tuple[Answer, ...] = ()
    tally: Tally | None = None  # of the earlier batches
    current: Batch | None = None

    @property
    def is_waiting(self) -> bool:
        """Whether the current batch has points without a value."""
        return self.current is not None and not self.current.done.all()

    def answers(self) -> list[Answer]:
        return [] if self.current is None else [*self.earlier, Answer.of(self.current)]

    def total(self) -> Tally | None:
        if self.current is None:
            return None
        n_runs = len(np.atleast_2d(self.current.wanted))
        return (self.tally or Tally.empty(n_runs, self.current.points)).plus(self.current)

    def then(self, batch: Batch) -> "Journal":
        if self.current is None:
            return Journal(current=batch)
        return Journal((*self.earlier, Answer.of(self.current)), self.total(), batch)


def unevaluated(runs: Any) -> Run:
    """NumPy first swarms that were given no values, with nothing counted."""
    ledger = replace(runs.state.ledger, n_evals=np.zeros_like(runs.state.n_evals))
    history = replace(runs.history, evals=np.zeros_like(runs.history.evals))
    status = np.full_like(runs.status, Status.RUNNING)
    return replace(runs, state=replace(runs.state, ledger=ledger), history=history, status=status)


def credited(runs: Any, tally: Tally | None, job: Job) -> Run:
    """NumPy runs whose ledgers and histories include the tally. The swarms stay as they were."""
    if tally is None:
        return runs
    ledger = runs.state.ledger
    f, violation = ledger.fg.f, ledger.fg.violation
    known = np.where(f < np.inf, 0, np.inf) if violation is None else violation
    better = _better(tally.f, tally.violation, f, known)

    def best(new: np.ndarray, old: np.ndarray) -> Any:
        return np.where(better.reshape(-1, *[1] * (old.ndim - 1)), new, old)

    f, n_evals = best(tally.f, f), np.minimum(ledger.n_evals + tally.n_evals, ledger.max_evals)
    feasible_f = np.where(best(tally.violation, known) == 0, f, np.inf)
    progress = (ledger.n_evals / np.maximum(ledger.max_evals, 1))[:, None]
    pending = (job.snapshots > progress) | (job.snapshots == 1) | (progress == 0)
    pending &= ((tally.n_evals > 0) | better)[:, None]
    history = replace(
        runs.history,
        evals=np.where(pending, n_evals[:, None], runs.history.evals),
        best_f=np.where(pending, feasible_f[:, None], runs.history.best_f),
    )
    ledger = replace(
        ledger,
        g=best(tally.x, ledger.g),
        fg=Score(f=f, violation=None if violation is None else best(tally.violation, violation)),
        best_x=jax.tree.map(best, job.problem.layout.unravel(tally.x), ledger.best_x),
        n_evals=n_evals,
        archive=_offered(ledger.archive, tally.offers),
    )
    return replace(runs, state=replace(runs.state, ledger=ledger), history=history)


def _offered(archives: Any, offers: np.ndarray) -> Any:
    """Each run's archive with its offers, which go in batches, as all pairs in one are compared."""
    for start in range(0, len(offers), _OFFERS_AT_ONCE):
        archives = _offered_at_once(archives, offers[start : start + _OFFERS_AT_ONCE])
    return archives


def _offered_at_once(archives: Any, offers: np.ndarray) -> Any:
    """Each run's archive with a batch of offers. It is padded, so that few sizes are compiled."""
    owners = offers[:, 0].astype(int)
    counts = np.bincount(owners, minlength=len(archives.x))
    wanted = np.arange(1 << int(counts.max()).bit_length()) < counts[:, None]
    rows = np.zeros((*wanted.shape, offers.shape[1] - 1), archives.x.dtype)
    rows[wanted] = offers[np.argsort(owners, kind="stable"), 1:]
    x, f = np.split(rows, [archives.x.shape[-1]], axis=-1)
    return jax.device_get(_offered_to_each(archives, x, f, wanted))


_offered_to_each = jax.jit(jax.vmap(Archive.offered))


def _better(f: Any, violation: Any, old_f: Any, old_violation: Any) -> np.ndarray:
    return np.where(violation == old_violation, f < old_f, violation < old_violation)
