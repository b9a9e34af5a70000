"""The share of generations that an accelerator's loop does again one by one, outside its strides.

python -m benchmarks.accelerators.redone

It runs the reference cell on the CPU with a GPU's forms. The share does not depend on the device.
"""

import functools
import os
from typing import Any

os.environ["JAXPSO_FORMS"] = "gpu"

import jax

import jaxpso
from benchmarks.harness import print_table
from jaxpso import functions
from jaxpso._util.control import in_any_run
from jaxpso.driver import strides

VARIANTS = "pso", "lshade", "alsqe", "swpso"
PROBLEMS = {
    "Sphere": functions.sphere(30),
    "Rotated Rastrigin": functions.rotated(functions.shifted(functions.rastrigin(30), 0), 0),
}
REDONE: list[int] = []


def counted(one_by_one: Any, job: Any, generations: Any, run: Any, pace: Any) -> Any:
    """Call `one_by_one`, and note how many generations it has taken."""
    after = one_by_one(job, generations, run, pace)
    taken = after.state.rng.generation - run.state.rng.generation
    # All runs take as many. Read bit by bit it has no axis for runs, and so calls back only once.
    count = sum(in_any_run((taken >> bit) & 1 == 1) * 2**bit for bit in range(8))
    jax.debug.callback(lambda count: REDONE.append(int(count)), count)
    return after


def share(variant: str, problem: jaxpso.Problem) -> str:
    REDONE.clear()
    generations = int(jaxpso.run(variant, problem, 0, 30).state.rng.generation.max())
    jax.effects_barrier()
    return f"{sum(REDONE):,} of {generations:,}"


def main() -> None:
    strides.one_by_one = functools.partial(counted, strides.one_by_one)
    rows = ([f"`{name}`", *(share(name, each) for each in PROBLEMS.values())] for name in VARIANTS)
    print_table(["Variant", *PROBLEMS], rows)


if __name__ == "__main__":
    main()
