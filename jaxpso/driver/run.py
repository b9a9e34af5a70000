"""`run`: checks its arguments, then picks the way to execute."""

import contextlib
import functools
import inspect
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._compile import internals, meshes
from jaxpso._compile.program import call_jitted, default_device
from jaxpso._core import float32
from jaxpso._core.job import Job
from jaxpso._core.problem import WHERE, Problem
from jaxpso._core.run import Run
from jaxpso._core.space import Space
from jaxpso._core.status import Status
from jaxpso._evaluate.traced import Traces, trace_objective
from jaxpso._util import checks, forks, memory, precision
from jaxpso._util.platforms import platform_of
from jaxpso._util.trees import PyTree
from jaxpso.driver import loop, widening
from jaxpso.driver.asking import pools
from jaxpso.driver.derivatives.rules import differentiable
from jaxpso.driver.execute import execute
from jaxpso.driver.plans import placement
from jaxpso.driver.plans.devices import DeviceMesh
from jaxpso.driver.plans.modes import checked_mode, sizes_of
from jaxpso.driver.plans.plan import seen_by_optimizer
from jaxpso.driver.resume import check_result
from jaxpso.driver.watch import Watch
from jaxpso.results.result import Result, trials_of, with_trials
from jaxpso.results.stated import for_user, without_state
from jaxpso.store import migrations
from jaxpso.variants import resolve

PROBLEM_KEYWORDS = [a for a in inspect.signature(Problem).parameters if a not in ("f", "x0")]
_ANSWER_BYTES = 8  # for a coordinate of a run, at the least: two copies in float32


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
    execution: str | None = None,
    **problem_keywords: Any,
) -> Result:
    """Optimize `f` in `n_runs` independent runs. It also works under `jit`, `vmap` and `grad`.

    Args:
        variant: A variant such as `jaxpso.pso(c1=1.5)`, or a name such as "rlpso".
        f: A Problem, or a function together with Problem's keywords (`lower`, `space`, ...).
        key: A JAX key or an int. Run i uses `jax.random.fold_in(key, i)`.
        n_runs: The number of runs.
        max_evals: The evaluations of `f` that each run may spend.
        x0: One point, or several stacked, that every run starts from among its random ones. With
            `scale=` it is one point, and no bounds are needed.
        target: Stop a run once it has a feasible value at or below this, or at or above it with
            `maximize=True`.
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
        execution: "apart" compiles the optimizer apart from `f`, so that an edit of `f` compiles
            little. "fused" compiles `f` into the loop, which runs faster. "plain" uses only `jit`,
            `vmap` and `while_loop`, and keeps nothing. None picks, from the arguments alone.
    """
    forks.refuse_forked_child()
    watch = Watch(callback, max_seconds)
    variant = resolve(variant)
    n_runs = checks.whole("n_runs", n_runs)
    _require_room_for_answers(problem_keywords, n_runs)
    problem = _as_problem(f, with_start(problem_keywords, x0))
    pools.release_workers(problem)
    record = _recorder(record)
    watch.shows_progress = checks.boolean("progress", progress)
    watch.keeps_state = checks.boolean("keep_state", keep_state)
    mode = checked_mode(execution, problem.in_python)
    arguments = key, max_evals, x0, target, patience, tol, n_records, record

    def solve_as(problem: Problem) -> Result:
        job = Job.of(variant, problem, *arguments)
        return _run_job(job, n_runs, watch, mode, mesh, checkpoint, resume)

    def solve() -> Result:
        return migrations.in_either_form(solve_as, problem, migrations.earlier_problem)

    if widening.needs_float64(problem, (variant, arguments), resume, checkpoint):
        return widening.call_in_float64(solve)
    return solve()


def _require_room_for_answers(keywords: dict[str, Any], n_runs: int) -> None:
    """Refuse a job whose best points alone cannot fit, before its box is made.

    The whole of a job is weighed once it has been traced.
    """
    dim = keywords.get("dim")
    if keywords.get("space") is not None:
        dim = sum(Space.of(keywords["space"]).sizes)
    needed = _ANSWER_BYTES * n_runs * dim if isinstance(dim, int) else 0
    if needed and jax.default_backend() == "cpu":
        memory.require(needed, f"{n_runs:,} runs of {dim:,} coordinates", "lower n_runs")


def _run_job(
    job: Job,
    n_runs: int,
    watch: Watch,
    mode: str | None,
    mesh: jax.sharding.Mesh | None,
    checkpoint: str | os.PathLike[str] | None,
    resume: Result | None,
) -> Result:
    """Trace the job's functions, and run it as one program or through the scheduler."""
    problem = job.problem
    traces = trace_objective(problem, plain=mode == "plain", twice=True)
    traces.require_steady()
    in_jax = [each.given for each in problem.objective.functions if not each.is_python]
    float32.check_closed_over(in_jax, [a for each in traces.functions for a in each.operands])
    is_traced = checks.is_traced((job, traces.functions)) or checks.is_under_jit()
    if is_traced or traces.uses_mesh:
        needs: Any = {"checkpoint": checkpoint, "callback": watch.callback, "resume": resume}
        needs |= {"max_seconds": watch.max_seconds, "progress": watch.shows_progress or None}
        _check_one_program(needs | {'execution="apart"': mode == "apart" or None}, is_traced)
        result = for_user(_as_one_program(job, traces, n_runs, mesh), problem)
        return result if watch.keeps_state else without_state(result, problem)
    if resume is not None:
        check_result(resume, job, n_runs)
    traces = _off_mesh(job, traces)
    try:
        with meshes.unset():
            result = execute(job, traces, n_runs, watch, mode, mesh, checkpoint, resume)
    except jax.errors.JaxRuntimeError as error:
        precision.explain_tpu(error)
        raise
    return with_trials(meshes.portable(result), trials_of(result))


def _off_mesh(job: Job, traces: Traces) -> Traces:
    """A trace that was made under the user's `jax.set_mesh` can run only on that mesh."""
    if not meshes.is_set():
        return traces
    with meshes.unset():
        return trace_objective(job.problem, traces.plain)


def _check_one_program(keywords: dict[str, Any], is_traced: bool) -> None:
    when = "under jit, vmap or grad" if is_traced else "when f divides its arrays over a mesh"
    for name, value in keywords.items():
        if value is not None:
            raise ValueError(f"{name} needs the host, so it cannot be used {when}")


def _as_one_program(job: Job, traces: Traces, n_runs: int, mesh: Any) -> Result:
    """The runs under a transformation of the caller's, or on the mesh that f uses."""
    problem = job.problem
    if traces.uses_mesh and traces.has_explicit_data and not meshes.is_set():
        raise ValueError("f has data on a mesh with explicit axes, so call run under jax.set_mesh")
    devices = None
    if mesh is not None:
        if traces.uses_mesh:
            raise ValueError("f divides its own arrays over a mesh, so leave mesh= out")
        traces = _off_mesh(job, traces)
        devices = DeviceMesh(job, mesh)
    is_sound = problem.has_sound_bounds if problem.has_traced_bounds else None
    if is_sound is not None:
        job = job._replace(max_evals=jnp.where(is_sound, job.max_evals, 0))

    def moved(arrays: PyTree) -> PyTree:
        return arrays if traces.uses_mesh else meshes.uncommitted(arrays, always=mesh is not None)

    def build(plain: bool) -> Result:
        complete = _whole_loop(job, traces._replace(plain=plain), n_runs, devices)

        def solve(seen: Job) -> Result:
            with contextlib.nullcontext() if mesh is None else meshes.unset():
                # A callback is new in every call, so no program with one could be used again.
                if plain or problem.in_python:
                    runs = complete(seen)
                else:
                    runs = call_jitted(complete, (seen,), traces.fingerprint(differentiated=False))
            return loop.to_result(runs if mesh is None else meshes.portable(runs))

        objective = traces._replace(plain=plain).objective(job.variant.traits.gradients)
        return differentiable(solve, seen_by_optimizer(job, objective), problem, plain, moved)

    result = internals.with_fallback(build, traces.plain)
    if is_sound is None:
        return result
    best_x = jax.tree.map(lambda leaf: jnp.where(is_sound, leaf, jnp.nan), result.best_x)
    status = jnp.where(is_sound, result.status, jnp.int32(Status.INVALID_BOUNDS))
    return replace(result, best_x=best_x, status=status)


def _whole_loop(
    job: Job, traces: Traces, n_runs: int, devices: DeviceMesh | None
) -> Callable[[Job], Run]:
    """The function that takes all runs from their start to their end, as a single block."""
    shards = 1 if devices is None else devices.mesh.shape["runs"]
    size = n_runs + -n_runs % shards
    # The caller's program may yet go to another device. A stride would then only cost time.
    device = default_device() if devices is None else devices.device
    stride = 1
    if platform_of(device) != "cpu" and not traces.plain:
        traits, _ = job.variant.workload(job.problem)
        stride = placement.stride(traits, sizes_of(job, traces, n_runs), size // shards)
    begin: Callable[..., Run] = loop.begin
    advance: Callable[..., Run] = functools.partial(loop.advance, stride=stride)
    if devices is not None:
        begin = devices.spread(begin)
        advance = devices.spread(advance)
    return functools.partial(loop.complete, begin, advance, size, n_runs)


def check_keywords(taker: Any, keywords: dict[str, Any], needs_box: bool, also: Any = None) -> None:
    """Check the names that `taker` is to pass on to `Problem`. It takes those of `also` too."""
    for name in keywords.keys() - {"x0", *PROBLEM_KEYWORDS}:
        if name == "bounds":
            usage = "lower= and upper=, not bounds=; or else space="
            raise TypeError(f"{taker.__name__} takes {usage}")
        own = [
            a
            for each in (taker, also or taker)
            for a in list(inspect.signature(each).parameters)[2:-1]
        ]
        known = list(dict.fromkeys([*own, *PROBLEM_KEYWORDS]))
        raise TypeError(checks.unknown("keyword", name, known))
    is_placed = {"lower", "upper"} <= keywords.keys() or {"space", "scale"} & keywords.keys()
    if needs_box and not is_placed:
        raise TypeError(f"{taker.__name__} needs {WHERE}")


def with_start(keywords: dict[str, Any], x0: PyTree) -> dict[str, Any]:
    """The keywords of `Problem`, to which `x0` belongs if there is a scale."""
    return keywords if keywords.get("scale") is None else keywords | {"x0": x0}


def _as_problem(f: Any, keywords: dict[str, Any]) -> Problem:
    if not callable(f):
        raise TypeError(f"f must be a Problem or a function of one point, got {f!r}")
    check_keywords(run, keywords, needs_box=not isinstance(f, Problem))
    if not isinstance(f, Problem):
        return Problem(f, **keywords)
    if keywords:
        raise TypeError(
            f"f is already a Problem, so {', '.join(keywords)} cannot be given too; "
            "use problem.replace(...)"
        )
    return f


def _positions(state: Any) -> Array:
    return state.x


def _recorder(record: Any) -> Callable[[Any], PyTree] | None:
    if record is None or callable(record):
        return record
    checks.one_of("record", record, ["positions"])
    return _positions
