"""SciPy's `polish`: a local search from the best point, which can only improve on it."""

import contextlib
import warnings
from typing import Any

import jax
import numpy as np
from scipy import optimize

from jaxpso._evaluate.batch import Batch
from jaxpso._evaluate.calls import Caller
from jaxpso._util import checks
from jaxpso.compat.objective import Function
from jaxpso.driver.watch import Watch
from jaxpso.local import rounding


class _Spent(Exception):
    pass


class Polisher:
    """A local search that keeps its best feasible point in `report`. Integers stay put."""

    def __init__(self, function: Function, report: Any, evals: float, clock: Watch) -> None:
        self._function = function
        self._report = report
        self._evals = evals
        self._clock = clock
        self._problem = problem = function.in_python
        self._caller = Caller(problem.objective.in_python)
        space = problem.space
        self._start = report.x.copy() if space is None else space.coordinates("x", report.x)[0]
        fixed = False if problem.integrality is None else problem.integrality
        self._lower = np.where(fixed, self._start, problem.lower)
        self._upper = np.where(fixed, self._start, problem.upper)

    def run(self, method: Any) -> None:
        """`method` is True, or a function like `scipy.optimize.minimize`."""
        report, before = self._report, self._report.fun
        if (self._lower == self._upper).all() or not np.isfinite(before) or self._problem.noisy:
            return
        bounds = optimize.Bounds(self._lower, self._upper)
        with contextlib.suppress(_Spent):
            found = self._by_user(method, bounds) if callable(method) else self._by_scipy(bounds)
            if report.fun < before:
                report.jac = found.get("jac")

    def _by_scipy(self, bounds: optimize.Bounds) -> optimize.OptimizeResult:
        method: dict[str, Any] = {"method": "L-BFGS-B", "options": {}}
        if self._function.constraints:
            method = {"method": "SLSQP", "options": {"ftol": 1e-12}}
            method["constraints"] = [{"type": "ineq", "fun": self._slack}]
        with jax.default_device(checks.cpu()):
            is_in_float32 = rounding.is_lost(0.0, self._report.fun)
        if is_in_float32:
            size = np.maximum(np.abs(self._start), (self._upper - self._lower) / 100)
            method["options"]["eps"] = rounding.SINGLE_EPS**0.5 * size
        with warnings.catch_warnings():
            # Such as for a step outside the bounds, or a difference of infinite values.
            warnings.filterwarnings("ignore", category=RuntimeWarning, module=r"scipy\.")
            return optimize.minimize(self._value, self._start, bounds=bounds, **method)

    def _by_user(self, method: Any, bounds: optimize.Bounds) -> optimize.OptimizeResult:
        constraints = self._function.constraints.given
        if self._function.constraints and self._problem.space is not None:
            constraints = optimize.NonlinearConstraint(self._slack, 0, np.inf)
        found = method(self._value, self._start.copy(), bounds=bounds, constraints=constraints)
        if not isinstance(found, optimize.OptimizeResult):
            raise ValueError(f"a function for polish must return an OptimizeResult, got {found!r}")
        if found.fun < self._report.fun:  # it may have called the user's function by itself
            self._value(found.x)
        return found

    def _value(self, x: np.ndarray, *_: Any) -> float:
        report, spared = self._report, self._function.n_spared
        if self._evals <= 0 or self._clock.seconds_left <= 0 or not np.isfinite(x).all():
            raise _Spent
        x = np.clip(x, self._lower, self._upper)
        batch = Batch.of(x[None], np.ones(1, bool), bool(self._function.constraints), 1)
        self._caller.evaluate(batch)
        self._evals -= 1
        report.nfev += 1 - (self._function.n_spared - spared)
        f, was_feasible = float(batch.f[0]), report.constr_violation == 0
        if batch.constraints[0, 0] == 0 and f < (report.fun if was_feasible else np.inf):
            report.x = report.population[0] = self._values_at(x)
            report.fun = report.population_energies[0] = f
            report.constr_violation = 0.0
        return f

    def _slack(self, x: np.ndarray) -> np.ndarray:
        """With a margin, as SLSQP ends a rounding error to either side of a constraint."""
        excess = self._function.constraints(self._values_at(np.clip(x, self._lower, self._upper)))
        return np.nan_to_num(-excess - 1e-12)

    def _values_at(self, x: np.ndarray) -> np.ndarray:
        return x if self._problem.space is None else self._problem.space.in_python(x)
