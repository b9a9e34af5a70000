"""A run's snapshots, which fall due at even steps of its budget."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._core.job import Job
from jaxpso._core.run import History, Run
from jaxpso._core.status import Status
from jaxpso._core.swarm import Swarm
from jaxpso._util.control import select, when
from jaxpso._util.trees import PyTree, thaw


class Standing(NamedTuple):
    """The two numbers that every snapshot keeps of a state."""

    n_evals: Array
    best_f: Array  # infinite until a feasible point has been found

    @classmethod
    def of(cls, state: Swarm) -> "Standing":
        best = state.ledger.fg
        return cls(state.n_evals, jnp.where(best.feasible, best.f, jnp.inf))


def first(job: Job, state: Swarm) -> History:
    """The history of a run that has just begun: every snapshot shows its first state."""
    n_evals, best_f = Standing.of(state)
    snapshot = History(evals=n_evals, best_f=best_f, recorded=_recorded(job, state))
    count = len(job.snapshots)
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), snapshot)


def after_generation(job: Job, before: Run, after: Run) -> History:
    """Write the present into every snapshot that had not fallen due before this generation."""
    pending = _pending(job, before, before.state.n_evals)

    def write(old: PyTree, new: PyTree) -> PyTree:
        return select(pending, jax.tree.map(lambda leaf: leaf[None], new), old)

    history = before.history
    evals, best_f = write(Standing(history.evals, history.best_f), Standing.of(after.state))
    recorded = history.recorded
    if recorded is not None:  # it may be large, so it is written only when a snapshot falls due
        is_reached = (job.snapshots <= after.state.progress) | (after.status != Status.RUNNING)
        is_due = (pending & is_reached).any()
        recorded = when(is_due, lambda old: write(old, _recorded(job, after.state)), recorded)
    return History(evals=evals, best_f=best_f, recorded=recorded)


def after_stride(job: Job, before: Run, standings: Standing) -> History:
    """The history that `after_generation` would give, for many generations at once.

    Args:
        job: A job without `record`.
        before: The run before the first of those generations.
        standings: The run's standing after each of them.
    """
    spent_before = jnp.append(before.state.n_evals, standings.n_evals[:-1])
    pending = _pending(job, before, spent_before[:, None])
    # A snapshot shows the last generation before which it was still pending.
    n_pending = pending.sum(axis=0, dtype=jnp.int32)
    shown = jax.tree.map(lambda column: column[n_pending - 1], standings)
    history = before.history
    evals, best_f = select(n_pending > 0, shown, Standing(history.evals, history.best_f))
    return replace(history, evals=evals, best_f=best_f)


def _pending(job: Job, run: Run, n_evals: Array) -> Array:
    """A mask of the snapshots that are not yet due once `run` has spent `n_evals`."""
    progress = replace(run.state, ledger=replace(run.state.ledger, n_evals=n_evals)).progress
    count = len(job.snapshots)
    is_last = jnp.arange(count) == count - 1  # float32 may round progress up to 1
    return ((job.snapshots > progress) | is_last) & (run.status == Status.RUNNING)


def _recorded(job: Job, state: Swarm) -> PyTree:
    record: Callable[[Swarm], PyTree] | None = thaw(job.record)
    return None if record is None else jax.tree.map(jnp.asarray, record(state))
