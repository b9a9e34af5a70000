"""Drawing points that have several objectives."""

from typing import Any

import numpy as np

from jaxpso._util import checks, indicators


def draw(ax: Any, f: np.ndarray, names: list[str], among: np.ndarray, **style: Any) -> Any:
    """On new axes if `ax` is None. The rows of `among` set the scales of parallel coordinates."""
    m = len(names)
    if ax is None:
        figure = checks.import_extra("matplotlib.pyplot", "study").figure(layout="constrained")
        ax = figure.add_subplot(projection="3d" if m == 3 else None)
    if m > 3 or (m == 3 and not hasattr(ax, "set_zlabel")):
        return _parallel(ax, f, names, among, style)
    ax.plot(*f.T, **{"marker": "o", "markersize": 3, "linestyle": "none"} | style)
    for axis, name in zip("xyz", names, strict=False):
        getattr(ax, f"set_{axis}label")(name, parse_math=False)
    return ax


def _parallel(ax: Any, f: np.ndarray, names: list[str], among: np.ndarray, style: Any) -> Any:
    """A line for each point. Each objective has its own scale, whose ends are written at it."""
    places = np.arange(len(names))
    ax.set_xticks(places, names, parse_math=False)
    ax.set(yticks=[], ylim=(-0.1, 1.1))
    ax.grid(axis="x")
    among = among if len(among) else np.zeros((1, len(names)))
    # One line with gaps, so that it has one colour and one entry in a legend.
    heights = np.column_stack([indicators.shares(f, among), np.full(len(f), np.nan)])
    across = np.tile(np.r_[places, np.nan], len(f))
    ax.plot(across, heights.ravel(), **{"linewidth": 0.6} | style)
    for place, column in zip(places, among.T, strict=True):
        for height, value in ((-0.05, column.min()), (1.05, column.max())):
            ax.text(place, height, f"{value:.3g}", ha="center", va="center")
    return ax
