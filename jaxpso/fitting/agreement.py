"""Whether the runs of a fit have found the same sum of squares."""

from typing import Any

import numpy as np

from jaxpso.store.result import Result


def are_tied(result: Result) -> np.ndarray:
    """A mask of the runs that are as good as the best one."""
    f, violation = np.asarray(result.best_f), np.asarray(result.violation)
    best = np.lexsort((f, violation))[0]
    with np.errstate(invalid="ignore"):
        return (np.sqrt(f) - np.sqrt(f[best]) <= _blur(result, f[best])) & (violation <= violation[best])


def have_agreed(result: Result) -> bool:
    """Whether half of the runs have descended to the same value, and not begun on a plateau."""
    tied = are_tied(result)
    if 2 * tied.sum() < len(tied) or result.violation[tied].any():
        return False
    least = result.best_f[tied].min()
    first = np.sqrt(result.history.best_f[tied, 0])
    return least == 0 or bool((first - np.sqrt(least) > _blur(result, least)).all())


def _blur(result: Result, f: Any) -> Any:
    """Of the length of the residuals. For data without noise, their first length sets the scale."""
    first = np.asarray(result.history.best_f)[:, 0]
    eps, first = np.finfo(first.dtype).eps, first[np.isfinite(first)]
    scale = np.sqrt(first.min()) if len(first) else 0
    return max(1e-5, 1000 * eps) * np.sqrt(f) + max(1e-10, 30 * eps) * scale
