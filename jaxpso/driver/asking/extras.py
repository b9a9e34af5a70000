"""Extra points: what a variant is shown so that it can propose them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl

from jaxpso._core.job import Job
from jaxpso._core.seen import Seen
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
