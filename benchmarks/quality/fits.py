"""How often a fit reaches the least sum of squares, beside SciPy's least_squares with restarts.

python -m benchmarks.quality.fits --folder FOLDER    # of NIST's .dat files
"""

import argparse
import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import jaxpso
from benchmarks.harness import describe_machine, print_table
from benchmarks.quality import nist

BUDGET = 1000  # evaluations for each parameter
CLOSE = 1 + 1e-6  # times the least sum of squares


def _made(model: Any, t: np.ndarray, truth: Any, lower: Any, upper: Any, seed: int) -> Any:
    """With noise of 0.05. The least sum of squares is taken to be the minimum next to the truth."""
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


class _Over(Exception):
    pass


def scipy_solves(problem: jaxpso.Problem, f: Any, x_scale: Any, random: Any) -> bool:
    """One run: descents from uniform random points. Each call of `f` counts, as in differences."""
    box, left, least = (problem.lower, problem.upper), BUDGET * problem.dim, np.inf

    def counted(x: np.ndarray) -> np.ndarray:
        nonlocal left, least
        r = np.asarray(f(x))
        left, least = left - 1, np.fmin(least, r @ r)
        if not left or least <= CLOSE * problem.f_opt:
            raise _Over
        return r

    with contextlib.suppress(_Over), np.errstate(all="ignore"):
        while True:
            with contextlib.suppress(ValueError, np.linalg.LinAlgError):  # it has met NaN or inf
                least_squares(counted, random.uniform(*box), bounds=box, x_scale=x_scale)
    return least <= CLOSE * problem.f_opt


def shares(problem: jaxpso.Problem, runs: int, seed: int) -> list[float]:
    stops = {"max_evals": BUDGET * problem.dim, "target": CLOSE * problem.f_opt}
    with warnings.catch_warnings(action="ignore"):  # that a run which met its target had not ended
        results = [
            jaxpso.least_squares(problem, seed, runs, variant=variant, **stops).result
            for variant in (None, "auto")
        ]
    found = [np.mean(each.status == jaxpso.Status.TARGET) for each in results]
    f, random = jax.jit(problem.f), np.random.default_rng(seed)
    for x_scale in (1.0, "jac"):
        found.append(np.mean([scipy_solves(problem, f, x_scale, random) for _ in range(runs)]))
    return found


def digits(problem: jaxpso.Problem, certified: np.ndarray, seed: int) -> list[float]:
    """Of the worst standard error from a call with the defaults: by autodiff, and by differences.

    They are sorted, as a model's terms may change places.
    """
    in_python = problem.replace(f=jaxpso.from_python(jax.jit(problem.f)))
    errors = (np.sort(jaxpso.least_squares(each, seed).stderr) for each in (problem, in_python))
    return [-np.log10(np.abs(each / np.sort(certified) - 1).max()) for each in errors]


def rows(folder: Path, runs: int, seed: int) -> Iterator[list[str]]:
    groups: dict[str, list[list[float]]] = {"NIST": [], "Peaks and waves": []}
    for name, problem in problems(folder).items():
        is_nists = name in nist.MODELS
        groups["NIST" if is_nists else "Peaks and waves"].append(
            found := shares(problem, runs, seed)
        )
        exact = digits(problem, nist.certified(folder, name)[:, 3], seed) if is_nists else []
        yield [name, *(f"{each:.0%}" for each in found), ", ".join(f"{each:.1f}" for each in exact)]
        jax.clear_caches()
    for name, group in groups.items():
        yield [f"**{name}**", *(f"{each:.1%}" for each in np.mean(group, axis=0)), ""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("nist"))
    parser.add_argument("--runs", type=int, default=30)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(describe_machine(["scipy"]))
    header = ["Problem", "`least_squares`", "`auto`", "SciPy", 'SciPy, `x_scale="jac"`', "Digits"]
    print_table(header, rows(arguments.folder, arguments.runs, arguments.seed))


if __name__ == "__main__":
    main()
