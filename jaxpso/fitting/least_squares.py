"""`least_squares`: a global search of a fit, and then its uncertainties."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._compile import meshes
from jaxpso._core.parameters import Parameters
from jaxpso._core.problem import Problem
from jaxpso._core.status import Status
from jaxpso._evaluate.traced import trace_objective
from jaxpso._util import checks
from jaxpso._util.kernels import full_precision
from jaxpso.driver import widening
from jaxpso.driver.asking import pools, varying
from jaxpso.driver.execute import attach
from jaxpso.driver.run import PROBLEM_KEYWORDS, check_keywords, run, with_start
from jaxpso.driver.watch import Occasional, Watch
from jaxpso.fitting import report, slopes
from jaxpso.fitting.agreement import WITHOUT_WITNESSES, have_agreed
from jaxpso.fitting.fit import Fit
from jaxpso.fitting.uncertainty import Place, Uncertainty, estimate
from jaxpso.methods import levenberg
from jaxpso.results.result import Result, trials_of, with_trials
from jaxpso.results.stated import without_state

_MOST = 1000  # of a run's evaluations for each coordinate, where max_evals is left out
_MOST_GAPS_NAMED = 8
_LEAST_OF_A_RUN = 50  # evaluations for each coordinate; a ceiling below that has fewer runs


class Ceiling(NamedTuple):
    """A `max_evals` that limits all calls of a fit together, and that need not be spent."""

    calls: int

    def shared(self, n_runs: int, problem: Problem) -> tuple[int, int]:
        """The number of runs, and the budget of each, that leave enough for the standard errors."""
        dim = problem.dim
        searching = self.calls - (slopes.most_calls(dim) if problem.in_python else 1)
        if searching <= dim:
            raise RuntimeError(
                "Optimal parameters not found: maxfev allows too few calls for one Jacobian and "
                f"the standard errors; raise it by at least {dim + 1 - searching}"
            )
        n_runs = min(max(searching // (_LEAST_OF_A_RUN * dim), 1), checks.whole("n_runs", n_runs))
        return n_runs, searching // n_runs


def least_squares(
    residuals: Problem | Callable[..., Any],
    key: Any = 0,
    n_runs: int = 8,
    *,
    variant: Any = None,
    max_evals: Any = None,
    absolute_sigma: bool = False,
    **keywords: Any,
) -> Fit:
    """Find the least sum of squares in a box, with standard errors and the other good fits.

    With a JAX function it also works under `jit`, `vmap` and `grad`. Outside those it computes in
    float64, whatever JAX's setting.

    Args:
        residuals: `residuals(x, *args)` returns them in any arrays. It may come from `from_python`,
            or be a Problem with `residuals=True`.
        key, n_runs: As in `run`.
        variant: As in `run`. None is `levenberg`, or `auto`
            if there are whole numbers or more than 2,000 coordinates.
        max_evals: Of each run. A Jacobian costs one for each coordinate. None allows 1000 D, but
            stops once most runs have reached the same least value. Under `jit`, `vmap` or
            `grad` it is 200 D.
        absolute_sigma: As in SciPy's `curve_fit`. True takes `sigma` for the residuals' standard
            deviations. False takes it for relative weights, and estimates the noise from the fit.
        **keywords: Those of `run` and `Problem`, such as `space`, `lower`, `upper`, `args`, `x0`,
            `sigma`, `loss` and `constraints`.
    """
    problem = _as_problem(residuals, keywords)
    is_absolute = checks.boolean("absolute_sigma", absolute_sigma)

    def solve() -> Fit:
        return _least_squares(problem, key, n_runs, variant, max_evals, is_absolute, keywords)

    stored = keywords.get("resume"), keywords.get("checkpoint")
    if widening.needs_float64(problem, (key, variant, max_evals, keywords), *stored):
        return widening.call_in_float64(solve)
    return solve()


def _least_squares(
    problem: Problem,
    key: Any,
    n_runs: int,
    variant: Any,
    max_evals: Any,
    is_absolute: bool,
    keywords: dict[str, Any],
) -> Fit:
    """Search in the present precision, and then estimate the uncertainties."""
    given = problem, key, max_evals, keywords.get("x0"), keywords.get("target")
    is_traced = checks.is_traced(given) or checks.is_under_jit()
    if is_traced and problem.in_python:
        raise TypeError(
            "least_squares needs JAX code under jit, vmap or grad, as the number of a Python "
            "function's residuals is not known there; call it in a loop, or use run"
        )
    if variant is None:
        variant = _default_variant(problem, keywords.get("x0"))
    traces = None if is_traced else trace_objective(problem, keywords.get("execution") == "plain")
    most = checks.MAX_COUNT
    if isinstance(max_evals, Ceiling):
        n_runs, most = max_evals.shared(n_runs, problem)
        max_evals = None
    if max_evals is not None:
        result = run(variant, problem, key, n_runs, max_evals=max_evals, **keywords)
    elif traces is None or traces.uses_mesh or checks.is_traced(traces.functions):
        budget = min(WITHOUT_WITNESSES * problem.dim, most)
        result = run(variant, problem, key, n_runs, max_evals=budget, **keywords)
    else:
        budget = min(_MOST * problem.dim, most)
        result = _until_agreed(variant, problem, key, n_runs, budget, keywords)

    bare = problem if problem.loss == "linear" else problem.replace(loss="linear")
    if traces is None or traces.uses_mesh or checks.is_traced(result):
        return _in_jax(problem, bare, result, is_absolute)
    traces = traces if bare is problem else trace_objective(bare, traces.plain)
    try:
        with meshes.unset():
            fit = _on_host(problem, bare, traces, result, is_absolute)
    except BaseException as error:
        attach(error, result)
        raise
    finally:
        pools.release_workers(problem)
    if not np.isfinite(fit.fun):
        checks.warn(report.NOT_FINITE)
    elif not fit.is_minimum or report.violation(fit) > 0:
        checks.warn(report.cautions(fit)[0])
    return fit


def _as_problem(residuals: Any, keywords: dict[str, Any]) -> Problem:
    """The `Problem` of a fit. The keywords that describe it are removed from `keywords`."""
    if not callable(residuals):
        raise TypeError(f"residuals must be a function of the parameters, got {residuals!r}")
    own = {name: keywords.pop(name) for name in PROBLEM_KEYWORDS if name in keywords}
    others = {name: None for name in keywords if name not in inspect.signature(run).parameters}
    check_keywords(least_squares, own | others, not isinstance(residuals, Problem), also=run)
    own = with_start(own, keywords.get("x0"))
    if not isinstance(residuals, Problem):
        own["residuals"] = True
        problem = Problem(residuals, **own)
    elif not residuals.residuals:
        raise ValueError("least_squares needs a Problem that was made with residuals=True")
    else:
        problem = residuals.replace(**own) if own else residuals
    if problem.noisy:
        raise ValueError(
            "least_squares cannot take the slopes of noisy residuals; fix their random numbers, or "
            "use run(..., residuals=True, noisy=True), which gives no standard errors"
        )
    return problem


def _default_variant(problem: Problem, x0: Any) -> Any:
    has_whole = checks.is_traced(problem.integrality) or problem.are_rounded(np).any()
    if has_whole or not levenberg.suits(problem):
        return "auto"
    n_starts = sum(map(np.size, jax.tree.leaves(x0))) // problem.dim
    return levenberg.LevenbergMarquardt(n_particles=max(n_starts, problem.dim + 1))


def _until_agreed(
    variant: Any, problem: Problem, key: Any, n_runs: int, budget: int, keywords: Any
) -> Result:
    theirs, has_agreed = Watch(keywords.pop("callback", None), None), False
    keeps_state = checks.boolean("keep_state", keywords.pop("keep_state", True))

    def stops(so_far: Result) -> bool:
        nonlocal has_agreed
        if theirs.callback is not None and theirs.asks_to_stop(so_far):
            return True
        has_agreed = have_agreed(so_far, keywords.get("x0") is not None)
        return has_agreed

    callback = Occasional(stops, 1 if theirs.callback else 4)
    result = run(variant, problem, key, n_runs, max_evals=budget, callback=callback, **keywords)
    trials = trials_of(result)
    if not keeps_state:
        result = without_state(result, problem)
    if has_agreed:
        result = replace(result, _converged=result.converged)  # some may be in mid-descent
        status: Any = np.where(
            np.asarray(result.status) == Status.CALLBACK, Status.CONVERGED, result.status
        )
        result = replace(result, status=status.astype(np.int32))
    return with_trials(result, trials)


def _on_host(
    problem: Problem, bare: Problem, traces: Any, result: Result, is_absolute: bool
) -> Fit:
    dtype = result.best_f.dtype
    x = result.flat_points()[int(result.best_run)].astype(dtype)
    view = problem.view()
    box = jax.tree.map(lambda end: end.astype(dtype).astype(float), view.search_box(np))
    place, width = _place(problem, x.astype(float), box, np, dtype)
    if not np.isfinite(result.fun):
        _refuse_gaps(bare, x)
        count = 1 + slopes.n_conditions(problem)
        found = slopes.Slopes(np.zeros(count), np.zeros((len(x), count)), np.zeros(len(x)))
    else:
        found = slopes.on_host(bare, traces, x, box, width)
        if problem.objective.f.in_python and _has_changed(problem, result, found):
            result = with_trials(varying.marked_as_varying(result), trials_of(result))
    with np.errstate(all="ignore"):
        return _fit(
            problem, result, estimate(problem, found, place, is_absolute, np), x, place, width, np
        )


@full_precision()
def _in_jax(problem: Problem, bare: Problem, result: Result, is_absolute: bool) -> Fit:
    x, box = result.flat_points(jnp)[result.best_run], problem.box
    place, width = _place(problem, x, box, jnp, x.dtype)
    found = slopes.in_jax(bare, x, box, width)
    return _fit(
        problem, result, estimate(problem, found, place, is_absolute, jnp), x, place, width, jnp
    )


def _has_changed(problem: Problem, result: Result, found: slopes.Slopes) -> bool:
    """Whether the residuals at the best point, evaluated again for the slopes, give another sum."""
    residuals = found.values[: len(found.values) - slopes.n_conditions(problem)]
    total = residuals @ residuals
    if problem.loss != "linear":
        total = problem.f_scale**2 * problem.weighting.rho(residuals, np)[0].sum()
    first_values = np.asarray(result.history.best_f)[:, 0]
    return bool(varying.differ(total, float(result.fun), np.append(first_values, total)))


def _refuse_gaps(problem: Problem, x: np.ndarray) -> None:
    """After a search without a finite value: raise if only some residuals are NaN at `x`."""
    f = problem.objective.f
    try:
        residuals = np.asarray(f.at(f.inside(x)) if f.in_python else f(jnp.asarray(x)))[1:]
    except Exception:  # the search has reported such failures already
        return
    gaps = np.flatnonzero(np.isnan(residuals))
    if 0 < len(gaps) < len(residuals):
        listed = ", ".join(map(str, gaps[:_MOST_GAPS_NAMED]))
        if len(gaps) > _MOST_GAPS_NAMED:
            listed += ", ..."
        raise ValueError(
            f"no point gave finite residuals. At one of them {len(gaps)} of {len(residuals)} are "
            f"NaN, at the indices {listed}. If the data are missing or masked there, leave them "
            "out by a sigma of inf, such as sigma=np.where(np.isnan(y), np.inf, 1). If not, the "
            "model fails there within these bounds"
        )


def _place(problem: Problem, x: Any, box: Any, xp: Any, dtype: Any) -> tuple[Place, Any]:
    """Also returns the width of each coordinate that is free, and 0 for the others."""
    is_whole = problem.are_rounded(xp)
    width = xp.where(is_whole, 0, box.width)
    unit, count = xp.where(width > 0, width, 1), (box.width > is_whole).sum(dtype=np.int32)
    below, above = (xp.minimum(gap, unit) / unit for gap in (x - box.lower, box.upper - x))
    with np.errstate(over="ignore"):  # the walls of an open box are at the end of the numbers
        span = (box.upper - box.lower) / unit
    distances = xp.abs(x) / unit, below, above, span
    is_pinned = box.width <= is_whole
    return Place(*distances, width > 0, is_pinned, count, float(np.finfo(dtype).eps)), width


def _fit(
    problem: Problem, result: Result, found: Uncertainty, x: Any, place: Place, width: Any, xp: Any
) -> Fit:
    """In the user's units and order."""
    parameters, has_failed = Parameters.of(problem), ~xp.isfinite(result.fun)
    stretch = width * parameters.stretch(x.astype(width.dtype), xp)
    covariance = found.covariance * stretch * stretch[:, None]
    lacks_error = found.on_bound | found.on_constraint | ~(place.is_free | place.is_pinned)
    for mask, value in ((found.undetermined, np.inf), (lacks_error | has_failed, np.nan)):
        covariance = xp.where(mask | mask[:, None], value, covariance)
    # Where a minimum is flat, the Gauss-Newton step says nothing, and the search must tell.
    has_converged = xp.asarray(result.converged)[xp.asarray(result.best_run)]
    is_minimum = found.is_minimum | (found.exceeds_range.any() & has_converged)
    order = parameters.coordinates
    return Fit(
        result=result,
        covariance=covariance[order][:, order],
        residuals=xp.where(has_failed, np.nan, found.residuals),
        dof=xp.asarray(found.dof, np.int32),
        on_bound=(found.on_bound & ~has_failed)[order],
        on_constraint=(found.on_constraint & ~has_failed)[order],
        undetermined=(found.undetermined & ~has_failed)[order],
        is_minimum=xp.asarray(is_minimum & ~has_failed & (result.varies is None)),
        _exceeds_range=found.exceeds_range[order],
        _is_flat=found.is_flat[order],
        _is_rough=xp.asarray(found.is_rough),
        _resolution=found.resolution,
        _parameters=parameters,
    )
