"""`Search`: ask and tell, for a caller who evaluates the points."""

import contextlib
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxpso._compile import meshes
from jaxpso._core.problem import Problem
from jaxpso._evaluate import conditions
from jaxpso._evaluate.calls import Batch, Caller
from jaxpso._evaluate.python_function import as_entries, as_value, from_python, python_function
from jaxpso._evaluate.traced import trace_problem
from jaxpso._util import checks, forks
from jaxpso._util.trees import PyTree, in_float64
from jaxpso.driver import loop
from jaxpso.driver.blocks import AskingBlock
from jaxpso.driver.placement import Blocks
from jaxpso.driver.plan import Plan
from jaxpso.driver.rounds import check_memory
from jaxpso.driver.watch import Watch
from jaxpso.store import searches, unfinished
from jaxpso.store.journal import Journal
from jaxpso.store.result import Result, Status, in_values
from jaxpso.variants import resolve

_CONDITIONS = ("constraints", "equalities", "equality_tolerance")
_PROBLEM_KEYWORDS = (
    *searches.BOUNDS,
    *_CONDITIONS,
    "space",
    "cache",
    "version",
    "dim",
    "noisy",
    "f_opt",
    "x_opt",
)
_ABOUT_F = ("args", "batched", "eval_chunk")
_OWN_KEYWORDS = (
    "max_evals",
    "x0",
    "target",
    "patience",
    "tol",
    "max_seconds",
    "callback",
    "n_records",
)


class Search:
    """One run of a variant, whose points you evaluate yourself.

        search = jaxpso.Search("auto", 0, lower=-5, upper=5, dim=10, max_evals=2000)
        while not search.done:
            search.tell([simulate(x) for x in search.ask()])
        search.result()

    It gives the numbers of `run` with `from_python`, the same key and `n_runs=1`. It keeps the
    precision under which it was made.

    Args:
        variant, key, max_evals, x0, target, patience, tol, callback, n_records: As in `run`.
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
        **problem_keywords: Any,
    ) -> None:
        forks.refuse_forked_child()
        self._watch, self._reason = Watch(callback, max_seconds), Status.RUNNING
        variant, problem = resolve(variant), _as_problem(problem_keywords)
        job = loop.checked_job(
            variant, problem, key, max_evals, x0, target, patience, n_records, tol=tol
        )
        if checks.is_traced(job) or checks.is_under_jit():
            raise TypeError("Search cannot be used under jit, vmap or grad; use jaxpso.run")
        self._x64, self._job, self._asked = in_float64(), job, False
        self._told: list[str] | None = None  # the keywords of the first tell
        self._block = self._new_block(constrained=False)
        self._identity = searches.identity_of(job)
        self._record: Any = self._identity and self._identity.record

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
        self._asked, problem = True, self._job.problem
        rows = problem.f.inside(batch.points)  # type: ignore[attr-defined]
        if problem.space is not None:
            return list(map(problem.space.in_python, rows))
        if jax.tree_util.treedef_is_leaf(problem.layout.structure):
            return problem.layout.unravel(rows)
        return list(map(problem.layout.unravel, rows))

    def tell(self, values: Any, *, constraints: Any = None, equalities: Any = None) -> None:
        """Give the results for the points of `ask`, in their order.

        A call that is refused changes nothing, so it can be corrected and repeated.

        Args:
            values: A number for each point. NaN marks one whose evaluation failed.
            constraints: A row for each point, which is feasible where all entries are <= 0.
            equalities: A row for each point, with entries that should be 0. Give each of these
                two in every call or in none.
        """
        if not self._asked:
            raise RuntimeError("tell must follow ask: no points are waiting for their values")
        batch = self._block.journal.current
        assert batch is not None
        n, given = len(batch.points), {"constraints": constraints, "equalities": equalities}
        told = [name for name, rows in given.items() if rows is not None]
        if self._told not in (None, told):
            first, now = (" and ".join(["values", *names]) for names in (self._told, told))
            raise ValueError(f"the first tell gave {first}, so each one must; this one gave {now}")

        f = np.array(_numbers("values", values, n, as_value))
        columns = []
        if constraints is not None:
            columns.append(_numbers("constraints", constraints, n, as_entries))
        if equalities is not None:
            columns.append(_numbers("equalities", equalities, n, self._band))
        excess = self._excess(batch, columns)
        if self._told is None and told:
            self._block = self._new_block(constrained=True, journal=self._block.journal)
        batch.f, batch.excess, batch.done = f, excess, np.ones(n, bool)
        self._told, self._asked = told, False
        if self._watch.seconds_left <= 0:
            self._reason = Status.TIME

    def result(self) -> Result:
        """All that has been told so far. Until the search is done, its status is `RUNNING`."""
        self._due()
        with _settings(self._x64):
            result = loop.to_result(self._block.so_far())
            if self._reason != Status.RUNNING:
                status = loop.stopped(self._reason, *jax.device_get((result.status, result.best_f)))
                result = replace(result, status=jax.device_put(status))
        return meshes.portable(in_values(result, self._job.problem.space))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the search to one file, in a versioned format without pickle."""
        block = self._block
        arrays = unfinished.of_journal(block.journal)
        if block.leaves is not None:
            arrays |= unfinished.of_runs(jax.device_get(block.runs))
        if block.repeats:
            arrays |= block.repeats.arrays()
        if self._identity is not None:
            self._record = self._identity.settle(self._record)
        progress = {
            "identity": self._record,
            "asked": self._asked,
            "told": self._told,
            "begun": block.leaves is not None,
            "reason": self._reason,
            "seconds": [self._watch.max_seconds, self._watch.elapsed],
        }
        with _settings(self._x64):
            searches.save(path, self._job, progress, arrays)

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
    ) -> "Search":
        """Go on with a saved search. A file holds no code, so some searches need theirs again.

        Args:
            variant: The search's variant, if it holds a class or a function of yours.
            constraints, equalities: The functions that the search was made with, if any.
            like: A point, if points have containers other than dicts, lists and tuples.
            space: The search's space, if it has such containers, or chooses among your objects.
            callback: As in `run`. A file does not keep it.
            version: As in `Problem`, for the constraints and the equalities.
        """
        forks.refuse_forked_child()
        header, arrays = searches.read(path)
        with _settings(header["precision"] == "float64"):
            given = variant and resolve(variant)
            functions = {"constraints": constraints, "equalities": equalities}
            known = searches.arguments(path, header, arrays, given, functions, like, space)
            search = cls(**known, version=version)
            searches.check_identity(path, header["identity"], search._identity)
            search._record = header["identity"] or search._record
            search._watch = Watch(callback, *header["seconds"])
            search._reason = Status(header["reason"])
            search._asked, search._told = header["asked"], header["told"]
            block = search._new_block(constrained=True) if search._told else search._block
            saved = unfinished.to_runs(arrays, block.plan.shapes) if header["begun"] else None
            search._block = AskingBlock(block.plan, 0, saved)
            search._block.journal = unfinished.to_journal(arrays)
            if search._block.repeats:
                search._block.repeats.restore(arrays)
        return search

    def __repr__(self) -> str:
        block, job = self._block, self._job
        told = int(block.runs.state.n_evals.item()) if block.leaves else 0
        if (tally := block.journal.total()) is not None:
            told += int(tally.n_evals[0])
        spent = f"{told:,} of {job.max_evals:,} evaluations"
        return f"Search({job.variant.name}, dim={job.problem.dim}, {spent})"

    def _new_block(self, constrained: bool, journal: Journal | None = None) -> AskingBlock:
        job, problem = self._job, self._job.problem
        with _settings(self._x64):
            if constrained and problem.conditions is None:
                job = job._replace(problem=problem.replace(constraints=problem.f))
            objective = trace_problem(job.problem)
            objective.warn_if_unsteady(stacklevel=4)
            plan = Plan(job, objective, 1, Blocks(job, objective, 1, short=True))
            check_memory(plan, 1, 1, scratch=0)
            plan.trace()
        block = AskingBlock(plan, 0)
        block.journal = journal or Journal()
        return block

    def _due(self) -> Batch | None:
        """Advance to the next points that need values."""
        forks.refuse_forked_child()
        with _settings(self._x64):
            while self._block.running and self._reason != Status.CALLBACK:
                had_begun = self._block.leaves is not None
                if (batch := self._block.next_batch()) is not None:
                    return batch if self._reason == Status.RUNNING else None
                if had_begun and self._watch.callback is not None:
                    so_far = jax.device_get(loop.to_result(self._block.runs))
                    if self._watch.asks_to_stop(in_values(so_far, self._job.problem.space)):
                        self._reason = Status.CALLBACK
        return None

    def _excess(self, batch: Batch, told: list[list[np.ndarray]]) -> np.ndarray:
        """The conditions of the search's own functions and those that were told, together."""
        problem = self._job.problem
        # A JAX function has been evaluated already.
        own = replace(batch, excess=batch.excess.copy(), done=batch.done.copy())
        with _settings(self._x64):
            Caller(problem.layout, problem.conditions).fill(own)
        if not told:
            return own.excess
        rows = [np.concatenate(entries) for entries in zip(*told, strict=True)]
        if problem.conditions is None:
            return np.array([conditions.summary(row, problem.dim, np) for row in rows])
        pairs = zip(own.excess, rows, strict=True)
        return np.array([conditions.extended(first, row, problem.dim) for first, row in pairs])

    def _band(self, name: str, row: Any) -> np.ndarray:
        tolerance = self._job.problem.equality_tolerance
        return np.concatenate(conditions.band(as_entries(name, row), tolerance))


@contextlib.contextmanager
def _settings(x64: bool) -> Iterator[None]:
    with jax.enable_x64(x64), meshes.unset():
        yield


def _as_problem(keywords: dict[str, Any]) -> Problem:
    for name in keywords.keys() - _PROBLEM_KEYWORDS:
        if name in _ABOUT_F:
            raise TypeError(f"Search does not call a function, so it takes no {name}")
        if name == "bounds":
            raise TypeError("Search takes lower= and upper=, not bounds=; or else space=")
        raise TypeError(checks.unknown("keyword", name, [*_OWN_KEYWORDS, *_PROBLEM_KEYWORDS]))
    if not {"lower", "upper"} <= keywords.keys() and "space" not in keywords:
        raise TypeError("Search needs lower= and upper=, or space=")
    return Problem(from_python(python_function), **keywords)


def _numbers(name: str, rows: Any, n: int, read: Callable[[str, Any], Any]) -> list[Any]:
    """What `read` makes of each of the `n` rows."""
    wanted = f"{name} must have one entry for each of the {n} points that were asked"
    if isinstance(rows, str | bytes | dict | set | frozenset) or not np.iterable(rows):
        raise TypeError(f"{wanted}, in their order; got a {type(rows).__name__}")
    # Iterating over a table would give its columns, and over a JAX array would be slow.
    rows = list(np.asanyarray(rows) if hasattr(rows, "__array__") else rows)
    if len(rows) != n:
        raise ValueError(f"{wanted}, got {len(rows)}")
    return [read(f"{name}[{i}]", row) for i, row in enumerate(rows)]
