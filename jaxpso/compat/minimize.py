"""`minimize`: the door for people who come from `scipy.optimize.differential_evolution`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse

from jaxpso._core.host import from_python
from jaxpso._core.problem import Problem
from jaxpso._core.variant import check_start
from jaxpso._util import checks
from jaxpso._util.trees import in_float64
from jaxpso.driver.result import Result, Status
from jaxpso.driver.run import run
from jaxpso.variants import resolve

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
    vectorized: bool = False,
    workers: Any = None,
    progress: bool = False,
    **unknown: Any,
) -> optimize.OptimizeResult:
    """Minimise a NumPy or a JAX function, in float64 except on a TPU.

    `fun` is called once first, and is compiled only if it returns a JAX array. `success` says that
    the best point is finite and feasible; no swarm can tell whether it is the global optimum.

    Args:
        fun: `fun(x, *args)`.
        bounds: One (lower, upper) pair for each coordinate, or a `scipy.optimize.Bounds`.
        max_evals: The evaluations of each run. None is 10,000 D.
        constraints: `NonlinearConstraint`, `LinearConstraint`, `Bounds`, SciPy's dictionaries, or
            a list of those.
        equality_tolerance: How far an equality may be missed.
        rng: An int, a NumPy generator or a JAX key. None draws a new seed.
        vectorized: As in SciPy, `fun` takes an array of shape (D, S) and returns S values.
        workers: As in `from_python`.
        args, variant, n_runs, x0, integrality, target, patience, progress: As in `run`.
    """
    for name in unknown:
        hint = f"; use {_INSTEAD[name]}" if name in _INSTEAD else ""
        raise TypeError(f"minimize has no keyword {name!r}{hint}")
    with jax.enable_x64(in_float64() or jax.default_backend() != "tpu"):
        variant, (lower, upper) = resolve(variant), _limits(bounds, x0)
        args = args if isinstance(args, tuple) else (args,)
        if integrality is not None and np.size(integrality) == 1:
            integrality = np.ravel(integrality)[0]
        box = Problem(fun, lower, upper, integrality=integrality)
        budget = checks.whole("max_evals", 10_000 * box.dim if max_evals is None else max_evals)
        check_start(variant, box, budget, x0)
        budget -= budget > variant.swarm_size(box.dim)  # the first call counts too
        centre = np.array(box.decode((lower + upper) / 2), float)
        f = functools.partial(_on_columns, fun) if vectorized else fun
        compiled = workers in (None, 1) and _is_jax(f, centre[None] if vectorized else centre, args)
        excess = _excess(constraints, checks.real("equality_tolerance", equality_tolerance, 0))
        if excess is not None and not (compiled and _traces(excess, centre, ())):
            excess = from_python(excess)
        problem = box.replace(
            f=f if compiled else from_python(f, vectorized, None if workers == 1 else workers),
            args=args,
            batched=compiled and vectorized,
            constraints=excess,
        )
        stops = {"max_evals": budget, "target": target, "patience": patience}
        result = run(variant, problem, _key(rng), n_runs, x0=x0, progress=progress, **stops)
        return _report(jax.device_get(result), first_calls=int(workers in (None, 1)))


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


def _is_jax(fun: Callable[..., Any], x: np.ndarray, args: tuple[Any, ...]) -> bool:
    """A NumPy function may well trace, but its random numbers and side effects would be frozen."""
    try:
        with np.errstate(all="ignore"):
            value = fun(x.copy(), *args)
    except AttributeError:  # such as x.at
        if _traces(fun, x, args):
            return True
        raise
    return isinstance(value, jax.Array) and _traces(fun, x, args)


def _traces(fun: Callable[..., Any], x: np.ndarray, args: tuple[Any, ...]) -> bool:
    try:
        jax.eval_shape(lambda x, args: fun(x, *args), x, args)
    except Exception:  # whatever it was, the host will call it, and report a real fault
        return False
    return True


def _excess(constraints: Any, tolerance: float) -> Any:
    """SciPy's constraints as one function that is <= 0 where they hold."""
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    ranges = [_as_range(constraint) for constraint in listed if constraint is not None]

    def excess(x: Any) -> Any:
        xp, sides = np if isinstance(x, np.ndarray) else jnp, []
        for function, low, high in ranges:
            value, slack = xp.ravel(xp.asarray(function(x))), tolerance * np.equal(low, high)
            sides += [low - slack - value, value - high - slack]
        return xp.concatenate(sides)

    return excess if ranges else None


def _as_range(constraint: Any) -> tuple[Callable[[Any], Any], Any, Any]:
    match constraint:
        case {"type": "eq" | "ineq" as kind, "fun": function}:
            args = constraint.get("args", ())
            return lambda x: function(x, *args), 0.0, 0.0 if kind == "eq" else np.inf
        case optimize.NonlinearConstraint():
            function = constraint.fun
        case optimize.LinearConstraint(A=matrix):
            dense = matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)
            function = lambda x: x @ dense.T  # noqa: E731
        case optimize.Bounds():
            function = lambda x: x  # noqa: E731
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


def _report(result: Result, first_calls: int) -> optimize.OptimizeResult:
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
        nfev=int(result.n_evals.sum(dtype=np.int64)) + first_calls,
        nit=int(result.state.rng.generation[best]),
        constr_violation=violation,
    )
