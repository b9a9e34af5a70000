"""Going on from a result or a checkpoint, with a budget that may be larger."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxpso._core.job import Job
from jaxpso._core.problem import Problem
from jaxpso._core.run import Run
from jaxpso._core.status import Status
from jaxpso._evaluate.traced import Traces
from jaxpso._util import checks
from jaxpso._util.files import Arrays
from jaxpso.results.result import Result
from jaxpso.results.stated import minimising
from jaxpso.store import migrations, unfinished
from jaxpso.store.migrations import StoredWorkMismatch
from jaxpso.store.recheck import Bests, recheck


def check_result(result: Any, job: Job, n_runs: int) -> None:
    """What can be said before anything is traced."""
    if not isinstance(result, Result):
        raise TypeError(f"resume must be a Result, as from run or Result.load; got {result!r}")
    if result.state is None:
        raise ValueError("resume needs the result's state, which keep_state=False left out")
    _check_objectives(result, job.problem)
    if job.x0 is not None and job.problem.scale is None:
        raise ValueError("a resumed run has its swarm already, so leave x0 out")
    if (shape := np.shape(result.best_f)) != (n_runs,):
        found = " x ".join(map(str, shape))
        raise ValueError(f"n_runs is {n_runs}, but the result to resume has {found}; match it")
    if job.max_evals < (spent := int(np.max(result.n_evals))):
        raise ValueError(
            f"max_evals is the new total, so it must be at least the {spent:,} evaluations that "
            f"the result has spent; got {job.max_evals:,}"
        )


def _check_objectives(result: Result, problem: Problem) -> None:
    maximized, size = np.array([result.maximized is not None]), problem.front_size
    if result.archive is not None:
        maximized, size = np.asarray(result.archive.maximized)[0], result.archive.f.shape[1]
    settings = {
        "n_objectives": (len(maximized), problem.n_objectives),
        "front_size": (size, problem.front_size),
        "maximize": (maximized.squeeze().tolist(), (problem.signs < 0).squeeze().tolist()),
    }
    for name, (was, now) in settings.items():
        if was != now:
            raise ValueError(f"the result to resume was made with {name}={was}")


def from_result(result: Result, job: Job, traces: Traces, like: Run) -> Run:
    """NumPy runs that go on from `result`. They have the tree and the shapes of `like`."""
    status, history = jax.device_get((result.status, minimising(result).history))
    idle = np.zeros_like(status)
    given = Run(state=result.state, history=_on_snapshots(history, job), status=status, idle=idle)
    _check_precision(given.state.x, like.state.x)
    _check_swarms(given.state, like.state, job)
    arrays = unfinished.upgraded(_named_arrays(given, job.problem), like, job)
    wanted = unfinished.of_runs(like)
    _check_arrays(arrays, wanted)
    bests = Bests.of(arrays)
    _check_box(bests.x, job.problem)
    space = None if result.coordinates is None else job.problem.space
    if change := space and space.change_from(result.coordinates, result.best_x):
        raise StoredWorkMismatch(
            f"the result to resume is of another space: {change}. Pass x0=result.x in place of "
            "resume"
        )
    used_up = (status == Status.EXHAUSTED) & job.problem.cache
    runs = unfinished.to_runs(_rechecked(arrays, bests, job, traces), like, job)
    return reopened(runs, job, ~used_up)


def with_budget(runs: Any, job: Job) -> Run:
    """NumPy runs under the job's budget, which may have been raised."""
    if (runs.state.ledger.max_evals == job.max_evals).all():
        return runs
    history = _on_snapshots(runs.history, job)
    return reopened(replace(runs, history=history), job, ends_by_budget(runs))


def ends_by_budget(runs: Any) -> np.ndarray:
    """Which runs no other stop has ended."""
    is_spent = runs.state.n_evals >= runs.state.ledger.max_evals
    is_out_of_budget = is_spent & np.isin(runs.status, (Status.BUDGET, Status.NO_FINITE_VALUE))
    return is_out_of_budget | (runs.status == Status.RUNNING)


def reopened(runs: Any, job: Job, goes_on: np.ndarray) -> Run:
    """With the job's budget. A run that has met its target or spent that budget stays stopped."""
    state, (_, best) = runs.state, runs.state.answer()
    if (state.ledger.max_evals != job.max_evals).any():
        state = state.with_more_budget()
    feasible = True if best.violation is None else best.violation == 0
    spent = np.where(best.f < np.inf, Status.BUDGET, Status.NO_FINITE_VALUE)
    status = np.where(state.n_evals < job.max_evals, Status.RUNNING, spent)
    status = np.where((best.f <= job.target) & feasible, Status.TARGET, status)
    status = np.where(goes_on, status, runs.status).astype(np.int32)
    budget = np.full_like(state.n_evals, job.max_evals)
    ledger = replace(state.ledger, max_evals=budget, is_open=status == Status.RUNNING)
    return replace(runs, state=replace(state, ledger=ledger), status=status)


def _on_snapshots(history: Any, job: Job) -> Any:
    """For each snapshot of the job's budget, the first old one that reached it, or the last."""
    due = np.floor(np.asarray(job.snapshots) * job.max_evals + 1e-6)
    places = np.array([np.searchsorted(evals, due) for evals in history.evals])
    places = np.minimum(places, history.evals.shape[1] - 1)
    return jax.tree.map(lambda leaf: leaf[np.arange(len(places))[:, None], places], history)


def _named_arrays(given: Run, problem: Problem) -> dict[str, Any]:
    """The points are decoded anew, because a file may not have kept their containers."""
    named = zip(unfinished.names_of(given), jax.tree.leaves(given), strict=True)
    arrays: Any = {name: np.asarray(leaf) for name, leaf in named if "-best_x-" not in name}
    for holder, flat in (("state-ledger", "g"), ("state-audit", "x")):
        if (x := arrays.get(f"{holder}-{flat}")) is not None:
            leaves = jax.tree.leaves(problem.decode(x, np))
            arrays |= {f"{holder}-best_x-{i}": leaf for i, leaf in enumerate(leaves)}
    return {name: array for name, array in arrays.items() if array.size}


def _check_precision(was: Any, now: Any) -> None:
    if was.dtype != now.dtype:
        raise StoredWorkMismatch(
            f"the result to resume is in {was.dtype}, but JAX is set to {now.dtype}; "
            "set jax_enable_x64 as it was"
        )


def _check_swarms(given: Any, like: Any, job: Job) -> None:
    was, now = given.x, like.x
    if migrations.is_taken_up(given, like, job.variant) and was.shape[-1] == now.shape[-1]:
        return
    if was.shape[1:] != now.shape[1:]:
        raise StoredWorkMismatch(
            f"the result to resume has particles x coordinates of {was.shape[1:]}, but "
            f"{job.variant.name} on this problem has {now.shape[1:]}"
        )
    if (kind := type(given).__name__) != type(like).__name__:
        raise StoredWorkMismatch(
            f"the result to resume has a {kind}, which {job.variant.name} cannot use"
        )


def _check_arrays(arrays: dict[str, Any], wanted: dict[str, Any]) -> None:
    for name in sorted(wanted.keys() | arrays.keys()):
        shapes = [side[name].shape[1:] if name in side else None for side in (arrays, wanted)]
        if shapes[0] != shapes[1]:
            cause = "record" if name.startswith("history") else "options, constraints or noisy"
            raise StoredWorkMismatch(
                f"the result to resume was made with other {cause}: its {name} has shape "
                f"{shapes[0]}, where this call needs {shapes[1]}"
            )


def _check_box(x: np.ndarray, problem: Problem) -> None:
    lower, upper = np.array(problem.flat_box(problem.lower, problem.upper, np), x.dtype)
    if (d := checks.first(((x < lower) | (x > upper)).any(axis=0))) is not None:
        raise StoredWorkMismatch(
            f"the result to resume has a best point outside the box at coordinate {d}"
        )


def _rechecked(arrays: Arrays, bests: Bests, job: Job, traces: Traces) -> Arrays:
    """The stored values are of no use for another problem, so the best are computed again."""
    problem = job.problem
    if (found := recheck(problem, traces, bests)).difference:
        raise StoredWorkMismatch(
            f"the result to resume is of another problem: {found.difference}. Pass x0=result.x in "
            "place of resume, or noisy=True if f varies"
        )
    if not problem.objective.f.in_python:
        return found.applied(arrays)
    # Its calls count, as far as the budget has room for them.
    spent = arrays["state-ledger-n_evals"]
    n_evals = spent + np.minimum(found.calls, job.max_evals - spent)
    pending = np.asarray(job.snapshots) * job.max_evals > spent[:, None]
    pending &= (n_evals > spent)[:, None]
    evals = np.where(pending, n_evals[:, None], arrays["history-evals"])
    return found.applied(arrays) | {"state-ledger-n_evals": n_evals, "history-evals": evals}
