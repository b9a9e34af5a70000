"""`scipy_method`: jaxpso as a `method` of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from jaxpso.compat import arguments
from jaxpso.compat.minimize import minimize


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    callback: Callable[..., Any] | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    **options: Any,
) -> optimize.OptimizeResult:
    """For `scipy.optimize.minimize(fun, x0, bounds=bounds, method=jaxpso.scipy_method)`.

    SciPy's `options` are keywords of `jaxpso.minimize`, where `maxfev` stands for `max_evals`.
    As with SciPy's own methods, `x0` is moved into the bounds.
    """
    if bounds is None:
        raise ValueError("scipy_method searches a box, so it needs finite bounds=")
    if jac or hess or hessp:
        warnings.warn("scipy_method does not use jac, hess or hessp", RuntimeWarning, stacklevel=3)
    if "maxfev" in options:
        options["max_evals"] = options.pop("maxfev")
    if not isinstance(bounds, optimize.Bounds):
        bounds = list(bounds) * len(x0) if len(bounds) == 1 else bounds
    box = arguments.box(fun, bounds, None, x0)
    if box.space is None and np.shape(x0) == (box.dim,):
        x0 = arguments.points_at(box, x0)
    callback = None if callback is None else _watching(callback)
    return minimize(fun, bounds, args, x0=x0, callback=callback, **options)


def _watching(callback: Callable[..., Any]) -> Callable[..., None]:
    """Here the old form gets only the point, and only StopIteration stops the search."""
    takes_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}

    def watch(intermediate_result: optimize.OptimizeResult) -> None:
        if takes_result:
            callback(intermediate_result=intermediate_result)
        else:
            callback(intermediate_result.x)

    return watch
