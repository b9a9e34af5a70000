"""`Search`: ask and tell, for a caller who evaluates the points."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxpso._compile import internals, meshes, names
from jaxpso._core.job import Job
from jaxpso._core.problem import Problem
from jaxpso._evaluate import conditions, returns
from jaxpso._evaluate.calls import Batch, Caller
from jaxpso._evaluate.python_function import from_python
from jaxpso._evaluate.traced import trace_objective
from jaxpso._util import checks, forks
from jaxpso._util.files import Arrays
from jaxpso._util.trees import PyTree, in_float64
from jaxpso.driver.devices import OneDevice
from jaxpso.driver.modes import checked_mode, make_plan
from jaxpso.driver.plan import Plan
from jaxpso.driver.run import check_keywords, with_start
from jaxpso.driver.scheduler import Scheduler
from jaxpso.driver.watch import Watch
from jaxpso.store import searches, unfinished
from jaxpso.store.provenance import Provenance
from jaxpso.store.result import Result, Status, for_user
from jaxpso.variants import resolve


class Search:
    """One run of a variant, whose points you evaluate yourself.

        search = jaxpso.Search("auto", 0, lower=-5, upper=5, dim=10, max_evals=2000)
        while not search.done:
            search.tell([simulate(x) for x in search.ask()])
        search.result()

    It gives the numbers of `run` with `from_python`, the same key and `n_runs=1`. It keeps the
    precision under which it was made.

    Args:
        variant, key, max_evals, x0, target, patience, tol: As in `run`.
        callback, n_records, execution: As in `run`.
        max_seconds: The first `tell` after this long is the last.
        **problem_keywords: Those of `Problem`, such as `lower`, `upper` and `space`.
            `equality_tolerance` also holds for the `equalities` of `tell`.
    """

    def __init__(
        self,
        variant: Any,
        key: Any,
        *,
        max_evals: Any = 100_000,
        x0: PyTree = None,
        target: Any = None,
        patience: Any = None,
        tol: Any = None,
        max_seconds: float | None = None,
        callback: Callable[[Result], Any] | None = None,
        n_records: int = 101,
        execution: str | None = None,
        **problem_keywords: Any,
    ) -> None:
        forks.refuse_forked_child()
        watch = Watch(callback, max_seconds)
        variant = resolve(variant)
        problem = _as_problem(with_start(problem_keywords, x0))
        self._job = Job.of(variant, problem, key, max_evals, x0, target, patience, tol, n_records)
        if checks.is_traced(self._job) or checks.is_under_jit():
            raise TypeError("Search cannot be used under jit, vmap or grad; use jaxpso.run")
        self._mode = checked_mode(execution, in_python=True)
        self._x64 = in_float64()
        self._is_asked = False
        self._told: list[str] | None = None  # the keywords of the first tell
        self._scheduler = Scheduler(self._plan(constrained=False), watch, 0, None, {})
        self._provenance = Provenance(variant, problem)
        self._has_code = problem.constrained or names.of(variant) is None  # which no file can hold
        if self._has_code:
            with _settings(self._x64):
                self._provenance.code()

    @property
    def done(self) -> bool:
        """Whether the budget is spent or another stop was met."""
        return self._due() is None

    def ask(self) -> Any:
        """The points to evaluate next: the rows of a float64 array, or else a list of PyTrees.

        Their number varies. Until they are told, every call returns the same ones.
        """
        if (batch := self._due()) is None:
            raise RuntimeError("the search is done, so there is nothing to ask; see result()")
        self._is_asked = True
        f = self._job.problem.objective.f
        rows = f.inside(batch.points)
        is_array = f.form.space is None and jax.tree_util.treedef_is_leaf(f.form.layout.structure)
        return f.argument(rows) if is_array else list(map(f.argument, rows))

    def tell(self, values: Any, *, constraints: Any = None, equalities: Any = None) -> None:
        """Give the results for the points of `ask`, in their order.

        A call that is refused changes nothing, so it can be corrected and repeated.

        Args:
            values: For each point a number, a row of its objectives, or with `residuals=True` its
                residuals. NaN marks a point whose evaluation failed.
            constraints: A row for each point, which is feasible where all entries are <= 0.
            equalities: A row for each point, with entries that should be 0. Give each of these
                two in every call or in none.
        """
        if not self._is_asked or (batch := self._due()) is None:
            raise RuntimeError("tell must follow ask: no points are waiting for their values")
        n = len(batch.points)
        given = {"constraints": constraints, "equalities": equalities}
        told = [name for name, rows in given.items() if rows is not None]
        if self._told not in (None, told):
            first, now = (" and ".join(["values", *names]) for names in (self._told, told))
            raise ValueError(f"the first tell gave {first}, so each one must; this one gave {now}")

        outputs = self._outputs(values, n)
        columns = [_numbers(name, given[name], n, returns.conditions) for name in told]
        if equalities is not None:
            tolerance = self._job.problem.equality_tolerance
            columns[-1] = [conditions.band(row, tolerance) for row in columns[-1]]
        summaries = self._summaries(batch, columns)
        if self._told is None and told:
            batch.constraints = np.zeros_like(summaries)
            self._restore(self._scheduler.arrays()[1], constrained=True)
            self._due()
        self._scheduler.tell(slice(None), outputs, summaries)
        self._told = told
        self._is_asked = False

    def result(self) -> Result:
        """All that has been told so far. Until the search is done, its status is `RUNNING`."""
        self._due()
        with _settings(self._x64):
            result = self._scheduler.plan.devices.join(self._scheduler.results(), 1)
            result = for_user(result, self._job.problem)
        return meshes.portable(result)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the search to one file, in a versioned format without pickle."""
        watch = self._scheduler.watch
        runs, journal = self._scheduler.arrays()
        with _settings(self._x64):
            progress = {
                "identity": self._provenance.code() if self._has_code else None,
                "asked": self._is_asked,
                "told": self._told,
                "begun": "status" in runs,
                "reason": self._scheduler.reason,
                "seconds": [watch.max_seconds, watch.elapsed],
            }
            searches.save(path, self._job, progress, runs | journal)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        variant: Any = None,
        constraints: Callable[[Any], Any] | None = None,
        equalities: Callable[[Any], Any] | None = None,
        like: PyTree = None,
        space: PyTree = None,
        callback: Callable[[Result], Any] | None = None,
        version: str | None = None,
        execution: str | None = None,
    ) -> "Search":
        """Go on with a saved search. A file holds no code, so some searches need theirs again.

        Args:
            variant: The search's variant, if it holds a class or a function of yours.
            constraints, equalities: The functions that the search was made with, if any.
            like: A point, if points have containers other than dicts, lists and tuples.
            space: The search's space, if it has such containers, or chooses among your objects.
            callback, execution: As in `run`. A file does not keep them.
            version: As in `Problem`, for the constraints and the equalities.
        """
        forks.refuse_forked_child()
        header, arrays = searches.read(path)
        with _settings(header["precision"] == "float64"):
            given = None if variant is None else resolve(variant)
            functions = {"constraints": constraints, "equalities": equalities}
            known = searches.arguments(path, header, arrays, given, functions, like, space)
            search = cls(**known, version=version, execution=execution)
            searches.check(path, header, search._provenance)
            search._scheduler.watch = Watch(callback, *header["seconds"])
            search._restore(arrays, constrained=bool(header["told"]))
            search._scheduler.reason = Status(header["reason"])
            search._is_asked = header["asked"]
            search._told = header["told"]
        return search

    def __repr__(self) -> str:
        job = self._job
        spent = f"{self._scheduler.n_evals:,} of {job.max_evals:,} evaluations"
        return f"Search({job.variant.name}, dim={job.problem.dim}, {spent})"

    def _plan(self, constrained: bool) -> Plan:
        """Only the first `tell` shows whether it gives constraints."""
        job = self._job
        with _settings(self._x64):
            if constrained:
                job = job._replace(problem=job.problem.replace(constraints=job.problem.f))
            traces = trace_objective(job.problem, plain=self._mode == "plain", twice=True)
            traces.warn_if_unsteady()
            plan = make_plan(job, traces, 1, OneDevice(in_python=True), self._mode, at_once=True)
            plan.compile()
        return plan

    def _restore(self, arrays: Arrays, constrained: bool) -> None:
        plan = self._scheduler.plan
        if constrained and not plan.job.problem.constrained:
            plan = self._plan(constrained)
        saved = unfinished.to_runs(arrays, plan.shapes) if "status" in arrays else None
        with _settings(self._x64):
            self._scheduler = Scheduler(plan, self._scheduler.watch, 0, saved, arrays)

    def _due(self) -> Batch | None:
        """Advance to the next points that need values."""
        forks.refuse_forked_child()
        with _settings(self._x64):
            return self._scheduler.ask()

    def _outputs(self, values: Any, n: int) -> np.ndarray:
        problem = self._job.problem
        if not problem.residuals:
            read = functools.partial(returns.objectives, count=problem.n_objectives)
            told = np.array(_numbers("values", values, n, read))
            return problem.objective.f.minimised(told.reshape(n, -1))
        rows = _numbers("values", values, n, problem.weighting.outputs)
        lengths = {len(row) - 1 for row in rows if np.isfinite(row[0])}
        if len(lengths) > 1:
            raise ValueError(f"each point needs as many residuals, but they have {sorted(lengths)}")
        length = 1 + max(lengths, default=0)
        return np.array([row if np.isfinite(row[0]) else np.full(length, row[0]) for row in rows])

    def _summaries(self, batch: Batch, told: list[list[np.ndarray]]) -> np.ndarray:
        """The conditions of the search's own functions and those that were told, together."""
        problem = self._job.problem
        # A JAX function has been evaluated already.
        own = replace(batch, constraints=batch.constraints.copy(), done=batch.done.copy())
        with _settings(self._x64):
            Caller(problem.objective.in_python[:-1]).evaluate(own)
        if not told:
            return own.constraints
        rows = [np.concatenate(entries) for entries in zip(*told, strict=True)]
        if not problem.constrained:
            return np.array([conditions.summary(row, problem.dim, np) for row in rows])
        pairs = zip(own.constraints, rows, strict=True)
        return np.array([conditions.extended(first, row, problem.dim) for first, row in pairs])


@contextlib.contextmanager
def _settings(x64: bool) -> Iterator[None]:
    with internals.enable_x64(x64), meshes.unset():
        yield


def _as_problem(keywords: dict[str, Any]) -> Problem:
    for name in keywords.keys() & {"args", "batched", "eval_chunk"}:
        raise TypeError(f"Search does not call a function, so it takes no {name}")
    check_keywords(Search, keywords, needs_box=True)
    return Problem(from_python(_told), **keywords)


def _told(x: PyTree) -> Any:
    """Stands in for the functions whose numbers come through `tell`."""
    raise TypeError("a Search does not call its objective")


def _numbers(name: str, rows: Any, n: int, read: Callable[[str, Any], Any]) -> list[Any]:
    """What `read` makes of each of the `n` rows."""
    wanted = f"{name} must have one entry for each of the {n} points that were asked"
    if isinstance(rows, str | bytes | dict | set | frozenset) or not np.iterable(rows):
        raise TypeError(f"{wanted}, in their order; got a {type(rows).__name__}")
    # Iterating over a table would give its columns, and over a JAX array would be slow.
    rows = list(np.asanyarray(rows) if hasattr(rows, "__array__") else rows)
    if len(rows) != n:
        raise ValueError(f"{wanted}, got {len(rows)}")
    return [read(f"{name}[{i}] must be", row) for i, row in enumerate(rows)]
