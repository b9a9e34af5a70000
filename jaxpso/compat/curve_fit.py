"""`curve_fit`, with the arguments and the results of SciPy's."""

import contextlib
import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._compile import internals
from jaxpso._core.problem import Problem
from jaxpso._core.status import Status
from jaxpso._evaluate.python_function import from_python
from jaxpso._util import checks, tables
from jaxpso._util.trees import in_float64
from jaxpso.compat import arguments, fit_data
from jaxpso.compat.objective import compiles, in_float32, needs_float32
from jaxpso.driver.execute import attach
from jaxpso.fitting import report
from jaxpso.fitting.least_squares import Ceiling, least_squares

_CONVERGED, _UNCONVERGED = 1, 5  # as values of MINPACK's `ier`
# They tune SciPy's own descents.
_IGNORED = """
    col_deriv diag diff_step epsfcn factor ftol gtol jac_sparsity tr_options tr_solver verbose
    x_scale xtol
""".split()


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **keywords: Any,
) -> tuple[Any, ...]:
    """Fit `f(xdata, *parameters)` to `ydata`, anywhere within `bounds`. Returns `popt, pcov`.

    The model may use NumPy or JAX, and a JAX model also works under `jit`, `vmap` and `grad`.
    Outside those it computes in float64.

    Args:
        f, xdata, ydata, sigma, absolute_sigma: As in SciPy.
        check_finite, full_output, nan_policy: As in SciPy.
        p0: A guess is optional. The first descents start there.
        bounds: `(lower, upper)` or a `scipy.optimize.Bounds`. All must be finite.
        method, jac: They are accepted, and not used.
        **keywords: Those of `least_squares`, such as `key`, `n_runs`, `max_evals` and `loss`.
            `maxfev` and `max_nfev` limit all calls together, and `workers` and `processes` are as
            in `minimize`. SciPy's tolerances and step sizes are accepted, and not used.
    """
    if not callable(f):
        raise TypeError(f"f must be a function f(xdata, *parameters), got {f!r}")
    if method is not None:
        checks.one_of("method", method, ["lm", "trf", "dogbox"])
    if "args" in keywords:
        raise ValueError(
            "'args' is not a supported keyword argument; f gets xdata and the parameters"
        )
    for name in keywords.keys() & {"maxfev", "max_nfev"}:
        if calls := keywords.pop(name):
            keywords["max_evals"] = Ceiling(checks.whole(name, calls, 1, 2**63) - 1)  # 1 tries f
    keywords = {name: value for name, value in keywords.items() if name not in _IGNORED}
    workers, processes = arguments.workers(
        *(keywords.pop(a, None) for a in ("workers", "processes"))
    )

    is_traced = (
        checks.is_traced((xdata, ydata, p0, sigma, bounds, keywords)) or checks.is_under_jit()
    )
    is_users_float64 = in_float64()
    with internals.enable_x64(
        is_users_float64 or not (is_traced or jax.default_backend() == "tpu")
    ):
        lower, upper, x0 = _box(f, bounds, p0)
        xdata, ydata, sigma = fit_data.prepared(xdata, ydata, sigma, check_finite, nan_policy)
        if ydata.ndim > 1 and np.shape(sigma) == ydata.shape:  # as the residuals are a vector
            sigma = sigma.ravel() if hasattr(sigma, "ravel") else np.ravel(sigma)
        residuals: Any = _Residuals(f, xdata)
        weighting = {name: keywords.pop(name) for name in ("loss", "f_scale") if name in keywords}
        problem = Problem(
            residuals, lower, upper, args=(ydata,), residuals=True, sigma=sigma, **weighting
        )
        if not is_traced and (workers is not None or processes or not _is_jax(problem, x0)):
            problem = problem.replace(
                f=from_python(residuals, workers=workers, processes=processes)
            )
        elif not (is_traced or is_users_float64) and needs_float32(problem):
            problem = problem.replace(f=from_python(in_float32(residuals)))
        with warnings.catch_warnings():  # these become SciPy's errors and warnings below
            for message in (report.UNFINISHED, report.NOT_FINITE, report.VARIES):
                warnings.filterwarnings("ignore", message)
            fit = least_squares(problem, absolute_sigma=absolute_sigma, x0=x0, **keywords)
        if checks.is_traced(fit):
            popt, count = fit.x, fit.result.n_evals.sum()
            extras: Any = (
                {"nfev": count, "fvec": fit.residuals},
                "",
                jnp.where(fit.is_minimum, _CONVERGED, _UNCONVERGED),
            )
            return popt, fit.covariance, *(extras if full_output else ())
        fit = jax.device_get(fit)

    if not np.isfinite(fit.fun):
        raise RuntimeError(f"Optimal parameters not found: {report.NOT_FINITE}")
    was_cut_short = np.isin(fit.result.status, (Status.TIME, Status.INTERRUPTED)).any()
    if not fit.is_minimum and (keywords.get("max_evals") is not None or was_cut_short):
        error = RuntimeError(f"Optimal parameters not found: {report.cautions(fit)[0]}")
        attach(error, fit.result)
        raise error
    if not (fit.is_minimum and np.isfinite(fit.covariance).all()):
        from scipy.optimize import OptimizeWarning

        reasons = report.cautions(fit)
        if not np.isfinite(fit.covariance).all():
            reasons.insert(0, "Covariance of the parameters could not be estimated.")
        warnings.warn(" ".join(reasons), OptimizeWarning, stacklevel=2)
    info = {"nfev": int(fit.result.n_evals.sum()), "fvec": fit.residuals, "fit": fit}
    extras = info, str(fit), _CONVERGED if fit.is_minimum and not was_cut_short else _UNCONVERGED
    return np.array(fit.x, float), np.array(fit.covariance, float), *(extras if full_output else ())


class _Residuals:
    """The differences between a model and the data."""

    def __init__(self, f: Callable[..., Any], xdata: Any) -> None:
        self.f = f
        self.xdata = xdata
        self.__name__ = checks.name_of(f)

    def predicted(self, parameters: Any) -> Any:
        """The model's values. Once it has refused pandas' columns, it gets them as arrays."""
        with np.errstate(all="ignore"):  # much of a box is far from any fit
            found, self.xdata = tables.call_with_columns(
                lambda x: self.f(x, *parameters), self.xdata
            )
        return found

    def __call__(self, parameters: Any, ydata: Any) -> Any:
        predicted = self.predicted(parameters)
        xp = jnp if checks.is_traced((predicted, ydata)) else np
        predicted = xp.asarray(predicted)
        if predicted.squeeze().shape == ydata.squeeze().shape:
            return predicted.ravel() - ydata.ravel()
        with contextlib.suppress(ValueError):  # but a column and a row must not make a matrix
            shape = np.broadcast_shapes(predicted.shape, ydata.shape)
            if math.prod(shape) == max(predicted.size, ydata.size):
                return predicted - ydata
        raise ValueError(f"the model gives shape {predicted.shape}, but ydata has {ydata.shape}")


def _is_jax(problem: Problem, x0: Any) -> bool:
    """By one call. A NumPy model may well trace too, but its side effects would be lost."""
    x = problem.flat("lower") + 0.4 * (problem.flat("upper") - problem.flat("lower"))
    residuals: Any = problem.f
    with contextlib.suppress(AttributeError):  # as for x.at
        predicted = residuals.predicted(x if x0 is None else x0)
        if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(predicted)):
            return False
    return compiles(problem)


def _box(f: Any, bounds: Any, p0: Any) -> tuple[Any, Any, Any]:
    """The bounds as vectors, and the start."""
    ends: Any = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if not hasattr(ends, "__len__") or len(ends) != 2:
        raise ValueError(f"bounds must be (lower, upper), got {bounds!r}")
    xp = jnp if checks.is_traced((ends, p0)) else np
    ends = [xp.atleast_1d(xp.asarray(end, float)) for end in ends]
    if not checks.is_traced(ends) and not all(np.isfinite(end).all() for end in ends):
        raise ValueError(
            "curve_fit searches a whole box, so it needs finite bounds=(lower, upper) for every "
            f"parameter; they may be generous. Got {bounds!r}"
        )
    x0 = None if p0 is None else xp.atleast_1d(xp.asarray(p0, float))
    count = max(map(len, ends)) if x0 is None else len(x0)
    if x0 is None and count == 1:
        count = _count_parameters(f)
    if any(end.shape not in ((1,), (count,)) for end in ends):
        raise ValueError(f"bounds must be numbers, or have one for each of the {count} parameters")
    return xp.broadcast_to(ends[0], count), xp.broadcast_to(ends[1], count), x0


def _count_parameters(f: Any) -> int:
    kinds = [each.kind for each in inspect.signature(f).parameters.values()]
    count = sum(kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD for kind in kinds) - 1
    if count < 1:
        raise ValueError("Unable to determine number of fit parameters; give a bound for each")
    return count
