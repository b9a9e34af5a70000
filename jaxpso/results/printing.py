"""A result as text."""

import enum
from typing import Any

import numpy as np


def as_text(result: Any, statuses: type[enum.IntEnum]) -> str:
    f = np.asarray(result.best_f, float)
    codes, counts = np.unique(np.asarray(result.status), return_counts=True)
    reasons = [f"{n} {statuses(k).name.lower()}" for k, n in zip(codes, counts, strict=True)]
    lines = [
        f"Result of {' x '.join(map(str, f.shape))} {'run' if f.size == 1 else 'runs'}",
        *(_lines_on_values(result, f) if result.archive is None else _lines_on_fronts(result)),
        f"  n_evals      {_from_to(result.n_evals)}",
        f"  status       {', '.join(reasons)}",
    ]
    if result.archive is None:
        lines.append(f"  converged    {np.count_nonzero(result.converged)} of {f.size}")
    if result.varies is not None:
        lines.append("  f gave different values at one point. If that is noise, pass noisy=True")
    if infeasible := np.count_nonzero(result.violation):
        lines.append(f"  infeasible   {infeasible} of {f.size}")
    return "\n".join(lines)


def visible(text: str) -> str:
    """The text with its line breaks and terminal escapes spelt out, so that it fits in a table."""
    return text if text.isprintable() else repr(text)[1:-1]


def _lines_on_values(result: Any, f: np.ndarray) -> list[str]:
    if f.ndim > 1:  # the values of different problems have no median in common
        return [f"  fun          {_of_each_problem(np.asarray(result.fun, float))}"]
    with np.errstate(invalid="ignore", over="ignore"):
        worst = f"max {f.max():.6g}"
        if result.maximized is not None:
            worst = f"min {f.min():.6g}"
        spread = f"median {np.median(f):.6g}, mean {f.mean():.6g}, {worst}"
    return [f"  fun          {float(result.fun):.6g}", f"  best_f       {spread}"]


def _lines_on_fronts(result: Any) -> list[str]:
    f = np.asarray(result.archive.f)
    is_live = ~np.isnan(f[..., 0])
    lines = [f"  fronts       {_from_to(is_live.sum(axis=-1))} points"]
    is_one_problem = np.ndim(result.best_f) == 1
    for m, values in enumerate(f[is_live].T if is_one_problem and is_live.any() else (), 1):
        lines.append(f"  f{m:<12}{values.min():.6g} to {values.max():.6g}")
    return lines


def _of_each_problem(values: np.ndarray) -> str:
    text = np.array2string(values, threshold=6, formatter={"float_kind": "{:.6g}".format})
    return " ".join(text.split())


def _from_to(counts: Any) -> str:
    return " to ".join(f"{n:,}" for n in sorted({int(np.min(counts)), int(np.max(counts))}))
