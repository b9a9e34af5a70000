"""A paper's tables and figures, made from our runs."""

from collections.abc import Callable

import jax
import numpy as np
import pandas as pd

from jaxpso import functions
from jaxpso._compile import internals
from jaxpso.driver.run import run
from jaxpso.results.result import Result
from jaxpso.study import _plots, _report, _statistics, _store
from jaxpso.study._formats import Block, Heading, Table, Text, number
from jaxpso.study._report import across
from jaxpso.study._store import Stored
from jaxpso.study.papers import judges, matches
from jaxpso.study.papers.outline import Exhibit, Reading
from jaxpso.study.papers.verdicts import Verdict
from jaxpso.variants.rlpso import RLPSO

_MOMENTS = (1, 5, 15, 20)  # the generations of reverse learning that RLPSO's Figure 2 shows


def title(key: str, exhibit: Exhibit) -> str:
    return f"{'Figure' if exhibit.is_figure else 'Table'} {key.lstrip('F')}"


def blocks(
    paper: str, key: str, exhibit: Exhibit, cells: list[Stored], rows: pd.DataFrame
) -> list[Block]:
    """`rows` has our figures beside the published ones."""
    heading, published = Heading(f"{title(key, exhibit)}: {exhibit.title}"), exhibit.published or {}
    tests = matches.published(paper, "published_tests.csv")
    made: dict[str, Callable[[], list[Block]]] = {
        "errors": lambda: _errors(rows),
        "marked errors": lambda: _errors(rows) + _marks(cells, tests),
        "ranked errors": lambda: _errors(rows) + _ranks(cells, published),
        "errors and savings": lambda: _errors(rows) + _savings(cells),
        "ranks": lambda: _ranks(cells, published),
        "groups": lambda: _groups(cells, published),
        "ttest": lambda: _t_values(cells, tests) + _tally(cells, "ttest", published),
        "wilcoxon": lambda: _tally(cells, "ranksum", published),
        "curves": lambda: _curves(key, exhibit, cells),
        "entropy": lambda: [_plots.recorded("entropy", cells[0], "quasi-entropy, in nats")],
        "reversal": _reversal,
    }
    return [heading, *made[exhibit.kind]()]


def reading(
    reading: Reading,
    exhibit: Exhibit,
    usual: list[Stored],
    others: list[Stored],
    usual_rows: pd.DataFrame,
    other_rows: pd.DataFrame,
) -> list[Block]:
    """The cells of another reading, beside ours and the paper's."""
    names, rows = ["variant", "function", "dim"], []
    before = {(cell.variant, cell.function, cell.dim): cell for cell in usual}
    usual_rows = usual_rows[usual_rows["table"] == reading.exhibit]
    means = (each[each["statistic"] == "mean"] for each in (usual_rows, other_rows))
    known = [each.set_index(names).to_dict("index") for each in means]
    for cell in others:
        if (key := (cell.variant, cell.function, cell.dim)) in before:
            was, now = (each.get(key, {}) for each in known)
            row = [*key[:2], was.get("published"), before[key].errors.mean(), was.get("match")]
            rows.append([*row, cell.errors.mean(), now.get("match"), np.median(cell.errors)])
    columns = ["algorithm", "function", "published mean", "our usual mean", "its match"]
    columns += ["mean in this reading", "match in this reading", "median in this reading"]
    table = pd.DataFrame(rows, columns=columns).dropna(axis="columns", how="all")
    labels = list(reading.grid.algorithms)
    who = "all" if labels == list(exhibit.grids[0].algorithms) else ", ".join(labels)
    text = f"Another reading of {title(reading.exhibit, exhibit)}: {who} with {reading.title}"
    return [Heading(text), Table(table)]


def claims(verdicts: list[Verdict]) -> list[Block]:
    """Those of a reading."""
    rows = [(each.claim.text, str(each)) for each in verdicts]
    return [Table(pd.DataFrame(rows, columns=["Claim", "In this reading"]))] if rows else []


def _errors(rows: pd.DataFrame) -> list[Block]:
    found: list[Block] = []
    for statistic, own in rows.groupby("statistic", sort=False):
        by_algorithm = own.iloc[np.argsort(pd.factorize(own["variant"])[0], kind="stable")]
        columns = {"variant": "algorithm", "function": "function", "dim": "D"}
        columns |= {"ours": f"our {statistic}", "ours_sd": "our sd"}
        columns |= {"published": f"published {statistic}", "published_sd": "published sd"}
        shown = by_algorithm[[*columns, "match"]].rename(columns=columns).fillna({"match": "-"})
        found.append(Table(shown.dropna(axis="columns", how="all")))
    return found


def _compared(cells: list[Stored], test: str) -> pd.DataFrame:
    return _statistics.compare(_store.runs_table(cells), cells[0].variant, test, False, 0)


def _marks(cells: list[Stored], published: pd.DataFrame) -> list[Block]:
    both = _compared(cells, "ranksum").merge(published, how="left").fillna({"value": "illegible"})
    same, known = (both["outcome"] == both["value"]).sum(), (both["value"] != "illegible").sum()
    text = (
        f"The paper marks the outcome of a rank-sum test of {cells[0].variant} against each other "
        f"algorithm. Ours is the same in {same} of the {known} cells whose mark is legible."
    )
    columns = {
        "variant": "against",
        "function": "function",
        "outcome": "ours",
        "value": "published",
    }
    shown = both.iloc[np.argsort(pd.factorize(both["variant"])[0], kind="stable")]
    return [Text(text), Table(shown[list(columns)].rename(columns=columns))]


def _t_values(cells: list[Stored], published: pd.DataFrame) -> list[Block]:
    theirs = published.set_index(["function", "variant", "statistic"])["value"]
    errors, rows = {(cell.function, cell.variant): cell.errors for cell in cells}, []
    for row in _compared(cells, "ttest").itertuples():
        own, other = (errors[row.function, name] for name in (cells[0].variant, row.variant))
        t = _statistics.welch(other, own)[0] if (own != other).any() else 0.0
        printed = {name: theirs[row.function, row.variant, name] for name in "tp"}
        rows.append(
            [row.function, row.variant, f"{t:.3f}", printed["t"], f"{row.p:.3f}", printed["p"]]
        )
    columns = ["function", "against", "our t", "published t", "our p", "published p"]
    return [Text("A positive t favours RLPSO."), Table(pd.DataFrame(rows, columns=columns))]


def _tally(cells: list[Stored], test: str, published: dict) -> list[Block]:
    reference, rows = cells[0].variant, []
    tally = _statistics.tally(_compared(cells, test), judges.raw_errors(cells), reference, False)
    for name, *counts, p in tally.itertuples(index=False):
        ours = [name, "/".join(map(str, counts))]
        if test == "ttest":
            rows.append([*ours, published[name]])
        else:
            rows.append([*ours, published[name][0], p, published[name][1]])
    columns = [f"{reference} against", "win/tie/loss", "published", "p over cases", "published p"]
    return [Table(pd.DataFrame(rows, columns=columns[: 3 if test == "ttest" else 5]))]


def _ranks(cells: list[Stored], published: dict) -> list[Block]:
    table = _statistics.friedman(judges.raw_errors(cells))[0].sort_values(
        "mean rank", kind="stable"
    )
    table["published mean rank"] = table["variant"].map(published)
    return [Text("Friedman ranks by mean error."), Table(table)]


def _groups(cells: list[Stored], groups: dict) -> list[Block]:
    ranks = judges.raw_errors(cells).droplevel("dim").rank(axis=1)
    table = pd.DataFrame(
        {name: ranks[ranks.index.isin(own)].mean() for name, own in groups.items()}
    )
    caption = "Mean ranks. In the paper, NCOPSO is first in the first three groups and over all."
    return [_plots.grouped_ranks("figure_3", caption, table)]


def _savings(cells: list[Stored]) -> list[Block]:
    labels = [label for label in dict.fromkeys(cell.variant for cell in cells) if label != "CLPSO"]
    shares = pd.DataFrame({label: judges.savings(label, "CLPSO", cells) for label in labels})
    text = (
        "The paper also claims fewer evaluations than CLPSO, but has no count. This is the share "
        "of the budget after which the median run is 100 times below the final median of CLPSO."
    )
    shown = shares.map(lambda share: f"{share:.0%}" if share <= 1 else "never")
    return [Text(text), Table(shown.rename_axis("function").reset_index())]


def _curves(key: str, exhibit: Exhibit, cells: list[Stored]) -> list[Block]:
    pictures = _report.curves(cells, f"figure_{key.lstrip('F')}", exhibit.floor)
    if key.startswith("F"):  # a table has its final errors
        return pictures
    summary = _statistics.summary(_store.runs_table(cells))
    finals = across(summary, list(map(number, summary["mean"])))
    return [*pictures, Text("The final mean errors."), *finals]


def _reversal() -> list[Block]:
    """The first reversal of one run on Schwefel at D = 30."""
    states = []

    def watch(so_far: Result) -> bool:
        state = jax.tree.map(lambda leaf: leaf[0], so_far.state)
        if state.clock in _MOMENTS:
            states.append(state)
        return len(states) == len(_MOMENTS)

    with internals.enable_x64(True):
        run(RLPSO(), functions.schwefel(30), 0, 1, callback=watch)
    titles = [f"generation {moment} of the reversal" for moment in _MOMENTS]
    gaps = [_gaps(state.x, state.worst_set).mean() for state in states]
    caption = (
        "The first two coordinates of one run on F4 at D = 30. The paper shows the particles drawn "
        f"to the worst set. Here their mean distance to its nearest point goes from {gaps[0]:,.0f} "
        f"to {gaps[-1]:,.0f}, as equation 7 moves them away from it."
    )
    swarms = {name: state.x for name, state in zip(titles, states, strict=True)}
    return [_plots.swarms("figure_2", caption, swarms, states[0].worst_set, 500)]


def _gaps(x: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.linalg.norm(x[:, None] - others, axis=-1).min(axis=1)
