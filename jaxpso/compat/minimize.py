"""`minimize`: for people who come from `scipy.optimize.differential_evolution`."""

import contextlib
import functools
import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
from scipy import optimize

from jaxpso._compile import internals, meshes
from jaxpso._core.convergence import Tolerance
from jaxpso._core.problem import Problem
from jaxpso._core.status import Status
from jaxpso._util import checks, forks
from jaxpso._util.trees import in_float64
from jaxpso.compat import arguments
from jaxpso.compat.constraints import Constraints
from jaxpso.compat.objective import Calling, Function, IsJax
from jaxpso.compat.polishing import Polisher
from jaxpso.compat.report import Reporter
from jaxpso.driver.asking import pools
from jaxpso.driver.execute import attach
from jaxpso.driver.run import run
from jaxpso.driver.watch import Watch
from jaxpso.results.result import Result
from jaxpso.variants import resolve

_SCIPYS_TOL = 0.01
_SAME_POINT = 1e-8  # in box widths; SciPy's test alone is hardly ever met where the minimum is 0
_POLISH_SHARE = 0.1  # of a budget that max_evals has set


def minimize(
    func: Callable[..., Any] | None = None,
    bounds: Any = None,
    args: Any = (),
    strategy: Any = None,
    maxiter: int | None = None,
    popsize: int | None = None,
    tol: float | None = None,
    mutation: Any = None,
    recombination: Any = None,
    rng: Any = None,
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    polish: Any = None,
    init: Any = None,
    atol: float | None = None,
    updating: Any = None,
    workers: Any = None,
    constraints: Any = (),
    x0: Any = None,
    *,
    integrality: Any = None,
    vectorized: bool = False,
    seed: Any = None,
    fun: Callable[..., Any] | None = None,
    variant: Any = "auto",
    max_evals: int | None = None,
    max_seconds: float | None = None,
    n_runs: int = 1,
    equality_tolerance: float | None = None,
    target: float | None = None,
    patience: int | None = None,
    noisy: bool = False,
    cache: bool | None = None,
    processes: bool | None = None,
    progress: bool = False,
    **unknown: Any,
) -> optimize.OptimizeResult:
    """Minimise a NumPy or a JAX function, with the arguments of SciPy's `differential_evolution`.

    It works in float64, except on a TPU. `func` is called in Python, unless its first call returns
    a JAX array and it traces the same way twice: then it is compiled. `success` says that the
    search has converged at a feasible point; no search can tell whether that is the global optimum.
    The last call in Python repeats the best point, to check `fun`. An exception of `func` has the
    result so far in its `result`.

    Args:
        func: `func(x, *args)`. It may also be given as `fun`.
        bounds: For each coordinate a (lower, upper) pair, a `Real`, an `Integer` or a `Choice`.
            Or a `scipy.optimize.Bounds`.
        args: A tuple. Anything else is one argument, unless `func` cannot be called that way.
        strategy, mutation, recombination, updating: They have no effect, and give a warning.
        maxiter: Sets the budget to `(maxiter + 1) * popsize * D` evaluations.
        popsize: The swarm has `popsize * D` particles. Without it, the variant keeps its own size.
        tol, atol: Stop once the standard deviation of the population's values is at most
            `atol + tol * abs(mean)`. Without them, the whole budget is spent.
        rng: An int, a NumPy generator or a JAX key. None draws a new seed. Its old name is `seed`.
        callback: `callback(intermediate_result)` or `callback(x, convergence)`, after each
            iteration. Returning True or raising StopIteration stops the search.
        disp: Print the best value after each iteration.
        polish: Refine the best point with L-BFGS-B, or with SLSQP under constraints, or with this
            function like `scipy.optimize.minimize`. None does so only after a stop by `tol`.
        init: "latinhypercube", "sobol", "halton", "random", or the first population as rows.
        workers: A number of processes, as in SciPy, or what else `from_python` takes. The workers
            call the constraints too.
        processes: False makes that number one of threads.
        constraints: `NonlinearConstraint`, `LinearConstraint`, `Bounds`, SciPy's dictionaries, or
            a list of those. If one has `keep_feasible`, `func` gets only feasible points.
        vectorized: As in SciPy, `func` takes an array of shape (D, S) and returns S values.
        max_evals: The evaluations of each run, polishing included. The default is 10,000 D.
        equality_tolerance: How far an equality may be missed. None follows its scale, as in `run`.
        noisy: `func` draws random numbers. It is then called in Python, and `auto` returns an
            estimate of its mean.
        cache: Never call a Python `func` twice at one point. None does so where all coordinates
            are whole, unless it is `noisy`, but still repeats the best point to check it.
        variant, n_runs, x0, integrality, target, patience, max_seconds, progress: As in `run`.
    """
    for name in unknown:
        known = list(inspect.signature(minimize).parameters)[:-1]
        raise TypeError(checks.unknown("keyword", name, known))
    objective: Any = fun if func is None else func
    if (func is None) == (fun is None) or bounds is None:
        raise TypeError("minimize needs one function and its bounds: minimize(func, bounds)")
    _warn_of_no_effect(strategy, mutation, recombination, updating)
    workers, processes = arguments.workers(workers, processes)
    if vectorized and (workers is not None or processes):
        warnings.warn("workers overrides vectorized, as in SciPy", stacklevel=2)
        vectorized = False
    forks.refuse_forked_child()
    clock, variant = Watch(None, max_seconds), resolve(variant)
    is_users_float64 = in_float64()
    with internals.enable_x64(is_users_float64 or jax.default_backend() != "tpu"), meshes.unset():
        box, key = arguments.box(objective, bounds, integrality, x0), arguments.key(rng, seed)
        function = Function(
            box.replace(args=arguments.extra_arguments(objective, args)),
            Constraints(constraints, equality_tolerance, box),
            Calling(bool(vectorized), workers, processes, noisy, cache, is_users_float64),
        )
        members = arguments.members(box, popsize, init)
        is_sized = popsize is not None or not (init is None or isinstance(init, str))
        limit = math.inf if max_evals is None else checks.whole("max_evals", max_evals)
        budget = min(limit, _evaluations(maxiter, members, 10_000 * box.dim, max_evals))
        if is_sized or (maxiter is not None and budget < variant.least_evals(box.dim)):
            variant = arguments.resized(variant, members)
        if polish and max_evals is not None:
            kept = max(limit - int(_POLISH_SHARE * limit), variant.least_evals(box.dim))
            budget = min(budget, kept)
        stop = _tolerance(tol, atol)
        tolerance = stop or Tolerance(_SCIPYS_TOL, 0.0, _SAME_POINT)
        iteration = members if is_sized or maxiter is not None else None
        label = variant.name if disp else None
        reporter = Reporter(function, tolerance, iteration, maxiter, callback, label)
        x0 = arguments.starts(box, x0, init, variant.swarm_size(box.dim), key)
        keywords: Any = {"target": target, "patience": patience, "tol": stop}
        keywords |= {"callback": reporter if reporter.is_needed else None, "progress": progress}
        solve = functools.partial(run, variant, key=key, n_runs=n_runs, x0=x0, **keywords)
        reserved = function.reserve_check(has_room=budget > variant.swarm_size(box.dim))
        report = _search(solve, function, reporter, clock, int(budget), reserved)
        wanted = report.status == Status.CONVERGED if polish is None else polish
        if wanted and report.status != Status.INTERRUPTED and not reporter.varies:
            left = n_runs * limit - report.nfev - function.n_spared
            try:
                Polisher(function, report, left, clock).run(wanted)
            except BaseException as error:
                attach(error, report)
                raise
            finally:
                pools.release_workers(function.in_python)
        return reporter.finished(report)


def _warn_of_no_effect(*values: Any) -> None:
    options = zip(("strategy", "mutation", "recombination", "updating"), values, strict=True)
    if names := [name for name, value in options if value is not None]:
        warnings.warn(
            f"{', '.join(names)} {'has' if len(names) == 1 else 'have'} no effect, because this "
            "is not differential evolution; choose the algorithm with variant=",
            stacklevel=3,
        )


def _evaluations(maxiter: Any, members: int, default: int, max_evals: Any) -> Any:
    if maxiter is None:
        return default if max_evals is None else math.inf
    return min((checks.whole("maxiter", maxiter, 0, 2**63) + 1) * members, checks.MAX_COUNT)


def _tolerance(tol: Any, atol: Any) -> Tolerance | None:
    if tol is None and atol is None:
        return None
    relative, absolute = checks.real("tol", tol or 0, 0), checks.real("atol", atol or 0, 0)
    return Tolerance(relative, absolute, min(relative, _SAME_POINT))


def _search(
    solve: Callable[..., Result],
    function: Function,
    reporter: Reporter,
    clock: Watch,
    budget: int,
    reserved: int,
) -> optimize.OptimizeResult:
    """Search in Python, where `reserved` evaluations are kept back, or else compiled."""

    def search(f: Problem, max_evals: int) -> optimize.OptimizeResult:
        seconds = None if clock.max_seconds is None else max(clock.seconds_left, 0)
        return reporter.report(solve(f=f, max_evals=max_evals, max_seconds=seconds))

    try:
        with contextlib.suppress(IsJax):
            return search(function.in_python, budget - reserved)
        return search(function.compiled(), budget)
    except BaseException as error:
        if isinstance(so_far := getattr(error, "jaxpso_result", None), Result):
            attach(error, reporter.report(so_far))
        raise
