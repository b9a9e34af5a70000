"""The time of fits, beside SciPy's least_squares from random points. Each has a fresh process.

python -m benchmarks.speed.fitting ode     # a drug model in diffrax, from 16 starts
python -m benchmarks.speed.fitting many    # 10,000 small fits
python -m benchmarks.speed.fitting long    # a million residuals
"""

import argparse
import resource
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import jaxpso
from benchmarks.harness import describe_machine, in_new_process, print_table

STARTS = 16
SCIPYS_CALLS = 190  # for one start of the drug model, on average
FITS = 10_000
SAMPLE = 500  # of those, for SciPy. Its time is scaled up
T = np.linspace(0, 10, 40)


def _decay(b: Any, t: Any, xp: Any) -> Any:
    return b[0] * xp.exp(-b[1] * t) + b[2]


def _peak(b: Any, t: Any, xp: Any) -> Any:
    return b[0] * xp.exp(-(((t - b[1]) / b[2]) ** 2)) + b[3]


# The box, and the range of the true parameters.
MODELS: dict[str, Any] = {
    "decay": (_decay, ([0, 0, -5], [10, 5, 5]), ([1, 0.2, -1], [5, 2, 1])),
    "peak": (_peak, ([0, 0, 0.1, -5], [10, 10, 5, 5]), ([1, 1, 0.3, -1], [5, 9, 1, 1])),
}


def timed(call: Callable[[int], Any], repeats: int) -> list[Any]:
    """The seconds of a first call, the mean of later ones with other seeds, and the last result."""
    seconds = []
    for seed in range(1 + repeats):
        started = time.perf_counter()
        found = call(seed)
        seconds.append(time.perf_counter() - started)
    return [seconds[0], statistics.mean(seconds[1:]), found]


def restarted(f: Any, box: Any, starts: int, random: Any) -> float:
    """SciPy's least sum of squares."""
    points = random.uniform(*box, (starts, len(box[0])))
    return min(2 * least_squares(f, x0, bounds=box).cost for x0 in points)


def ode(is_ours: bool, max_evals: int | None) -> list[Any]:
    from benchmarks.speed import drug

    box, jitted = (drug.LOWER, drug.UPPER), jax.jit(drug.residuals)

    def ours(seed: int) -> float:
        keywords = {"lower": box[0], "upper": box[1], "max_evals": max_evals}
        return float(jaxpso.least_squares(drug.residuals, seed, STARTS, **keywords).fun)

    def theirs(seed: int) -> float:
        return restarted(lambda x: np.asarray(jitted(x)), box, STARTS, np.random.default_rng(seed))

    return timed(ours if is_ours else theirs, 8)


def many(name: str, starts: int, max_evals: int | None) -> list[Any]:
    """Without `max_evals`, SciPy's. Solved is as good as a descent from the truth."""
    model, box, truths = MODELS[name]
    random = np.random.default_rng(0)
    truth = random.uniform(*truths, (FITS, len(box[0])))
    data = model(truth.T[..., None], T, np) + random.normal(0, 0.1, (FITS, len(T)))

    def residuals(y: Any, xp: Any = np) -> Any:
        return lambda b: model(b, T, xp) - y

    if max_evals is None:
        started = time.perf_counter()
        found = [restarted(residuals(y), box, starts, random) for y in data[:SAMPLE]]
        first = second = (time.perf_counter() - started) * FITS / SAMPLE
    else:

        @jax.jit
        @jax.vmap
        def fits(y: Any) -> Any:
            keywords = {"lower": box[0], "upper": box[1], "max_evals": max_evals}
            fit = jaxpso.least_squares(residuals(y, jnp), 0, starts, **keywords)
            return fit.fun, fit.x, fit.stderr

        first, second, (found, *_) = timed(lambda _: jax.device_get(fits(data)), 1)
    pairs = zip(data[:SAMPLE], truth, strict=False)
    best = np.array([2 * least_squares(residuals(y), b, bounds=box).cost for y, b in pairs])
    return [first, second, float(np.mean(found[:SAMPLE] <= best * (1 + 1e-6)))]


def long(is_ours: bool) -> list[Any]:
    model, box, _ = MODELS["peak"]
    t = np.linspace(0, 10, 10**6)
    y = model([3, 4, 0.5, 1], t, np) + np.random.default_rng(0).normal(0, 0.1, len(t))
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    started = time.perf_counter()
    if is_ours:
        found = jaxpso.least_squares(lambda b: model(b, t, jnp) - y, lower=box[0], upper=box[1]).fun
    else:
        found = restarted(lambda b: model(b, t, np) - y, box, 8, np.random.default_rng(0))
    seconds = time.perf_counter() - started
    return [
        seconds,
        (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024,
        float(found),
    ]


def ode_rows(rounds: int) -> Iterator[list[str]]:
    sides = {"SciPy": (False, None), "jaxpso": (True, None)}
    sides[f"jaxpso, {SCIPYS_CALLS} evaluations"] = True, SCIPYS_CALLS
    taken = [[in_new_process(ode, *side) for side in sides.values()] for _ in range(rounds)]
    medians = np.median(taken, axis=0)
    for name, found in zip(sides, medians, strict=True):
        times = (f"{found[i]:.2f} ({found[i] / medians[0, i]:.2f})" for i in range(2))
        yield [name, *times, f"{found[2]:.6g}"]


def many_rows() -> Iterator[list[str]]:
    for name in MODELS:
        settings = (1, None), (4, None), (1, 60), (1, 150), (1, 500)
        for starts, max_evals in settings:
            first, second, solved = in_new_process(many, name, starts, max_evals)
            who = (
                f"SciPy, {starts} starts"
                if max_evals is None
                else f"jaxpso, {max_evals} evaluations"
            )
            yield [name, who, f"{first:.2f}", f"{second:.2f}", f"{solved:.1%}"]


def long_rows() -> Iterator[list[str]]:
    for name in ("jaxpso", "SciPy"):
        seconds, megabytes, f = in_new_process(long, name == "jaxpso")
        yield [name, f"{seconds:.1f}", f"{megabytes:.0f}", f"{f:.7g}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=["ode", "many", "long"])
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    print(describe_machine(["scipy"]))
    times = ["First call (s)", "Later (s)"]
    if arguments.kind == "ode":
        print_table(["", *times, "Sum of squares"], ode_rows(arguments.rounds))
    elif arguments.kind == "many":
        print_table(["Model", "", *times, "Solved"], many_rows())
    else:
        print_table(["", "Seconds", "More memory (MB)", "Sum of squares"], long_rows())


if __name__ == "__main__":
    main()
