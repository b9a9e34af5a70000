"""`Search`: ask and tell, for a caller who evaluates the points."""

import contextlib
import copy
import functools
import io
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxpso._compile import doubles, internals, meshes, names
from jaxpso._core import tolerances
from jaxpso._core.job import Job
from jaxpso._core.problem import Problem
from jaxpso._core.status import Status
from jaxpso._evaluate import conditions, returns
from jaxpso._evaluate.batch import Batch, Outcome
from jaxpso._evaluate.calls import Caller
from jaxpso._evaluate.python_function import from_python
from jaxpso._evaluate.traced import trace_objective
from jaxpso._util import checks, forks
from jaxpso._util.files import Arrays
from jaxpso._util.order import in_order
from jaxpso._util.trees import PyTree, in_float64
from jaxpso.driver import widening
from jaxpso.driver.asking import extras, telling, varying
from jaxpso.driver.plans.devices import OneDevice
from jaxpso.driver.plans.modes import checked_mode, make_plan
from jaxpso.driver.plans.plan import Plan
from jaxpso.driver.run import check_keywords, with_start
from jaxpso.driver.scheduler import Scheduler
from jaxpso.driver.watch import Watch
from jaxpso.results.result import Result, with_trials
from jaxpso.results.stated import for_user
from jaxpso.store import searches, unfinished
from jaxpso.store.calls import Call
from jaxpso.store.provenance import Provenance
from jaxpso.store.trials import TrialLog, Trials
from jaxpso.store.witnesses import Witnesses
from jaxpso.variants import resolve


class Search:
    """One run of a variant, whose points you evaluate yourself.

        search = jaxpso.Search("auto", 0, lower=-5, upper=5, dim=10, max_evals=2000)
        while not search.done:
            search.tell([simulate(x) for x in search.ask()])
        search.result()

    That gives the numbers of `run` with `from_python`, the same key and `n_runs=1`. With `ask(n)`
    and `tell(values, points=points)`, results may come in any order. A search keeps the precision
    under which it was made, and can be pickled and copied.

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
        self._x64 = in_float64()
        self._is_raised = doubles.can_be_raised()  # to float64, beyond JAX's own setting
        with self._settings():
            problem = _as_problem(with_start(problem_keywords, x0))
        self._is_raised = self._is_raised and widening.takes_float64(problem)
        if not jax.tree_util.all_leaves([problem.sigma]) and problem.sigma is not None:
            raise TypeError("a Search takes sigma as one array, in the order of the told residuals")
        with self._settings():
            stops = target, patience, tol
            self._job = Job.of(variant, problem, key, max_evals, x0, *stops, n_records)
        if checks.is_traced(self._job) or checks.is_under_jit():
            raise TypeError("Search cannot be used under jit, vmap or grad; use jaxpso.run")
        self._mode = checked_mode(execution, in_python=True)
        self._is_asked = False  # the last `ask` gave just the points that are out
        self._told: list[str] | None = None  # the keywords of the first tell
        self._equality_scales: Any = 0.0  # the largest sizes that have been told
        # The points that were told before the first ask, and from which the search starts.
        self._starts: Any = None
        self._may_choose_starts, self._has_new_starts = True, False
        self._restore(self._plan(constrained=False), watch, {})
        self._has_code = problem.constrained or names.of(variant) is None  # which no file can hold
        with self._settings():
            self._provenance = Provenance(variant, problem)
            if self._has_code:
                self._provenance.code()

    @property
    def done(self) -> bool:
        """Whether the budget has been spent and told, or another stop was met."""
        if self._advance():
            return False
        with self._settings():
            return not self._scheduler.awaits_points

    def ask(self, n: int | None = None) -> Any:
        """Points to evaluate: the rows of a float64 array, or else a list of PyTrees.

        Args:
            n: So many new points, whatever is still out. A variant with extra points, such as
                `auto`, gives fewer only when the budget or a discrete space runs out. Any other
                gives what is left of its generation, which may be nothing. None gives all that the
                search waits for, including the points that are out, so it returns the same ones
                until they are told.
        """
        n = None if n is None else checks.whole("n", n, 0)
        if self.done:
            raise RuntimeError("the search is done, so there is nothing to ask; see result()")
        with self._settings():
            calls = self._scheduler.ask(n)
        out = self._out
        calls = out if n is None else calls
        self._is_asked = len(calls) == len(out) > 0
        self._may_choose_starts &= not out
        f = self._job.problem.objective.f
        rows = f.inside(np.reshape([each.x for each in calls], (-1, self._job.problem.dim)))
        is_array = f.form.space is None and jax.tree_util.treedef_is_leaf(f.form.layout.structure)
        return f.argument(rows) if is_array else list(map(f.argument, rows))

    def tell(
        self,
        values: Any,
        *wrong: Any,
        points: Any = None,
        constraints: Any = None,
        equalities: Any = None,
    ) -> None:
        """Give the results for some points.

        A call that is refused changes nothing, so it can be corrected and repeated.

        Args:
            values: For each point a number, a row of its objectives, or with `residuals=True` its
                residuals. NaN marks a point whose evaluation failed.
            points: Any that are out, in any order, as a list, an array or a DataFrame. One that is
                not out counts as earlier work, which costs none of the budget. None stands for the
                points of the last `ask`, if no others are out.
            constraints: A row for each point, which is feasible where all entries are <= 0.
            equalities: A row for each point, with entries that should be 0. Give each of these
                two in every call or in none.
        """
        forks.refuse_forked_child()
        if wrong:
            raise TypeError(f"tell takes the values first, and the rest by name. {telling.USAGE}")
        with self._settings():
            calls = self._last_asked() if points is None else self._calls_for(points)
            given = {"constraints": constraints, "equalities": equalities}
            which = "points that were asked" if points is None else "points"
            outcomes, told = self._outcomes(calls, which, values, given)
            if not calls:
                return
            if self._told is None and told:
                calls = self._become_constrained(calls)
            for call, outcome in zip(calls, outcomes, strict=True):
                self._scheduler.tell(call, outcome)
        self._told = told
        self._is_asked &= not any(each.was_asked for each in calls)
        self._has_new_starts = self._may_choose_starts

    def extend(self, max_evals: int) -> None:
        """Raise the budget to `max_evals` in all, also once it has been spent."""
        forks.refuse_forked_child()
        if (max_evals := checks.whole("max_evals", max_evals)) < self._job.max_evals:
            raise ValueError(
                f"max_evals is the new total, so it must be at least the present "
                f"{self._job.max_evals:,}; got {max_evals:,}"
            )
        self._job = self._job._replace(max_evals=max_evals)
        with self._settings():
            self._scheduler.extend(max_evals)
        if self.done and (status := Status(int(self.result().status[0]))) != Status.BUDGET:
            checks.warn(f"the search has stopped with {status.name}, which no budget changes")

    def result(self) -> Result:
        """All that has been told so far. Until the search is done, its status is `RUNNING`."""
        self._advance()
        with self._settings():
            result = self._scheduler.plan.devices.join(self._scheduler.results(), 1)
            if varying.has_conflicting_values(self._trials.view(), self._job.problem):
                result = varying.marked_as_varying(result)
            result = for_user(result, self._job.problem)
        result = jax.device_get(result) if self._is_raised else meshes.portable(result)
        return with_trials(result, self._trials.view())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the search to one file, in a versioned format without pickle.

        The points that are out stay out.
        """
        if callable(self._job.problem.loss):
            raise TypeError(
                "a file holds no code, so a search with a loss of yours cannot be saved"
            )
        self._write(path, self._has_code)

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
        code = {"variant": variant, "constraints": constraints, "equalities": equalities}
        code |= {"like": like, "space": space}
        settings = {"version": version, "execution": execution}
        return cls._read(path, code, settings, callback, is_checked=True)

    def __reduce__(self) -> Any:
        """The content of its file, and the code that a file lacks."""
        problem, file = self._job.problem, io.BytesIO()
        self._write(file, with_identity=False)
        code = {"constraints": problem.constraints, "equalities": problem.equalities}
        code |= {"variant": self._job.variant, "space": problem.space}
        code["like"] = in_order(problem.lower, problem.order)
        settings = {"version": problem.version, "execution": self._mode, "loss": problem.loss}
        return _unpickled, (file.getvalue(), code, settings, self._scheduler.watch.callback)

    def __deepcopy__(self, memo: Any) -> "Search":
        """An independent search, which shares only the functions and the options of a `Choice`."""
        return copy.copy(self)

    def __repr__(self) -> str:
        job = self._job
        with self._settings():
            spent = f"{self._scheduler.n_evals:,} of {job.max_evals:,} evaluations"
        return f"Search({job.variant.name}, dim={job.problem.dim}, {spent})"

    @contextlib.contextmanager
    def _settings(self) -> Iterator[None]:
        """The search's own precision, whatever JAX's setting has since become, and no mesh."""
        raising = doubles.raised() if self._is_raised else contextlib.nullcontext()
        with internals.enable_x64(self._x64), raising, meshes.unset():
            yield

    def _write(self, path: Any, with_identity: bool) -> None:
        watch = self._scheduler.watch
        with self._settings():
            arrays = self._scheduler.arrays()
            progress = {
                "identity": self._provenance.code() if with_identity else None,
                "asked": self._is_asked,
                "told": self._told,
                "equality_scales": np.asarray(self._equality_scales).tolist(),
                "begun": "status" in arrays,
                "reason": self._scheduler.reason,
                "seconds": [watch.max_seconds, watch.elapsed],
                "chooses_starts": self._may_choose_starts,
            }
            starts = {} if self._starts is None else {"starts": self._starts}
            searches.save(path, self._job, progress, arrays | starts)

    @classmethod
    def _read(
        cls, path: Any, code: Any, settings: dict[str, Any], callback: Any, is_checked: bool
    ) -> "Search":
        forks.refuse_forked_child()
        header, arrays = searches.read(path)
        is_raised = header["precision"] == "float64" and not in_float64()
        precision = doubles.raised() if is_raised else doubles.fixed(header["precision"])
        with precision, meshes.unset():
            code = code | {"variant": code["variant"] and resolve(code["variant"])}
            search = cls(**searches.arguments(path, header, arrays, **code) | settings)
            search._x64 &= not is_raised
            search._is_raised = is_raised
            search._starts, search._told = arrays.get("starts"), header["told"]
            search._equality_scales = np.array(header["equality_scales"])
            if is_checked:
                by_value = functools.partial(search._change_of_constraints, arrays)
                searches.check(path, header, search._provenance, by_value)
            plan = search._scheduler.plan
            if search._told or search._starts is not None:
                plan = search._plan(constrained=bool(search._told))
            search._restore(plan, Watch(callback, *header["seconds"]), arrays)
        search._scheduler.reason = Status(header["reason"])
        search._is_asked = header["asked"]
        search._may_choose_starts = search._has_new_starts = header["chooses_starts"]
        return search

    def _change_of_constraints(self, arrays: Arrays) -> str | None:
        """Call the search's own constraints at some stored points, and describe any change."""
        problem = self._job.problem
        witnesses = Witnesses.of_trials(Trials.from_arrays(arrays))
        # Constraints that were told are mixed into the stored values.
        is_comparable = problem.constrained and not (self._told or problem.noisy or problem.version)
        if witnesses is None or not is_comparable:
            return None

        def evaluate(x: np.ndarray) -> Batch:
            batch = self._scheduler.plan.evaluator.batch_at(x)
            Caller(problem.objective.in_python[:-1]).evaluate(batch)
            return batch

        return witnesses.difference(evaluate, signs=None)

    def _plan(self, constrained: bool) -> Plan:
        """Only the first `tell` shows whether it gives constraints."""
        job = self._job if self._starts is None else self._job._replace(x0=self._starts)
        with self._settings():
            if constrained and not job.problem.constrained:
                job = job._replace(problem=job.problem.replace(constraints=job.problem.f))
            traces = trace_objective(job.problem, plain=self._mode == "plain", twice=True)
            traces.require_steady()
            plan = make_plan(job, traces, 1, OneDevice(in_python=True), self._mode, at_once=True)
            plan.compile()
        return plan

    def _restore(self, plan: Plan, watch: Watch, arrays: Arrays) -> None:
        saved = unfinished.to_runs(arrays, plan.shapes, plan.job) if "status" in arrays else None
        self._trials = TrialLog(plan.job.problem, Trials.from_arrays(arrays))
        with self._settings():
            self._scheduler = Scheduler(plan, watch, 0, saved, arrays, self._trials)

    def _advance(self) -> bool:
        """To the next points that need values, if there are any."""
        forks.refuse_forked_child()
        with self._settings():
            if self._has_new_starts:
                self._choose_starts()
            return self._scheduler.advance()

    def _choose_starts(self) -> None:
        """The best of the points that were told join `x0` in the first swarm."""
        job, old = self._job, self._scheduler
        self._has_new_starts = False
        if not (given := list(old.block.calls.unasked.values())):
            return
        rows = [*([] if job.x0 is None else job.x0), *(t.x for t in telling.best_first(given))]
        room = min(job.variant.swarm_size(job.problem.dim), job.max_evals)
        starts = np.array(rows[:room], float)
        if len(starts) and not np.array_equal(starts, self._starts):
            self._starts = starts
            arrays = old.block.calls.arrays_at_start() | self._trials.view().arrays()
            self._restore(self._plan(constrained=bool(self._told)), old.watch, arrays)

    def _become_constrained(self, calls: list[Call]) -> list[Call]:
        """Make a search that has been told nothing yet take constraints. Returns its new calls."""
        old, places = self._scheduler, {each: i for i, each in enumerate(self._out)}
        if not self._job.problem.constrained:
            self._restore(self._plan(constrained=True), old.watch, old.arrays())
        out = self._out
        return [out[places[each]] if each.was_asked else each for each in calls]

    @property
    def _out(self) -> list[Call]:
        return list(self._scheduler.block.calls.out)

    def _last_asked(self) -> list[Call]:
        if not (out := self._out):
            raise RuntimeError(
                "tell must follow ask: no points are waiting for their values. For points of your "
                "own, call search.tell(values, points=points)"
            )
        if not self._is_asked:
            raise RuntimeError(
                f"{len(out)} points are out, and not just those of the last ask, so tell must know "
                f"which these values are for. {telling.USAGE}"
            )
        return out

    def _calls_for(self, points: Any) -> list[Call]:
        problem = self._job.problem
        calls = self._scheduler.block.calls
        rows = extras.as_evaluated(self._job, telling.coordinates(problem, points))
        found = telling.matched(rows, calls.out, problem.search_box(np).width)
        pairs = zip(rows, found, strict=True)
        return [call or calls.new(0, x, was_asked=False) for x, call in pairs]

    def _outcomes(
        self, calls: list[Call], which: str, values: Any, given: dict[str, Any]
    ) -> tuple[list[Outcome], list[str]]:
        """The checked outcomes of the calls, and the keywords that were `given` with them."""
        problem, n = self._job.problem, len(calls)
        told = [name for name, rows in given.items() if rows is not None]
        if self._told not in (None, told):
            first, now = (" and ".join(["values", *names]) for names in (self._told, told))
            raise ValueError(f"the first tell gave {first}, so each one must; this one gave {now}")
        outputs = telling.outputs(problem, values, which, n)
        columns = [
            telling.numbers(name, given[name], which, n, returns.conditions) for name in told
        ]
        if not n:
            return [], told
        self._scheduler.block.count_residuals(outputs)  # so that a wrong number changes nothing
        if "equalities" in told:
            tolerance = self._tolerance_for(columns[-1])
            columns[-1] = [conditions.band(row, tolerance) for row in columns[-1]]
        return list(map(Outcome, outputs, self._summaries(calls, columns))), told

    def _tolerance_for(self, equalities: list[np.ndarray]) -> Any:
        """The tolerance of told equalities. By default it follows their largest sizes so far."""
        if self._job.problem.has_own_tolerance:
            return self._job.problem.equality_tolerance
        counts = {len(row) for row in equalities} | set(np.shape(self._equality_scales))
        if len(counts) > 1:
            raise ValueError(f"each point needs as many equalities, but got {sorted(counts)}")
        sizes = np.abs(np.nan_to_num(equalities, posinf=0, neginf=0)).max(axis=0)
        self._equality_scales = np.maximum(self._equality_scales, sizes)
        return tolerances.at_scale(self._equality_scales)

    def _summaries(self, calls: list[Call], told: list[list[np.ndarray]]) -> np.ndarray:
        """The conditions of the search's own functions and those that were told, together."""
        problem = self._job.problem
        rows = [np.concatenate(entries) for entries in zip(*told, strict=True)]
        if not problem.constrained:
            summaries = [conditions.summary(row, problem.dim, np) for row in rows]
            return np.array(summaries) if told else np.zeros((len(calls), 1))
        own = self._scheduler.block.batch_of(calls)
        Caller(problem.objective.in_python[:-1]).evaluate(own)
        if not told:
            return own.constraints
        pairs = zip(own.constraints, rows, strict=True)
        return np.array([conditions.extended(first, row, problem.dim) for first, row in pairs])


def _unpickled(content: bytes, code: Any, settings: dict[str, Any], callback: Any) -> Search:
    return Search._read(io.BytesIO(content), code, settings, callback, is_checked=False)


def _as_problem(keywords: dict[str, Any]) -> Problem:
    for name in keywords.keys() & {"args", "batched", "eval_chunk"}:
        raise TypeError(f"Search does not call a function, so it takes no {name}")
    check_keywords(Search, keywords, needs_box=True)
    return Problem(from_python(_told), **keywords)


def _told(x: PyTree) -> Any:
    """Stands in for the functions whose numbers come through `tell`."""
    raise TypeError("a Search does not call its objective")
