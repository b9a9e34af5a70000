"""A fit as a table, in text and in HTML, and as a picture."""

import html
import math
from typing import Any, NamedTuple

import numpy as np

from jaxpso._util import checks
from jaxpso.fitting.agreement import are_tied
from jaxpso.results.printing import visible

UNFINISHED = (
    "The slopes at this point are not zero, so the errors are unsure. Either the search had not "
    "finished, and needs more max_evals, or the model has a kink or noise here."
)
VARIES = (
    "The model gave different values at one point, so the fit is a lucky draw. Fix its random "
    "numbers, or use processes if threads share its state."
)
NOT_FINITE = "the residuals were not finite at any point that was tried"
_HEADER = "parameter", "value", "std. error"
_STRONG = 0.99  # a correlation that is worth a note
_MOST_LISTED = 3


class Table(NamedTuple):
    title: str
    rows: list[tuple[str, str, str]]
    notes: list[str]

    @classmethod
    def of(cls, fit: Any) -> "Table":
        values, errors = fit._parameters.listed(fit.x), np.asarray(fit._errors).tolist()
        if not np.isfinite(fit.fun):
            return cls(f"No fit: {NOT_FINITE}", [], [])
        reasons = _reasons(fit)
        rows = [
            (name, f"{value:.6g}" if isinstance(value, float) else str(value), reason)
            if reason
            else (name, *rounded(value, error))
            for name, value, error, reason in zip(fit.names, values, errors, reasons, strict=True)
        ]
        sizes = _counted(len(rows), "parameter"), _counted(len(fit.residuals), "residual")
        title = f"Fit of {sizes[0]} to {sizes[1]}"
        return cls(title, rows, [*_summary(fit), *cautions(fit), *_remarks(fit)])

    def text(self) -> str:
        rows = (
            [_HEADER, *((visible(a), visible(b), c) for a, b, c in self.rows)] if self.rows else []
        )
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [f"  {a:<{widths[0]}}  {b:>{widths[1]}}  {c:>{widths[2]}}" for a, b, c in rows]
        return "\n".join([self.title, *lines, *map(visible, self.notes)])

    def html(self) -> str:
        def row(tag: str, cells: Any) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(a)}</{tag}>" for a in cells) + "</tr>"

        body = "".join(row("td", cells) for cells in self.rows)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        # The classes keep a notebook from reading the dollar signs in a name as TeX.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><table><caption>{self.title}</caption>'
            f"<thead>{row('th', _HEADER)}</thead><tbody>{body}</tbody></table>{notes}</div>"
        )


def rounded(value: float, error: float) -> tuple[str, str]:
    """The error to two digits, and the value to the same place."""
    place = int(f"{error:.1e}".partition("e")[2]) - 1
    power = math.floor(math.log10(max(abs(value), error)))
    if -9 < place <= 0 and -4 <= power < 6:
        return f"{value:z.{-place}f}", f"{error:.{-place}f}"
    digits = min(max(power - place, 0), 14)
    return f"{value / 10.0**power:z.{digits}f}e{power:+03d}", f"{error:.1e}"


def violation(fit: Any) -> float:
    """The constraint violation of the best fit. JAX would index on the default accelerator."""
    return float(np.asarray(fit.result.violation)[int(fit.result.best_run)])


def cautions(fit: Any) -> list[str]:
    """Why the fit or its errors cannot be taken as they stand."""
    found = []
    if (excess := violation(fit)) > 0:
        found.append(
            f"No feasible point was found: this one violates the constraints by {excess:.3g}."
        )
    elif fit.result.varies is not None:
        found.append(VARIES)
    elif not fit.is_minimum:
        found.append(UNFINISHED)
    if fit.dof < 1:
        found.append(
            "There are no more data than parameters, so nothing shows the noise or tests the model."
        )
    elif fit.undetermined.any():
        found += _why_undetermined(fit)
    for where, mask in (("a bound", fit.on_bound), ("a constraint", fit.on_constraint)):
        if mask.any():
            found.append(f"On {where}, where a standard error has no meaning: {_names(fit, mask)}.")
    return found


def _why_undetermined(fit: Any) -> list[str]:
    """The causes of the undetermined parameters: the model's own, or else the data's."""
    found = []
    is_flat = np.asarray(fit.undetermined & fit._is_flat)
    if is_flat.any():
        found.append(
            f"Near this point the residuals do not change with {_names(fit, is_flat)}. The model "
            "may ignore it here, change in steps, or have levelled off within bounds that are far "
            "too wide."
        )
    others = _names(fit, np.asarray(fit.undetermined) & ~is_flat)
    if others and fit._is_rough:
        found.append(f"The model is too rough or too noisy here to give errors for {others}.")
    elif others:
        found.append(
            f"The data do not determine {others}: values nearby, alone or in some combination, fit "
            "as well."
        )
    return found


def of_many(fit: Any) -> str:
    shape = " x ".join(f"{n:,}" for n in fit.dof.shape)
    failed = ~np.isfinite(fit.fun)
    masks = {
        "without finite residuals": failed,
        "infeasible": ~failed & (np.asarray(fit.result.violation).min(axis=-1) > 0),
        "unfinished": ~failed & ~fit.is_minimum,
        "with an undetermined parameter": fit.undetermined.any(axis=-1),
        "on a bound or a constraint": (fit.on_bound | fit.on_constraint).any(axis=-1),
    }
    lines = [f"  {what}: {mask.sum():,}" for what, mask in masks.items() if mask.any()]
    return "\n".join([f"{shape} fits of {_counted(len(fit.names), 'parameter')}", *lines])


def plot(fit: Any, against: Any, axes: Any) -> Any:
    r = np.asarray(fit.residuals)
    x = np.arange(len(r)) if against is None else np.ravel(against)
    if len(x) != len(r):
        raise ValueError(f"against has {len(x)} numbers, but there are {len(r)} residuals")
    if axes is None:
        pyplot = checks.import_extra("matplotlib.pyplot", "study")
        axes = pyplot.subplots(1, 2, figsize=(9, 3.6), width_ratios=(3, 2), layout="constrained")[1]
    left, right = axes
    left.axhline(0, color="gray", linewidth=0.8)
    left.plot(x, r, ".", rasterized=len(r) > 10_000)
    left.set(xlabel="index" if against is None else "", ylabel="residual")
    correlation = np.asarray(fit.correlation)
    image = right.imshow(correlation, vmin=-1, vmax=1, cmap="RdBu_r")
    right.set_facecolor("lightgray")  # which shows where there is none
    right.figure.colorbar(image, ax=right, label="correlation")
    if len(correlation) <= 30:
        ticks = range(len(correlation))
        right.set_xticks(ticks, fit.names, rotation=90, parse_math=False)
        right.set_yticks(ticks, fit.names, parse_math=False)
    return axes


def _reasons(fit: Any) -> list[str]:
    """For each parameter, what stands in place of its standard error, if anything does."""
    errors = np.asarray(fit._errors)
    causes = {
        "on a bound": fit.on_bound,
        "on a constraint": fit.on_constraint,
        "undetermined": fit.undetermined,
        "fixed": errors == 0,
        "none": np.isnan(errors),
        "exceeds its range": fit._exceeds_range,
    }
    return [next((k for k, mask in causes.items() if mask[i]), "") for i in range(len(errors))]


def _summary(fit: Any) -> list[str]:
    tied, dof = are_tied(fit.result), max(int(fit.dof), 0)
    lines = [f"Sum of squares {float(fit.fun):.6g}, with {_counted(dof, 'degree')} of freedom."]
    if len(tied) == 1:
        return lines
    doubt = " There may be a better fit; raise max_evals." if tied.sum() == 1 else ""
    return [f"{lines[0]} {tied.sum()} of {len(tied)} runs reached it.{doubt}"]


def _remarks(fit: Any) -> list[str]:
    found, names, correlation = [], fit.names, np.asarray(fit.correlation)
    pairs = sorted(
        np.argwhere(np.triu(np.abs(correlation) > _STRONG, 1)).tolist(),
        key=lambda at: -abs(correlation[*at]),
    )
    if listed := [f"{names[i]} and {names[j]} ({correlation[i, j]:.4f})" for i, j in pairs]:
        found.append(f"Strongly correlated: {_some(listed)}.")
    others = [] if fit.dof < 1 else fit.alternatives
    for other in others[:_MOST_LISTED]:
        values = (
            f"{a:.6g}" if isinstance(a, float) else a for a in fit._parameters.listed(other.x)
        )
        point = ", ".join(f"{name} = {value}" for name, value in zip(names, values, strict=True))
        found.append(f"Equally good, in {_counted(other.count, 'run')}: {point}.")
    if len(others) > _MOST_LISTED:
        found.append(f"fit.alternatives has all {len(others)} equally good solutions.")
    return found


def _names(fit: Any, mask: Any) -> str:
    return ", ".join(name for name, is_so in zip(fit.names, np.asarray(mask), strict=True) if is_so)


def _some(items: list[str]) -> str:
    rest = len(items) - _MOST_LISTED
    return ", ".join(items[:_MOST_LISTED]) + (f", and {rest} more" if rest > 0 else "")


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
