import json
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxpso import study
from jaxpso.study import _formats, _statistics

LABEL = "=1+1 <b>&</b> $x_1$ | 100% \\input{a}"


def runs(**samples):
    rows = [(name, "f", 2, error) for name, errors in samples.items() for error in errors]
    return pd.DataFrame(rows, columns=["variant", "function", "dim", "error"])


@pytest.mark.parametrize(
    ("test", "reference"),
    [
        ("ranksum", stats.mannwhitneyu),
        ("signedrank", stats.wilcoxon),
        ("ttest", lambda a, b: stats.ttest_ind(a, b, equal_var=False)),
    ],
)
def test_p_values_and_outcomes(test, reference):
    a, *others = np.random.default_rng(0).normal([[5], [7], [5], [3]], 1, (4, 20))
    table = _statistics.compare(
        runs(a=a, **dict(zip("bcd", others, strict=True))), "a", test, False, 1e-8
    )
    np.testing.assert_allclose(table["p"], [reference(a, other).pvalue for other in others])
    assert table["outcome"].tolist() == ["win", "tie", "loss"]

    tiny = runs(a=a * 1e-200, b=a * 1e-190, c=0 * a)
    assert _statistics.compare(tiny, "a", test, True, 1e-8)["p"].tolist() == [1, 1]
    assert _statistics.compare(tiny, "a", test, True, 0)["outcome"].tolist() == ["win", "loss"]


def test_holm_by_hand():
    np.testing.assert_allclose(
        _statistics.holm(np.array([0.04, 0.01, 0.03, 0.6])), [0.09, 0.04, 0.09, 0.6]
    )


def test_friedman():
    means = pd.DataFrame([[1, 2, 3], [0, 0, 5], [2, 1, 9], [1, 4, np.nan]], columns=list("abc"))
    table, p = _statistics.friedman(means)
    assert table.to_numpy().tolist() == [["a", 1.5, 2], ["b", 1.5, 2], ["c", 3, 0]]
    assert p == pytest.approx(stats.friedmanchisquare([1, 0, 2], [2, 0, 1], [3, 5, 9]).pvalue)
    assert _statistics.friedman(means * 0)[1] == 1


def test_a_label_stays_text_in_every_format(stored):
    plan = json.loads((stored / "study.json").read_text())
    plan["cells"][1]["variant"] = LABEL
    (stored / "study.json").write_text(json.dumps(plan))
    page, tags, texts = HTMLParser(), [], []
    page.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    page.handle_data = texts.append
    page.feed(study.report(stored, holm=True).read_text())
    assert LABEL in texts
    assert "b" not in {tag for tag, _ in tags}
    assert [a["src"][:14] for _, a in tags if "src" in a or "href" in a] == ["data:image/png"] * 3

    assert r"&lt;b&gt;&amp;&lt;/b&gt; \$x_1\$ \| 100% \\input" in (stored / "report.md").read_text()
    latex = (stored / "report.tex").read_text()
    assert r"\$x\_1\$ \textbar{} 100\% \textbackslash{}input\{a\}" in latex
    summary, errors = (
        pd.read_csv(stored / "summary.csv"),
        study.load(stored)["error"][4:].to_numpy(),
    )
    assert summary["variant"].tolist() == ["pso", "'" + LABEL]
    np.testing.assert_allclose(
        summary.loc[1, ["mean", "std", "median"]].astype(float),
        [errors.mean(), errors.std(ddof=1), np.median(errors)],
    )


def test_a_wide_table_wraps_in_latex():
    def columns(count):
        table = pd.DataFrame([["a cell of some length"] * count])
        return _formats.latex("title", [_formats.Table(table)]).count(r"\raggedright")

    assert (columns(3), columns(12)) == (0, 12)
