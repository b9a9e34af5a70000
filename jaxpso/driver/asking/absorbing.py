"""Letting runs absorb calls that their programs have not seen.

Those are extra points, and the rows of a generation that is not finished. The ledger's own code
keeps the best of them and updates the front, in a small program of its own.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxpso._core.job import Job
from jaxpso._core.ledger import Ledger
from jaxpso._core.problem import Problem
from jaxpso._core.run import Run
from jaxpso._core.status import Status
from jaxpso._evaluate.batch import representable
from jaxpso._util.control import select_on_host
from jaxpso.driver import resume
from jaxpso.driver.plans.plan import Plan
from jaxpso.store.calls import Call

_USUAL_ROWS = 32  # the calls that a run absorbs at a time
_MOST_ROWS = 1024
_MOST_NUMBERS = 2**18  # in their points


class Absorber:
    """Gives calls to the NumPy runs of one block of a `plan`. Their swarms stay as they were."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._n_rows = _rows_at_a_time(plan.job.problem)
        self._program: Any = None  # most jobs never need it

    def with_calls(self, runs: Any, job: Job, calls: Sequence[Call], counts: np.ndarray) -> Run:
        """The runs with the best of the `calls`, and with `counts` more evaluations spent."""
        before = runs.state.ledger
        ledger = self._with_best_of(before, calls)
        ledger = replace(
            ledger,
            best_x=_decoded(ledger.g, before, job),
            n_evals=np.minimum(before.n_evals + counts, before.max_evals),
        )
        history = _updated_history(runs.history, before, ledger, job)
        return replace(runs, state=replace(runs.state, ledger=ledger), history=history)

    def with_extras(self, runs: Any, job: Job, calls: Sequence[Call], counts: np.ndarray) -> Run:
        """The runs with the `calls` for some extra points, and under the job's budget.

        Their states learn whether those points have gained anything, and what they have cost.
        """
        runs = resume.with_budget(runs, job)
        before = runs.state.ledger
        was_spent = resume.ends_by_budget(runs)
        runs = self.with_calls(runs, job, sorted(calls, key=lambda call: call.number), counts)
        after = runs.state.ledger
        has_gained = (after.g != before.g).any(axis=1)
        if after.archive is not None:
            has_gained |= (after.archive.f != before.archive.f).any(axis=(1, 2))
        stall = np.where(has_gained, 0, runs.state.stall).astype(np.int32)
        state = replace(runs.state, stall=stall)
        state = state.after_extra_points(after.n_evals - before.n_evals, has_gained)
        evals = np.minimum(runs.history.evals, after.n_evals[:, None])
        runs = replace(runs, state=state, history=replace(runs.history, evals=evals))
        return resume.reopened(runs, job, was_spent)

    def _with_best_of(self, ledgers: Any, calls: Sequence[Call]) -> Any:
        """The ledgers with the best points and the fronts that the calls give them."""
        by_run: list[list[Call]] = [[] for _ in ledgers.g]
        for call in calls:
            if not np.isnan(call.x[0]):
                by_run[call.run].append(call)
        ledgers = replace(ledgers, best_x=None)
        structure: Any = jax.tree.structure(ledgers)
        for start in range(0, max(map(len, by_run)), self._n_rows):
            chunks = [own[start : start + self._n_rows] for own in by_run]
            arguments = ledgers, *self._as_rows(chunks, ledgers.g.dtype)
            if self._program is None:
                self._program = self._plan.small_program(_absorbed, *arguments)
            leaves = self._program(jax.tree.leaves(arguments))
            ledgers = structure.unflatten(map(np.asarray, leaves))
        return ledgers

    def _as_rows(self, chunks: list[list[Call]], dtype: Any) -> tuple[Any, ...]:
        """Each run's points, values and violations in rows, and a mask of the rows in use."""
        problem = self._plan.job.problem
        shape = len(chunks), self._n_rows
        points = np.zeros((*shape, problem.dim), dtype)
        outputs = np.zeros((*shape, problem.n_objectives))
        violations = np.zeros((*shape, 1))
        counted = np.zeros(shape, bool)
        for run, calls in enumerate(chunks):
            for row, call in enumerate(calls):
                points[run, row] = call.x
                outputs[run, row] = call.outcome.outputs[: problem.n_objectives]
                violations[run, row] = call.outcome.constraints[0]
                counted[run, row] = True
        with np.errstate(over="ignore"):
            outputs = outputs.astype(dtype)
        violations = representable(violations, dtype).astype(dtype)
        return points, outputs, violations if problem.constrained else None, counted


def unevaluated(runs: Any) -> Run:
    """NumPy first swarms that were given no values, with nothing counted."""
    ledger = replace(runs.state.ledger, n_evals=np.zeros_like(runs.state.n_evals))
    history = replace(runs.history, evals=np.zeros_like(runs.history.evals))
    status = np.full_like(runs.status, Status.RUNNING)
    return replace(runs, state=replace(runs.state, ledger=ledger), history=history, status=status)


def _rows_at_a_time(problem: Problem) -> int:
    """The calls that a run absorbs at once. A front is thinned each time, and so takes more."""
    n_rows = _USUAL_ROWS
    if problem.n_objectives > 1:
        n_rows = min(max(problem.front_size, n_rows), _MOST_ROWS)
    return max(min(n_rows, _MOST_NUMBERS // problem.dim), 1)


def _absorbed(ledgers: Ledger, points: Any, *found: Any) -> Ledger:
    """Each run's ledger after it has absorbed its own rows."""
    ledgers, _ = jax.vmap(Ledger.absorbing)(ledgers, points, points, *found)
    return ledgers


def _decoded(g: np.ndarray, before: Any, job: Job) -> Any:
    """The best points in the user's containers. A run that has kept its own keeps its `best_x`."""
    has_moved = (g != before.g).any(axis=1)
    return select_on_host(has_moved, job.problem.layout.unravel(g), before.best_x)


def _updated_history(history: Any, before: Any, after: Any, job: Job) -> Any:
    """The history with the ledgers' present in each snapshot that had not fallen due `before`."""
    progress = (before.n_evals / np.maximum(before.max_evals, 1))[:, None]
    is_pending = (job.snapshots > progress) | (job.snapshots == 1) | (progress == 0)
    has_changed = (after.n_evals > before.n_evals) | (after.fg.f != before.fg.f)
    best_f = after.fg.f
    if after.fg.violation is not None:
        has_changed |= after.fg.violation != before.fg.violation
        best_f = np.where(after.fg.violation == 0, best_f, np.inf)
    is_pending &= has_changed[:, None]
    return replace(
        history,
        evals=np.where(is_pending, after.n_evals[:, None], history.evals),
        best_f=np.where(is_pending, best_f[:, None], history.best_f),
    )
