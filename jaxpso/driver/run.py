"""`run`: checks its arguments, then picks the way to execute."""

import inspect
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpso._core.objective import probe
from jaxpso._core.problem import Problem
from jaxpso._core.variant import check_start
from jaxpso._util import checks
from jaxpso._util.trees import PyTree, freeze
from jaxpso.driver import loop
from jaxpso.driver.derivatives import differentiable
from jaxpso.driver.placement import Sharded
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
    variant, problem = resolve(variant), _as_problem(f, problem_keywords)
    n_runs = checks.whole("n_runs", n_runs)
    max_evals, x0 = check_start(variant, problem, max_evals, x0)
    if not checks.is_traced(patience):
        patience = checks.MAX_COUNT if patience is None else checks.whole("patience", patience)
    job = loop.Job(
        variant=variant,
        problem=problem,
        key=checks.as_key(key),
        max_evals=max_evals,
        x0=x0,
        target=float("nan") if target is None else checks.real("target", target),
        patience=patience,
        marks=np.linspace(0, 1, checks.whole("n_records", n_records, 2, 10**6)),  # type: ignore[arg-type]
        record=freeze(_recorder(record)),
    )
    progress = checks.boolean("progress", progress)
    keep_state = checks.boolean("keep_state", keep_state)
    captured = _trace_objective(problem)
    if not checks.is_traced((job, captured, jax.device_put(0))):  # under jit, any result is traced
        return execute(
            job, n_runs, mesh=mesh, progress=progress, folder=checkpoint, keep_state=keep_state
        )
    if progress or checkpoint is not None:
        name = "progress" if progress else "checkpoint"
        raise ValueError(f"{name} needs the host, so it cannot be used under jit, vmap or grad")
    complete = loop.complete if mesh is None else Sharded(job, n_runs, mesh).complete
    result = differentiable(lambda job: loop.to_result(complete(job, n_runs)), job)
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


def _trace_objective(problem: Problem) -> list[Any]:
    """Trace the problem's functions, so that faults show early. Returns what they close over."""
    try:
        return jax.make_jaxpr(probe)(problem).consts
    except Exception as error:
        immutable = isinstance(error, TypeError) and "immutable" in str(error)
        if not immutable and not isinstance(
            error, jax.errors.JAXTypeError | jax.errors.JAXIndexError
        ):
            error.add_note("If f or constraints is not JAX code, wrap it in jaxpso.from_python.")
            raise
        raise TypeError(
            "JAX cannot trace f or constraints. Wrap NumPy code or a simulator in "
            "jaxpso.from_python(fn), or write it with jax.numpy, where x and the numbers in args "
            f"have no concrete values. JAX said: {str(error).splitlines()[0]}"
        ) from error
