"""The first files with trials, points that are out and discrete entries still open and go on."""

import shutil
from pathlib import Path

import pytest

import jaxpso
from tests.fixtures.released import write_discrete as write

STORED = Path(write.__file__).with_name("discrete")


@pytest.mark.parametrize("name", ["auto", "lsrtde"])
def test_a_result_goes_on(name):
    stored = jaxpso.Result.load(STORED / f"{name}.npz")
    assert stored.fun == write.cost(stored.x) == stored.trials["f"].min()
    assert len(stored.trials) == 40
    result = write.solve(60, name, resume=stored)
    assert result.n_evals == 60 and result.fun <= stored.fun


def test_a_checkpoint_repeats_no_call_that_gave_a_value(tmp_path):
    write.CALLS.clear()
    result = write.solve(checkpoint=shutil.copytree(STORED / "checkpoint", tmp_path / "runs"))
    assert result.n_evals == 40 and len(write.CALLS) == 15
    assert result.trials["error"].tolist() == [None] * 25 + ["OSError: no licence"] + [None] * 15


def test_a_search_has_its_points_out():
    search = jaxpso.Search.load(STORED / "search.npz")
    assert len(search.ask()) == search.result().n_evals == 6
    while not search.done:
        search.tell(map(write.cost, search.ask()))
    assert search.result().trials["asked"].tolist() == [False] + [True] * 40


def test_a_study_has_its_imported_runs():
    runs = jaxpso.study.load(STORED / "study")
    assert runs.query("variant == 'DE (imported)'")["error"].tolist() == [1, 2] and len(runs) == 6
