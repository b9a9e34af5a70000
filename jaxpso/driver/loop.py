"""The loop of one run, with its stops and its history, and the same batched over runs."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._compile import transposed
from jaxpso._core.convergence import has_converged
from jaxpso._core.job import Job
from jaxpso._core.random import as_threefry
from jaxpso._core.variant import start
from jaxpso._util.control import in_any_run, select, when
from jaxpso._util.trees import PyTree, thaw
from jaxpso.store.result import History, Result, Run, Status

# The bound on the loop: a run that evaluates nothing for this many generations is given up.
_MAX_IDLE = 10_000


def begin_one(job: Job, number: Array, n_runs: Any) -> Run:
    """Start the run with that number. Those from `n_runs` on are padding, and evaluate nothing."""
    key = jax.random.fold_in(as_threefry(job.key), number)
    budget = jnp.where(number < n_runs, job.max_evals, 0)
    state = start(job.variant, job.problem, key, budget, job.x0)
    n = len(job.snapshots)
    history = jax.tree.map(lambda a: jnp.broadcast_to(a, (n, *a.shape)), _snapshot(job, state))
    run = Run(state=state, history=history, status=jnp.int32(Status.RUNNING), idle=jnp.int32(0))
    return _stop_if_due(job, run)


def begin(job: Job, numbers: Array, n_runs: Any) -> Run:
    """Start a batch of runs."""
    return _each(lambda number: begin_one(job, number, n_runs), numbers)


def advance(job: Job, runs: Run, generations: Any = None, *, by_columns: bool = False) -> Run:
    """Step a batch of runs until all have stopped, or for at most so many `generations`.

    The loop's condition is shared by the batch, which spares a select over the whole state in each
    generation. The particles of a stopped run coast on, but its closed ledger changes no more.
    `by_columns` changes how the loop stores its arrays, and not what it computes.
    """

    def going(carry: tuple[Array, Run]) -> Array:
        done, run = carry
        live = in_any_run(run.status == Status.RUNNING)
        return live if generations is None else live & (done < generations)

    # best_x follows from g, and carrying both would cost a copy in every generation.
    def count_and_step(carry: tuple[Array, Run]) -> tuple[Array, Run]:
        done, run = carry
        return done + 1, _with_best_x(step_one(job, whole(run)), None)

    def whole(run: Run) -> Run:
        return _with_best_x(run, job.problem.decode(run.state.ledger.g))

    def to_the_end(run: Run) -> Run:
        start = jnp.int32(0), _with_best_x(run, None)
        return whole(lax.while_loop(going, count_and_step, start)[1])

    if not by_columns:
        return _each(to_the_end, runs)
    _, n, dim = runs.state.x.shape

    def of_particles(shape: tuple[int, ...]) -> bool:
        """Also true of the parts of points that an objective may slice off."""
        return shape[0] == n and 1 < shape[1] <= dim

    return _each(functools.partial(transposed.by_columns, to_the_end, of_particles), runs)


def step(job: Job, runs: Run) -> Run:
    """One generation of a batch of runs."""
    return _each(functools.partial(step_one, job), runs)


def complete(begin: Any, advance: Any, size: int, n_runs: int, job: Job) -> Run:
    """All runs from start to end as one program, in a block of `size`, which may have padding."""
    runs = begin(job, np.arange(size, dtype=np.int32), np.int32(n_runs))
    return jax.tree.map(lambda leaf: leaf[:n_runs], advance(job, runs, None))


def to_result(runs: Run) -> Result:
    """In the optimizer's terms, until `for_user`."""
    state = runs.state
    best_x, best = state.answer()
    violation: Any = best.violation
    if violation is None:
        violation = np.zeros(best.f.shape, best.f.dtype)
    return Result(
        best_x=best_x,
        best_f=best.f,
        n_evals=state.n_evals,
        n_gradients=state.ledger.n_gradients,
        status=runs.status,
        violation=violation,
        history=runs.history,
        state=state,
        archive=state.ledger.archive,
    )


def stopped(reason: Status, status: Any, best_f: Any, n_evals: Any) -> np.ndarray:
    """The statuses once the host has ended the runs that were still going."""
    failed = (best_f == np.inf) & (n_evals > 0) & (reason != Status.INTERRUPTED)
    reasons = np.where(failed, Status.NO_FINITE_VALUE, reason)
    return np.where(status == Status.RUNNING, reasons, status).astype(np.int32)


def _each(function: Callable[[Any], Run], batch: PyTree) -> Run:
    """`vmap`. A single run does without, which spares the selects that stand in for branches."""
    if len(jax.tree.leaves(batch)[0]) > 1:
        return jax.vmap(function)(batch)
    found = function(jax.tree.map(lambda leaf: lax.squeeze(leaf, [0]), batch))
    return jax.tree.map(lambda leaf: lax.expand_dims(leaf, [0]), found)


def _with_best_x(run: Run, best_x: PyTree) -> Run:
    return replace(run, state=replace(run.state, ledger=replace(run.state.ledger, best_x=best_x)))


def step_one(job: Job, run: Run) -> Run:
    state = job.variant.step(run.state, job.problem)
    _check_shapes(job, run.state, state)
    idle = jnp.where(state.n_evals > run.state.n_evals, 0, run.idle + 1)
    converged = None
    if job.tolerance is not None:
        converged = has_converged(job.tolerance, run.state, state, job.problem.box)
    stepped = _stop_if_due(job, replace(run, state=state, idle=idle), converged)
    return replace(stepped, history=_record(job, run, stepped))


def _check_shapes(job: Job, before: Any, after: Any) -> None:
    old, new = (
        {jax.tree_util.keystr(path): (leaf.dtype.name, leaf.shape) for path, leaf in leaves}
        for leaves in map(jax.tree.leaves_with_path, (before, jax.tree.map(jnp.asarray, after)))
    )
    for name in old.keys() | new.keys():
        if old.get(name) != new.get(name):
            raise TypeError(
                f"a generation must keep the state's shapes and dtypes, but {job.variant.name} "
                f"turns state{name} from {old.get(name)} into {new.get(name)}"
            )


def _stop_if_due(job: Job, run: Run, converged: Array | None = None) -> Run:
    state, status = run.state, jnp.int32(Status.RUNNING)
    _, best = state.answer()
    for reason, due in (  # a later reason overrides an earlier one
        (Status.IDLE, run.idle >= _MAX_IDLE),
        (Status.PATIENCE, state.stall >= job.patience),
        (Status.CONVERGED, converged),
        (Status.BUDGET, state.n_evals >= state.ledger.max_evals),
        (Status.TARGET, (best.f <= job.target) & best.feasible),
    ):
        status = status if due is None else jnp.where(due, jnp.int32(reason), status)
    failed = (status != Status.RUNNING) & (best.f == jnp.inf)
    status = jnp.where(failed, jnp.int32(Status.NO_FINITE_VALUE), status)
    status = jnp.where(run.status == Status.RUNNING, status, run.status)
    ledger = state.ledger.gate(status == Status.RUNNING)
    return replace(run, state=replace(state, ledger=ledger), status=status)


def _snapshot(job: Job, state: Any) -> History:
    record: Callable[[Any], PyTree] | None = thaw(job.record)
    return History(
        evals=state.n_evals,
        best_f=jnp.where(state.ledger.fg.feasible, state.ledger.fg.f, jnp.inf),
        recorded=None if record is None else jax.tree.map(jnp.asarray, record(state)),
    )


def _record(job: Job, before: Run, after: Run) -> History:
    """Write the present into every snapshot that had not fallen due before this generation."""
    n = len(job.snapshots)
    last = jnp.arange(n) == n - 1  # float32 may round progress up to 1
    pending = ((job.snapshots > before.state.progress) | last) & (before.status == Status.RUNNING)

    def write(old: PyTree, new: PyTree) -> PyTree:
        return select(pending, jax.tree.map(lambda leaf: leaf[None], new), old)

    snapshot = functools.partial(_snapshot, job, after.state)
    history = before.history
    now = snapshot()
    evals, best_f = write((history.evals, history.best_f), (now.evals, now.best_f))
    recorded = history.recorded
    if recorded is not None:  # it may be large, so it is written only when a snapshot falls due
        due = pending & ((job.snapshots <= after.state.progress) | (after.status != Status.RUNNING))
        recorded = when(due.any(), lambda old: write(old, snapshot().recorded), recorded)
    return History(evals=evals, best_f=best_f, recorded=recorded)
