from importlib import resources

import pandas as pd
import pytest

from jaxpso import study
from jaxpso.study.papers.protocols import PAPERS
from jaxpso.study.papers.reproduce import verdict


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


def test_a_shifted_table(tmp_path):
    table = study.reproduce("NCOPSO", tmp_path, table=3, quick=True, shifted=True)
    first = table.iloc[0]
    assert (len(table), first["variant"], first["published"]) == (4, "NCOPSO", 8.77e-135)
    assert first["ours"] == pytest.approx(study.load(tmp_path)["error"][:5].mean())
    assert first["ours"] > 1e-60  # at the origin it is near 1e-100
    assert "with every optimum moved" in (tmp_path / "report.html").read_text()


def test_an_unknown_table(tmp_path):
    with pytest.raises(ValueError, match=r"unknown rlpso table '9'.*3, 4, 5, 6"):
        study.reproduce("rlpso", tmp_path, table=9)
