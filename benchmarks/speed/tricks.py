"""What each of our tricks gains: the time without it over the time with it, in float64.

python -m benchmarks.speed.tricks
python -m benchmarks.speed.tricks --only "512-bit vectors"

A trick stays only while it gains here. The tests check each against the plain mode or NumPy.
"""

import argparse
import contextlib
import functools
import tempfile
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp

import jaxpso
from benchmarks.harness import describe_machine, print_table, race
from jaxpso._compile import background, cache, options, segments
from jaxpso.driver.plans import placement
from jaxpso.functions import _kernels
from jaxpso.study import _programs

PLACE, SUBMIT = placement.place, background.submit


class Trick(NamedTuple):
    case: str
    call: Callable[[], Any]
    off: Callable[[], Any] = contextlib.nullcontext  # a context without the trick
    instead: Callable[[], Any] | None = None  # or another call
    is_first_call: bool = False


def cell(variant: str, runs: int = 30, evals: int = 100_000, **keywords: Any) -> Callable[[], Any]:
    problem = jaxpso.Problem(lambda x: jnp.sum(x**2), -5.12, 5.12, keywords.pop("dim", 30))
    return lambda: jaxpso.run(variant, problem, 0, runs, max_evals=evals, **keywords).best_f


def placed(**changes: Any) -> Callable[[], Any]:
    return lambda: mock.patch.object(placement, "place", lambda *a: PLACE(*a)._replace(**changes))


def patched(module: Any, name: str, value: Any) -> Callable[[], Any]:
    return functools.partial(mock.patch.object, module, name, value)


def through(function: Callable[[Any], Any]) -> Callable[[], Any]:
    """The reference cell, on an objective that is written as the test functions are."""
    problem = jaxpso.Problem(lambda x: _kernels.total(x**2 + function(x**2 + 1)), -5, 5, 30)
    return lambda: jaxpso.run("pso", problem, 0).best_f


def waited_for(*task: Any) -> Any:
    (future := SUBMIT(*task)).result()
    return future


def front() -> Any:
    return jaxpso.run("auto", jaxpso.functions.dtlz(2), 0, 1, max_evals=10_000).best_f


def study() -> Any:
    names = ["sphere", "ackley", "rastrigin", "griewank", "rosenbrock", "alpine", "salomon", "step"]
    spec = {"variants": "rlpso", "functions": names, "runs": 4, "max_evals": 100_000}
    with tempfile.TemporaryDirectory() as folder:
        return len(jaxpso.study.run(spec, folder))


def tricks() -> dict[str, Trick]:
    pso, reference = cell("pso"), "`pso` on the reference cell"
    auto, short = cell("auto", 1, 10_000, dim=10), "`auto`, one run of 10,000 at D = 10"
    four, few = cell("auto", 4, 10_000, dim=10), "`auto`, 4 runs of 10,000 at D = 10"
    together = patched(placement, "_FEW_RUNS", 0)
    long = "`auto` on the reference cell"
    one_front = "`auto`, one run of 10,000 on DTLZ2"
    alsqe = cell("alsqe", 4, 5000)
    usual = placed(tuning=options.Tuning.USUAL)
    in_turn = patched(background, "submit", waited_for)
    no_views = patched(segments, "_views", lambda *_: {})
    unshared = patched(_programs, "_FEWEST", 99)
    return {
        "Blocks and threads": Trick(reference, pso, placed(size=30, threads=1)),
        "The transposed layout": Trick(reference, pso, placed(by_columns=False)),
        "Plain sums": Trick(reference, pso, usual),
        "512-bit vectors": Trick(reference, pso, patched(options, "_WIDE", {})),
        "Our own sine": Trick(reference, through(_kernels.sin), instead=through(jnp.sin)),
        "Our own logarithm": Trick(reference, through(_kernels.log), instead=through(jnp.log)),
        "An unoptimised first swarm": Trick(reference, pso, placed(first_tuning=None), None, True),
        "Quick compilation": Trick(short, auto, usual, None, True),
        "Stage by stage": Trick(few, four, together, None, True),
        "Stage by stage, warm": Trick(few, four, together),
        "Compiling in the background": Trick(short, auto, in_turn, None, True),
        "A program for each stage": Trick(long, cell("auto"), placed(by_stage=False)),
        "One update of the front": Trick(one_front, front, placed(shares_front=False)),
        "Learning and proposing in one call": Trick(short, auto, placed(joins_calls=False)),
        "Looking ahead": Trick(short, auto, placed(looks_ahead=False)),
        "Scalars in each piece": Trick(short, auto, no_views),
        "Padded requests": Trick("`alsqe`, 4 runs of 5,000", alsqe, placed(rows=0)),
        "One program for a study": Trick(
            "`rlpso`, 4 runs on 8 functions", study, unshared, None, True
        ),
    }


def gain(trick: Trick, rounds: int) -> float:
    """Each side has its own programs, as not every trick is part of their keys."""

    def side(context: Callable[[], Any], call: Callable[[], Any]) -> Callable[[], Any]:
        programs = cache.Cache(48, 16)

        def timed() -> Any:
            if trick.is_first_call:
                background.finish()
                programs.clear()
                jax.clear_caches()
            with context(), mock.patch.object(cache, "COMPILED", programs):
                return call()

        return timed

    sides = {
        "with": side(contextlib.nullcontext, trick.call),
        "without": side(trick.off, trick.instead or trick.call),
    }
    timings = race(sides, max(rounds // 5, 1) if trick.is_first_call else rounds)
    return timings["without"].warm / timings["with"].warm


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    known = tricks()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=known, default=list(known))
    parser.add_argument("--rounds", type=int, default=25, help="a fifth as many for first calls")
    arguments = parser.parse_args()
    print(describe_machine())

    def row(name: str) -> list[str]:
        trick = known[name]
        case = trick.case + ", first call" * trick.is_first_call
        return [name, case, f"{gain(trick, arguments.rounds):.2f}"]

    print_table(["Trick", "Case", "Gain"], map(row, arguments.only))


if __name__ == "__main__":
    main()
