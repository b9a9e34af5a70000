"""SciPy's `OptimizeResult`, at the end and after each iteration."""

import dataclasses
import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.optimize import OptimizeResult

from jaxpso._core.convergence import Tolerance, closeness
from jaxpso._core.problem import Problem
from jaxpso._core.status import Status
from jaxpso._util import checks
from jaxpso.compat.arguments import points_at
from jaxpso.compat.objective import Function
from jaxpso.results import converged
from jaxpso.results.result import Result

_MESSAGES = {
    Status.RUNNING: "in progress",
    Status.BUDGET: "The budget of evaluations was spent.",
    Status.TARGET: "The target was reached.",
    Status.PATIENCE: "No better point was found within the patience.",
    Status.NO_FINITE_VALUE: "No finite value was found.",
    Status.INTERRUPTED: "The search was interrupted.",
    Status.IDLE: "The variant stopped evaluating.",
    Status.CALLBACK: "callback function requested stop early",
    Status.TIME: "The time was up.",
    Status.CONVERGED: "Optimization terminated successfully.",
    Status.EXHAUSTED: "The space was used up, or no new point was proposed.",
}
_MAXITER = "Maximum number of iterations has been exceeded."
_UNCONVERGED = "The budget of evaluations was spent before the search had converged."
_VARIES = (
    "The function gave different values at one point. If that is noise, pass noisy=True. If "
    "threads share its state, use processes."
)
_LUCKY = 'fun is the luckiest draw of a noisy function. The variant "auto" estimates its mean.'
_TOO_WIDE = "The bounds are so much wider than x that no minimum could be located. Narrow them."
_UNFINISHED = Status.INTERRUPTED, Status.IDLE, Status.CALLBACK, Status.TIME, Status.NO_FINITE_VALUE
_EPS = np.finfo(float).eps


@dataclasses.dataclass
class Reporter:
    """Also the callback of `run`, which shows SciPy's callback its iterations.

    With `members`, an iteration is that many evaluations. Otherwise it is a generation.
    """

    function: Function
    tolerance: Tolerance  # for the callback's `convergence`
    members: int | None
    maxiter: int | None
    callback: Any
    label: str | None  # under which each iteration is printed

    def __post_init__(self) -> None:
        if self.callback is not None:
            self.callback = _taking_results(self.callback)
        self.varies = False  # the function has given two values at one point
        self._shown = 0
        self._before: Result | None = None

    @property
    def is_needed(self) -> bool:
        """Whether `run` must call it after each generation."""
        return bool(self.callback or self.label)

    def __call__(self, so_far: Result) -> bool:
        before, self._before = self._before or so_far, so_far
        if (nit := self._iterations(so_far)) == self._shown:
            return False
        self._shown, run = nit, int(so_far.best_run)
        if self.label:
            print(f"{self.label} step {nit}: f(x)= {so_far.fun}")
        if self.callback is None:
            return False
        old, new = (_of_run(each.state, run) for each in (before, so_far))
        with jax.default_device(checks.cpu()):
            _, score, members = jax.device_get(new.population(old))
        report = self.finished(self.report(so_far))
        report.convergence = _convergence(self.tolerance, score.f, members)
        return bool(self.callback(report))

    def report(self, result: Result) -> OptimizeResult:
        """All that needs no call of the user's functions."""
        result, problem = jax.device_get(result), self.function.in_python
        run = int(result.best_run)
        status, violation = Status(int(result.status[run])), float(result.violation[run])
        spared = self.function.constraints.keep_feasible and violation > 0
        fun = math.inf if spared else float(result.best_f[run])
        self.varies = result.varies is not None
        success, message = self._verdict(result, run, status)
        if result.best_f[run] == -np.inf:
            message = "The function returned -inf."
        x = np.array(result.best_x[run])
        population, energies = _population(problem, _of_run(result.state, run), x, fun)
        return OptimizeResult(
            x=x,
            fun=fun,
            success=success and math.isfinite(fun) and violation == 0,
            status=int(status),
            message=message,
            nfev=int(result.n_evals.sum(dtype=np.int64)) + self.function.nfev_correction,
            nit=self._iterations(result),
            population=population,
            population_energies=energies,
            constr_violation=violation,
        )

    def finished(self, report: OptimizeResult) -> OptimizeResult:
        """With the constraints at `x`."""
        if not (constraints := self.function.constraints):
            return report
        report.constr = constraints.violations(report.x)
        is_feasible = report.constr_violation == 0  # a compiled constraint may round otherwise
        report.maxcv = 0.0 if is_feasible else float(np.concatenate(report.constr).max(initial=0))
        if not is_feasible and report.status not in (Status.RUNNING, Status.NO_FINITE_VALUE):
            report.constr_violation = report.maxcv
            report.message = (
                f"The solution does not satisfy the constraints, MAXCV = {report.maxcv}. "
                "No feasible point was found."
            )
        return report

    def _verdict(self, result: Result, run: int, status: Status) -> tuple[bool, str]:
        """Whether the best run has converged, or has met a stop that stands for that, and why."""
        if status == Status.RUNNING:
            return True, _MESSAGES[status]
        if status in _UNFINISHED:
            return False, _MESSAGES[status]
        if result.varies is not None:
            return False, _VARIES
        if self.function.in_python.noisy and result.best_f[run] == result.state.ledger.fg.f[run]:
            return False, _LUCKY
        evidence = converged.evidence_of(result)
        if status != Status.TARGET and evidence and not evidence.is_resolved[run]:
            return False, _TOO_WIDE
        if status != Status.BUDGET:
            return True, _MESSAGES[status]
        if result.converged[run]:
            return True, _MESSAGES[status if self.maxiter is None else Status.CONVERGED]
        return False, _UNCONVERGED if self.maxiter is None else _MAXITER

    def _iterations(self, result: Result) -> int:
        if self.members is None:
            return int(result.state.rng.generation[int(result.best_run)])
        whole = math.floor if Status.RUNNING.value in result.status else math.ceil
        return max(whole(int(result.n_evals.max()) / self.members) - 1, 0)


def _of_run(state: Any, run: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[run], state)


def _taking_results(callback: Any) -> Callable[[OptimizeResult], Any]:
    """SciPy tells its forms apart by the name of the parameter."""
    if not callable(callback):
        raise TypeError(f"callback must be a function, got {callback!r}")
    try:
        names = set(inspect.signature(callback).parameters)
    except ValueError:
        names = set()
    if names == {"intermediate_result"}:
        return lambda report: callback(intermediate_result=report)
    if checks.accepts(callback, 2):
        return lambda report: callback(report.x, report.convergence)
    return lambda report: callback(report.x)


def _convergence(tolerance: Tolerance, f: np.ndarray, members: np.ndarray) -> float:
    """SciPy's measure of convergence, which passes 1 when the values are within the tolerance."""
    if members.sum() < 2 or not np.isfinite(f[members]).all():
        return 0.0
    allowed, deviation = closeness(tolerance, f, members, np)
    return float(allowed / (deviation + _EPS * allowed)) if deviation or allowed else 1 / _EPS


def _population(problem: Problem, state: Any, x: np.ndarray, fun: float) -> Any:
    """`x`, and then the best of the other points that the run knows. Infeasible ones get inf."""
    with jax.default_device(checks.cpu()):
        points, scores = zip(*jax.device_get(state.known_points()), strict=True)
    rows = points_at(problem, np.concatenate(points))
    rows = rows if problem.space is None else problem.space.in_python(rows)
    energies = np.concatenate(list(map(_energies, scores)))
    order = np.argsort(energies, kind="stable")
    others = order[1:] if np.array_equal(rows[order[0]], x) else order
    others = others[: len(state.x) - 1]
    return np.concatenate([x[None], rows[others]]), np.concatenate([[fun], energies[others]])


def _energies(score: Any) -> np.ndarray:
    return score.f if score.violation is None else np.where(score.violation > 0, np.inf, score.f)
