"""Whether the runs of a fit have found the same sum of squares."""

from typing import Any

import jax
import numpy as np

from jaxpso.methods.levenberg import Restarts
from jaxpso.results.result import Result

_WITNESSES = 6  # the runs that must agree, and at least half of all
# A run's evaluations for each coordinate, before which agreement does not count.
_LEAST = 20
WITHOUT_WITNESSES = 200


def are_tied(result: Result) -> np.ndarray:
    """A mask of the runs that are as good as the best one."""
    f, violation = np.asarray(result.best_f), np.asarray(result.violation)
    best = int(result.best_run)
    with np.errstate(invalid="ignore"):
        return (np.sqrt(f) - np.sqrt(f[best]) <= _blur(result, f[best])) & (
            violation <= violation[best]
        )


def have_agreed(result: Result, has_start: bool) -> bool:
    """Whether so many runs have descended to one value that a better one is unlikely.

    Runs also agree soon on a poor fit: if they have a start in common, or if it leaves a peak or a
    wave unused. It then takes longer to be sure.
    """
    tied, dim = are_tied(result), result.state.ledger.g.shape[1]
    if (
        tied.sum() < max(len(tied) / 2, min(len(tied), _WITNESSES), 2)
        or result.violation[tied].any()
    ):
        return False
    descents = _descents_in(result.state)
    if any(each.is_improving[result.best_run].any() for each in descents):
        return False
    wastes_a_coordinate = any(each.wasted[result.best_run].any() for each in descents)
    is_doubtful = has_start or len(tied) < _WITNESSES or not descents or wastes_a_coordinate
    if result.n_evals.min() < (WITHOUT_WITNESSES if is_doubtful else _LEAST) * dim:
        return False
    least, first = result.best_f[tied].min(), result.history.best_f[tied, 0]
    has_descended = (np.sqrt(first) - np.sqrt(least) > _blur(result, least)).all()
    return bool(has_descended or has_start or least == 0)  # or else it may be a plateau


def _descents_in(state: Any) -> list[Restarts]:
    """The states of Levenberg-Marquardt in a run's state, which may be that of a recipe."""
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, Restarts))
    return [node for node in nodes if isinstance(node, Restarts)]


def _blur(result: Result, f: Any) -> Any:
    """How far the length of the residuals may differ between two ends of the same minimum.

    For data without noise, their first length sets the scale.
    """
    first = np.asarray(result.history.best_f)[:, 0]
    eps, first = np.finfo(first.dtype).eps, first[np.isfinite(first)]
    scale = np.sqrt(first.min()) if len(first) else 0
    return max(1e-5, 1000 * eps) * np.sqrt(f) + max(1e-10, 30 * eps) * scale
