"""Many minima and cheap gradients: `auto` against SciPy's `basinhopping`.

python -m benchmarks.quality.basins

A value costs one evaluation, and a gradient one more. A run succeeds if it comes within 1e-6 of the
least value. `basinhopping` descends by L-BFGS-B, and is given the better of two sizes of step.
"""

import argparse
import contextlib
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize, stats

import jaxpso
from benchmarks.harness import describe_machine, print_table

BUDGET = 20_000
CLOSE = 1e-6
STEPS = 0.1, 0.25  # the first ones of `basinhopping`, in box widths; it adapts them


def cluster() -> jaxpso.Problem:
    """13 atoms with the Lennard-Jones potential, whose best shape is the icosahedron."""
    first, second = np.triu_indices(13, 1)

    def energy(x: Array) -> Array:
        atoms = x.reshape(13, 3)
        attraction = ((atoms[first] - atoms[second]) ** 2).sum(axis=1) ** -3
        return 4 * (attraction**2 - attraction).sum()

    return jaxpso.Problem(energy, -1.5, 2.5, dim=39, f_opt=-44.326801419534)


def sensors() -> jaxpso.Problem:
    """The places of 20 sensors in a plane, from the distances to their five nearest neighbours."""
    places = np.random.default_rng(0).uniform(size=(20, 2))
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    first = np.repeat(np.arange(20), 5)
    second = distances.argsort(axis=1)[:, 1:6].ravel()

    def stress(x: Array) -> Array:
        points = x.reshape(20, 2)
        squares = ((points[first] - points[second]) ** 2).sum(axis=1)
        return 100 * ((squares - distances[first, second] ** 2) ** 2).sum()

    return jaxpso.Problem(stress, -0.5, 2.0, dim=40, f_opt=0.0)


def phases() -> jaxpso.Problem:
    """A signal of 20 numbers, from the squares of 40 random projections."""
    rng = np.random.default_rng(1)
    projections = rng.normal(size=(40, 20)) / 20**0.5
    squares = (projections @ rng.uniform(-1, 2, 20)) ** 2
    return jaxpso.Problem(
        lambda x: (((projections @ x) ** 2 - squares) ** 2).sum(), -2.0, 3.0, dim=20, f_opt=0.0
    )


def rotors() -> jaxpso.Problem:
    """Coupled angles on a torus of 8 x 8, which get caught in vortices."""
    planted = np.random.default_rng(2).uniform(-2, 2, (8, 8))

    def energy(x: Array) -> Array:
        angles = x.reshape(8, 8) - planted
        return sum((1 - jnp.cos(angles - jnp.roll(angles, 1, axis))).sum() for axis in (0, 1))

    return jaxpso.Problem(energy, -9.0, 11.0, dim=64, f_opt=0.0)


def network() -> jaxpso.Problem:
    """A network of five sine units on three inputs, which is to copy another."""
    rng = np.random.default_rng(3)
    inputs = rng.uniform(-2, 2, (80, 3))

    def outputs(x: Array) -> Array:
        weights = x.reshape(4, 5)
        return jnp.sin(inputs @ weights[:3]) @ weights[3]

    wanted = outputs(jnp.asarray(rng.uniform(-2.5, 3, 20)))
    return jaxpso.Problem(
        lambda x: ((outputs(x) - wanted) ** 2).mean(), -3.0, 4.0, dim=20, f_opt=0.0
    )


def tones() -> jaxpso.Problem:
    """The frequencies, phases and sizes of four tones, each coordinate scaled to the unit box."""
    times = np.linspace(0, 1, 100)

    def signal(x: Array) -> Array:
        frequency, phase, size = x.reshape(3, 4, 1)
        return (size * jnp.sin(100 * frequency * times + 4 * np.pi * phase)).sum(axis=0)

    wanted = signal(jnp.asarray(np.random.default_rng(4).uniform(0.1, 0.9, 12)))
    return jaxpso.Problem(lambda x: ((signal(x) - wanted) ** 2).mean(), 0.0, 1.0, dim=12, f_opt=0.0)


def ripples() -> jaxpso.Problem:
    """A rotated bowl with ripples in eight coordinates, on which a population does well."""
    rotation = stats.ortho_group.rvs(8, random_state=5)
    centre = np.random.default_rng(5).uniform(-3, 3, 8)

    def height(x: Array) -> Array:
        z = rotation @ (x - centre)
        return (z**2 + 4 * (1 - jnp.cos(5 * z))).sum()

    return jaxpso.Problem(height, -5.0, 5.0, dim=8, f_opt=0.0)


PROBLEMS: dict[str, Callable[[], jaxpso.Problem]] = {
    make.__name__: make for make in (cluster, sensors, phases, rotors, network, tones, ripples)
}


def ours(problem: jaxpso.Problem, runs: int, variant: object = "auto") -> np.ndarray:
    """The evaluations that each run took to succeed, or inf."""
    target = problem.f_opt + CLOSE
    result = jaxpso.run(variant, problem, 0, runs, max_evals=BUDGET, target=target)
    return np.where(result.best_f <= target, result.n_evals, np.inf)


def basinhopping(problem: jaxpso.Problem, runs: int, step: float) -> np.ndarray:
    """As `ours`."""
    with_gradient = jax.jit(jax.value_and_grad(problem))
    lower, upper = np.array(problem.box)
    descent = {"method": "L-BFGS-B", "jac": True, "bounds": optimize.Bounds(lower, upper)}
    descent["options"] = {"ftol": 1e-11, "gtol": 1e-7}  # or it could stop short of CLOSE

    def one_run(seed: int) -> float:
        spent = itertools.count(2, 2)
        outcome = [np.inf]

        def counted(x: np.ndarray) -> tuple[float, np.ndarray]:
            evaluations = next(spent)
            f, gradient = with_gradient(x)
            if f <= problem.f_opt + CLOSE:
                outcome[0] = evaluations
            if outcome[0] < np.inf or evaluations >= BUDGET:
                raise StopIteration
            return float(f), np.asarray(gradient)

        rng = np.random.default_rng(seed)
        size = step * (upper - lower).max()
        with contextlib.suppress(StopIteration):
            start = rng.uniform(lower, upper)
            optimize.basinhopping(counted, start, BUDGET, 1.0, size, descent, rng=rng)
        return outcome[0]

    return np.array([one_run(seed) for seed in range(runs)])


def summary(evaluations: np.ndarray) -> str:
    """The runs that succeeded, and the median of all runs' evaluations if that is finite."""
    median = np.median(evaluations)
    solved = f"{np.isfinite(evaluations).sum()} of {len(evaluations)}"
    return f"{solved} ({median:,.0f})" if median < np.inf else solved


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--only", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--without", choices=["auto", "basinhopping"])
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    def row(name: str) -> list[object]:
        problem = PROBLEMS[name]()
        cells = [name, problem.dim, "", ""]
        if arguments.without != "auto":
            cells[2] = summary(ours(problem, arguments.runs))
        if arguments.without != "basinhopping":
            tried = [basinhopping(problem, arguments.runs, step) for step in STEPS]
            best = min(tried, key=lambda each: (np.isinf(each).sum(), np.median(each)))
            cells[3] = summary(best)
        return cells

    print(describe_machine(["scipy"]))
    print_table(["Problem", "D", "auto", "basinhopping"], map(row, arguments.only))


if __name__ == "__main__":
    main()
