"""Drawing the convergence of many runs."""

from typing import Any

import numpy as np


def draw_curves(
    ax: Any, evals: np.ndarray, errors: np.ndarray, has_band: bool = True, /, **style: Any
) -> Any:
    """Draw the median over runs (the rows), in a band between the quartiles. Returns the line."""
    # No interpolation between runs: inf - inf would give NaN.
    low, high = (np.quantile(errors, q, axis=0, method="nearest") for q in (0.25, 0.75))
    spent = evals.max(axis=0)
    (line,) = ax.plot(spent, np.median(errors, axis=0), **style)
    if has_band:
        ax.fill_between(spent, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set_xlabel("evaluations")
    return line
