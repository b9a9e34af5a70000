import json
import sys

import numpy as np
import pandas as pd
import pytest

import jaxpso
from jaxpso import study
from jaxpso.study import _runner
from tests.helpers import compilations

VARIANTS = ["pso", {"name": "pso", "label": "slow", "inertia": 0.95}]
SPEC = {"variants": VARIANTS, "functions": "sphere", "dims": 2, "runs": 4, "max_evals": 400}


@pytest.fixture
def solved(monkeypatch):
    """The labels of the cells that get run."""
    labels, solve = [], _runner._solve

    def spy(group, *rest):
        labels.extend(cell.variant_label for cell in group)
        return solve(group, *rest)

    monkeypatch.setattr(_runner, "_solve", spy)
    return labels


def direct(variant):
    return jaxpso.run(variant, jaxpso.functions.sphere(2), 0, 4, max_evals=400).best_f


def test_version_1_opens_and_is_not_run_again(stored, solved):
    table, written = study.load(stored), pd.read_csv(stored / "runs.csv")
    assert list(table) == ["variant", "function", "dim", "run", "best_f", "error", "n_evals"]
    pd.testing.assert_frame_equal(table, written, rtol=1e-12)
    pd.testing.assert_frame_equal(study.run(SPEC, stored), table)
    pd.testing.assert_frame_equal(pd.read_csv(stored / "runs.csv"), table)
    assert not solved


def test_only_new_changed_or_damaged_cells_run(stored, solved):
    before = study.load(stored)
    study.run(SPEC | {"variants": [*VARIANTS, {"name": "pso", "c1": 1}]}, stored)
    assert solved == ["pso(c1=1)"]
    assert set(study.run(SPEC | {"max_evals": 800}, stored)["n_evals"]) == {800}
    solved.clear()
    study.run(SPEC, stored)
    assert not solved

    name = json.loads((stored / "study.json").read_text())["cells"][1]["file"]
    (stored / "cells" / name).write_bytes(b"PK")
    mended = study.run(SPEC, stored)
    pd.testing.assert_frame_equal(mended[:4], before[:4])
    np.testing.assert_allclose(mended["best_f"][4:], direct(jaxpso.pso(inertia=0.95)), rtol=1e-9)
    assert solved == ["slow"]


def test_an_interrupted_study_keeps_its_finished_cells(tmp_path, monkeypatch):
    solve = _runner._solve

    def interrupt_second(group, *rest):
        if group[0].variant_label == "slow":
            raise KeyboardInterrupt
        return solve(group, *rest)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_runner, "_solve", interrupt_second)
        study.run(SPEC, tmp_path)
    assert study.load(tmp_path).attrs["missing"] == ["slow on sphere, D = 2: not run yet"]
    assert study.run(SPEC, tmp_path)["best_f"].tolist()[:4] == direct("pso").tolist()


def test_a_sweep_is_one_program(tmp_path):
    with compilations() as compiled:
        table = study.run(
            SPEC | {"variants": {"name": "pso", "sweep": {"c1": [0.5, 1, 1.5]}}}, tmp_path
        )
    assert compiled.count("jit(program)") == 1
    np.testing.assert_allclose(table["best_f"][4:8], direct(jaxpso.pso(c1=1)), rtol=1e-9)


def test_the_users_function_may_fail_or_be_edited(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "spec.toml").write_text(
        'variants = "pso"\ndims = 2\nruns = 2\nmax_evals = 80\nfunctions = [\n'
        '{name = "own:broken", lower = 0, upper = 1, python = true},\n'
        '{name = "own:flat", lower = 0, upper = 1, f_opt = 1}]'
    )
    for value in (3, 5):
        source = f"def broken(x): return 1 / 0\ndef flat(x): return 0 * x[0] + {value}"
        (tmp_path / "own.py").write_text(source)
        sys.modules.pop("own", None)
        with pytest.warns(UserWarning, match="own:broken, D = 2 failed: ZeroDivisionError"):
            table = study.run(tmp_path / "spec.toml", tmp_path / "out")
        assert table["error"].tolist() == [value - 1] * 2
    assert len(list((tmp_path / "out" / "cells").glob("*.old"))) == 1


def test_a_later_format_is_left_alone(stored):
    (stored / "study.json").write_text('{"format": 2}')
    with pytest.raises(ValueError, match="format version 2"):
        study.run(SPEC, stored)
    assert (stored / "study.json").read_text() == '{"format": 2}'


def test_many_test_functions_share_one_program(tmp_path):
    names = ["ackley", "quartic", "step", "salomon", "cf1", "griewank", "sphere", "cec2013_f1"]
    with compilations() as compiled, pytest.warns(UserWarning, match="cec2013_f1"):
        table = study.run(SPEC | {"variants": "pso", "functions": names, "dims": 3}, tmp_path)
    # The noisy one has its own: two pieces each for the start and a step, and the objective.
    assert compiled.count("jit(program)") <= 2 * 5
    for name in ("cf1", "sphere"):
        alone = jaxpso.run("pso", getattr(jaxpso.functions, name)(3), 0, 4, max_evals=400)
        np.testing.assert_allclose(table["error"][table["function"] == name], alone.best_f)


def test_cells_that_differ_only_in_their_labels_run_once(tmp_path, solved):
    table = study.run(SPEC | {"variants": ["pso", {"name": "pso", "label": "twin"}]}, tmp_path)
    assert (solved, table["best_f"].tolist()) == (["pso"], direct("pso").tolist() * 2)
    assert study.load(tmp_path).equals(table)


def own_spec(folder, helper, dims=2):
    folder.mkdir(exist_ok=True)
    (folder / "own_helper.py").write_text(helper)
    (folder / "own_objective.py").write_text(
        "import jaxpso, own_helper\n"
        "def make(dim):\n"
        "    f = lambda x: 0 * x[0] + own_helper.VALUE\n"
        "    return jaxpso.Problem(f, 0, 1, dim, f_opt=getattr(own_helper, 'BEST', None))"
    )
    (folder / "spec.toml").write_text(
        f'variants = "pso"\ndims = {dims}\nruns = 1\nmax_evals = 40\n'
        'functions = "own_objective:make"'
    )
    return folder / "spec.toml"


def test_each_spec_gets_its_own_modules_as_they_are_now(tmp_path, solved):
    for name, helper, error in [
        ("a", "VALUE = 1", 1),
        ("b", "VALUE = 2", 2),
        ("a", "VALUE = 1", 1),
        ("a", "VALUE = 3", 3),
        ("a", "VALUE = 3; BEST = 3", 0),
    ]:
        table = study.run(own_spec(tmp_path / name, helper), tmp_path / name / "out")
        assert table["error"].tolist() == [error]
    assert len(solved) == 4


def test_old_and_new_cells_never_share_a_table(tmp_path, monkeypatch):
    study.run(own_spec(tmp_path, "VALUE = 1", [2, 3]), tmp_path / "out")
    solve, seen = _runner._solve, []

    def die_at_second(group, *rest):
        if group[0].dim == 3:
            seen.append(study.load(tmp_path / "out"))  # as a kill would leave it
            assert not (tmp_path / "out" / "runs.csv").exists()
            raise KeyboardInterrupt
        return solve(group, *rest)

    monkeypatch.setattr(_runner, "_solve", die_at_second)
    with pytest.raises(KeyboardInterrupt):
        study.run(own_spec(tmp_path, "VALUE = 2", [2, 3]), tmp_path / "out")
    for table in (*seen, study.load(tmp_path / "out"), pd.read_csv(tmp_path / "out" / "runs.csv")):
        assert table["best_f"].tolist() == [2]


def test_an_edited_variant_or_default_runs_again(tmp_path, solved, monkeypatch):
    def own(inertia):
        class Mine(jaxpso.parts.Variant):
            def generation(self, swarm, problem):
                v = swarm.velocity(inertia, 1, 1, swarm.g)
                return swarm.move(problem, v, 0.5, jaxpso.parts.bounds.reflect)

        return Mine()

    for inertia in (0.5, 0.5, 0.9):
        table = study.run(SPEC | {"variants": own(inertia)}, tmp_path)
    assert solved == ["mine"] * 2
    assert table["best_f"].tolist() == direct(own(0.9)).tolist()

    study.run(SPEC | {"variants": "pso"}, tmp_path)
    monkeypatch.setitem(jaxpso.pso.__init__.__wrapped__.__kwdefaults__, "c1", 1.0)
    table = study.run(SPEC | {"variants": "pso"}, tmp_path)
    assert table["best_f"].tolist() == direct(jaxpso.pso(c1=1.0)).tolist()
