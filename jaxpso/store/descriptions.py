"""The settings of variants and problems as JSON, and their differences in words.

A function is described only roughly, by its source or a few values. `Provenance` tells more, but
the first files have only this.
"""

import dataclasses
import functools
import inspect
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.dimensions import Choice, Dimension
from jaxpso._core.problem import Problem
from jaxpso._core.space import Space
from jaxpso._core.variant import Variant
from jaxpso._core.view import BOUNDS
from jaxpso._evaluate.evaluation import row_keys
from jaxpso._evaluate.evaluator import evaluate_points
from jaxpso._evaluate.python_function import PythonFunction
from jaxpso._evaluate.traced import Traces, trace_objective
from jaxpso._util.sources import digest
from jaxpso._util.trees import in_float64
from jaxpso.local.first_order import is_optimizer


def of_variant(variant: Variant) -> dict[str, Any]:
    fields = dataclasses.fields(variant)
    options = {field.name: describe(getattr(variant, field.name)) for field in fields}
    return {"name": variant.name, "revision": variant.revision} | options


def of_box(problem: Problem) -> dict[str, Any]:
    """With sorted keys, as the coordinates are."""
    bounds = jax.tree.map(np.asarray, [getattr(problem, name) for name in BOUNDS])
    return {"dim": problem.dim} | dict(zip(BOUNDS, map(describe, bounds), strict=True))


def of_modes(problem: Problem) -> dict[str, Any]:
    """What else decides the numbers, beside the functions."""
    space = of_space(problem.space)
    found = {"space": space, "cache": problem.cache or None, "noisy": problem.noisy}
    found |= {"maximize": describe(problem.maximize), "scaled": problem.scaled}
    found |= {"n_objectives": problem.n_objectives, "front_size": problem.front_size}
    if not problem.residuals:
        return found
    weighting = {name: describe(getattr(problem, name)) for name in ("sigma", "loss", "f_scale")}
    return found | {"residuals": weighting}


def of_functions(problem: Problem) -> dict[str, Any]:
    found = {"args": describe(problem.args)}
    if not problem.in_python:
        return found | of_values(problem, trace_objective(problem))
    conditions: Any = problem.constraints  # a Python function gets only the calls that count
    if problem.equalities is not None:
        conditions = [conditions, problem.equalities, problem.equality_tolerance]
    return found | {"f": describe(problem.f), "constraints": describe(conditions)}


def of_values(problem: Problem, traces: Traces) -> dict[str, Any]:
    """What its JAX functions give at four points."""
    shares: Any = np.random.RandomState(0).uniform(size=(4, problem.dim))
    keys = None
    if problem.noisy:
        key = jax.random.key(0, impl="threefry2x32")
        keys = jnp.zeros((4, 2), jnp.uint32) if problem.batched else row_keys(key, 4)
    found = evaluate_points(traces, np.asarray(problem.rounded(problem.box.at(shares))), keys)
    violation = _measured(found.constraints[:, 0]) if problem.constrained else None
    return {"f": _measured(found.outputs.ravel()), "constraints": violation}


def of_space(space: Space | None) -> Any:
    if space is None:
        return None
    names = jax.tree.leaves_with_path(space.structure.unflatten(space.dimensions))
    # The other kinds differ in their fields.
    fields = [{type(d).__name__: d.n} if d.shape else fields_of(d) for _, d in names]
    places = [jax.tree_util.keystr(path) for path, _ in names]
    return [[place, describe(each)] for place, each in zip(places, fields, strict=True)]


def fields_of(dimension: Dimension) -> dict[str, Any]:
    """An entry of a space as files hold it, where a `Choice` is ordered by default."""
    if not isinstance(dimension, Choice):
        return vars(dimension)
    return ({} if dimension.ordered else {"ordered": False}) | {"options": dimension.options}


def _measured(values: Any) -> dict[str, Any] | None:
    """Numbers that may differ in their last bits from one machine to the next."""
    if values is None:
        return None
    tolerance = 1e-9 if in_float64() else 1e-5
    return {"about": [describe(value) for value in values.tolist()], "within": tolerance}


def describe(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray | jax.Array):
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return describe(jax.random.key_data(value))
        array = np.asarray(value)
        if array.size <= 4 or array.dtype == object:
            return describe(array.tolist())
        return f"{array.shape} array {digest(array.tobytes())}"
    if value is None or isinstance(value, bool | int | float | str):
        return repr(value) if isinstance(value, float) and not math.isfinite(value) else value
    if isinstance(value, Choice):  # this names a study's files, so it stays as it first was
        return repr(value).replace("], ordered=True)", "])")
    if isinstance(value, Variant):
        return of_variant(value)
    if is_optimizer(value):
        return _measured(_first_steps(value))
    if isinstance(value, jax.tree_util.Partial) and not value.args and not value.keywords:
        return _measured(np.array([value(jnp.asarray(t)) for t in (0.0, 0.3, 0.7, 1.0)]))
    if isinstance(value, functools.partial):
        return describe([value.func, value.args, value.keywords])
    if isinstance(value, PythonFunction):
        return describe(value.fn)
    if isinstance(value, dict):
        return [[str(key), describe(item)] for key, item in value.items()]
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if callable(value):
        return _function(value)
    if dataclasses.is_dataclass(value):
        return describe(vars(value))
    if hasattr(value, "__array__"):
        return describe(np.asarray(value))
    text = repr(value)
    return type(value).__name__ if " at 0x" in text else text


def _function(function: Any) -> str:
    function = function if inspect.isroutine(function) else type(function)
    if (function.__module__ or "").startswith("jaxpso."):
        return function.__name__
    try:
        return f"{function.__name__} {digest(inspect.getsource(function).strip().encode())}"
    except (OSError, TypeError):
        return function.__name__


def _first_steps(optimizer: Any) -> np.ndarray | None:
    import optax

    rule, x = optax.with_extra_args_support(optimizer), jnp.array([1.0, -2.0])
    try:
        memory = rule.init(x)
        for _ in range(2):
            known = {"value": x @ x, "grad": 2 * x, "value_fn": lambda y: y @ y}
            step, memory = rule.update(2 * x, memory, x, **known)
            x = x + jnp.asarray(step)
    except (ValueError, TypeError):  # it is made for one structure of parameters
        return None
    return np.asarray(x)


def difference(stored: Any, given: Any, name: str = "") -> str | None:
    """The first difference, in words. A setting that only a later release has is ignored."""
    if isinstance(stored, dict) and isinstance(given, dict):
        if "about" in stored and "about" in given:
            a, b = (np.array(side["about"], float) for side in (stored, given))
            same = np.allclose(a, b, rtol=stored["within"], atol=0, equal_nan=True)
            return None if same else f"{name} gives other values"
        found = (difference(stored[key], given.get(key), f"{name} {key}".strip()) for key in stored)
        return next(filter(None, found), None)
    if name.endswith("members") and isinstance(stored, list) and len(stored) == len(given or ()):
        pairs = enumerate(zip(stored, given, strict=True), 1)
        found = (difference(*pair, f"{name[:-1]} {number}") for number, pair in pairs)
        return next(filter(None, found), None)
    return None if stored == given else f"{name} was {stored}, but is now {given}"
