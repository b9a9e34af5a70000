"""How often a fit reaches the least sum of squares, beside SciPy's least_squares with restarts.

python -m benchmarks.quality.fits --folder FOLDER    # of NIST's .dat files
"""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxpso
from benchmarks.quality import nist


def _made(model: Any, t: np.ndarray, truth: Any, lower: Any, upper: Any, seed: int) -> Any:
    """With noise of 0.05. The least sum of squares is taken to be the minimum next to the truth."""
    from scipy.optimize import least_squares

    y = np.asarray(model(t, truth)) + np.random.default_rng(seed).normal(0, 0.05, len(t))

    def residuals(b: Any) -> Any:
        return model(t, b) - y

    best = least_squares(residuals, truth, bounds=(lower, upper), ftol=1e-14, xtol=1e-14)
    return jaxpso.Problem(
        residuals, lower, upper, residuals=True, f_opt=2 * best.cost, x_opt=best.x
    )


def peaks(count: int, seed: int, lorentzian: bool = False) -> jaxpso.Problem:
    """Neighbours overlap, on a sloping background."""

    def model(t: Any, b: Any) -> Any:
        height, centre, width = jnp.reshape(b[2:], (3, count, 1))
        z = ((t - centre) / width) ** 2
        return b[0] + b[1] * t + (height * (1 / (1 + z) if lorentzian else jnp.exp(-z))).sum(axis=0)

    random = np.random.default_rng(seed)
    widths = random.uniform(0.015, 0.04, count)
    centres = random.uniform(0.15, 0.3) + np.cumsum(widths * random.uniform(1.8, 4, count))
    truth = np.concatenate([[1, -0.5], random.uniform(0.7, 4, count), centres, widths])
    lower, upper = (
        np.repeat(ends, [2, *[count] * 3]) for ends in ([-5, 0, 0, 0.003], [5, 10, 1, 0.3])
    )
    return _made(model, np.linspace(0, 1, 200), truth, lower, upper, seed)


def waves(count: int, seed: int, damped: bool = False) -> jaxpso.Problem:
    """Their periods are unknown within a factor of 30, and the samples are uneven."""

    def model(t: Any, b: Any) -> Any:
        sine, cosine, period = jnp.reshape(b[2:], (3, count, 1))
        angle = 2 * jnp.pi * t / period
        total = (sine * jnp.sin(angle) + cosine * jnp.cos(angle)).sum(axis=0)
        return b[0] + (jnp.exp(-b[1] * t) * total if damped else b[1] * t + total)

    random = np.random.default_rng(seed)
    periods = np.geomspace(0.04, 0.4, count) * random.uniform(0.85, 1.15, count)
    truth = np.concatenate([[2, 1], random.uniform(-1.5, 1.5, 2 * count), periods])
    lower, upper = (
        np.repeat(ends, [2, 2 * count, count]) for ends in ([0, -5, 0.03], [10, 5, 0.9])
    )
    return _made(model, np.sort(random.uniform(0, 1, 150)), truth, lower, upper, seed)


def problems(folder: Path) -> dict[str, jaxpso.Problem]:
    found = {name: nist.fit(folder, name) for name in nist.MODELS}
    found |= {f"Gaussians, {count}": peaks(count, count) for count in (2, 3, 5)}
    found |= {f"Lorentzians, {count}": peaks(count, 10 + count, True) for count in (4,)}
    found |= {f"Waves, {count}": waves(count, count) for count in (1, 2, 3, 4)}
    return found | {f"Damped waves, {count}": waves(count, 10 + count, True) for count in (2, 3)}
