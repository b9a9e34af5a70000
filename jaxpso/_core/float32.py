"""The checks on what the user states, where JAX computes in float32 and int32."""

import numbers
from typing import Any

import jax
import numpy as np

from jaxpso._core.box import check_integers
from jaxpso._core.dimensions import Choice, Integer, Real
from jaxpso._util import checks, precision, reach
from jaxpso._util.precision import REMEDY
from jaxpso._util.trees import in_float64

_INT32 = np.iinfo(np.int32)


def check_problem(problem: Any) -> None:
    """Refuse what would be rounded beyond use, and whole numbers that would wrap round."""
    if in_float64():
        return
    functions = problem.objective.functions
    if not problem.has_traced_bounds:
        _check_box(problem)
    if (space := functions[-1].form.space) and not all(each.is_python for each in functions):
        for dimension in space.dimensions:
            _check_dimension(dimension)
    if not functions[-1].is_python:
        for path, leaf in jax.tree.leaves_with_path(functions[-1].given[1]):
            if loss := _loss_of(f"args{jax.tree_util.keystr(path)}", leaf):
                raise ValueError(loss)


def check_closed_over(functions: Any, constants: list[Any]) -> None:
    """Refuse data that JAX functions reach by themselves, if tracing has rounded them beyond use.

    `constants` are the arrays in their traces. Data that NumPy has first shifted or scaled is fine.
    """
    arrays = [each for each in constants if np.size(each) > 1 and not checks.is_traced(each)]
    if in_float64() or not arrays:
        return
    for path, leaf in reach.survey({"f": functions}).leaves.items():
        alike = [each for each in arrays if isinstance(leaf, np.ndarray) and each.size == leaf.size]
        if alike and (loss := _loss_of(path, leaf)):
            with np.errstate(over="ignore"):
                rounded = leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype)).ravel()
                is_used = any(_is_same(np.asarray(each).ravel(), rounded) for each in alike)
            if is_used:
                raise ValueError(loss)


def _is_same(constant: np.ndarray, rounded: np.ndarray) -> bool:
    return np.array_equal(constant.astype(rounded.dtype), rounded, equal_nan=True)


def check_target(target: Any) -> None:
    if not in_float64() and not checks.is_traced(target) and precision.is_out_of_range(target):
        raise ValueError(f"target is {target}, which is beyond the range of float32. {REMEDY}")


def _check_box(problem: Any) -> None:
    lower, upper = problem.flat("lower"), problem.flat("upper")
    check_integers(problem.flat("integrality"), lower, upper)
    if problem.scaled:
        lower, upper = (problem.layout.ravel(end, np) for end in problem.start_bounds)
    is_coarse = precision.is_narrow(lower, upper) & (problem.flat("integrality") == 0)
    if (d := checks.first(is_coarse)) is not None:
        ends = f"{checks.exact(lower[d])} and {checks.exact(upper[d])}"
        raise ValueError(
            f"float32 has too few numbers between {ends}, the bounds of coordinate {d}, for a fine "
            f"search. {REMEDY}, or search for an offset in a unit of about that width"
        )


def _check_dimension(dimension: Any) -> None:
    """A JAX function gets the values in float32, where Python gets them exactly."""
    is_held = True
    if isinstance(dimension, Real) and dimension.log:
        ends = dimension.low, dimension.high
        is_held = not (precision.is_out_of_range(ends).any() or precision.is_narrow(*ends))
    elif isinstance(dimension, Integer) and not _fits_int32([dimension.high]):
        raise ValueError(f"int32 cannot hold {dimension!r} for a JAX function. {REMEDY}")
    elif isinstance(dimension, Choice) and dimension.is_numeric:
        whole = [int(each) for each in dimension.options if isinstance(each, numbers.Integral)]
        if len(whole) == len(dimension.options):
            if not _fits_int32(whole):
                raise ValueError(f"int32 cannot hold {dimension!r} for a JAX function. {REMEDY}")
        else:
            options = np.unique(np.array(dimension.options, float))
            is_held = not precision.is_out_of_range(options).any() and precision.is_exact(whole)
            is_held = is_held and len(np.unique(options.astype(np.float32))) == len(options)
    if not is_held:
        raise ValueError(
            f"float32 cannot hold the values of {dimension!r} for a JAX function. {REMEDY}"
        )


def _loss_of(name: str, leaf: Any) -> str | None:
    """A message if 32 bits cannot hold these data."""
    if not isinstance(leaf, np.ndarray | np.generic | int | float) or not np.size(leaf):
        return None
    data = np.asarray(leaf)
    if data.dtype.kind in "iu" and data.itemsize == 8 and not _fits_int32([data.min(), data.max()]):
        return f"int32 cannot hold {name}, from {data.min()} to {data.max()}. {REMEDY}"
    if data.dtype == np.float64 and len(finite := data[np.isfinite(data)]):
        low, high = finite.min(), finite.max()
        # Numbers that differ only by float64's rounding are meant to be equal.
        is_coarse = precision.is_narrow(low, high) and high - low > 1e-13 * abs(high)
        is_lost = is_coarse or precision.is_out_of_range(max(-low, high))
        if is_lost and not precision.is_exact(finite):
            return f"float32 cannot hold {name}, from {low} to {high}. {REMEDY}"
    return None


def _fits_int32(whole: list[Any]) -> bool:
    return min(whole) >= _INT32.min and max(whole) <= _INT32.max
