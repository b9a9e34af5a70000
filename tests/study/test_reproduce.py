from dataclasses import replace
from functools import partial
from importlib import resources

import jax
import numpy as np
import pandas as pd
import pytest

import jaxpso
from jaxpso import study
from jaxpso._compile.internals import enable_x64
from jaxpso.study._store import Stored
from jaxpso.study.papers import exhibits, judges, matches, verdicts
from jaxpso.study.papers.matches import match, verdict
from jaxpso.study.papers.outline import Cause, Claim, Doubt, Reading
from jaxpso.study.papers.protocols import PAPERS
from jaxpso.study.papers.protocols.swpso import SkipsOutside


@pytest.mark.parametrize(
    ("ours", "published", "expected"),
    [
        (1e-9, 0, "agrees"),
        (2.9, 1, "agrees"),
        (0.34, 1, "agrees"),
        (3.1, 1, "worse"),
        (2e-8, 0, "worse"),
        (0, 2e-8, "better"),
        (float("inf"), 1, "worse"),
    ],
)
def test_verdict(ours, published, expected):
    assert verdict(ours, published) == expected


def test_the_protocols_cover_every_published_figure():
    published = pd.read_csv(
        resources.files("jaxpso.study.papers") / "published.csv", dtype={"table": str}
    )
    planned = {
        (paper, key, grid.dim, function, algorithm)
        for paper, protocol in PAPERS.items()
        for key, exhibit in protocol().exhibits.items()
        for grid in exhibit.grids
        for function in grid.functions
        for algorithm in grid.algorithms
    }
    assert len(published) == 1684
    assert set(published.iloc[:, :5].itertuples(index=False, name=None)) <= planned


@pytest.mark.parametrize(
    ("ours", "sd", "printed", "printed_sd", "expected"),
    [
        (1.18, 0.2, "5.64e-01", "8.96e-02", "higher"),  # within 3x, and so it "agrees"
        # With 25 runs and deviations of 1, the means differ from 2.011 * sqrt(2 / 25) = 0.569 on.
        (10.56, 1, "10.0000", "1.0000", "same"),
        (10.58, 1, "10.0000", "1.0000", "higher"),
        (9.42, 1, "10.0000", "1.0000", "lower"),
        (21.04, 1e-3, "2.10e+01", "1.00e-03", "same"),
        (21.06, 1e-3, "2.10e+01", "1.00e-03", "higher"),
        (0, 0, "4.99e-08", "2.66e-08", "lower"),
        (300, 0, "3.00e+02", "0.00e+00", "same"),
        (1e-3, 0, "0.00e+00", "0.00e+00", "higher"),
        (1e-9, 0, "1.00e-90", None, "both solved"),
        (0.397, 2.17, "4.89e-04", "3.75e-04", "untestable"),  # one run has stuck to a wall
        (1, 1, "1.00e+00", None, "untestable"),
        (np.inf, np.nan, "1.00e+00", "1.00e+00", "higher"),
    ],
)
def test_match(ours, sd, printed, printed_sd, expected):
    assert match(ours, sd, 25, printed, printed_sd, 25) == expected


def cell(variant, function, errors, settings=None, dim=10):
    errors = np.asarray(errors, float)
    arrays = {"best_f": errors, "violation": 0 * errors, "n_evals": 0 * errors + 2}
    arrays |= {"curve": np.c_[errors + 1, errors], "evals": np.tile([1, 2], (len(errors), 1))}
    return Stored(variant, function, dim, {"f_opt": 0, "settings": settings or variant}, arrays)


def test_a_cell_counts_once_and_finds_its_deviation_in_another_table():
    figures, errors = matches.published("alsqe"), np.linspace(0.05, 0.15, 25)
    cells = [cell("CLPSO", "F4", errors), cell("ACLbfgs", "F4", errors)]
    swept = [cell("ACLbfgs[lambda=0.95]", "F4", errors, "ACLbfgs")]
    tables = [("3", swept), ("7", cells), ("2", cells)]
    rows = pd.concat([matches.beside(figures, *each, 25) for each in tables], ignore_index=True)
    rows = matches.with_repeats(rows)
    assert len(rows) == 7
    distinct = rows[~rows["repeat"]][["variant", "published", "published_sd", "match"]]
    assert distinct.to_numpy().tolist() == [
        ["CLPSO", 0.1, 0.106, "same"],
        ["ACLbfgs", 1.24e-11, 1.46e-12, "higher"],
    ]
    assert matches.counts(rows) == [1, 0, 0, 1, 0]


@pytest.mark.parametrize(
    "judge",
    [
        lambda label, other, cells: judges.is_lowest(label, None, cells),
        lambda label, other, cells: judges.beats([label], other, None, cells),
        lambda label, other, cells: judges.wins_more(label, "ttest", cells),
        lambda label, other, cells: judges.ranks_first([label], cells),
        lambda label, other, cells: judges.is_fastest(label, ["f", "g"], cells),
    ],
)
def test_a_claim_fails_for_the_worse_algorithm(judge):
    spread = np.linspace(1, 2, 9)
    cells = [cell(name, f, size * spread) for f in "fg" for name, size in (("a", 1), ("b", 50))]
    assert (judge("a", "b", cells).holds, judge("b", "a", cells).holds) == (True, False)
    assert not judges.are_alike(cells).holds


SPREAD = np.linspace(1, 2, 20)
LOWER = Claim("a is lower", "1", partial(judges.beats, ["a"], "b", None))


@pytest.fixture
def few_resamples(monkeypatch):
    monkeypatch.setattr(verdicts, "_RESAMPLES", 25)


@pytest.mark.usefixtures("few_resamples")
@pytest.mark.parametrize(
    ("errors", "outcome", "causes"),
    [
        (SPREAD / 2, "Yes", []),
        (SPREAD[::-1] - 0.01, "A tie", []),
        (SPREAD[::-1] + 0.01, "A tie", []),
        (SPREAD * 2, "No", [Cause.UNKNOWN]),
        ([*SPREAD[1:] / 2, 1e3], "No", [Cause.STRAY]),
        ([*SPREAD[1:] * 2, 1e3], "No", [Cause.UNKNOWN]),  # it would fail without that run too
    ],
)
def test_a_verdict_tells_ties_and_stray_runs_from_failures(errors, outcome, causes):
    found = verdicts.explained(LOWER, [cell("a", "f", errors), cell("b", "f", SPREAD)], [])
    assert (found.outcome, [cause for cause, _ in found.causes]) == (outcome, causes)


@pytest.mark.usefixtures("few_resamples")
def test_a_cause_counts_only_if_the_claim_holds_without_it():
    sizes = {("a", "f"): 1, ("b", "f"): 3, ("a", "g"): 3, ("b", "g"): 1}
    cells = [cell(*labels, size * SPREAD) for labels, size in sizes.items()]
    holds, fails = verdicts.judged(LOWER, cells[:2]), verdicts.judged(LOWER, cells)

    def why(doubted, *readings):
        claim = LOWER._replace(doubt=Doubt(Cause.FIGURES, [doubted], "A misprint."))
        return verdicts.explained(claim, cells, list(readings)).explanation

    assert why("g") == "The paper's own figures. It holds without g. A misprint."
    assert why("f", (Reading("absorb", "1", None), holds)).endswith("It holds with absorb.")
    assert why("f", (Reading("absorb", "1", None), fails)) == "Not fully known."


def test_a_lead_over_the_functions_must_be_significant():
    def is_ahead(n_functions, label, other):
        sizes = {"a": 1, "b": 2}.items()
        cells = [
            cell(k, f"f{i}", v * i * SPREAD) for i in range(1, n_functions + 1) for k, v in sizes
        ]
        return judges.is_significantly_ahead(label, [other], cells).holds

    # With n wins of n, p is 2 / 2^n.
    assert [is_ahead(5, "a", "b"), is_ahead(6, "a", "b"), is_ahead(6, "b", "a")] == [0, 1, 0]


def test_no_points_in_the_box_have_the_deviation_that_is_marked_impossible():
    exhibit = PAPERS["rlpso"]().exhibits["6"]
    figures = matches.published("rlpso").query("table == '6'")
    row = figures.set_index(["variant", "function"]).sort_index().loc[exhibit.impossible[0]]
    mean, sd = row.set_index("statistic")["value"].astype(float)[["mean", "std"]]
    worst = 2 * 418.983 * exhibit.grids[0].dim
    assert sd**2 > 30 / 29 * mean * (worst - mean)  # the Bhatia-Davis bound


@pytest.mark.parametrize(("kind", "trials"), [(jaxpso.swpso, 3 + 2), (SkipsOutside, 3)])
def test_the_readings_of_swpso_differ_in_the_trials_of_a_particle_outside(kind, trials):
    variant, problem = kind(n_particles=2), jaxpso.functions.sphere(3)
    x = np.array([[0.0, 0, 0], [0, 0, 101]])
    before = replace(variant.init(jax.random.key(0), problem, max_evals=100), x=x)
    after = variant._evaluate(before, problem, np.ones(3, bool))
    assert after.n_evals - before.n_evals == trials
    assert np.array_equal(after.x, x)


def test_every_table_and_figure_of_each_paper_is_accounted_for():
    counts = {"rlpso": (6, 2), "ncopso": (5, 3), "swpso": (2, 1), "alsqe": (8, 2), "acpso": (1, 4)}
    for name, (tables, figures) in counts.items():
        paper = PAPERS[name]()
        listed = [exhibits.title(*each) for each in paper.exhibits.items()] + [*paper.not_redone]
        wanted = [f"Figure {n + 1}" for n in range(figures)] + [
            f"Table {n + 1}" for n in range(tables)
        ]
        assert sorted(listed) == wanted


def test_a_quick_table_has_the_papers_settings_and_a_control(tmp_path):
    table = study.reproduce("NCOPSO", tmp_path, table=3, quick=True)
    first = table.iloc[0]
    assert (len(table), first["variant"], first["published"]) == (4, "NCOPSO", 8.77e-135)
    with enable_x64(True):
        direct = jaxpso.run("ncopso", jaxpso.functions.sphere(30), 0, 5, max_evals=100_000).best_f
    np.testing.assert_allclose(
        first[["ours", "ours_sd"]].astype(float),
        [np.mean(direct), np.std(np.asarray(direct), ddof=1)],
        1e-6,
    )
    assert (first["published_sd"], first["match"]) == (1.84e-134, "both solved")
    assert "Plain pso, against" in (tmp_path / "report.md").read_text()

    moved = study.reproduce("NCOPSO", tmp_path, table=3, quick=True, shifted=True)
    assert moved["ours"][0] > 1e30 * first["ours"]
    assert "with every optimum moved" in (tmp_path / "report.html").read_text()


def test_a_figure_without_a_study(tmp_path):
    assert study.reproduce("rlpso", tmp_path, figure=2).empty
    assert (tmp_path / "figures" / "figure_2.svg").read_text().count("of the reversal") == 4


def test_an_unknown_table(tmp_path):
    with pytest.raises(ValueError, match=r"unknown rlpso table '9'.*3, 4, 5, 6"):
        study.reproduce("rlpso", tmp_path, table=9)
