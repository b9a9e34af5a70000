import json
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpso
from jaxpso import study
from jaxpso.study import _formats, _plots, _statistics, _store
from jaxpso.study._cells import Cell, Function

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


@pytest.mark.parametrize("test", _statistics.TESTS)
def test_an_infeasible_variant_loses(test):
    table = runs(a=np.linspace(1, 2, 30), b=np.full(30, np.inf))
    assert _statistics.compare(table, "a", test, False, 1e-8)["outcome"].tolist() == ["win"]


def made_up(folder, f_opt=0.0, **samples):
    """A study with these final values."""
    cells = [
        Cell(name, "f", jaxpso.pso(), Function("sphere"), 2, 1, 500, i)
        for i, name in enumerate(samples)
    ]
    _store.write_plan(folder, cells, {})
    for cell, values in zip(cells, map(np.array, samples.values()), strict=True):
        about = {"settings": cell.settings, "f_opt": f_opt, "seconds": 0, "device": "cpu"}
        about["versions"] = {"jaxpso": "0", "jax": "0"}
        arrays = {"best_f": values, "violation": 0 * values, "n_evals": 0 * values + 500}
        arrays |= {
            "curve": np.c_[values + 50, values],
            "evals": np.tile([1, 500], (len(values), 1)),
        }
        _store.write_cell(folder, cell.file_name, _store.of_cell(cell, about, arrays))
    return study.report(folder).with_suffix(".md").read_text()


@pytest.fixture
def axes(monkeypatch):
    """Those of all the plots, which are not drawn."""
    seen = []

    def note(name, caption, figure, lines=None):
        seen.extend(figure.axes)
        return _formats.Picture(name, caption, {"png": b""})

    monkeypatch.setattr(_plots, "_picture", note)
    return seen


def test_values_without_an_optimum_are_no_errors(tmp_path, axes):
    text = made_up(tmp_path, None, a=[-100.0, -99.0], b=[-90.0, -80.0])
    assert "## Best value: mean" in text
    assert "error" not in text.partition("## Distribution")[0].lower()
    (targets,) = (ax for ax in axes if "targets" in ax.get_ylabel())
    # Of the 51 targets, the gaps 0, 1, 10 and 20 to the best run reach 51, 11, 6 and 4.
    np.testing.assert_allclose(
        [line.get_ydata()[1] for line in targets.lines], [62 / 102, 10 / 102]
    )


def test_the_report_shows_what_its_tests_find(tmp_path, axes):
    noise = np.linspace(0, 1e-7, 9)
    text = made_up(tmp_path, worse=6059.7143 + noise, better=6059.7141 + noise)
    assert re.search(r"\| 6059\.7143\d* ± \S+ \| \*\*6059\.7141\d* ±", text)
    assert text.index("| better | 1 |") < text.index("| worse | 2 |")
    assert "budget of 500 evaluations" in text
    assert "too few" not in text
    assert "3 runs are too few" in made_up(tmp_path, a=[1.0, 2, 3], b=[7.0, 8, 9])


def test_the_report_gives_every_option(tmp_path):
    study.run(
        {"variants": "pso", "functions": "sphere", "dims": 2, "runs": 2, "max_evals": 80}, tmp_path
    )
    assert "pso(n_particles=40, inertia=[0.9, 0.4], c1=2.0" in study.report(tmp_path).read_text()
    assert {path.suffix for path in (tmp_path / "figures").iterdir()} == {".png", ".svg", ".pdf"}


def test_many_variants_and_many_decades_stay_readable(tmp_path, axes):
    text = made_up(tmp_path, **{f"v{i}": [10.0 ** (25 * i - 300)] * 2 for i in range(24)})
    assert max(line.count(" | ") for line in text.splitlines()) < 6
    assert len({(line.get_color(), line.get_linestyle()) for line in axes[1].lines}) == 24
    scales = [axis for ax in axes for axis in (ax.xaxis, ax.yaxis) if axis.get_scale() == "log"]
    assert len(scales) == 2
    assert all(np.ptp(np.log10(axis.get_view_interval())) < 45 for axis in scales)


def test_other_scripts_compile_or_warn(tmp_path):
    with pytest.warns(UserWarning, match="font|pdflatex") as caught:
        made_up(tmp_path, **{"λ-café": [1.0], "\U00016ad0": [2.0]})
    assert {"font" in str(each.message) for each in caught} == {True, False}
    latex = (tmp_path / "report.tex").read_text()
    assert latex.isascii()
    assert r"$\lambda$-caf\'{e}" in latex
