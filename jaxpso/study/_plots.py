"""A study's plots, as PNG. They use no pyplot, so they need no screen and open no window."""

import io
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure

from jaxpso.driver.curves import draw_curves
from jaxpso.study._store import Stored

_PANELS = 12  # in one picture


def _plain(label: str) -> str:
    """Matplotlib reads text between dollar signs as mathematics."""
    return " ".join(label.split())[:60].replace("$", r"\$")


def _styles(cells: list[Stored]) -> dict[str, dict[str, Any]]:
    return {
        name: {"color": colormaps["tab10"](i % 10), "linestyle": ["-", "--", ":"][i // 10 % 3]}
        for i, name in enumerate(dict.fromkeys(cell.variant for cell in cells))
    }


def _png(figure: Figure, lines: dict[str, Any] | None = None) -> bytes:
    if lines:
        labels = list(map(_plain, lines))
        across = max(1, int(figure.get_figwidth() * 10 // (8 + max(map(len, labels)))))
        figure.set_figheight(figure.get_figheight() + 0.25 * math.ceil(len(labels) / across))
        figure.legend(
            list(lines.values()), labels, loc="outside lower center", ncols=across, frameon=False
        )
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a label in a script that the font lacks
        figure.savefig(buffer, format="png", dpi=90)
    return buffer.getvalue()


def convergence(cells: list[Stored], floor: float) -> Iterator[bytes]:
    """A panel for each case: the median error and its quartiles, drawn no lower than `floor`."""
    cases, styles = list(dict.fromkeys((c.function, c.dim) for c in cells)), _styles(cells)
    for first in range(0, len(cases), _PANELS):
        shown, lines = cases[first : first + _PANELS], {}
        across = 2 if len(shown) == 4 else min(3, len(shown))
        down = math.ceil(len(shown) / across)
        figure = Figure((max(4 * across, 6), 3 * down), layout="constrained")
        for place, (function, dim) in enumerate(shown, start=1):
            ax = figure.add_subplot(down, across, place)
            here = [cell for cell in cells if (cell.function, cell.dim) == (function, dim)]
            positive = all(cell.curves.min() > -1e-8 for cell in here)
            for cell in here:
                curves = np.maximum(cell.curves, floor) if positive else cell.curves
                lines[cell.variant] = draw_curves(
                    ax, cell.arrays["evals"], curves, **styles[cell.variant]
                )
            if positive and any(np.isfinite(np.median(cell.curves[:, -1])) for cell in here):
                ax.set_yscale("log")
            ax.set(title=f"{_plain(function)}, D = {dim}", ylabel="error")
            ax.locator_params(axis="x", nbins=4)
        yield _png(figure, lines)


def ranks(table: pd.DataFrame) -> bytes:
    table = table.sort_values("mean rank", ascending=False)
    figure = Figure((7, 0.9 + 0.3 * len(table)), layout="constrained")
    ax = figure.add_subplot(xlabel="mean rank (1 is the best)")
    bars = ax.barh(
        range(len(table)), table["mean rank"], tick_label=list(map(_plain, table["variant"]))
    )
    ax.bar_label(bars, fmt="%.2f", padding=3)
    ax.margins(x=0.1)
    return _png(figure)


def ecdf(cells: list[Stored]) -> bytes:
    """The share of (run, target) pairs reached, over all cases; and that of the final errors."""
    figure, lines = Figure((10, 3.6), layout="constrained"), {}
    over_time, at_end = figure.subplots(1, 2)
    targets = np.logspace(2, -8, 51)
    for name, style in _styles(cells).items():
        own = [cell for cell in cells if cell.variant == name]
        curves = np.concatenate([cell.curves for cell in own])
        reached = (curves[..., None] <= targets).mean(axis=(0, 2))
        (lines[name],) = over_time.plot(np.linspace(0, 1, len(reached)), reached, **style)
        errors = np.sort(np.concatenate([cell.errors for cell in own]).clip(1e-8))
        shares = np.arange(len(errors) + 1) / len(errors)
        at_end.step(np.r_[min(errors[0], 1e100), errors], shares, where="post", **style)
    over_time.set(xlabel="share of the budget", ylabel="share of targets reached", ylim=(0, 1.02))
    at_end.set(xlabel="final error", ylabel="share of runs", xscale="log", ylim=(0, 1.02))
    return _png(figure, lines)


def recorded(cell: Stored, label: str) -> bytes:
    figure = Figure((6, 3.4), layout="constrained")
    ax = figure.add_subplot(ylabel=label, title=f"{_plain(cell.function)}, D = {cell.dim}")
    draw_curves(ax, cell.arrays["evals"], cell.arrays["recorded"])
    return _png(figure)
