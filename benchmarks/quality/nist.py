"""NIST's nonlinear regressions (StRD) as problems in a box. The data files are not bundled."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from jax.numpy import arctan, exp, pi, polyval

import jaxpso


def _gauss(x: Any, b: Any) -> Any:
    peaks = b[2] * exp(-((x - b[3]) ** 2) / b[4] ** 2) + b[5] * exp(-((x - b[6]) ** 2) / b[7] ** 2)
    return b[0] * exp(-b[1] * x) + peaks


def _cubics(x: Any, b: Any) -> Any:
    return polyval(b[3::-1], x) / (1 + x * polyval(b[:3:-1], x))


def _saturation(x: Any, b: Any) -> Any:
    return b[0] * (1 - exp(-b[1] * x))


MODELS: dict[str, Callable[[Any, Any], Any]] = {
    "Bennett5": lambda x, b: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": lambda x, b: exp(-b[0] * x) / (b[1] + b[2] * x),
    "Eckerle4": lambda x, b: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Hahn1": _cubics,
    "Lanczos3": lambda x, b: sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda x, b: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda x, b: b[0] * exp(b[1] / (x + b[2])),
    "Misra1a": _saturation,
    "Rat43": lambda x, b: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda x, b: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _cubics,
}


def certified(folder: Path, name: str) -> np.ndarray:
    """For each parameter: two starting values, the certified one, and its standard error."""
    text = (folder / f"{name}.dat").read_text()
    return np.array(re.findall(r"b\d+ *= +(\S+) +(\S+) +(\S+) +(\S+)\s*$", text, re.M), float)


def fit(folder: Path, name: str) -> jaxpso.Problem:
    """The box reaches from 0 to ten times the starting and certified values."""
    text = (folder / f"{name}.dat").read_text()
    values = certified(folder, name)[:, :3]
    y, x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:], unpack=True)
    return jaxpso.Problem(
        lambda b: MODELS[name](x, b) - y,
        10 * values.min(axis=1, initial=0),
        10 * values.max(axis=1, initial=0),
        residuals=True,
        f_opt=float(re.findall(r"Residual Sum of Squares: +(\S+)", text)[0]),
        x_opt=values[:, 2],
    )


def problem(folder: Path, name: str) -> jaxpso.Problem:
    """The same with its residuals hidden in their sum of squares."""
    whole = fit(folder, name)
    return whole.replace(f=lambda b: (whole.f(b) ** 2).sum(), residuals=False)
