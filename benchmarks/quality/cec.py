"""`auto` without autodiff against its peers on CEC 2013, at equal evaluations, and its ablations.

pip install ".[bench,cec]"
python -m benchmarks.quality.cec targets
python -m benchmarks.quality.cec targets --ablate
python -m benchmarks.quality.cec ranks

Errors are kept in the folder of --store, so a stopped comparison resumes.
"""

import argparse
from importlib import resources
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from benchmarks.harness import describe_machine, print_table
from benchmarks.quality import suite
from benchmarks.quality.ablations import ABLATIONS
from benchmarks.quality.peers import FLOOR

TARGETS = np.logspace(2, -8, 51)
PEERS = {
    "targets": ["SLSQP", "dual_annealing", "pycma BIPOP", "L-SHADE"],
    "ranks": ["L-SHADE", "BIPOP-CMA-ES", "SciPy DE", "pyswarms"],
}


def best_published_pso() -> pd.Series:
    """The lowest of the seven means in the NCOPSO paper's Table 1, whose f9 is F1."""
    table = pd.read_csv(resources.files("jaxpso.study.papers") / "published.csv")
    table = table.query("paper == 'ncopso' and table == 1 and statistic == 'mean'")
    least = table.groupby(table["function"].str[1:].astype(int) - 8)["value"].min()
    return least.clip(lower=FLOOR)[list(suite.NUMBERS)]


def print_shares(errors: dict[str, np.ndarray], budgets: list[int]) -> None:
    """The share of the targets reached, with its standard error over the runs."""
    rows = []
    for name, found in errors.items():
        shares = (found[..., None] <= TARGETS).mean(axis=-1)
        functions, runs, _ = shares.shape
        doubt = np.sqrt(shares.var(axis=1, ddof=1).sum(axis=0) / runs) / functions
        pairs = zip(shares.mean(axis=(0, 1)), doubt, strict=True)
        rows.append([name, *(f"{mean:.3f} ± {error:.3f}" for mean, error in pairs)])
    print_table(["Evaluations", *map(str, budgets)], rows)


def print_ranks(errors: dict[str, np.ndarray], published: pd.Series | None) -> None:
    means = {name: found[..., -1].mean(axis=1) for name, found in errors.items()}
    # Three digits, as the papers print them.
    table = pd.DataFrame(means, suite.NUMBERS).map(lambda mean: float(f"{mean:.3g}"))
    ranks = [f"{rank:.2f}" for rank in table.rank(axis=1).mean()]
    if published is not None:
        print("At or below the best published PSO:", table.le(published, axis=0).sum().to_dict())
        table["Best published PSO"] = published
    rows = [[str(number), *(f"{mean:.3g}" for mean in row)] for number, row in table.iterrows()]
    print_table(["F", *table], [*rows, ["Mean rank", *ranks]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", choices=PEERS)
    parser.add_argument("--dim", type=int, help="default: 10 for targets, 30 for ranks")
    parser.add_argument("--budgets", type=int, nargs="+")
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--ablate", action="store_true")
    parser.add_argument("--only", nargs="+", help="these contestants")
    parser.add_argument("--store", type=Path, default=Path("quality"))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    by_targets = arguments.figure == "targets"
    dim = arguments.dim or (10 if by_targets else 30)
    budgets = arguments.budgets or ([40 * dim, 200 * dim, 5000 * dim] if by_targets else [100_000])
    names = list(ABLATIONS) if arguments.ablate else ["auto", *PEERS[arguments.figure]]
    setting = dim, budgets, arguments.runs, arguments.store
    errors = {
        name: suite.of_variant(name, ABLATIONS[name]("finite"), *setting)
        if name in ABLATIONS
        else suite.of_peer(name, *setting)
        for name in arguments.only or names
    }
    print(describe_machine(["scipy", "cma", "minionpy", "pyswarms"]))
    if by_targets:
        print_shares(errors, budgets)
    else:
        print_ranks(errors, best_published_pso() if (dim, budgets) == (30, [100_000]) else None)


if __name__ == "__main__":
    main()
