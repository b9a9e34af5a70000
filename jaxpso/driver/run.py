"""`run`: checks its arguments, then picks the way to execute."""

import inspect
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._compile import meshes
from jaxpso._compile.program import call_jitted
from jaxpso._core.problem import Problem
from jaxpso._evaluate.traced import Objective, trace_problem
from jaxpso._util import checks, forks
from jaxpso._util.trees import PyTree
from jaxpso.driver import loop
from jaxpso.driver.derivatives import differentiable
from jaxpso.driver.placement import Sharded
from jaxpso.driver.plan import fused_job
from jaxpso.driver.resume import check_result
from jaxpso.driver.rounds import execute
from jaxpso.driver.watch import Watch
from jaxpso.store.result import Result, Status, in_values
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
    tol: Any = None,
    max_seconds: float | None = None,
    callback: Callable[[Result], Any] | None = None,
    resume: Result | None = None,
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
        f: A Problem, or a function together with Problem's keywords (`lower`, `space`, ...).
        key: A JAX key or an int. Run i uses `jax.random.fold_in(key, i)`.
        n_runs: The number of runs.
        max_evals: The evaluations of `f` that each run may spend.
        x0: One point, or several stacked, that every run starts from among its random ones.
        target: Stop a run once it has a feasible value at or below this.
        patience: Stop a run after this many generations without a better point.
        tol: Stop a run once its population has gathered at its best point: the standard deviation
            of the values is at most `tol` times their mean, or all lie within `tol` box widths.
        max_seconds: Stop all runs after this long, compilation included.
        callback: It gets the Result so far after each generation, in NumPy arrays. Returning True
            or raising StopIteration stops all runs.
        resume: A result to go on from, with its own random numbers. `max_evals` is the new total.
        progress: Show a progress bar.
        n_records: The number of snapshots in `history`, evenly spaced over the budget.
        record: More to keep with each snapshot, in `history.recorded`: "positions", or a
            function of the state.
        keep_state: False leaves `Result.state` out. Runs then go in chunks, in little memory.
        checkpoint: A folder in which to save the runs as they go, and from which to resume them.
            A later call may raise `max_evals`.
        mesh: The devices to use. Its first axis divides the runs. A second divides the
            coordinates, or the particles if it is named "particles". The default is all local
            accelerators.
    """
    forks.refuse_forked_child()
    watch = Watch(callback, max_seconds)
    variant, problem = resolve(variant), _as_problem(f, problem_keywords)
    n_runs = checks.whole("n_runs", n_runs)
    job = loop.checked_job(
        variant, problem, key, max_evals, x0, target, patience, n_records, _recorder(record), tol
    )
    progress = checks.boolean("progress", progress)
    keep_state = checks.boolean("keep_state", keep_state)
    objective = trace_problem(problem, differentiated=variant.takes_gradients)
    objective.warn_if_unsteady(stacklevel=3)
    is_traced = checks.is_traced((job, objective.functions)) or checks.is_under_jit()
    if is_traced or objective.uses_mesh:
        needs = {"checkpoint": checkpoint, "callback": callback, "max_seconds": max_seconds}
        _check_one_program(needs | {"progress": progress or None, "resume": resume}, is_traced)
        result = in_values(_as_one_program(job, objective, n_runs, mesh), problem.space)
        return result if keep_state else replace(result, state=None)
    if resume is not None:
        check_result(resume, job, n_runs)
    objective = _off_mesh(job, objective)
    with meshes.unset():
        result = execute(
            job,
            objective,
            n_runs,
            mesh=mesh,
            progress=progress,
            folder=checkpoint,
            keep_state=keep_state,
            watch=watch,
            earlier=resume,
        )
    return meshes.portable(result)


def _off_mesh(job: loop.Job, objective: Objective) -> Objective:
    """A trace that was made under the user's `jax.set_mesh` can run only on that mesh."""
    if not meshes.is_set():
        return objective
    with meshes.unset():
        return trace_problem(job.problem, differentiated=job.variant.takes_gradients, twice=False)


def _check_one_program(keywords: dict[str, Any], is_traced: bool) -> None:
    when = "under jit, vmap or grad" if is_traced else "when f divides its arrays over a mesh"
    for name, value in keywords.items():
        if value is not None:
            raise ValueError(f"{name} needs the host, so it cannot be used {when}")


def _as_one_program(job: loop.Job, objective: Objective, n_runs: int, mesh: Any) -> Result:
    """The runs under a transformation of the caller's, or on the mesh that f uses."""
    problem, complete = job.problem, partial(loop.complete, n_runs)
    if mesh is not None:
        if objective.uses_mesh:
            raise ValueError("f divides its own arrays over a mesh, so leave mesh= out")
        objective = _off_mesh(job, objective)
        complete = Sharded(job, objective, n_runs, mesh).complete

    def solve(job: loop.Job) -> Result:
        if problem.on_host:  # its callback is new in every call, so no program could be used again
            return loop.to_result(complete(job))
        if mesh is None:
            return loop.to_result(call_jitted(complete, (job,), objective.fingerprint))
        with meshes.unset():
            runs = call_jitted(complete, (job,), objective.fingerprint)
        return loop.to_result(meshes.portable(runs))

    if not problem.has_traced_bounds:
        return differentiable(solve, fused_job(job, objective), problem)
    sound = problem.has_sound_bounds
    job = job._replace(max_evals=jnp.where(sound, job.max_evals, 0))
    result = differentiable(solve, fused_job(job, objective), problem)
    return replace(
        result,
        best_x=jax.tree.map(lambda leaf: jnp.where(sound, leaf, jnp.nan), result.best_x),
        status=jnp.where(sound, result.status, jnp.int32(Status.INVALID_BOUNDS)),
    )


def _as_problem(f: Any, keywords: dict[str, Any]) -> Problem:
    own = list(inspect.signature(Problem).parameters)[1:]
    for name in keywords.keys() - own:
        if name == "bounds":
            raise TypeError("run takes lower= and upper=, not bounds=; or else space=")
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
    if not {"lower", "upper"} <= keywords.keys() and "space" not in keywords:
        raise TypeError(
            "f is a plain function, so run needs lower= and upper=, or space=; or pass a Problem"
        )
    return Problem(f, **keywords)


def _positions(state: Any) -> Array:
    return state.x


def _recorder(record: Any) -> Callable[[Any], PyTree] | None:
    if record is None or callable(record):
        return record
    checks.one_of("record", record, ["positions"])
    return _positions
