"""What each variant costs beside `pso`, and other ratios, on the reference cell.

pip install ".[bench]"
python -m benchmarks.speed.variants              # the five papers, clpso and auto
python -m benchmarks.speed.variants --all --objective Rastrigin
python -m benchmarks.speed.variants --first-call # each in a new process, against evosax
python -m benchmarks.speed.variants --others     # one run, pypop7, an idle trigger, two cores
"""

import argparse
import functools
import os
import statistics
import subprocess
import sys
import time
from typing import Any

import jax
import numpy as np

import jaxpso
from benchmarks.harness import describe_machine, general_variants, race
from benchmarks.speed import race as peers
from benchmarks.speed.race import EDGE, EVALS, RUNS, D, N, Size

MAIN = ["pso", "rlpso", "ncopso", "swpso", "alsqe", "acpso", "clpso", "auto"]


def cell(variant: Any, runs: int = RUNS, objective: str = "Sphere") -> Any:
    problem = jaxpso.Problem(peers.OBJECTIVES[objective], -EDGE, EDGE, D)
    return lambda: jaxpso.run(variant, problem, 0, runs, max_evals=EVALS)


def against_pso(names: list[str], rounds: int, objective: str) -> None:
    timings = race({name: cell(name, objective=objective) for name in names}, rounds)
    print("| Variant | Warm s | Against `pso` |\n| --- | --- | --- |")
    for name, timing in timings.items():
        print(f"| `{name}` | {timing.warm:.2f} | {timing.warm / timings['pso'].warm:.1f} |")


def first_calls(names: list[str], rounds: int) -> None:
    seconds: dict[str, list[float]] = {name: [] for name in ["evosax", *names]}
    for _ in range(rounds):
        for name, times in seconds.items():
            command = [sys.executable, "-m", __spec__.name, "--alone", name]
            times.append(float(subprocess.run(command, capture_output=True, check=True).stdout))
    print("| Variant | First call s | Against evosax |\n| --- | --- | --- |")
    for name, times in seconds.items():
        first = statistics.median(times)
        print(f"| `{name}` | {first:.1f} | {first / statistics.median(seconds['evosax']):.1f} |")


def pypop7_clpso() -> float:
    from pypop7.optimizers.pso.clpso import CLPSO

    problem = {"fitness_function": lambda x: x @ x, "ndim_problem": D}
    problem |= {"lower_boundary": np.full(D, -EDGE), "upper_boundary": np.full(D, EDGE)}
    options = {"max_function_evaluations": EVALS, "n_individuals": N, "seed_rng": 0, "verbose": 0}
    return CLPSO(problem, options).optimize()["best_so_far_y"]


def on_cores(count: int) -> float:
    """The warm time of `pso` in a new process, since XLA sizes its thread pool at the start."""
    cores = ",".join(map(str, sorted(os.sched_getaffinity(0))[:count]))
    command = ["taskset", "-c", cores, sys.executable, "-m", __spec__.name, "--warm"]
    return float(subprocess.run(command, capture_output=True, check=True).stdout)


def two_cores(rounds: int) -> None:
    one, two = np.median([(on_cores(1), on_cores(2)) for _ in range(rounds)], axis=0)
    print(f"| One core against two | {one:.3f} | {two:.3f} | {one / two:.2f} |")


def others(rounds: int) -> None:
    def ratio(title: str, slow: Any, fast: Any, times: int = 1) -> dict[str, Any]:
        timings = race({"slow": slow, "fast": fast}, rounds)
        a, b = times * timings["slow"].warm, timings["fast"].warm
        print(f"| {title} | {a:.3f} | {b:.3f} | {a / b:.2f} |", flush=True)
        return timings

    print("| First against second | s | s | Ratio |\n| --- | --- | --- | --- |")
    one = functools.partial(jaxpso.pso, n_particles=N, inertia=peers.W, c1=peers.C, c2=peers.C)
    ratio(
        "pyswarms against `pso`, one run",
        peers.pyswarms(peers.sphere, Size(runs=1)),
        cell(one(), 1),
    )
    ratio("pypop7's CLPSO, one run x 30, against `clpso`", pypop7_clpso, cell("clpso"), RUNS)
    # This search is due only in the last generation, and may spend one evaluation.
    idle = jaxpso.alsqe(threshold=0, search_evals=1)
    timings = ratio("`alsqe` before its trigger, against `clpso`", cell(idle), cell("clpso"))
    assert timings["slow"].value.n_gradients.max() == 0
    if sys.platform == "linux":
        two_cores(rounds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    for flag in ("--all", "--first-call", "--others"):
        parser.add_argument(flag, action="store_true")
    parser.add_argument("--objective", choices=peers.OBJECTIVES, default="Sphere")
    parser.add_argument("--warm", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument("--alone", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if arguments.warm:
        print(race({"pso": cell("pso")}, arguments.rounds)["pso"].warm)
        return
    if arguments.alone:
        first = (
            peers.evosax(peers.sphere, Size())
            if arguments.alone == "evosax"
            else cell(arguments.alone)
        )
        jax.block_until_ready(
            jax.numpy.zeros(1) + jax.random.uniform(jax.random.key(0))
        )  # start JAX
        started = time.perf_counter()
        jax.block_until_ready(first())
        print(time.perf_counter() - started)
        return
    print(describe_machine(), end="\n\n")
    names = general_variants() if arguments.all else MAIN
    if arguments.others:
        others(arguments.rounds)
    elif arguments.first_call:
        first_calls(names, arguments.rounds)
    else:
        against_pso(names, arguments.rounds, arguments.objective)


if __name__ == "__main__":
    main()
