"""How each variant's time and memory grow with the number of particles.

python -m benchmarks.speed.particles
python -m benchmarks.speed.particles --only nsga2 fdr --slow

A ratio of 1 means that the cost is in proportion to N. A cost of N x N gives 8 and 64.
"""

import argparse
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

import jaxpso
from benchmarks.harness import describe_machine, general_variants, print_table, race
from jaxpso._compile import options
from jaxpso._compile.options import Tuning
from jaxpso.variants import REGISTRY

SIZES = 1024, 8192, 65_536
DIM = 4
GENERATIONS = 2
BUDGET = 10**9
# By name and number of objectives, the largest size that a variant of N x N takes in a few seconds.
SLOW = {
    ("fdr", 1): 8192,
    ("rlpso", 1): 8192,
    ("nsga2", 3): 8192,
    ("smpso", 3): 8192,
    ("cmopso", 3): 1024,
}


class Prepared(NamedTuple):
    """A compiled step and a state to start from."""

    advance: Callable[[], jax.Array]  # takes some generations, and returns their evaluations
    n_bytes: int  # of the step's input, output and scratch


def problem_with(n_objectives: int) -> jaxpso.Problem:
    """Each objective is the squared distance to a point of its own."""

    def distances(x: jax.Array) -> jax.Array:
        return ((x - jnp.eye(n_objectives, DIM)) ** 2).sum(axis=1).squeeze()

    return jaxpso.Problem(distances, -5.0, 5.0, DIM, n_objectives=n_objectives)


def compiled(function: Callable[[Any], Any], argument: Any, tuning: Tuning) -> Any:
    """The function compiled for that argument, with the options that `run` would give XLA."""
    lowered = jax.jit(function).lower(argument)
    return options.compiled(lowered, options.wanted(jax.devices()[0], tuning))


def prepare(name: str, n_objectives: int, n: int) -> Prepared:
    """Compile a variant's step for `n` particles, and make its first state."""
    variant = REGISTRY[name](n_particles=n)
    problem = problem_with(n_objectives)
    key = jax.random.key(0)
    init = functools.partial(variant.init, problem=problem, max_evals=BUDGET)
    # The first state is not timed, and is mostly made soonest by unoptimised code.
    tuning = Tuning.QUICK if (name, n_objectives) in SLOW else Tuning.HASTY
    first = compiled(init, key, tuning)(key)
    step = compiled(functools.partial(variant.step, problem=problem), first, Tuning.USUAL)

    def advance() -> jax.Array:
        state = first
        for _ in range(GENERATIONS):
            state = step(state)
        return jax.block_until_ready(state).n_evals - first.n_evals

    memory = step.memory_analysis()
    sizes = memory.argument_size_in_bytes, memory.output_size_in_bytes, memory.temp_size_in_bytes
    return Prepared(advance, sum(sizes))


def first_and_ratios(values: list[float]) -> list[str]:
    """The cells for the value at the first size, and for the others over it."""
    ratios = [f"{value / values[0]:.2f}" for value in values[1:]]
    return [f"{values[0]:,.2f}", *ratios, *["skipped"] * (len(SIZES) - len(values))]


def measure(name: str, n_objectives: int, rounds: int, with_slow: bool) -> list[Any]:
    """A row of the table. The sizes take turns."""
    largest = SLOW.get((name, n_objectives), SIZES[-1])
    sizes = [n for n in SIZES if with_slow or n <= largest]
    with ThreadPoolExecutor() as threads:  # compiling takes most of the time
        found = threads.map(functools.partial(prepare, name, n_objectives), sizes)
        prepared = dict(zip(sizes, found, strict=True))
    timings = race({str(n): each.advance for n, each in prepared.items()}, rounds)
    microseconds = [1e6 * timing.warm / int(timing.value) for timing in timings.values()]
    n_bytes = [each.n_bytes / n for n, each in prepared.items()]
    return [f"`{name}`", n_objectives, *first_and_ratios(microseconds), *first_and_ratios(n_bytes)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=general_variants(), metavar="VARIANT")
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--slow", action="store_true", help="skip no size")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    cases = []
    for name in arguments.only or general_variants():
        if not REGISTRY[name]().traits.several_objectives:
            cases.append((name, 1))
        elif name == "auto":
            cases += [(name, 1), (name, 2)]
        else:
            cases += [(name, 2), (name, 3)]
    print(describe_machine())
    ratios = [f"Ratio at {n:,}" for n in SIZES[1:]]
    time = f"Microseconds per evaluation at {SIZES[0]:,}"
    memory = f"Bytes per particle at {SIZES[0]:,}"
    rows = (measure(*case, arguments.rounds, arguments.slow) for case in cases)
    print_table(["Variant", "Objectives", time, *ratios, memory, *ratios], rows)


if __name__ == "__main__":
    main()
