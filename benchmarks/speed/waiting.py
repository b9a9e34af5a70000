"""What a call of `auto` costs beside its objective: compilation, and Python's share.

pip install ".[bench]"
python -m benchmarks.speed.waiting
python -m benchmarks.speed.waiting --only edit small
"""

import argparse
import functools
import itertools
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpso
from benchmarks.harness import describe_machine, in_new_process, print_table, race, seconds

RUNS, D, EVALS, EDGE = 4, 10, 10_000, 5.12
BOX = {"lower": -EDGE, "upper": EDGE, "dim": D}
STARTS = 16  # of the drug model

OUR_SCRIPT = """
import jaxpso
from scipy.optimize import rosen
print(jaxpso.minimize(rosen, [(-2, 2)] * 3).fun)
"""
SCIPY_SCRIPT = """
import jax
from scipy.optimize import differential_evolution, rosen
print(differential_evolution(rosen, [(-2, 2)] * 3).fun)
"""

Rows = Iterator[tuple[str, str, float, float]]  # our case, the other, and the seconds of each


def edited_rastrigin(edit: int) -> Callable[[Any], Any]:
    """A moved Rastrigin. Each edit changes an operation, as a new number compiles nothing."""
    centre = np.linspace(-2, 2, D)

    def f(x: Any) -> Any:
        z = x - centre
        return jnp.sum(z**2 + 10 * (1 - jnp.cos(2 * jnp.pi * z))) + (z[0] / 10) ** (4 + 2 * edit)

    return f


def auto(f: Any, key: Any = 0, runs: int = RUNS, **keywords: Any) -> Any:
    return jaxpso.run("auto", f, key, runs, max_evals=EVALS, **BOX, **keywords).best_f


def evosax_cma() -> Callable[[Any], Any]:
    """Jitted and vmapped. The optimizer is made once, so its own traces are used again."""
    from evosax.algorithms import CMA_ES

    size = 50  # as auto's at this budget
    cma = CMA_ES(population_size=size, solution=jnp.zeros(D))
    params = cma.default_params.replace(std_init=EDGE / 2)
    keys = jax.random.split(jax.random.key(0), RUNS)

    def solve(f: Any) -> Any:
        def step(state: Any, key: jax.Array) -> Any:
            x, state = cma.ask(key, state, params)
            return cma.tell(key, x, jax.vmap(f)(jnp.clip(x, -EDGE, EDGE)), state, params)[0], None

        def one_run(key: jax.Array) -> jax.Array:
            state = cma.init(key, jax.random.uniform(key, (D,), float, -EDGE, EDGE), params)
            return jax.lax.scan(step, state, jax.random.split(key, EVALS // size))[0].best_fitness

        return jax.jit(jax.vmap(one_run))(keys)

    return solve


def first_call_of(who: str) -> float:
    """The clock starts once evosax's optimizer is made, which compiles many small operations."""
    jax.devices()
    solve = auto if who == "auto" else evosax_cma()
    return seconds(lambda: solve(edited_rastrigin(0)))


def first_fit_of(who: str) -> float:
    from benchmarks.speed import drug

    jax.devices()
    if who == "auto":
        problem = jaxpso.Problem(drug.misfit, drug.LOWER, drug.UPPER)
        return seconds(lambda: jaxpso.run("auto", problem, 0, STARTS, max_evals=20).best_f)
    values = jax.jit(jax.vmap(drug.misfit))
    gradient = jax.jit(jax.grad(drug.misfit))
    return seconds(lambda: (values(np.tile(drug.TRUTH, (STARTS, 1))), gradient(drug.TRUTH)))


def in_turns(function: Callable[[str], float], other: str, rounds: int) -> list[float]:
    times = [[in_new_process(function, who) for who in ("auto", other)] for _ in range(rounds)]
    return list(map(statistics.median, zip(*times, strict=True)))


def first(rounds: int) -> Rows:
    yield "The first call", "evosax's CMA-ES", *in_turns(first_call_of, "evosax", rounds)


def fit(rounds: int) -> Rows:
    other = "Compiling its batched value and its gradient"
    yield "The first fit of the drug model", other, *in_turns(first_fit_of, "model", rounds)


def edit(rounds: int) -> Rows:
    def on_edits(solve: Callable[[Any], Any]) -> Callable[[], Any]:
        numbers = itertools.count()
        return lambda: solve(edited_rastrigin(next(numbers)))

    ours, theirs = race({"auto": on_edits(auto), "evosax": on_edits(evosax_cma())}, rounds).values()
    yield "A call after an edit", "evosax's CMA-ES", ours.warm, theirs.warm


def small(rounds: int) -> Rows:
    one = functools.partial(auto, edited_rastrigin(0), runs=1)
    calls = {
        "jit": functools.partial(jax.jit(one), jax.random.key(0)),
        "One warm run": one,
        'The same with `execution="fused"`': functools.partial(one, execution="fused"),
    }
    timings = race(calls, 10 * rounds)
    jitted = timings.pop("jit").warm
    for case, timing in timings.items():
        yield case, "The call inside your `jit`", timing.warm, jitted


def script(rounds: int) -> Rows:
    def whole(text: str) -> Callable[[], Any]:
        return lambda: subprocess.check_output([sys.executable, "-c", text])

    ours, theirs = race({"ours": whole(OUR_SCRIPT), "SciPy": whole(SCIPY_SCRIPT)}, rounds).values()
    other = "SciPy's, with JAX imported"
    yield "A script's first run", other, ours.cold, theirs.warm
    yield "Its later runs", other, ours.warm, theirs.warm


def main() -> None:
    cases = {case.__name__: case for case in (first, fit, edit, small, script)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5, help="timed rounds (default 5)")
    parser.add_argument("--only", nargs="+", choices=cases, default=list(cases))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(describe_machine(["evosax", "diffrax", "scipy"]))
    with tempfile.TemporaryDirectory() as folder:
        os.environ["JAXPSO_CACHE"] = folder  # so that first calls find nothing
        rows = (row for name in arguments.only for row in cases[name](arguments.rounds))
        print_table(
            ["Case", "Beside", "Seconds", "The other's", "Ratio"],
            ([*names, f"{a:.3g}", f"{b:.3g}", f"{a / b:.2f}"] for *names, a, b in rows),
        )


if __name__ == "__main__":
    main()
