import moocore
import numpy as np
import pandas as pd
import pytest

import jaxpso
from jaxpso.functions import true_front, welded_beam, zdt

SPEC = {"dims": [3], "runs": 4, "max_evals": 300}
SPEC["variants"] = [{"name": name, "label": name, "n_particles": 20} for name in ("nsga2", "smpso")]
SPEC["functions"] = ["zdt1", "welded_beam", "sphere"]


def test_a_study_compares_by_hypervolume_and_igd_plus(tmp_path):
    table = jaxpso.study.run(SPEC, tmp_path)
    pd.testing.assert_frame_equal(table, jaxpso.study.load(tmp_path))
    assert table.groupby("function")["dim"].max().to_dict() == {
        "sphere": 3,
        "welded_beam": 4,
        "zdt1": 3,
    }
    assert (table["best_f"].isna() == table["hypervolume"].notna()).all()

    variants = jaxpso.nsga2(n_particles=20), jaxpso.smpso(n_particles=20)
    for name, problem in {"zdt1": zdt(1, 3), "welded_beam": welded_beam()}.items():
        fronts = [f.f for v in variants for f in jaxpso.run(v, problem, 0, 4, max_evals=300).fronts]
        best = (
            true_front(problem) if name == "zdt1" else moocore.filter_dominated(np.vstack(fronts))
        )
        best, *fronts = ((f - best.min(axis=0)) / np.ptp(best, axis=0) for f in (best, *fronts))
        volumes, rows = (
            [moocore.hypervolume(f, ref=1.1) for f in fronts],
            table[table["function"] == name],
        )
        np.testing.assert_allclose(rows["hypervolume"], volumes)
        np.testing.assert_allclose(rows["error"] + volumes, moocore.hypervolume(best, ref=1.1))
        np.testing.assert_allclose(rows["igd_plus"], [moocore.igd_plus(f, best) for f in fronts])

    page = jaxpso.study.report(tmp_path).read_text()
    assert "For welded_beam, the best points of all runs stand for it" in page
    means = pd.read_csv(tmp_path / "igd_plus_summary.csv")["mean"]
    wanted = table.groupby(["function", "variant"], sort=False)["igd_plus"].mean().dropna()
    np.testing.assert_allclose(means, wanted)
    assert set(pd.read_csv(tmp_path / "summary.csv")["function"]) == {"sphere"}
    assert (tmp_path / "hypervolume_tests.csv").exists()


def test_a_variant_for_one_objective_fails_alone(tmp_path):
    spec = SPEC | {"variants": ["pso", SPEC["variants"][1]], "dims": 5}
    spec["functions"] = [{"name": "dtlz2", "n_objectives": 4, "front_size": 6, "shifted": True}]
    with pytest.warns(UserWarning, match="pso takes one objective"):
        assert len(jaxpso.study.run(spec, tmp_path)) == 4
    (cell,) = tmp_path.glob("cells/*.npz")
    assert np.load(cell)["front_f"].shape == (4, 6, 4)
    assert "median run" in jaxpso.study.report(tmp_path).read_text()
