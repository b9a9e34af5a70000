"""The first files with several objectives still open and go on."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxpso
from tests.fixtures.released import write_fronts as write

STORED = Path(write.__file__).with_name("fronts")


def assert_whole(result, n_evals):
    assert result.n_evals == n_evals and len(result.front) == 5
    np.testing.assert_allclose(result.front.f, list(map(write.goals, result.front.x)), atol=1e-14)


@pytest.mark.parametrize("name", write.NAMES)
def test_a_result_goes_on(name):
    assert_whole(stored := jaxpso.Result.load(STORED / f"{name}.npz"), 60)
    assert_whole(write.solve(name, 100, resume=stored), 100)


def test_a_checkpoint_goes_on(tmp_path):
    folder = shutil.copytree(STORED / "checkpoint", tmp_path / "runs")
    assert_whole(write.solve("nsga2", checkpoint=folder), 60)


def test_a_search_goes_on():
    search = jaxpso.Search.load(STORED / "search.npz")
    assert search.result().n_evals > 12
    while not search.done:
        search.tell(map(write.goals, search.ask()))
    assert_whole(search.result(), 60)


def test_a_study_is_not_run_again(tmp_path, monkeypatch):
    stored = jaxpso.study.load(STORED / "study")
    assert stored["hypervolume"].between(0.1, 1.21).all()
    monkeypatch.delattr("jaxpso.study._runner.run_cell")
    assert jaxpso.study.run(write.SPEC, shutil.copytree(STORED / "study", tmp_path / "a")).equals(
        stored
    )
