"""Extra points: what a variant is shown to propose them, and how its runs learn of them."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl

from jaxpso._core.job import Job
from jaxpso._core.seen import Seen
from jaxpso.driver import resume
from jaxpso.driver.tickets import Ticket
from jaxpso.store.journal import Tally, credited
from jaxpso.store.result import Run
from jaxpso.store.trials import Trials


def proposed(job: Job, trials: Trials, run: int, pending: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` points for a run. They depend on nothing but these arguments."""
    problem, columns = job.problem, trials.columns
    own = slice(None) if (mask := columns["run"] == run).all() else mask
    n = len(f := columns["f"][own] * problem.signs)
    view = problem.view()
    seen = Seen(
        x=columns["x"][own],
        f=f,
        violation=columns["violation"][own] if problem.constrained else np.zeros(n),
        limits=columns["limits"][own] if problem.constrained else np.zeros((n, 0)),
        pending=pending.astype(float),
        problem=view,
    )
    key = np.asarray(jax.random.key_data(job.key)).ravel().tolist()
    rng = np.random.default_rng([*key, run, trials.n_dropped + n, len(pending)])
    with _libraries().limit(limits=1, user_api="blas"):  # its threads would spin beside the workers
        return as_evaluated(job, job.variant.extra_points(seen, count, rng))


@functools.cache
def _libraries() -> Any:
    return threadpoolctl.ThreadpoolController()


def as_evaluated(job: Job, x: np.ndarray) -> np.ndarray:
    """Rows of coordinates, rounded as a run's own would be."""
    view = job.problem.view()
    lower, upper = view.flat_box(view.lower, view.upper, np)
    return view.rounded(np.clip(x, lower, upper), np).astype(jnp.result_type(float))


def with_extras(runs: Any, job: Job, told: Sequence[Ticket], counts: np.ndarray) -> Run:
    """NumPy runs that know of the points that were `told`, and have spent `counts` more."""
    runs = resume.with_budget(runs, job)
    before, was_spent = runs.state.ledger, resume.ends_by_budget(runs)
    told = sorted(told, key=lambda each: (each.run, each.number))
    points = np.array([each.x for each in told], before.g.dtype).reshape(-1, job.problem.dim)
    owners, outcomes = [each.run for each in told], [each.outcome for each in told]
    tally = Tally.of(len(counts), owners, points, outcomes)
    runs = credited(runs, tally._replace(n_evals=counts), job)
    after = runs.state.ledger
    has_gained = (after.g != before.g).any(axis=1)
    if after.archive is not None:
        has_gained |= (after.archive.f != before.archive.f).any(axis=(1, 2))
    state = replace(runs.state, stall=np.where(has_gained, 0, runs.state.stall).astype(np.int32))
    state = state.after_extra_points(after.n_evals - before.n_evals, has_gained)
    history = replace(runs.history, evals=np.minimum(runs.history.evals, after.n_evals[:, None]))
    return resume.reopened(replace(runs, state=state, history=history), job, was_spent)
