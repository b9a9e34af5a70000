"""The optimizers' own time at a large D, on a sphere with its optimum moved.

pip install ".[bench]"
python -m benchmarks.speed.large peers   # against evosax and pypop7
python -m benchmarks.speed.large auto    # against pso, at D = 100,000
python -m benchmarks.speed.large growth  # time and memory up to D = 1,000,000

Times are for one evaluation of one run, after compilation, in float32.
"""

import argparse
import functools
import json
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpso
from benchmarks.harness import describe_machine, print_table, race, seconds
from benchmarks.speed.scaling import peak_bytes
from jaxpso.parts.strategies import usual_size

# Each with the generations that it gets.
CASES = {
    "sep_cma_es": {1000: 2000, 100_000: 30},
    "lm_ma_es": {1000: 1000, 100_000: 30},
    "cma_es": {10: 10_000, 100: 500, 500: 100},
}
AUTOS = {
    "auto": jaxpso.auto(),
    'auto(gradient="finite")': jaxpso.auto(gradient="finite"),
    'auto(gradient="off")': jaxpso.auto(gradient="off"),
}


def sphere(x: Any) -> Any:
    return ((x - 1.5) ** 2).sum()


def valley(x: Any) -> Any:
    """Rosenbrock's function, on which a descent goes on for the whole budget."""
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def ours(variant: Any, dim: int, budget: int, f: Any = sphere) -> Callable[[], Any]:
    problem = jaxpso.Problem(f, -5, 5, dim)
    return lambda: jaxpso.run(variant, problem, 0, 1, max_evals=budget, execution="fused").fun


def evosax(name: str, dim: int, generations: int) -> Callable[[], Any]:
    """Its whole loop as one program, with the same number of points."""
    from evosax import algorithms

    kind = {"sep_cma_es": "Sep_CMA_ES", "lm_ma_es": "LM_MA_ES", "cma_es": "CMA_ES"}[name]
    strategy = getattr(algorithms, kind)(usual_size(dim), jnp.zeros(dim))
    params = strategy.default_params.replace(std_init=3.0)

    def step(state: Any, key: jax.Array) -> tuple[Any, None]:
        x, state = strategy.ask(key, state, params)
        return strategy.tell(key, x, jax.vmap(sphere)(x), state, params)[0], None

    @jax.jit
    def solve(key: jax.Array) -> jax.Array:
        state = strategy.init(key, jax.random.uniform(key, (dim,), float, -5, 5), params)
        return jax.lax.scan(step, state, jax.random.split(key, generations))[0].best_fitness

    return functools.partial(solve, jax.random.key(0))


def pypop7(dim: int, budget: int) -> Callable[[], Any]:
    """It has no CSO. Its global-best PSO has the same arithmetic for each particle."""
    from pypop7.optimizers.pso.spso import SPSO

    problem = {"fitness_function": sphere, "ndim_problem": dim}
    problem |= {"lower_boundary": np.full(dim, -5.0), "upper_boundary": np.full(dim, 5.0)}
    options = {"max_function_evaluations": budget, "seed_rng": 0, "verbose": 0}
    options["n_individuals"] = jaxpso.cso().swarm_size(dim)
    return lambda: SPSO(problem, options).optimize()["best_so_far_y"]


def against_peers() -> Iterator[list[str]]:
    def row(name: str, dim: int, budget: int, own: Any, theirs: Any) -> list[str]:
        times = race({"ours": ours(own, dim, budget), "theirs": theirs}, 3).values()
        a, b = (1e6 * each.warm / budget for each in times)
        return [f"`{name}`", f"{dim:,}", f"{a:.3g}", f"{b:.3g}", f"{b / a:.1f}"]

    for name, cases in CASES.items():
        for dim, generations in cases.items():
            budget, theirs = generations * usual_size(dim), evosax(name, dim, generations)
            yield row(name, dim, budget, name, theirs)
            if name == "cma_es":
                yield row("cma_es(doublings=0)", dim, budget, jaxpso.cma_es(doublings=0), theirs)
    for dim in (200, 1000):
        yield row("cso", dim, 50_000, "cso", pypop7(dim, 50_000))


def against_pso() -> Iterator[list[str]]:
    dim, budget = 100_000, 4000
    for f in (sphere, valley):
        contestants = {"pso": "pso", **AUTOS}
        times = race({name: ours(each, dim, budget, f) for name, each in contestants.items()}, 2)
        for name, each in times.items():
            cost, ratio = 1e3 * each.warm / budget, each.warm / times["pso"].warm
            yield [f.__name__, f"`{name}`", f"{cost:.2f}", f"{ratio:.1f}", f"{each.value:.3g}"]


def alone(name: str, dim: int) -> list[float]:
    """Nanoseconds for each coordinate of an evaluation, and the process's peak memory."""
    budget = 1000
    solve = ours(AUTOS.get(name, name), dim, budget)
    solve()
    peak = peak_bytes()
    return [1e9 * seconds(solve) / budget / dim, peak]


def growth() -> Iterator[list[str]]:
    for name in ("sep_cma_es", "lm_ma_es", *AUTOS):
        cells = []
        for dim in (10**4, 10**5, 10**6):
            command = [sys.executable, "-m", __spec__.name, "growth", "--alone", name, str(dim)]
            nanoseconds, peak = json.loads(subprocess.check_output(command))
            cells.append(f"{nanoseconds:.1f} ns, {peak / 1e9:.2f} GB")
        yield [f"`{name}`", *cells]


def main() -> None:
    tables: dict[str, Any] = {
        "peers": (["Variant", "D", "Ours, µs", "The peer's, µs", "Ratio"], against_peers),
        "auto": (["Function", "Variant", "ms", "Over pso", "Value"], against_pso),
        "growth": (["Variant", "D = 1e4", "1e5", "1e6"], growth),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", choices=tables)
    parser.add_argument("--alone", nargs=2, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.alone:
        return print(json.dumps(alone(given.alone[0], int(given.alone[1]))))
    print(describe_machine(["evosax", "pypop7"]))
    header, rows = tables[given.figure]
    print_table(header, rows())


if __name__ == "__main__":
    main()
