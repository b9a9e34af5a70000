"""Starting a batch of runs, advancing it, and reading its result."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._compile import transposed
from jaxpso._core.job import Job
from jaxpso._core.random import as_threefry
from jaxpso._core.run import Run
from jaxpso._core.status import Status
from jaxpso._core.variant import start
from jaxpso._util.trees import PyTree
from jaxpso.driver import history, strides
from jaxpso.driver.generation import (
    one_by_one,
    step_one,
    stop_if_due,
)
from jaxpso.results.result import Result


def begin_one(job: Job, number: Array, n_runs: Any) -> Run:
    """Start the run with that number. Those from `n_runs` on are padding, and evaluate nothing."""
    key = jax.random.fold_in(as_threefry(job.key), number)
    budget = jnp.where(number < n_runs, job.max_evals, 0)
    state = start(job.variant, job.problem, key, budget, job.x0)
    run = Run(
        state=state,
        history=history.first(job, state),
        status=jnp.int32(Status.RUNNING),
        idle=jnp.int32(0),
    )
    return stop_if_due(job, run)


def begin(job: Job, numbers: Array, n_runs: Any) -> Run:
    """Start a batch of runs."""
    return _each(lambda number: begin_one(job, number, n_runs), numbers)


def advance(
    job: Job,
    runs: Run,
    generations: Array | None = None,
    *,
    stride: int = 1,
    by_columns: bool = False,
) -> Run:
    """Step a batch of runs until all have stopped, or for so many `generations`.

    The loop's condition is shared by the batch, which spares a select over the whole state in each
    generation. The particles of a stopped run coast on, but its closed ledger changes no more.

    Two options change how the loop works, and not what it computes. It tests for its end once in
    `stride` generations, and so may exceed `generations` by less than that. `by_columns` stores
    its arrays with the particles innermost.
    """
    if stride > 1:
        return _each(functools.partial(strides.advance, job, generations, stride), runs)
    to_the_end = functools.partial(one_by_one, job, generations)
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
