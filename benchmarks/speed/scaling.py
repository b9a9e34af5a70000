"""Time and peak memory against the dimension and the number of runs, each case in a new process.

python -m benchmarks.speed.scaling --plot docs/images/scaling.png
python -m benchmarks.speed.scaling --large  # every variant at D = 100,000, and four at 1,000,000
"""

import argparse
import json
import resource
import subprocess
import sys
import time
from typing import Any

import jax

import jaxpso
from benchmarks.harness import describe_machine, general_variants

GENERATIONS = 20
TOO_LARGE = "cma_es", "cso", "lshade"  # for a few GB at D = 100,000, with their default sizes
LARGEST = ["pso", "rlpso", "ncopso", "clpso"]


def peak_bytes() -> int:
    if stats := jax.devices()[0].memory_stats():
        return stats["peak_bytes_in_use"]
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def measure(name: str, dim: int, runs: int, generations: int) -> dict[str, float]:
    """JAX's own memory is the peak after the same program at D = 200."""
    variant = jaxpso.variants.REGISTRY[name]()
    budget = generations * variant.swarm_size(dim)

    def solve(dim: int) -> Any:
        problem = jaxpso.functions.sphere(dim)
        return jax.block_until_ready(jaxpso.run(variant, problem, 0, runs, max_evals=budget))

    solve(min(dim, 200))
    own, result = peak_bytes(), solve(dim)
    assert (result.n_evals == budget).all()
    extra, state = peak_bytes() - own, sum(leaf.nbytes for leaf in jax.tree.leaves(result.state))
    del result
    started = time.perf_counter()
    solve(dim)
    microseconds = 1e6 * (time.perf_counter() - started) / (runs * budget)
    return {"microseconds": microseconds, "state": state, "extra": extra}


def row(name: str, dim: int, runs: int, generations: int) -> float:
    command = [
        sys.executable,
        "-m",
        __spec__.name,
        "--alone",
        json.dumps([name, dim, runs, generations]),
    ]
    found = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    memory = f"{found['extra'] / found['state']:.1f}" if dim >= 10_000 else ""
    print(
        f"| `{name}` | {dim:,} | {runs} | {found['microseconds']:.3g} | "
        f"{found['state'] / 1e6:.3g} | {memory} |",
        flush=True,
    )
    return found["microseconds"]


def plot(path: str, by_dim: dict[int, float], by_runs: dict[int, float]) -> None:
    from matplotlib.figure import Figure

    figure = Figure((8, 3), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.loglog(list(by_dim), list(by_dim.values()), "o-")
    left.set(xlabel="D", ylabel="microseconds per evaluation", title="pso, 4 runs")
    right.loglog(list(by_runs), [runs * cost / 10 for runs, cost in by_runs.items()], "o-")
    right.set(xlabel="runs", ylabel="seconds", title="pso, D = 30, 100,000 evaluations")
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", help="write a PNG here")
    parser.add_argument("--large", action="store_true")
    parser.add_argument("--alone", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if arguments.alone:
        print(json.dumps(measure(*json.loads(arguments.alone))))
        return
    print(describe_machine(), end="\n\n")
    print("| Variant | D | Runs | Microseconds per evaluation | State MB | Peak over state |")
    print("| --- " * 6 + "|")
    if arguments.large:
        for name in general_variants():
            if name not in TOO_LARGE:
                row(name, 100_000, 1, 3)
        for name in LARGEST:
            row(name, 1_000_000, 1, 3)
        return
    dims = (10, 100, 1000, 10_000, 30_000, 100_000)
    by_dim = {dim: row("pso", dim, 4, max(GENERATIONS, 200_000 // dim)) for dim in dims}
    by_runs = {runs: row("pso", 30, runs, 2500) for runs in (1, 4, 30, 120, 480)}
    if arguments.plot:
        plot(arguments.plot, by_dim, by_runs)


if __name__ == "__main__":
    main()
