"""The share of the known global minima that `find_optima`, `shgo` and restarted L-BFGS-B find.

python -m benchmarks.quality.optima
python -m benchmarks.quality.optima --only rugged-5 wells-2 --runs 10 --methods find_optima

Each run has a new instance of the function. All methods get the same budget, in which a gradient by
autodiff counts as one evaluation. A minimum is found by a point that is nearer to it than to any
other, and whose value is within 1e-5 of it. `find_optima` is judged by its answer, and a peer by
all the points that it has evaluated.
"""

import argparse
import contextlib
import math
import time
import warnings
from collections.abc import Iterator

import jax
import numpy as np
from scipy import optimize
from scipy.spatial.distance import cdist
from scipy.stats import qmc

import jaxpso
from benchmarks.harness import describe_machine, print_table
from benchmarks.quality.multimodal import FUNCTIONS, Instance

ACCURACY = 1e-5
WITHIN = 1e-3
METHODS = "find_optima", "find_optima, all", "shgo", "L-BFGS-B"
# The first step of L-BFGS-B is the gradient itself, so only a wide box keeps it in its basin.
PEER_WIDTH = 100.0
PEER_OPTIONS = {"ftol": 1e-10, "gtol": 1e-7}
# By D, the points of one sample of `shgo`: the best of three sizes, on six of the functions.
SHGO_POINTS = {1: 512, 2: 512, 3: 256, 4: 64, 5: 32, 7: 16, 10: 14}


class Spent(BaseException):
    """A peer has used up its budget or its time. SciPy would catch an `Exception`."""


class Counted:
    """An instance as a peer sees it: in a box of `PEER_WIDTH`, with a budget and a deadline."""

    def __init__(self, instance: Instance, budget: int, seconds: float) -> None:
        self.dim = instance.optima.shape[1]
        self.bounds = [(0, PEER_WIDTH)] * self.dim
        self.budget = budget
        self.n_evals = 0
        self.hits: list[np.ndarray] = []  # the evaluated points that are accurate enough

        def value(x: jax.Array) -> jax.Array:
            return instance.f(x / PEER_WIDTH, instance.data)

        self._value = jax.jit(value).lower(np.zeros(self.dim)).compile()
        self._gradient = jax.jit(jax.grad(value)).lower(np.zeros(self.dim)).compile()
        self._deadline = time.monotonic() + seconds

    def value(self, x: np.ndarray) -> float:
        self._charge()
        value = float(np.asarray(self._value(x)))
        if value <= ACCURACY:
            self.hits.append(x / PEER_WIDTH)
        return value

    def gradient(self, x: np.ndarray) -> np.ndarray:
        self._charge()
        return np.array(self._gradient(x))

    def _charge(self) -> None:
        if self.n_evals == self.budget or time.monotonic() > self._deadline:
            raise Spent
        self.n_evals += 1


def restart_lbfgsb(f: Counted, seed: int) -> None:
    """Descend from the points of a Sobol sequence, until the budget is spent."""
    for start in qmc.Sobol(f.dim, rng=seed).random(2**15) * PEER_WIDTH:
        optimize.minimize(
            f.value, start, jac=f.gradient, method="L-BFGS-B", bounds=f.bounds, options=PEER_OPTIONS
        )


def repeat_shgo(f: Counted, seed: int) -> None:
    """Call `shgo` on one part of a Sobol sequence after another, until the budget is spent."""
    sobol = qmc.Sobol(f.dim, rng=seed)
    local = {"method": "L-BFGS-B", "jac": f.gradient, "options": PEER_OPTIONS}
    while True:
        optimize.shgo(
            f.value,
            f.bounds,
            n=SHGO_POINTS[f.dim],
            sampling_method=lambda n, _: sobol.random(n),
            minimizer_kwargs=local,
        )


def budget_of(instance: Instance) -> int:
    count, dim = instance.optima.shape
    return 5000 * dim + 100 * count


def solve(
    method: str, instance: Instance, seed: int, shgo_seconds: float
) -> tuple[list[np.ndarray], int]:
    """The accurate points that a method gives, and the evaluations that it has spent."""
    budget = budget_of(instance)
    if method.startswith("find_optima"):
        dim = instance.optima.shape[1]
        problem = jaxpso.Problem(instance.f, 0, 1, dim, args=(instance.data,))
        within = WITHIN if method == "find_optima" else None
        optima = jaxpso.find_optima(problem, seed, max_evals=budget, within=within)
        return [each.x for each in optima if each.fun <= ACCURACY], optima.n_evals
    f = Counted(instance, budget, shgo_seconds if method == "shgo" else math.inf)
    with contextlib.suppress(Spent), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (repeat_shgo if method == "shgo" else restart_lbfgsb)(f, seed)
    return f.hits, f.n_evals


def rows(options: argparse.Namespace) -> Iterator[list[str]]:
    shares: dict[str, list[float]] = {method: [] for method in options.methods}
    n_twins = 0
    for name in options.only:
        seeds = range(options.seed, options.seed + options.runs)
        instances = {seed: FUNCTIONS[name](np.random.default_rng(seed)) for seed in seeds}
        cells = []
        for method in options.methods:
            found = []
            spent = []
            for seed, instance in instances.items():
                points, n_evals = solve(method, instance, seed, options.shgo_seconds)
                n_found = len({*cdist(points, instance.optima).argmin(axis=1)}) if points else 0
                n_twins += (len(points) - n_found) * method.startswith("find_optima")
                found.append(n_found / len(instance.optima))
                spent.append(n_evals / budget_of(instance))
            shares[method].append(float(np.mean(found)))
            is_cut_short = method == "shgo" and min(spent) < 1
            remark = f" (spent {np.mean(spent):.0%})" if is_cut_short else ""
            cells.append(f"{np.mean(found):.0%}{remark}")
        count = np.mean([len(each.optima) for each in instances.values()])
        budget = np.mean([budget_of(each) for each in instances.values()])
        yield [name, f"{count:.0f}", f"{budget:,.0f}", *cells]
    yield ["Mean", "", "", *(f"{np.mean(each):.1%}" for each in shares.values())]
    print(f"\nTwins among the global minima that find_optima has listed: {n_twins}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--only", nargs="+", choices=FUNCTIONS, default=list(FUNCTIONS))
    parser.add_argument("--runs", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0, help="of the first run")
    parser.add_argument(
        "--methods",
        nargs="+",
        choices=METHODS,
        default=["find_optima", "shgo", "L-BFGS-B"],
        help='"find_optima, all" leaves out `within`',
    )
    parser.add_argument("--shgo-seconds", type=float, default=8.0, help="the limit of one run")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(describe_machine(["scipy"]))
    print_table(["Function", "Global minima", "Budget", *options.methods], rows(options))


if __name__ == "__main__":
    main()
