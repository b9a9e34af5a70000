"""The time from the call to a good answer, compilation included, beside each job's usual tool.

pip install ".[bench]"
python -m benchmarks.speed.answers
python -m benchmarks.speed.answers --only mask policy --seeds 5

Each figure is a median over seeds, each in a new process. The clock starts after the imports.
"""

import argparse
import math
import statistics
import tempfile
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from benchmarks.harness import describe_machine, in_new_process, print_table
from benchmarks.speed import jobs

JOBS = {
    "drug": (jobs.drug_model, "SciPy's `least_squares`"),
    "classifier": (jobs.classifier, "Optuna's TPE"),
    "mask": (jobs.mask, "pymoo's GA"),
    "policy": (jobs.policy, "evosax's sep-CMA-ES"),
    "simulator": (jobs.simulator, "Optuna's TPE"),
}


def trial(name: str, side: str, seed: int, good: float) -> tuple[float, float, float]:
    """The seconds to the first good answer and to the end, and the last answer's score."""
    job = JOBS[name][0]()
    answers: list[tuple[float, np.ndarray]] = []

    def log(x: Any) -> None:
        x = np.array(x)  # which waits for it
        answers.append((time.perf_counter() - started, x))

    started = time.perf_counter()
    getattr(job, side)(seed, log)
    ended = time.perf_counter() - started
    first = next((seconds for seconds, x in answers if job.score(x) <= good), math.inf)
    return first, ended, job.score(answers[-1][1])


def rows(name: str, seeds: int) -> Iterator[list[str]]:
    make, peer = JOBS[name]
    good = float(make().good())
    sides = {"jaxpso, first use": "ours", "jaxpso, compiled before": "ours", peer: "theirs"}
    trials: dict[str, list[Any]] = {label: [] for label in sides}
    for seed in range(seeds):
        with tempfile.TemporaryDirectory() as cache:
            for label, side in sides.items():
                trials[label].append(in_new_process(trial, name, side, seed, good, cache=cache))
    for label, found in trials.items():
        first, ended, score = map(statistics.median, zip(*found, strict=True))
        reached = sum(math.isfinite(each[0]) for each in found)
        waited = f"{first:.2g}" if math.isfinite(first) else "never"
        figures = waited, f"{reached} of {seeds}", f"{ended:.2g}", f"{score:.4g}", f"{good:.4g}"
        yield [name, label, *figures]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", nargs="+", choices=JOBS, default=list(JOBS))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(describe_machine(["scipy", "diffrax", "optuna", "pymoo", "evosax"]))
    header = ["Job", "Solver", "Seconds to a good answer", "Seeds that reach it"]
    header += ["Seconds to the end", "Last score", "Good is"]
    print_table(header, (row for name in arguments.only for row in rows(name, arguments.seeds)))


if __name__ == "__main__":
    main()
