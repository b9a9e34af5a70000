"""The checks on the numbers that a user's function returns, or that the user tells.

They serve traced and concrete values alike. `subject` begins their messages, as in "f must return".
"""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._util import checks
from jaxpso._util.order import written_leaves


def scalar(subject: str, value: Any) -> Any:
    """One real number, which may come in an array or a list."""
    if isinstance(value, float):
        return value
    if (array := reals(subject, value)).size != 1:
        raise ValueError(
            f"{subject} a scalar, got shape {array.shape}. Sum it, or pass residuals=True for a "
            f"fit, or n_objectives={array.size} for their trade-offs. If the function takes many "
            "points at once, pass batched=True, or vectorized=True to from_python"
        )
    return array.reshape(())


def objectives(subject: str, value: Any, count: int) -> Any:
    """A vector of `count` numbers, from an array or a list. One NaN marks a failure."""
    if count == 1:
        return scalar(subject, value)
    wanted = f"{subject} {count} numbers, as n_objectives is {count}"
    if isinstance(value, dict):  # JAX would sort its keys
        raise TypeError(f"{wanted}, in a list or an array; got a dict of {list(value)}")
    if isinstance(value, float | np.floating) and not np.isfinite(value):
        return np.full(count, np.nan)
    parts = [
        reals(subject, each) for each in (value if isinstance(value, list | tuple) else [value])
    ]
    if sum(part.size for part in parts) != count:
        raise ValueError(f"{wanted}; got shape {' and '.join(str(a.shape) for a in parts) or (0,)}")
    return (jnp if checks.is_traced(parts) else np).concatenate([part.ravel() for part in parts])


def conditions(subject: str, value: Any) -> Any:
    """Constraint values in any containers, as one vector."""
    leaves = jax.tree.leaves(value, is_leaf=lambda node: node is None)
    if any(map(_holds_truth_values, leaves)):  # which of the two would mean feasible?
        raise TypeError(
            f"{subject} real numbers that say how far a point is from feasible, and not True or "
            f"False; got {value!r}"
        )
    xp = jnp if checks.is_traced(leaves) else np
    return xp.concatenate([reals(subject, leaf).ravel() for leaf in leaves] or [np.zeros(0)])


def residuals(subject: str, value: Any) -> Any:
    """One array of residuals. Those that come in containers are joined, in the order written."""
    if type(value) is np.ndarray and value.dtype == np.float64 and value.size:
        return value  # as in most of a cheap function's many calls
    leaves = written_leaves(value)
    xp = jnp if checks.is_traced(leaves) else np
    if any(leaf is not None and xp.iscomplexobj(leaf) for leaf in leaves):
        raise TypeError(f"{subject} real residuals; give the real and the imaginary parts apart")
    arrays = [reals(subject, leaf) for leaf in leaves]
    if not sum(array.size for array in arrays):
        raise ValueError(f"{subject} at least one residual, got {value!r}")
    return arrays[0] if len(arrays) == 1 else xp.concatenate([a.ravel() for a in arrays])


def reals(subject: str, value: Any) -> Any:
    """A float array. A masked entry is NaN."""
    while isinstance(value, list | tuple) and len(value) == 1:  # NumPy would drop a mask in there
        value = value[0]
    with contextlib.suppress(TypeError, ValueError):  # its parts make no array
        if not checks.is_traced(value):
            if (array := checks.as_reals(value)) is not None:
                return array
        elif not jnp.iscomplexobj(traced := jnp.asarray(value)):
            return traced.astype(float)
    raise TypeError(f"{subject} real numbers, got {value!r}")


def _holds_truth_values(leaf: Any) -> bool:
    array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
    if array.dtype == object:
        return any(isinstance(item, bool | np.bool_) for item in array.ravel())
    return array.dtype == bool
