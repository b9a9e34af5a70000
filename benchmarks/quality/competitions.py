"""A contest on CEC 2022, and `lsrtde` beside its author's means on CEC 2017.

pip install ".[study,cec]"
python -m benchmarks.quality.competitions 2022
python -m benchmarks.quality.competitions 2017

Each is a study with the official budget, which is kept in the folder `--out` and goes on from it.
"""

import argparse
from pathlib import Path

import pandas as pd

import jaxpso
from benchmarks.harness import describe_machine, print_table
from jaxpso.study import _scores

# Of 25 runs at D = 30, for F1 and F3 to F30.
AUTHORS_MEANS = [0, 0, 58.8, 2.31, 3.5e-8, 38.1, 2.35, 0, 288, 0.199, 1.28, 9.79, 10.6, 1.11, 2.99]
AUTHORS_MEANS += [24.5, 17.6, 1.63, 2.43, 202, 100, 341, 414, 387, 663, 471, 300, 280, 404]


def errors(spec: dict[str, object], out: Path) -> pd.DataFrame:
    runs = jaxpso.study.run(spec, out, progress=True)
    names = runs["function"].str.partition("_")[2].str.upper()
    return runs.assign(function=names, error=runs["error"].where(runs["error"] >= 1e-8, 0))


def lsrtde(out: Path) -> None:
    runs = errors({"variants": "lsrtde", "functions": "cec2017", "dims": 30, "runs": 25}, out)
    ours = runs.groupby("function", sort=False)["error"].agg(["mean", "sem"])
    both = zip(ours.itertuples(), AUTHORS_MEANS, strict=True)
    rows = [[row.Index, f"{row.mean:.3g} ± {row.sem:.2g}", f"{mean:.3g}"] for row, mean in both]
    print_table(["", "Ours, with its standard error", "The author's"], rows)


def contest(out: Path) -> None:
    names = ["auto", "lsrtde", "lshade", "cma_es", "rlpso", "ncopso", "swpso", "alsqe", "acpso"]
    # The competition allows no gradients.
    variants = [{"name": n, "gradient": "finite"} if n in ("auto", "alsqe") else n for n in names]
    runs = errors({"variants": variants, "functions": "cec2022", "dims": 10}, out)
    means = runs.groupby(["function", "variant"], sort=False)["error"].mean().unstack(sort=False)
    scores = _scores.of_2022(runs).set_index("variant")["score"]
    solved = (runs["error"] == 0).groupby(runs["variant"]).sum()
    rows = [[f, *(f"{mean:.3g}" for mean in row)] for f, row in means[scores.index].iterrows()]
    rows += [["Runs solved", *solved[scores.index]], ["Score", *(f"{s:,.0f}" for s in scores)]]
    print_table(["", *(f"`{name.partition('(')[0]}`" for name in scores.index)], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("year", choices=["2017", "2022"])
    parser.add_argument("--out", type=Path, default=Path("competitions"))
    arguments = parser.parse_args()
    print(describe_machine())
    (lsrtde if arguments.year == "2017" else contest)(arguments.out / arguments.year)
