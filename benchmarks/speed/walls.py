"""What the `fly` rule wastes at a large D, beside `reflect`, for each variant that defaults to it.

python -m benchmarks.speed.walls
"""

import functools
from typing import Any

import jax
import numpy as np

import jaxpso
from benchmarks.harness import describe_machine, print_table, race
from jaxpso import functions
from jaxpso.parts import bounds

DIM, RUNS, EVALS = 1000, 4, 20_000


def row(name: str) -> list[Any]:
    problem, variant = functions.shifted(functions.sphere(DIM), 0), getattr(jaxpso, name)
    solve = functools.partial(jaxpso.run, f=problem, key=0, n_runs=RUNS, max_evals=EVALS)
    rules = {rule: functools.partial(solve, variant(bounds=rule)) for rule in ("fly", "reflect")}
    fly, reflect = race(rules, rounds=1).values()
    outside = np.median(fly.value.state.ledger.n_outside) / EVALS
    errors = (f"{np.median(each.value.best_f):.2g}" for each in (fly, reflect))
    return [f"`{name}`", f"{outside:.2g}", f"{fly.warm / reflect.warm:.1f}", *errors]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(describe_machine())
    flying = [
        name
        for name, variant in jaxpso.variants.REGISTRY.items()
        if getattr(variant(), "bounds", None) is bounds.fly
    ]
    header = ["Variant", "Points outside per evaluation", "Time over `reflect`'s"]
    print_table([*header, "Error with `fly`", "Error with `reflect`"], map(row, flying))
