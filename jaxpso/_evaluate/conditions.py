"""Constraints and equalities as one vector of conditions, which hold where they are <= 0.

An optimizer is compiled before their number is known, so it sees a summary of fixed length.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np


def band(h: Any, tolerance: Any, xp: Any = np) -> Any:
    """|h| <= tolerance as two smooth conditions."""
    if np.shape(tolerance) not in ((), h.shape):
        raise ValueError(
            f"equality_tolerance has {len(tolerance)} entries, but there are {len(h)} equalities"
        )
    return xp.concatenate([h - tolerance, -h - tolerance])


def capacity(dim: int) -> int:
    """The number of constraint values in a summary."""
    return min(max(64, 4 * dim), 256) if dim <= 128 else 32


def summary(entries: Any, dim: int, xp: Any = jnp) -> Any:
    """The violation, and then `capacity(dim)` values, padded with -inf."""
    return padded(condensed(entries, dim, xp), dim, -np.inf, xp)


def condensed(entries: Any, dim: int, xp: Any = jnp) -> Any:
    """A summary without its padding. Of too many entries, each group's largest stands for it."""
    violation = xp.maximum(entries, 0).sum()
    if len(entries) > (size := capacity(dim)):
        padding = xp.full(-len(entries) % size, -np.inf, entries.dtype)
        entries = xp.concatenate([entries, padding]).reshape(-1, size).max(axis=0)
    return xp.concatenate([violation[None], entries])


def padded(rows: Any, dim: int, filler: float, xp: Any = jnp) -> Any:
    shape = 1 + capacity(dim) - len(rows), *rows.shape[1:]
    return xp.concatenate([rows, xp.full(shape, filler, rows.dtype)])


def extended(first: np.ndarray, entries: np.ndarray, dim: int) -> np.ndarray:
    """The summary `first` with more entries. They go in reverse, to fill its unused places."""
    second = summary(entries, dim, np)
    return np.concatenate([first[:1] + second[:1], np.maximum(first[1:], second[:0:-1])])
