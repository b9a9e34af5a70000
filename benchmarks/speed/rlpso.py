"""The running times that section 4.3.1 of the RLPSO paper compares, with its Table 4's settings.

python -m benchmarks.speed.rlpso
"""

import functools

import jax

import jaxpso
from benchmarks.harness import describe_machine, print_table, race
from jaxpso.study.papers.protocols import PAPERS

RUNS = 4
FUNCTIONS = {"F7": "Sphere", "F3": "Rastrigin"}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(describe_machine())
    (grid,) = PAPERS["rlpso"]().exhibits["4"].grids
    rows = []
    for label, name in FUNCTIONS.items():
        problem = grid.functions[label].build(grid.dim, 0)
        solve = functools.partial(
            jaxpso.run, f=problem, key=0, n_runs=RUNS, max_evals=grid.max_evals
        )
        times = race({k: functools.partial(solve, v) for k, v in grid.algorithms.items()}, rounds=3)
        rows.append([name, *(f"{each.warm / times['RLPSO'].warm:.1f}" for each in times.values())])
    print_table(["Time over RLPSO's", *grid.algorithms], rows)
