"""Fronts of 100 points after 10,000 evaluations: ours against pymoo's. `auto` uses no autodiff.

pip install ".[bench,cec]"
python -m benchmarks.quality.fronts
python -m benchmarks.quality.fronts --only "nsga2, population" NSGA-III --level

A cell is the median hypervolume, where the best known front runs from 0 to 1 and the reference is
at 1.1. Fronts are kept in --store, so a stopped comparison resumes.
"""

import argparse
import functools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import moocore
import numpy as np
from scipy import stats

import jaxpso
from benchmarks.harness import describe_machine, print_table
from jaxpso import functions
from jaxpso.functions import dtlz, rotated, shifted, zdt
from jaxpso.functions.fronts import KnownFront
from jaxpso.parts import Archive, niching

SIZE = 100
PAIRS = (1, 5), (2, 4), (3, 6), (1, 10), (2, 12), (7, 9), (12, 15), (18, 21)
TRIPLES = (1, 2, 6), (5, 12, 15)
# A peer's result is its last population. "archive" gives it ours of all its evaluations instead.
PEERS = {"NSGA-II": "nsga2", "SMS-EMOA": "sms", "NSGA-III": "nsga3"}
RIVALS = "NSGA-II", "SMS-EMOA", "NSGA-II, archive", "SMS-EMOA, archive"


def of_cec(numbers: tuple[int, ...], seed: int, turned: bool = True) -> jaxpso.Problem:
    """At D = 10. Each function has an optimum and a rotation of its own."""
    keys = jax.random.split(jax.random.key(seed), (len(numbers), 2))
    parts = []
    for number, (turning, moving) in zip(numbers, keys, strict=True):
        part = functions.cec2013(number, 10)
        parts.append(
            shifted(rotated(part, turning) if turned else part, moving, least=-0.4, most=0.4)
        )
    return jaxpso.Problem(
        lambda x: [part(x) for part in parts], -100, 100, 10, n_objectives=len(parts)
    )


def problems(seed: int) -> Iterator[tuple[str, jaxpso.Problem]]:
    yield "ZDT1", zdt(1)
    yield from ((f"ZDT{n}, moved", shifted(zdt(n), seed)) for n in (1, 2, 3, 4, 6))
    yield from ((f"ZDT{n}, moved, rotated", rotated(shifted(zdt(n), seed), seed)) for n in (1, 2))
    yield from ((f"DTLZ{n}, moved", shifted(dtlz(n), seed)) for n in (1, 2, 4, 5, 7))
    yield "DTLZ7, moved, rotated", rotated(shifted(dtlz(7), seed), seed)
    yield "F11, F14, not rotated", of_cec((11, 14), seed, turned=False)
    yield from ((", ".join(f"F{n}" for n in each), of_cec(each, seed)) for each in PAIRS + TRIPLES)
    for design in (functions.welded_beam, functions.two_bar_truss, functions.car_side_impact):
        yield design.__name__.replace("_", " ").capitalize(), design()


def algorithm(kind: str, n_objectives: int) -> Any:
    """With two objectives NSGA-II stands for NSGA-III, as it does in our `nsga2`."""
    from pymoo.algorithms.moo import nsga2, nsga3, sms

    if kind == "nsga3" and n_objectives > 2:
        return nsga3.NSGA3(niching.directions(n_objectives, SIZE), pop_size=SIZE)
    return sms.SMSEMOA(pop_size=SIZE) if kind == "sms" else nsga2.NSGA2(pop_size=SIZE)


def by_pymoo(kind: str, problem: jaxpso.Problem, budget: int, runs: int) -> dict[str, list[Any]]:
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    limits = problem.constraints or (lambda x: jnp.zeros(0))
    evaluate = jax.jit(jax.vmap(lambda x: (jnp.asarray(problem(x)), limits(x))))
    seen: list[Any] = []

    class Peers(Problem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any]) -> None:
            f, g = (np.array(each)[: len(x)] for each in evaluate(np.resize(x, (SIZE, x.shape[1]))))
            g = g.reshape(len(x), count)
            out["F"], out["G"] = f, g if count else None
            seen.append(np.where((g <= 0).all(axis=1, keepdims=True), f, np.inf))

    m, count = problem.n_objectives, np.size(limits(problem.upper))
    theirs = Peers(problem.dim, m, count, xl=problem.lower, xu=problem.upper)
    found: dict[str, list[Any]] = {"population": [], "archive": []}
    for run in range(runs):
        seen.clear()
        last = minimize(theirs, algorithm(kind, m), ("n_eval", budget), seed=run).pop
        found["population"].append(last.get("F")[last.get("feas")].tolist())
        archive = Archive.empty(SIZE, jnp.zeros(1), m)
        for f in (np.resize(each, (SIZE, m)) for each in seen):
            archive = _offered(archive, jnp.zeros((SIZE, 1)), f, np.isfinite(f).all(axis=1))
        found["archive"].append(np.asarray(archive.f)[archive.live].tolist())
    return found


_offered = jax.jit(Archive.offered)


def by_us(name: str, problem: jaxpso.Problem, budget: int, runs: int) -> dict[str, list[Any]]:
    variant = jaxpso.auto(gradient="finite") if name == "auto" else name
    result = jaxpso.run(variant, problem, 0, runs, max_evals=budget, execution="apart")
    last = jax.device_get(result.state.fx)
    population = [
        f[sound].tolist() for f, sound in zip(last.objectives, last.is_sound, strict=True)
    ]
    return {"population": population, "archive": [each.f.tolist() for each in result.fronts]}


def fronts(name: str, title: str, problem: jaxpso.Problem, given: Any) -> list[np.ndarray]:
    """Each run's."""
    stem, _, kept = name.partition(", ")
    solve = (
        functools.partial(by_pymoo, PEERS[stem])
        if stem in PEERS
        else functools.partial(by_us, stem)
    )
    label = f"{stem} {jaxpso.auto.revision}" if stem == "auto" else stem
    path = given.store / f"fronts {label} {title} {given.seed} {given.budget} {given.runs}.json"
    if not path.exists():
        path.write_text(json.dumps(solve(problem, given.budget, given.runs)))
    runs = json.loads(path.read_text())[kept or ("population" if stem in PEERS else "archive")]
    return [np.reshape(each, (-1, problem.n_objectives)) for each in runs]


def measured(problem: jaxpso.Problem, found: list[list[np.ndarray]]) -> np.ndarray:
    """The hypervolume and IGD+ by optimizer and run. All runs stand for an unknown front."""
    if isinstance(problem.f, KnownFront):
        best = functions.true_front(problem)
    else:
        best = moocore.filter_dominated(np.vstack([f for runs in found for f in runs]))
    least, span = best.min(axis=0), np.ptp(best, axis=0)

    def both(f: np.ndarray) -> tuple[float, float]:
        f = (f - least) / span
        return moocore.hypervolume(f, ref=1.1), moocore.igd_plus(f, (best - least) / span)

    return np.moveaxis([[both(f) for f in runs] for runs in found], 2, 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=["auto", "smpso", "cmopso", *RIVALS])
    parser.add_argument("--level", action="store_true", help="test the first against the last")
    parser.add_argument("--budget", type=int, default=10_000)
    parser.add_argument("--runs", type=int, default=11)
    parser.add_argument("--seed", type=int, default=0, help="of the shifts and the rotations")
    parser.add_argument("--store", type=Path, default=Path("quality"))
    given = parser.parse_args()
    given.store.mkdir(exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    print(describe_machine(["pymoo", "moocore"]))
    medians = []

    def rows() -> Iterator[list[str]]:
        for title, problem in problems(given.seed):
            volumes, distances = measured(
                problem, [fronts(n, title, problem, given) for n in given.only]
            )
            medians.append(np.median([volumes, -distances], axis=2))
            p = stats.mannwhitneyu(volumes[0], volumes[-1]).pvalue
            yield [title, *(f"{each:.4f}" for each in medians[-1][0]), *[f"{p:.2g}"] * given.level]
        for title, table in zip(("hypervolume", "IGD+"), np.moveaxis(medians, 1, 0), strict=True):
            wins = (table[:, :1] > table).sum(axis=0)
            yield [f"{given.only[0]} is better by {title} in", "", *map(str, wins[1:])]

    print_table(["Problem", *given.only, *["p"] * given.level], rows())


if __name__ == "__main__":
    main()
