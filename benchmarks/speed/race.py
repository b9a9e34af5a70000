"""Race the reference cell: 30 runs x 40 particles x D = 30 x 100,000 evaluations, in float64.

pip install ".[bench]"
python -m benchmarks.speed.race
"""

import argparse
import contextlib
import ctypes
import functools
import platform
import resource
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxpso
from benchmarks.harness import describe_machine, race

RUNS, N, D, EVALS, EDGE = 30, 40, 30, 100_000, 5.12
W, C = 0.729, 1.494

Contestant = Callable[[], Any]


class Size(NamedTuple):
    runs: int = RUNS
    evals: int = EVALS
    particles: int = N  # only jaxpso and evosax take other sizes than these two
    dim: int = D

    @property
    def generations(self) -> int:
        return self.evals // self.particles


def sphere(x: Any, xp: Any = jnp) -> Any:
    return xp.sum(x**2, axis=-1)


def rastrigin(x: Any, xp: Any = jnp) -> Any:
    return xp.sum(x**2 - 10 * xp.cos(2 * xp.pi * x) + 10, axis=-1)


def ours(f: Any, size: Size) -> Contestant:
    variant = jaxpso.pso(n_particles=size.particles, inertia=W, c1=C, c2=C)
    problem = jaxpso.Problem(f, -EDGE, EDGE, size.dim)
    return lambda: jaxpso.run(variant, problem, 0, size.runs, max_evals=size.evals).best_f


def batched(one_run: Callable[[jax.Array], jax.Array], size: Size) -> Contestant:
    return functools.partial(
        jax.jit(jax.vmap(one_run)), jax.random.split(jax.random.key(0), size.runs)
    )


def obvious_jax(f: Any, size: Size) -> Contestant:
    def one_run(key: jax.Array) -> jax.Array:
        def step(swarm: Any, key: jax.Array) -> Any:
            x, v, p, fp = swarm
            r1, r2 = jax.random.uniform(key, (2, N, D))
            v = jnp.clip(W * v + C * r1 * (p - x) + C * r2 * (p[fp.argmin()] - x), -EDGE, EDGE)
            x = jnp.clip(x + v, -EDGE, EDGE)
            fx = f(x)
            return (x, v, jnp.where((fx < fp)[:, None], x, p), jnp.minimum(fx, fp)), None

        keys = jax.random.split(key, size.generations)
        x, v = jax.random.uniform(keys[0], (2, N, D), minval=-EDGE, maxval=EDGE)
        return jax.lax.scan(step, (x, v, x, f(x)), keys[1:])[0][-1].min()

    return batched(one_run, size)


def evosax(f: Any, size: Size) -> Contestant:
    from evosax.algorithms import PSO

    pso = PSO(population_size=size.particles, solution=jnp.zeros(size.dim))
    params = pso.default_params.replace(inertia_coeff=W, cognitive_coeff=C, social_coeff=C)

    def one_run(key: jax.Array) -> jax.Array:
        def step(state: Any, key: jax.Array) -> Any:
            x, state = pso.ask(key, state, params)
            x = jnp.clip(x, -EDGE, EDGE)
            return pso.tell(key, x, f(x), state, params)[0], None

        keys = jax.random.split(key, size.generations)
        x = jax.random.uniform(keys[0], (size.particles, size.dim), minval=-EDGE, maxval=EDGE)
        return jax.lax.scan(step, pso.init(keys[0], x, f(x), params), keys[1:])[0].best_fitness

    return batched(one_run, size)


def pyswarms(f: Any, size: Size) -> Contestant:
    def one_run(seed: int) -> float:
        from pyswarms.single import GlobalBestPSO

        np.random.seed(seed)
        box = (np.full(D, -EDGE), np.full(D, EDGE))
        swarm = GlobalBestPSO(N, D, {"w": W, "c1": C, "c2": C}, bounds=box)
        return swarm.optimize(lambda x: f(x, np), size.generations, verbose=False)[0]

    def all_runs() -> list[float]:
        # pyswarms writes report.log into the working directory.
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            return [one_run(seed) for seed in range(size.runs)]

    return all_runs


def pygmo(f: Any, size: Size) -> Contestant | None:
    """pygmo at its best, with its own C++ objective. It has Rastrigin in this box but no Sphere."""
    import pygmo as pg

    def one_run(seed: int) -> float:
        pso = pg.pso(size.generations - 1, W, C, C, variant=1, neighb_type=1, seed=seed)
        return pg.algorithm(pso).evolve(pg.population(pg.rastrigin(D), N, seed=seed)).champion_f[0]

    return (lambda: [one_run(seed) for seed in range(size.runs)]) if f is rastrigin else None


def c_loop(f: Any, size: Size, *defines: str) -> Contestant | None:
    """limit.c, built for this processor. It needs a C compiler with OpenMP."""
    if not shutil.which("cc"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("limit.c"), Path(folder, "limit.so")
        flags = ["-O3", "-ffast-math", "-march=native", "-fopenmp", "-fPIC", *defines]
        flags += ["-mprefer-vector-width=512"] * (platform.machine() == "x86_64")
        # Linked without -ffast-math, which would switch off denormals for the whole process.
        subprocess.run(["cc", *flags, "-c", source, "-o", f"{built}.o"], check=True)
        subprocess.run(["cc", "-shared", "-fopenmp", f"{built}.o", "-o", built, "-lm"], check=True)
        cell = ctypes.CDLL(str(built)).cell

    def all_runs() -> np.ndarray:
        best, w, c = np.empty(size.runs), ctypes.c_double(W), ctypes.c_double(C)
        cell(size.runs, size.generations, w, c, f is rastrigin, ctypes.c_void_p(best.ctypes.data))
        return best

    return all_runs


ENTRIES = {
    "jaxpso": ours,
    "evosax": evosax,
    "obvious JAX": obvious_jax,
    "pyswarms": pyswarms,
    "pygmo": pygmo,
    "C loop": c_loop,
    "C loop, our generator": lambda f, size: c_loop(f, size, "-DMIXER"),
}
OBJECTIVES = {"Sphere": sphere, "Rastrigin": rastrigin}


def peak_megabytes(entry: str, objective: str) -> str:
    """The peak resident memory of a new process, JAX imported, that runs one contestant once."""
    command = [sys.executable, "-m", __spec__.name, *sys.argv[1:], "--alone", entry, objective]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5, help="warm rounds (default 5)")
    parser.add_argument("--only", nargs="+", choices=ENTRIES, default=ENTRIES, help="the peers")
    parser.add_argument("--runs", type=int, default=RUNS)
    parser.add_argument("--evals", type=int, default=EVALS)
    parser.add_argument("--float32", action="store_true", help="for the JAX libraries")
    parser.add_argument("--memory", action="store_true", help="also measure peak memory")
    parser.add_argument("--alone", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", not arguments.float32)
    size = Size(arguments.runs, arguments.evals)
    if arguments.alone:
        entry, objective = arguments.alone
        jax.block_until_ready(ENTRIES[entry](OBJECTIVES[objective], size)())
        unit = 2**20 if sys.platform == "darwin" else 2**10
        print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // unit)
        return

    names = list(dict.fromkeys(["jaxpso", *arguments.only]))
    print(describe_machine(name for name in names if name in ("evosax", "pyswarms", "pygmo")))
    # Before the race: a child process inherits its parent's peak.
    cases = [(n, o) for o in OBJECTIVES for n in names if (n, o) != ("pygmo", "Sphere")]
    peaks = {case: peak_megabytes(*case) if arguments.memory else "" for case in cases}
    print("\n| Objective | Library | Cold s | Warm s | Warm ratio | Median error | Peak MB |")
    print("| --- " * 7 + "|")
    for objective, f in OBJECTIVES.items():
        field = {name: entry for name in names if (entry := ENTRIES[name](f, size))}
        timings = race(field, arguments.rounds)
        for name, (cold, warm, errors) in timings.items():
            print(
                f"| {objective} | {name} | {cold:.2f} | {warm:.3g} | "
                f"{warm / timings['jaxpso'].warm:.2f} | {np.median(errors):.2g} | "
                f"{peaks[name, objective]} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
