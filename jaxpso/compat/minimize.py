"""`minimize`: for people who come from `scipy.optimize.differential_evolution`."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse

from jaxpso._core.host import from_python
from jaxpso._core.problem import Problem
from jaxpso._core.traced import Objective, trace_problem
from jaxpso._util import checks, forks
from jaxpso._util.trees import in_float64
from jaxpso.driver.result import Result, Status
from jaxpso.driver.rounds import attach
from jaxpso.driver.run import run

_MESSAGES = {
    Status.BUDGET: "The budget of evaluations was spent.",
    Status.TARGET: "The target was reached.",
    Status.PATIENCE: "No better point was found within the patience.",
    Status.NO_FINITE_VALUE: "No finite value was found.",
    Status.INTERRUPTED: "The search was interrupted.",
    Status.IDLE: "The variant stopped evaluating.",
}
_INSTEAD = {
    "maxiter": "max_evals",
    "popsize": "variant=jaxpso.auto(n_particles=...)",
    "tol": "target or patience",
    "atol": "target or patience",
    "strategy": "variant",
    "polish": "variant=jaxpso.polish(...)",
    "seed": "rng",
    "disp": "progress",
}


def minimize(
    fun: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    *,
    variant: Any = "auto",
    max_evals: int | None = None,
    n_runs: int = 1,
    x0: Any = None,
    constraints: Any = (),
    equality_tolerance: float = 1e-4,
    integrality: Any = None,
    rng: Any = None,
    target: float | None = None,
    patience: int | None = None,
    noisy: bool = False,
    vectorized: bool = False,
    workers: Any = None,
    progress: bool = False,
    **unknown: Any,
) -> optimize.OptimizeResult:
    """Minimise a NumPy or a JAX function, in float64 except on a TPU.

    `fun` is called in Python, unless its first call returns a JAX array and it traces the same way
    twice: then it is compiled. `success` says that the best point is finite and feasible; no swarm
    can tell whether it is the global optimum. An exception of `fun` has the result so far in its
    `result`.

    Args:
        fun: `fun(x, *args)`.
        bounds: One (lower, upper) pair for each coordinate, or a `scipy.optimize.Bounds`.
        max_evals: The evaluations of each run. None is 10,000 D.
        constraints: `NonlinearConstraint`, `LinearConstraint`, `Bounds`, SciPy's dictionaries, or
            a list of those.
        equality_tolerance: How far an equality may be missed.
        rng: An int, a NumPy generator or a JAX key. None draws a new seed.
        noisy: `fun` draws random numbers. It is then called in Python, and `auto` returns an
            estimate of its mean.
        vectorized: As in SciPy, `fun` takes an array of shape (D, S) and returns S values.
        workers: As in `from_python`. They call the constraints too.
        args, variant, n_runs, x0, integrality, target, patience, progress: As in `run`.
    """
    for name in unknown:
        hint = f"; use {_INSTEAD[name]}" if name in _INSTEAD else ""
        raise TypeError(f"minimize has no keyword {name!r}{hint}")
    forks.refuse_forked_child()
    with jax.enable_x64(in_float64() or jax.default_backend() != "tpu"):
        lower, upper = _limits(bounds, x0)
        if integrality is not None and np.size(integrality) == 1:
            integrality = np.ravel(integrality)[0]
        box = Problem(fun, lower, upper, integrality=integrality)
        f = functools.partial(_on_columns, fun) if vectorized else fun
        excess = _excess(constraints, checks.real("equality_tolerance", equality_tolerance, 0))
        in_jax = box.replace(f=f, args=args, batched=vectorized)
        workers = None if workers == 1 else workers
        in_python = box.replace(
            f=from_python(f if workers or noisy else _Watched(f, in_jax), vectorized, workers),
            args=args,
            constraints=excess and from_python(excess),
            noisy=noisy,
        )
        solve = functools.partial(
            run,
            variant,
            key=_key(rng),
            n_runs=n_runs,
            max_evals=10_000 * box.dim if max_evals is None else max_evals,
            x0=x0,
            target=target,
            patience=patience,
            progress=progress,
        )
        with contextlib.suppress(_IsJax):
            return _reported(solve, in_python)
        if excess and not _compiles(box.replace(f=from_python(f), constraints=excess)):
            excess = from_python(excess)
        return _reported(solve, in_jax.replace(constraints=excess))


class _IsJax(BaseException):
    """Ends the search in Python at its first point, which the compiled search also starts with."""


class _Watched:
    """`f`, whose first call tells whether it is a JAX function.

    A NumPy function may well trace too, but its side effects would be lost.
    """

    def __init__(self, f: Callable[..., Any], compiled: Problem) -> None:
        self.f, self.compiled, self.known = f, compiled, False
        self.__name__ = getattr(f, "__name__", "fun")

    def __call__(self, x: np.ndarray, *args: Any) -> Any:
        if self.known:
            return self.f(x, *args)
        self.known = True
        try:
            value = self.f(x, *args)
        except AttributeError as error:
            if not hasattr(jax.Array, error.name or "") or not _traces(self.compiled):
                raise
            if _compiles(self.compiled):
                raise _IsJax from None
            self.f = functools.partial(_on_jax_array, self.f)  # it needs x.at or the like
            return self.f(x, *args)
        if isinstance(value, jax.Array) and _compiles(self.compiled):
            raise _IsJax
        return value


def _reported(solve: Callable[..., Result], problem: Problem) -> optimize.OptimizeResult:
    try:
        return _report(solve(f=problem))
    except BaseException as error:
        if isinstance(so_far := getattr(error, "jaxpso_result", None), Result):
            attach(error, _report(so_far))
        raise


def _limits(bounds: Any, x0: Any) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(bounds, optimize.Bounds):
        shape = np.broadcast_shapes(
            bounds.lb.shape, np.shape(x0)[-1:] if bounds.lb.size == 1 else ()
        )
        return np.broadcast_to(bounds.lb, shape), np.broadcast_to(bounds.ub, shape)
    try:
        pairs = np.array(list(bounds), float)
    except (TypeError, ValueError):
        pairs = np.empty(0)
    if pairs.shape[1:] != (2,):
        raise ValueError(
            f"bounds must be a (lower, upper) pair for each coordinate, or a Bounds; got {bounds!r}"
        )
    return pairs[:, 0], pairs[:, 1]


def _on_columns(fun: Callable[..., Any], x: Any, *args: Any) -> Any:
    return fun(x.T, *args)


def _on_jax_array(fun: Callable[..., Any], x: np.ndarray, *args: Any) -> Any:
    return fun(jnp.asarray(x), *args)


def _traces(problem: Problem) -> Objective | None:
    try:
        return trace_problem(problem)
    except Exception:  # whatever it was, Python will call it, and report a real fault
        return None


def _compiles(problem: Problem) -> bool:
    objective = _traces(problem)
    return objective is not None and objective.steady


def _excess(constraints: Any, tolerance: float) -> Any:
    """SciPy's constraints as one function that is <= 0 where they hold. It can be pickled."""
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    ranges = [_as_range(constraint) for constraint in listed if constraint is not None]
    return functools.partial(_beyond, ranges, tolerance) if ranges else None


def _beyond(ranges: list[Any], tolerance: float, x: Any) -> Any:
    xp, sides = np if isinstance(x, np.ndarray) else jnp, []
    for function, low, high in ranges:
        value = xp.ravel(xp.asarray(function(x.copy())))
        low, high, _ = np.broadcast_arrays(low, high, np.empty(len(value)))
        value, slack = xp.broadcast_to(value, low.shape), tolerance * (low == high)
        # Open sides are left out. One of a range that is open on both still catches a NaN.
        below, above = low > -np.inf, high < np.inf
        sides += [(low - slack)[below] - value[below], value[above] - (high + slack)[above]]
        sides.append(xp.where(xp.isnan(value[~below & ~above]), np.nan, -1.0))
    return xp.concatenate(sides)


def _with_args(function: Callable[..., Any], args: Any, x: Any) -> Any:
    return function(x, *args)


def _linear(matrix: np.ndarray | None, x: Any) -> Any:
    return x if matrix is None else x @ matrix.T


def _as_range(constraint: Any) -> tuple[Callable[[Any], Any], Any, Any]:
    match constraint:
        case {"type": "eq" | "ineq" as kind, "fun": function}:
            function = functools.partial(_with_args, function, constraint.get("args", ()))
            return function, 0.0, 0.0 if kind == "eq" else np.inf
        case optimize.NonlinearConstraint():
            function = constraint.fun
        case optimize.LinearConstraint(A=matrix):
            dense = matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)
            function = functools.partial(_linear, dense)
        case optimize.Bounds():
            function = functools.partial(_linear, None)
        case _:
            raise TypeError(
                "constraints must be NonlinearConstraint, LinearConstraint, Bounds or "
                f"{{'type': 'ineq', 'fun': ...}}, or a list of those; got {constraint!r}"
            )
    return function, np.asarray(constraint.lb, float), np.asarray(constraint.ub, float)


def _key(rng: Any) -> Any:
    if isinstance(rng, np.random.RandomState):
        return int(rng.randint(2**31))
    if isinstance(rng, jax.Array) or (isinstance(rng, int | np.integer) and 0 <= rng < 2**32):
        return rng
    try:
        return int(np.random.default_rng(rng).integers(2**31))
    except (TypeError, ValueError):
        raise TypeError(
            f"rng must be an int, a NumPy generator or a JAX key; got {rng!r}"
        ) from None


def _report(result: Result) -> optimize.OptimizeResult:
    result = jax.device_get(result)
    best = int(result.best_run)
    status, violation = Status(int(result.status[best])), float(result.violation[best])
    finite = bool(np.isfinite(result.best_f[best]))
    message = _MESSAGES[status]
    if finite and violation > 0:
        message = f"No feasible point was found; the least violation is {violation:.3g}."
    elif result.best_f[best] == -np.inf:
        message = "The function returned -inf."
    return optimize.OptimizeResult(
        x=np.array(result.best_x[best]),
        fun=float(result.best_f[best]),
        success=finite and violation == 0 and status not in (Status.INTERRUPTED, Status.IDLE),
        status=int(status),
        message=message,
        nfev=int(result.n_evals.sum(dtype=np.int64)),
        nit=int(result.state.rng.generation[best]),
        constr_violation=violation,
    )
