"""The time from the call to the answer on one's own objective, compilation included, in float64.

pip install ".[bench]"
python -m benchmarks.speed.waiting
python -m benchmarks.speed.waiting --only reference --against FOLDER   # another checkout
"""

import argparse
import contextlib
import itertools
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpso
from benchmarks.harness import describe_machine, race

RUNS, D, EVALS, EDGE = 4, 10, 10_000, 5.12
BOX = {"lower": -EDGE, "upper": EDGE, "dim": D}
ROOT = Path(__file__).resolve().parents[2]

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
REFERENCE_SERVER = """
import sys, jax
sys.path.insert(0, sys.argv[1])
import jaxpso
del sys.path[0]
from benchmarks.speed import race
jax.config.update("jax_enable_x64", True)
cells = {name: race.ours(f, race.Size()) for name, f in race.OBJECTIVES.items()}
for name in sys.stdin:
    print(jax.numpy.median(cells[name.strip()]()), flush=True)
"""


def edited_rastrigin(edit: int) -> Callable[[Any], Any]:
    """A moved Rastrigin. Each edit has another constant in its code, so it must be compiled."""
    centre = np.linspace(-2, 2, D)

    def f(x: Any) -> Any:
        z = x - centre
        return jnp.sum(z**2 + (10 + edit / 1000) * (1 - jnp.cos(2 * jnp.pi * z)))

    return f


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


def edits(rounds: int) -> None:
    def ours(f: Any) -> Any:
        return jaxpso.run("auto", f, 0, RUNS, max_evals=EVALS, **BOX).best_f

    def on_edits(solve: Callable[[Any], Any]) -> Callable[[], Any]:
        numbers = itertools.count()
        return lambda: solve(edited_rastrigin(next(numbers)))

    timings = race({"auto": on_edits(ours), "evosax CMA-ES": on_edits(evosax_cma())}, rounds)
    print("\n| An edited objective | First call s | An edit s | Ratio | Median error |")
    print("| --- " * 5 + "|")
    for name, (cold, warm, errors) in timings.items():
        ratio = warm / timings["auto"].warm
        print(f"| {name} | {cold:.2f} | {warm:.3f} | {ratio:.1f} | {np.median(errors):.2g} |")


@contextlib.contextmanager
def compilations() -> Iterator[list[str]]:
    seen: list[str] = []

    def listen(event: str, seconds: float, **_: Any) -> None:
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def cells_again() -> None:
    def cell(name: str, centre: np.ndarray) -> str:
        started = time.perf_counter()
        with compilations() as seen:
            jaxpso.run(name, lambda x: jnp.sum((x - centre) ** 2), 0, RUNS, max_evals=EVALS, **BOX)
        return f"{len(seen)} | {time.perf_counter() - started:.2f}"

    calls = ("First call", "New lambda", "New array")
    print("\n| Variant |", *(f"{call}: compilations | s |" for call in calls))
    print("| --- " * 7 + "|")
    for name in jaxpso.variants.REGISTRY:
        found = [cell(name, centre) for centre in (np.ones(D), np.ones(D), np.zeros(D))]
        print(f"| {name} |", " | ".join(found), "|", flush=True)


def scripts(rounds: int) -> None:
    def script(text: str) -> Callable[[], float]:
        return lambda: float(subprocess.check_output([sys.executable, "-c", text]))

    timings = race({"minimize": script(OUR_SCRIPT), "SciPy": script(SCIPY_SCRIPT)}, rounds)
    print("\n| A whole script | First run s | Later runs s | Ratio | Error |")
    print("| --- " * 5 + "|")
    for name, (cold, warm, error) in timings.items():
        ratio = warm / timings["SciPy"].warm
        print(f"| {name} | {cold:.2f} | {warm:.2f} | {ratio:.2f} | {error:.2g} |")


def reference(other: Path, rounds: int) -> None:
    """Each checkout has a process, which runs a cell whenever it reads the objective's name."""
    with contextlib.ExitStack() as stack:

        def server(folder: Path) -> Callable[[str], float]:
            process = subprocess.Popen(
                [sys.executable, "-c", REFERENCE_SERVER, folder.resolve()],
                cwd=ROOT,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
            )
            stack.enter_context(process)

            def seconds(name: str) -> float:
                started = time.perf_counter()
                print(name, file=process.stdin, flush=True)
                float(process.stdout.readline())
                return time.perf_counter() - started

            return seconds

        servers = server(ROOT), server(other)
        print("\n| The reference cell, warm | This checkout s | The other s | Ratio |")
        print("| --- " * 4 + "|")
        for name in ("Sphere", "Rastrigin"):
            times = [[seconds(name) for seconds in servers] for _ in range(rounds + 1)]
            ours, theirs = map(statistics.median, zip(*times[1:], strict=True))
            print(f"| {name} | {ours:.3f} | {theirs:.3f} | {ours / theirs:.2f} |")


def main() -> None:
    parts = ["edits", "again", "scripts", "reference"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7, help="timed rounds (default 7)")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--against", type=Path, help="a checkout to time the reference cell with")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(describe_machine(["evosax", "scipy"]))
    with tempfile.TemporaryDirectory() as folder:
        os.environ["JAXPSO_CACHE"] = folder  # so that first calls find nothing
        if "edits" in arguments.only:
            edits(arguments.rounds)
        if "again" in arguments.only:
            cells_again()
        if "scripts" in arguments.only:
            scripts(arguments.rounds)
        if "reference" in arguments.only and arguments.against:
            reference(arguments.against, 3 * arguments.rounds)


if __name__ == "__main__":
    main()
