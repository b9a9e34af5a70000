"""The strategies and L-SHADE beside other people's code for the same algorithms.

pip install ".[bench,cec]"
python -m benchmarks.quality.twins

It gives median errors on CEC 2013 at D = 30, at a budget that leaves most of them unsolved. The
peers' strategies ignore the box, and start from a random point.
"""

import functools
from collections.abc import Iterator

import jax
import numpy as np

import jaxpso
from benchmarks.harness import describe_machine, print_table
from benchmarks.quality import peers
from benchmarks.quality.large import pycma, pypop7

DIM, RUNS = 30, 5
BUDGETS = {1: 2000, 2: 15_000, 5: 5000, 11: 5000}  # by function
TWINS = {
    "cma_es": ("pycma", functools.partial(pycma, False, peers.EDGE), 1),
    "sep_cma_es": ("pypop7", functools.partial(pypop7, "SEPCMAES", peers.EDGE), 1),
    "lm_ma_es": ("pypop7", functools.partial(pypop7, "LMMAES", peers.EDGE), 1),
    "lshade": ("minionpy", peers.minion("LSHADE"), 10),  # with so many times the budget
}


def rows() -> Iterator[list[str]]:
    for name, (source, solve, times) in TWINS.items():
        variant = getattr(jaxpso, name)(**({} if name == "lshade" else {"sigma": 0.25}))
        cells = []
        for number, budget in BUDGETS.items():
            problem, budget = jaxpso.functions.cec2013(number, DIM), times * budget
            ours = jaxpso.run(variant, problem, 0, RUNS, max_evals=budget).best_f - problem.f_opt
            theirs = [peers.errors(solve, problem, [budget], seed) for seed in range(RUNS)]
            cells.append(f"{np.median(ours):.2g}, {np.median(theirs):.2g}")
        yield [f"`{name}`, {source}", *cells]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(describe_machine(["cma", "pypop7", "minionpy"]))
    print_table(["Ours, theirs", *(f"F{number}" for number in BUDGETS)], rows())
