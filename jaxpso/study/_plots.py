"""A study's plots. They use no pyplot, so they need no screen and open no window."""

import functools
import io
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, font_manager, rc_context
from matplotlib.figure import Figure
from matplotlib.text import Text

from jaxpso._util import tradeoffs
from jaxpso._util.curves import draw_curves
from jaxpso.study._formats import Picture
from jaxpso.study._store import Stored

_PANELS = 12  # in one picture
_MOST_BANDS = 9  # more would hide the lines
_MOST_DECADES = 40
_REPEATABLE = {"svg": {"Date": None}, "pdf": {"CreationDate": None}, "png": None}


def _plain(label: str) -> str:
    """Matplotlib reads text between dollar signs as mathematics."""
    return " ".join(label.split())[:60].replace("$", r"\$")


def _styles(cells: list[Stored]) -> dict[str, dict[str, Any]]:
    lines = ["-", "--", ":", "-."]
    return {
        name: {"color": colormaps["tab10"](i % 10), "linestyle": lines[i // 10 % 4]}
        for i, name in enumerate(dict.fromkeys(cell.variant for cell in cells))
    }


def _picture(name: str, caption: str, figure: Figure, lines: Any = None) -> Picture:
    if lines:
        labels = list(map(_plain, lines))
        across = max(1, int(figure.get_figwidth() * 10 // (8 + max(map(len, labels)))))
        figure.set_figheight(figure.get_figheight() + 0.25 * math.ceil(len(labels) / across))
        figure.legend(
            list(lines.values()), labels, loc="outside lower center", ncols=across, frameon=False
        )
    _find_fonts(figure)
    files = {}
    with warnings.catch_warnings(), rc_context({"svg.hashsalt": "jaxpso"}):
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        for extension, metadata in _REPEATABLE.items():
            figure.savefig(buffer := io.BytesIO(), format=extension, dpi=90, metadata=metadata)
            figure.set_layout_engine("none")  # the layout takes longer than the drawing
            files[extension] = buffer.getvalue()
    return Picture(name, caption, files)


def _find_fonts(figure: Figure) -> None:
    """Give a label in another script an installed font that has it, or warn."""
    for text in figure.findobj(Text):
        families = [_font_with(mark) for mark in text.get_text() if not mark.isascii()]
        if None in families:
            message = f"no installed font can draw the label {text.get_text()!r} in the plots"
            warnings.warn(message, stacklevel=2)
        if families:
            text.set_fontfamily(list(dict.fromkeys(["DejaVu Sans", *filter(None, families)])))


@functools.cache
def _font_with(mark: str) -> str | None:
    fonts = sorted(font_manager.fontManager.ttflist, key=lambda font: font.name != "DejaVu Sans")
    for font in fonts:
        is_real = not font.name.startswith("Last Resort")  # which has a box for every letter
        if is_real and font_manager.get_font(font.fname).get_char_index(ord(mark)):
            return font.name
    return None


def _by_case(name: str, caption: str, cells: list[Stored], panel: Any) -> Iterator[Picture]:
    """`panel(ax, cells, styles)` draws a case, and returns a line for each variant."""
    cases, styles = list(dict.fromkeys((c.function, c.dim) for c in cells)), _styles(cells)
    for page, first in enumerate(range(0, len(cases), _PANELS), start=1):
        shown, lines = cases[first : first + _PANELS], dict[str, Any]()
        across = 2 if len(shown) == 4 else min(3, len(shown))
        down, height = math.ceil(len(shown) / across), 3 if len(styles) <= _MOST_BANDS else 4.5
        figure = Figure((max(4 * across, 7), height * down), layout="constrained")
        for place, (function, dim) in enumerate(shown, start=1):
            here = [cell for cell in cells if (cell.function, cell.dim) == (function, dim)]
            is_solid = here[0].arrays.get("front_f", np.zeros(0)).shape[-1] == 3
            ax = figure.add_subplot(down, across, place, projection="3d" if is_solid else None)
            ax.set_title(f"{_plain(function)}, D = {dim}")
            lines |= panel(ax, here, styles)
        yield _picture(f"{name}_{page}", caption, figure, lines)


def convergence(name: str, caption: str, cells: list[Stored], floor: float) -> Iterator[Picture]:
    """A panel for each case: the median and its quartiles, drawn no lower than `floor`."""
    return _by_case(name, caption, cells, functools.partial(_panel, floor=floor))


def fronts(cells: list[Stored]) -> Iterator[Picture]:
    def panel(ax: Any, cells: list[Stored], styles: dict[str, Any]) -> dict[str, Any]:
        shown = {c.variant: c.fronts[np.argsort(c.errors)[len(c.errors) // 2]] for c in cells}
        among, lines = np.vstack(list(shown.values())), {}
        names = [f"f{m + 1}" for m in range(among.shape[1])]
        for variant, f in shown.items():
            tradeoffs.draw(ax, f, names, among, color=styles[variant]["color"])
            lines[variant] = ax.lines[-1]
        return lines

    return _by_case("fronts", "The front of each variant's median run.", cells, panel)


def _panel(ax: Any, cells: list[Stored], styles: dict[str, Any], floor: float) -> dict[str, Any]:
    least = min(cell.curves.min() for cell in cells)
    is_log = np.isfinite(least) and (least > -1e-8 if cells[0].has_optimum else least >= 0)
    lowest = max(least, floor)
    highest = max(lowest, 1e-30) * 10.0**_MOST_DECADES  # a lower floor must not cut off the start
    limits = (lowest, highest) if is_log else (-np.inf, np.inf)
    lines = {}
    for cell in cells:
        curves = np.where(cell.curves < np.inf, cell.curves.clip(*limits), np.inf)
        evals, has_band = cell.arrays["evals"], len(styles) <= _MOST_BANDS
        lines[cell.variant] = draw_curves(ax, evals, curves, has_band, **styles[cell.variant])
    if is_log and any(np.isfinite(np.median(cell.curves[:, -1])) for cell in cells):
        ax.set_yscale("log")
    ax.set_ylabel("error" if cells[0].has_optimum else "best value")
    ax.locator_params(axis="x", nbins=4)
    return lines


def ranks(table: pd.DataFrame) -> Picture:
    table = table.sort_values("mean rank", ascending=False)
    figure = Figure((7, 0.9 + 0.3 * len(table)), layout="constrained")
    ax = figure.add_subplot(xlabel="mean rank (1 is the best)")
    bars = ax.barh(
        range(len(table)), table["mean rank"], tick_label=list(map(_plain, table["variant"]))
    )
    ax.bar_label(bars, fmt="%.2f", padding=3)
    ax.margins(x=0.1, y=0.01)
    return _picture("ranks", "Mean ranks.", figure)


def grouped_ranks(name: str, caption: str, table: pd.DataFrame) -> Picture:
    """`table` has the variants down and the groups across."""
    figure, width, bars = Figure((10, 3.4), layout="constrained"), 0.8 / len(table), {}
    ax, places = figure.add_subplot(ylabel="mean rank (1 is the best)"), np.arange(table.shape[1])
    for i, (variant, row) in enumerate(table.iterrows()):
        bars[variant] = ax.bar(places - 0.4 + (i + 0.5) * width, row, width)
        ax.bar_label(bars[variant], fmt="%.1f", fontsize=7)
    ax.set_xticks(places, table.columns)
    return _picture(name, caption, figure, bars)


def ecdf(caption: str, cells: list[Stored]) -> Picture:
    """The share of (run, target) pairs reached, over all cases; and that of the final errors."""
    figure, lines = Figure((10, 3.6), layout="constrained"), {}
    over_time, at_end = figure.subplots(1, 2)
    targets, best = np.logspace(2, -8, 51), _best_found(cells)
    for name, style in _styles(cells).items():
        own = [(cell, best[cell.function, cell.dim]) for cell in cells if cell.variant == name]
        curves = np.concatenate([cell.curves - least for cell, least in own])
        reached = (curves[..., None] <= targets).mean(axis=(0, 2))
        (lines[name],) = over_time.plot(np.linspace(0, 1, len(reached)), reached, **style)
        errors = np.sort(np.concatenate([cell.errors - least for cell, least in own]).clip(1e-8))
        shown = errors[errors <= 10.0 ** (_MOST_DECADES - 8)]
        shares = np.arange(len(shown) + 1) / len(errors)
        at_end.step(np.r_[1e-8, shown], shares, where="post", **style)
    over_time.set(xlabel="share of the budget", ylabel="share of targets reached", ylim=(0, 1.02))
    has_optima = all(cell.has_optimum for cell in cells)
    label = "final error" if has_optima else "final gap to the optimum, or to the best run"
    at_end.set(xlabel=label, ylabel="share of runs", xscale="log", ylim=(0, 1.02))
    return _picture("ecdf", caption, figure, lines)


def _best_found(cells: list[Stored]) -> dict[Any, float]:
    """What stands for the optimum of each case, in the terms of `Stored.errors`."""
    found: dict[Any, list[float]] = {(cell.function, cell.dim): [] for cell in cells}
    for cell in cells:
        if not cell.has_optimum:
            found[cell.function, cell.dim] += list(cell.errors[np.isfinite(cell.errors)])
    return {case: min(values, default=0.0) for case, values in found.items()}


def recorded(name: str, cell: Stored, label: str) -> Picture:
    figure = Figure((6, 3.4), layout="constrained")
    ax = figure.add_subplot(ylabel=label, title=f"{_plain(cell.function)}, D = {cell.dim}")
    draw_curves(ax, cell.arrays["evals"], cell.arrays["recorded"])
    return _picture(name, f"The median {label}, and its quartiles.", figure)


def swarms(name: str, caption: str, panels: dict[str, Any], worst: Any, edge: float) -> Picture:
    figure, ends = Figure((3 * len(panels), 3), layout="constrained"), (-1.08 * edge, 1.08 * edge)
    for ax, (title, x) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        ax.set(xlim=ends, ylim=ends, xlabel="x1", ylabel="x2")
        ax.set_title(title, fontsize=10)
        marks = {
            "particles": ax.scatter(*x[:, :2].T, marker="+"),
            "the worst set": ax.scatter(*worst[:, :2].T, facecolors="none", edgecolors="black"),
        }
    return _picture(name, caption, figure, marks)
