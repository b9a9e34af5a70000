"""Another program's runs in a study, and the official scores."""

import shutil

import numpy as np
import pandas as pd
import pytest

import jaxpso
from jaxpso.study import _scores, _spec, add_runs

SPEC = {"variants": ["lshade"], "functions": ["cec2022_f1", "cec2022_f2"], "dims": 10, "runs": 4}
SPEC["max_evals"] = 60_000
LONG = "variant,function,dim,error\njSO,cec2022_f1,10,0.5\n"
LONG += "jSO,cec2022_f1,10,2\njSO,cec2022_f2,10,1e-3\n"


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    jaxpso.study.run(SPEC, folder := tmp_path_factory.mktemp("study"))
    return folder


@pytest.fixture
def folder(made, tmp_path):
    return shutil.copytree(made, tmp_path / "study")


def added(folder, content, **keywords):
    path = folder.parent / "theirs.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    runs = add_runs(folder, path, **keywords)
    return runs[runs["variant"] == "jSO (imported)"]


@pytest.mark.parametrize(
    ("content", "keywords"),
    [
        (LONG, {}),
        (LONG.replace("\n", "\r\n").encode("utf-16"), {}),
        ("Our runs\n\n" + LONG.replace(",", ";").replace("0.5", "0,5") + ";;;\n", {}),
        ("Algorithm\tFunc\tBest value\njSO\t1.0\t300.5\njSO\tf1\t302\njSO\tF02\t400.001\n", {}),
        ("# F1, F2\nrun,func,err\n#1,F1,.5\n# again\n#2,F1,2\n#1,F2,1e-3\n", {"variant": "jSO"}),
        ("func,best_f,error,n_evals\nF1,,.5,\nF1,,2,90\nF2,,1e-3,\n", {"variant": "jSO"}),
        ("problem   error\nF1   0.5\nF1   2\nF2   1.0E-03\n", {"variant": "jSO"}),
    ],
)
def test_each_spelling_gives_the_same_runs(folder, content, keywords):
    runs = added(folder, content, **keywords)
    assert runs["function"].tolist() == ["cec2022_f1"] * 2 + ["cec2022_f2"]
    np.testing.assert_allclose(runs[["error", "best_f"]].T, [[0.5, 2, 1e-3], [300.5, 302, 400.001]])


def test_remarks_are_left_out_but_a_misspelt_function_is_not(folder):
    keywords = {"variant": "jSO", "values": "error"}
    runs = added(folder, "run,F1,Remarks\n1,0.5,the best\n2,2,\n", **keywords)
    assert runs["error"].tolist() == [0.5, 2]
    with pytest.raises(ValueError, match="unknown function 'Fn2'"):
        added(folder, "run,F1,Fn2\n1,0.5,3\n", **keywords)


def test_a_run_that_is_commented_out_is_left_out_with_a_warning(folder):
    with pytest.warns(UserWarning, match="left out as comments: 5"):
        assert len(added(folder, LONG + "#jSO,cec2022_f1,10,999\n")) == 3


def test_a_variant_or_a_remark_may_sound_like_a_summary(folder):
    runs = added(folder, "notes,variant,func,err\nrerun in 2024,jSO,F1,1\n,SD,F1,2\n")
    assert len(runs) == 1 and "SD (imported)" in {*jaxpso.study.load(folder)["variant"]}


def test_a_dataframe_with_a_column_for_each_function(folder):
    table = pd.DataFrame({"F1": [1.0, np.nan], "F2": [3.0, 4.0]})
    runs = add_runs(folder, table, variant="jSO", values="error")
    assert runs["error"].tolist()[8:] == [1, np.inf, 3, 4]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LONG.replace("f2", "f3"), "line 4 of theirs.csv: unknown function 'cec2022_f3'. Choose"),
        (LONG.replace("f2,10", "f2,20"), "line 4 .* no cec2022_f2 at D = 20"),
        (LONG.replace("0.5", "n/a"), "line 2 of theirs.csv has 'n/a' for error"),
        (LONG.replace("0.5", '"1,234"'), "ambiguous"),
        (LONG.replace("0.5", "0,5"), "line 2 .* more cells"),
        (LONG.replace("error", "best_f"), "below the optimum of 300"),
        (LONG.replace("error", "mean"), "needs a column error or best_f"),
        (LONG.replace("variant", "who"), "pass variant="),
        (LONG.replace("dim", "run"), "line 3 .* repeats a run"),
        ("variant,run,F1\njSO,1,3\n", "pass values="),
        (LONG.replace("jSO", "JSO", 1), "line 3 .* 'jSO', and another 'JSO'"),
        (LONG.replace("error", "error (log10)"), "needs a column error"),
        ("1,2\n3,4\n", "no header"),
        ("variant,function,run,error\na,F1,1,3\na,F1,mean,3\n", "line 3 .* 'mean', and no run"),
        (",variant,function,error\n1,a,F1,3\n,a,F1,3\n", "line 3 .* '', and no run"),
        ("No.,variant,function,error\n1,a,F1,3\nMean of 1,a,F1,3\n", "line 3 .* and no run"),
        ("variant,function,error\na,F1,3\na,F1,4\nStd.,F1,0\n", "line 4 .* 'Std.', and no run"),
        ("jSO,F1,3\nvariant,function,error\njSO,F1,4\n", "line 1 .* above the header"),
        (b"PK\3\4", "save it as CSV"),
    ],
)
def test_a_wrong_table_is_refused_and_nothing_is_stored(folder, content, message):
    with pytest.raises(ValueError, match=message):
        added(folder, content)
    assert len(jaxpso.study.load(folder)) == 8


def test_they_stay_are_replaced_and_are_marked_in_the_report(folder):
    added(folder, LONG)
    assert added(folder, "variant,function,error\njSO,1,7\n")["error"].sum() == 7.001
    assert jaxpso.study.run(SPEC, folder).equals(jaxpso.study.load(folder))
    assert len(pd.read_csv(folder / "runs.csv")) == 10
    text = jaxpso.study.report(folder, test="signedrank").read_text()
    assert "Another program made these runs: jSO (imported) from theirs.csv" in text
    assert "The score of CEC 2022" in text and "the numbers of runs differ" in text


def test_a_solved_run_ends_early(made):
    solved = jaxpso.study.load(made).query("function == 'cec2022_f1'")
    assert (solved["error"] < 1e-8).all() and (solved["n_evals"] < 60_000).all()


def test_the_official_budgets_hold_unless_one_is_given():
    spec = {"variants": "pso", "functions": ["cec2017", "cec2022_f1", "sphere"], "dims": [10]}
    budgets = [cell.max_evals for cell in _spec.read(spec)]
    assert budgets == [100_000] * 29 + [200_000, 100_000]
    assert _spec.read(spec | {"dims": 30})[0].max_evals == 300_000
    assert {cell.max_evals for cell in _spec.read(spec | {"max_evals": 500})} == {500}


def table_of(rows):
    return pd.DataFrame(rows, columns=["variant", "function", "dim", "error", "n_evals"])


def test_the_score_of_2022_by_hand():
    a = [("a", "f", 10, error, n) for error, n in [(9e-9, 50), (1.0, 99), (3.0, 99)]]
    b = [("b", "f", 10, error, n) for error, n in [(1e-9, 70), (1.0, 99), (2.0, 99)]]
    assert _scores.of_2022(table_of(a + b)).values.tolist() == [["a", 3 + 1.5], ["b", 2 + 1.5 + 1]]


def test_the_score_of_2017_by_hand():
    rows = [
        ("a", "f", 10, 10.0, 1),
        ("a", "f", 30, 1.0, 1),
        ("b", "f", 10, 0.0, 1),
        ("b", "f", 30, 3.0, 1),
    ]
    scores = _scores.of_2017(table_of(rows)).set_index("variant")["score"]
    np.testing.assert_allclose(scores[["a", "b"]], [50 * 0.6 / 1.2 + 50, 50 + 50 * 0.4 / 0.5])
