"""The README's picture: the error against wall time, compilation included, beside other libraries.

python -m benchmarks.speed.picture docs/images/wall_time.png

Each line is the median of three seeds, each in a process of its own. The clock starts after the
imports. All get the same function, in NumPy or JAX as they need it.
"""

import contextlib
import json
import logging
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import describe_machine

D, EDGE, BUDGET, SECONDS, SEEDS = 20, 5.0, 200_000, 12, 3
CENTRE = np.linspace(-2.2, 2.4, D)
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(D, D)))[0]


def rastrigin(x: Any, xp: Any) -> Any:
    return xp.sum((x - CENTRE) ** 2 + 20 * xp.sin(np.pi * (x - CENTRE)) ** 2, axis=-1)


def rosenbrock(x: Any, xp: Any) -> Any:
    z = (x - CENTRE) @ ROTATION + 1
    return xp.sum(100 * (z[..., 1:] - z[..., :-1] ** 2) ** 2 + (1 - z[..., :-1]) ** 2, axis=-1)


PROBLEMS = {"Rastrigin": rastrigin, "Rotated Rosenbrock": rosenbrock}


class TimeIsUp(Exception):
    pass


class Log:
    """Each new best value, with its time."""

    def __init__(self) -> None:
        self.started, self.points = time.perf_counter(), [(0.0, np.inf)]

    def __call__(self, values: Any) -> Any:
        best, now = float(np.min(values)), time.perf_counter() - self.started
        if now > SECONDS or self.points[-1][1] < 1e-8:
            raise TimeIsUp
        if best < self.points[-1][1]:
            self.points.append((now, best))
        return values


Solver = Callable[[Any, int, Log], Any]


def ours() -> Solver:
    import jax.numpy as jnp

    import jaxpso

    def solve(f: Any, seed: int, log: Log) -> None:
        def watch(so_far: Any) -> None:
            log(so_far.best_f)

        problem = jaxpso.Problem(lambda x: f(x, jnp), -EDGE, EDGE, D)
        jaxpso.run("auto", problem, seed, 1, max_evals=BUDGET, callback=watch, keep_state=False)

    return solve


def scipy_de() -> Solver:
    from scipy.optimize import differential_evolution

    box = [(-EDGE, EDGE)] * D
    return lambda f, seed, log: differential_evolution(lambda x: log(f(x, np)), box, rng=seed)


def pyswarms_pso() -> Solver:
    from pyswarms.single import GlobalBestPSO

    def solve(f: Any, seed: int, log: Log) -> None:
        np.random.seed(seed)
        logging.disable()
        box = np.full(D, -EDGE), np.full(D, EDGE)
        swarm = GlobalBestPSO(40, D, {"w": 0.729, "c1": 1.494, "c2": 1.494}, bounds=box)
        swarm.optimize(lambda x: log(f(x, np)), BUDGET // 40, verbose=False)

    return solve


def evosax_cma() -> Solver:
    """It takes no bounds. Clipping its points would strand it outside the box, so it goes free."""
    import jax
    import jax.numpy as jnp
    from evosax.algorithms import CMA_ES

    def solve(f: Any, seed: int, log: Log) -> None:
        cma, key = CMA_ES(population_size=80, solution=jnp.zeros(D)), jax.random.key(seed)
        params = cma.default_params.replace(std_init=EDGE / 2)

        @jax.jit
        def step(state: Any, key: Any) -> Any:
            key, now = jax.random.split(key)
            x, state = cma.ask(now, state, params)
            return cma.tell(now, x, f(x, jnp), state, params)[0], key

        state = jax.jit(cma.init)(key, np.random.default_rng(seed).uniform(-EDGE, EDGE, D), params)
        for _ in range(BUDGET // 80):
            state, key = step(state, key)
            log(state.best_fitness)

    return solve


SOLVERS = {
    "jaxpso auto, first use": ours,
    "jaxpso auto, compiled before": ours,
    "SciPy differential evolution": scipy_de,
    "pyswarms": pyswarms_pso,
    "evosax CMA-ES": evosax_cma,
}


def trial(problem: str, solver: str, seed: int, cache: str) -> np.ndarray:
    command = [sys.executable, "-m", __spec__.name, problem, solver, str(seed)]
    settings = os.environ | {"JAXPSO_CACHE": cache, "JAX_ENABLE_X64": "1"}
    settings["PYTHONPATH"] = str(Path(__file__).parents[2])
    done = subprocess.run(command, env=settings, cwd=cache, check=True, stdout=subprocess.PIPE)
    return np.array(json.loads(done.stdout))


def main(path: str) -> None:
    from matplotlib.figure import Figure

    print(describe_machine(["scipy", "pyswarms", "evosax"]))
    figure, times = Figure((9, 3.3), layout="constrained"), np.linspace(0, SECONDS, 400)
    for ax, problem in zip(figure.subplots(1, 2), PROBLEMS, strict=True):
        errors: dict[str, list[np.ndarray]] = {name: [] for name in SOLVERS}
        for seed in range(SEEDS):
            with tempfile.TemporaryDirectory() as cache:
                for name in SOLVERS:
                    when, best = trial(problem, name, seed, cache).T
                    errors[name].append(best[np.searchsorted(when, times, "right") - 1].clip(1e-8))
        for name, curves in errors.items():
            style = {"color": "black", "linestyle": "--" if "first" in name else "-"}
            median = np.median(curves, axis=0)
            ax.semilogy(times, median, label=name, **(style if "jaxpso" in name else {}))
            print(f"{problem}, {name}: {median[-1]:.2g} after {times[median.argmin()]:.1f} s")
        ax.set(title=f"{problem}, D = {D}", xlabel="seconds", ylabel="error, down to 1e-8")
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    if len(sys.argv) == 2:
        main(sys.argv[1])
    else:
        solve, log = SOLVERS[sys.argv[2]](), Log()
        with contextlib.suppress(TimeIsUp):
            solve(PROBLEMS[sys.argv[1]], int(sys.argv[3]), log)
        print(json.dumps(log.points))
