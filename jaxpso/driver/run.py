"""`run`: checks its arguments, then picks the way to execute."""

import inspect
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
from jax import Array

from jaxpso._core.problem import Problem
from jaxpso._core.traced import trace_problem
from jaxpso._util import checks, forks
from jaxpso._util.programs.program import call_jitted
from jaxpso._util.trees import PyTree
from jaxpso.driver import loop
from jaxpso.driver.derivatives import differentiable
from jaxpso.driver.placement import Sharded
from jaxpso.driver.plan import fused_job
from jaxpso.driver.result import Result
from jaxpso.driver.rounds import execute
from jaxpso.variants import resolve


def run(
    variant: Any,
    f: Problem | Callable[..., Any],
    key: Any,
    n_runs: int = 30,
    *,
    max_evals: Any = 100_000,
    x0: PyTree = None,
    target: Any = None,
    patience: Any = None,
    progress: bool = False,
    n_records: int = 101,
    record: str | Callable[[Any], PyTree] | None = None,
    keep_state: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    mesh: jax.sharding.Mesh | None = None,
    **problem_keywords: Any,
) -> Result:
    """Minimise `f` in `n_runs` independent runs. It also works under `jit`, `vmap` and `grad`.

    Args:
        variant: A variant such as `jaxpso.pso(c1=1.5)`, or a name such as "rlpso".
        f: A Problem, or a function together with Problem's keywords (`lower`, `upper`, ...).
        key: A JAX key or an int. Run i uses `jax.random.fold_in(key, i)`.
        n_runs: The number of runs.
        max_evals: The evaluations of `f` that each run may spend.
        x0: One point, or several stacked, that every run starts from among its random ones.
        target: Stop a run once it has a feasible value at or below this.
        patience: Stop a run after this many generations without a better point.
        progress: Show a progress bar.
        n_records: The number of snapshots in `history`, evenly spaced over the budget.
        record: More to keep with each snapshot, in `history.recorded`: "positions", or a
            function of the state.
        keep_state: False leaves `Result.state` out. Runs then go in chunks, in little memory.
        checkpoint: A folder in which to save the runs as they go, and from which to resume them.
        mesh: The devices to use. Its first axis divides the runs. A second divides the
            coordinates, or the particles if it is named "particles". The default is all local
            accelerators.
    """
    forks.refuse_forked_child()
    variant, problem = resolve(variant), _as_problem(f, problem_keywords)
    n_runs = checks.whole("n_runs", n_runs)
    job = loop.checked_job(
        variant, problem, key, max_evals, x0, target, patience, n_records, _recorder(record)
    )
    progress = checks.boolean("progress", progress)
    keep_state = checks.boolean("keep_state", keep_state)
    objective = trace_problem(problem, differentiated=variant.takes_gradients)
    objective.warn_if_unsteady(stacklevel=3)
    if not checks.is_traced((job, objective.functions)) and not checks.is_under_jit():
        return execute(
            job,
            objective,
            n_runs,
            mesh=mesh,
            progress=progress,
            folder=checkpoint,
            keep_state=keep_state,
        )
    if progress or checkpoint is not None:
        name = "progress" if progress else "checkpoint"
        raise ValueError(f"{name} needs the host, so it cannot be used under jit, vmap or grad")
    complete = (
        partial(loop.complete, n_runs)
        if mesh is None
        else Sharded(job, objective, n_runs, mesh).complete
    )

    def solve(job: loop.Job) -> Result:
        if problem.on_host:  # its callback is new in every call, so no program could be used again
            return loop.to_result(complete(job))
        return loop.to_result(call_jitted(complete, (job,), objective.fingerprint))

    result = differentiable(solve, fused_job(job, objective), problem)
    return result if keep_state else replace(result, state=None)


def _as_problem(f: Any, keywords: dict[str, Any]) -> Problem:
    own = list(inspect.signature(Problem).parameters)[1:]
    for name in keywords.keys() - own:
        if name == "bounds":
            raise TypeError("run takes lower= and upper=, not bounds=")
        known = [*list(inspect.signature(run).parameters)[3:-1], *own]
        raise TypeError(checks.unknown("keyword", name, known))
    if isinstance(f, Problem):
        if keywords:
            raise TypeError(
                f"f is already a Problem, so {', '.join(keywords)} cannot be given too; "
                "use problem.replace(...)"
            )
        return f
    if not callable(f):
        raise TypeError(f"f must be a Problem or a function of one point, got {f!r}")
    if not {"lower", "upper"} <= keywords.keys():
        raise TypeError("f is a plain function, so run needs lower= and upper=, or pass a Problem")
    return Problem(f, **keywords)


def _positions(state: Any) -> Array:
    return state.x


def _recorder(record: Any) -> Callable[[Any], PyTree] | None:
    if record is None or callable(record):
        return record
    checks.one_of("record", record, ["positions"])
    return _positions
