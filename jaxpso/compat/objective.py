"""The function of `minimize`, which is called in Python until it proves to be JAX code."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._compile import doubles
from jaxpso._core.problem import Problem
from jaxpso._evaluate.python_function import from_python
from jaxpso._evaluate.traced import Traces, trace_objective
from jaxpso._util import checks
from jaxpso.compat.constraints import Constraints
from jaxpso.driver import widening

# It is finite so that the violations still rank such points, and no feasible point can lose to it.
_INFEASIBLE_VALUE = 1e30


class IsJax(BaseException):
    """Ends the search in Python at its first point, which the compiled search also starts with."""


class Calling(NamedTuple):
    """The keywords of `minimize` that say how to call its function."""

    vectorized: bool
    workers: Any
    processes: bool
    noisy: bool
    cache: bool | None
    is_users_float64: bool  # JAX's setting outside the call


class Function:
    """The problem in its two forms."""

    def __init__(self, problem: Problem, constraints: Constraints, calling: Calling) -> None:
        vectorized, workers, processes, noisy, cache, is_users_float64 = calling
        self._f = f = _adapted(_on_columns, problem.f) if vectorized else problem.f
        self.constraints = constraints
        self._in_jax = problem.replace(f=f, batched=vectorized)
        self.n_spared = 0  # the evaluations for which keep_feasible has saved the call
        if not (workers or processes or noisy or cache or constraints.keep_feasible):
            f = _Watched(f, self._in_jax, is_users_float64)
        host = from_python(f, vectorized, workers, processes=processes, keep_trials=False)
        self._host = host
        host.if_infeasible = self._spare if constraints.keep_feasible else None
        self._may_repeat = not (noisy or cache)  # a point, to check its value
        cache = problem.is_discrete and not noisy if cache is None else cache
        limits = from_python(constraints) if constraints else None
        self.in_python = problem.replace(f=host, constraints=limits, noisy=noisy, cache=cache)

    @property
    def nfev_correction(self) -> int:
        """What turns the runs' evaluations into calls of f: plus the checks, minus those spared."""
        return self._host.n_checks - self.n_spared

    def reserve_check(self, has_room: bool) -> int:
        """Have each run's answer evaluated again in Python. Returns the calls that this takes."""
        self._host.rechecks_best = has_room and self._may_repeat
        return int(self._host.rechecks_best)

    def compiled(self) -> Problem:
        """The problem after `IsJax`. Later calls from Python then hand the function JAX arrays."""
        f = from_python(_adapted(_on_jax_array, self._f), self._in_jax.batched)
        self.in_python = self.in_python.replace(f=f)
        constraints: Any = self.constraints or None
        if constraints and not compiles(self.in_python.replace(constraints=constraints)):
            constraints = from_python(constraints, keep_trials=False)
        return self._in_jax.replace(constraints=constraints)

    def _spare(self, count: int) -> float:
        self.n_spared += count
        return _INFEASIBLE_VALUE


class _Watched:
    """`f`, whose first call tells whether it is a JAX function.

    A NumPy function may well trace too, but its side effects would be lost.
    """

    def __init__(self, f: Callable[..., Any], compiled: Problem, is_users_float64: bool) -> None:
        self.f = f
        self.compiled = compiled
        self.is_users_float64 = is_users_float64
        self.known = False
        self.__name__ = checks.name_of(f)

    def __call__(self, x: np.ndarray, *args: Any) -> Any:
        if self.known:
            return self.f(x, *args)
        self.known = True
        try:
            value = self.f(x, *args)
        except AttributeError as error:
            if not hasattr(jax.Array, error.name or "") or not _traces(self.compiled):
                raise
            self.f = _adapted(_on_jax_array, self.f)  # it needs x.at or the like
            self._choose_for_jax()
            return self.f(x, *args)
        if isinstance(value, jax.Array) and self._choose_for_jax():
            return self.f(x, *args)
        return value

    def _choose_for_jax(self) -> bool:
        """Raise `IsJax` if `f` can be compiled. Returns whether it now computes in float32."""
        if not self.is_users_float64 and needs_float32(self.compiled):
            self.f = in_float32(self.f)
            return True
        if compiles(self.compiled):
            raise IsJax from None
        return False


def needs_float32(problem: Problem) -> bool:
    """Whether float64 would make its JAX function another one, as by the numbers of a fixed key."""
    traces = _traces(problem)
    return traces is not None and widening.are_tied_to_float32(traces, is_noisy=False)


def in_float32(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, called under JAX's default precision."""
    return _adapted(_without_float64, function)


def _without_float64(function: Callable[..., Any], *args: Any) -> Any:
    with doubles.fixed("float32"):
        return function(*args)


def _adapted(adapter: Callable[..., Any], function: Callable[..., Any]) -> Callable[..., Any]:
    """Under the name of the user's function, for messages."""
    adapted = functools.partial(adapter, function)
    vars(adapted)["__name__"] = checks.name_of(function)
    return adapted


def _on_columns(func: Callable[..., Any], x: Any, *args: Any) -> Any:
    values = func(x.T, *args)
    shape = (len(values),) if isinstance(values, list) else np.shape(values)
    is_one_row = shape == (1, len(x)) or (shape == () and len(x) == 1)
    return np.reshape(values, -1) if is_one_row else values


def _on_jax_array(func: Callable[..., Any], x: np.ndarray, *args: Any) -> Any:
    return func(jnp.asarray(x), *args)


def _traces(problem: Problem) -> Traces | None:
    try:
        return trace_objective(problem, twice=True)
    except Exception:  # whatever it was, Python will call it, and report a real fault
        return None


def compiles(problem: Problem) -> bool:
    traces = _traces(problem)
    return traces is not None and traces.is_steady
