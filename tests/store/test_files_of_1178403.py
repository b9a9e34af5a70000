"""What the release 1178403 stored still opens, whole, and goes on."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxpso
from tests.fixtures.released import write_1178403 as write
from tests.helpers import calls_of

STORED = Path(write.__file__).with_name("1178403")
# With x0 >= 0.5 and x0 = 2 x1, the bowl is lowest at (0.5, 0.25).
LEAST = {"auto": 0.0625, "python": 0.0625, "noisy": 0, "own": 0, "discrete": 1}


@pytest.mark.parametrize("name", LEAST)
def test_results_open_whole_and_can_be_resumed(name):
    path = STORED / f"{name}_result.npz"
    stored = jaxpso.Result.load(path)
    with np.load(path) as archive:
        leaves = [leaf for leaf in jax.tree.leaves(stored) if leaf.dtype != object]
        assert len(leaves) == len(archive.files) - 1
    assert isinstance(stored.state, jaxpso.parts.Swarm)
    resumed = write.solve(name, max_evals=700, resume=stored)
    np.testing.assert_allclose([stored.fun, resumed.fun], LEAST[name], atol=0.02)
    assert name == "discrete" or resumed.n_evals.tolist() == [700, 700]


@pytest.mark.parametrize("name", LEAST)
def test_unfinished_checkpoints_go_on(name, tmp_path):
    folder = shutil.copytree(STORED / f"{name}_checkpoint", tmp_path / "runs")
    with calls_of(write.score if name == "discrete" else write.bowl) as calls:
        resumed = write.solve(name, checkpoint=folder)
    unbroken = jaxpso.Result.load(STORED / f"{name}_result.npz")
    np.testing.assert_allclose(resumed.history.best_f[:, 0], unbroken.history.best_f[:, 0], 1e-12)
    np.testing.assert_allclose(resumed.fun, LEAST[name], atol=0.02)
    if name == "python":  # the file holds 27 calls, some of them in its journal
        assert len(calls) - 1 == resumed.n_evals.sum() - 27 == 1173  # one checks its best point
    if name == "discrete":  # its space has 120 points
        assert resumed.n_evals.tolist() == unbroken.n_evals.tolist()
        assert len(calls) <= 120 - 27


@pytest.mark.parametrize("name", ["own", "python"])
def test_a_checkpoint_still_refuses_other_code(name, tmp_path):
    folder = shutil.copytree(STORED / f"{name}_checkpoint", tmp_path / "runs")
    variant, problem = write.call(name)
    problem = problem.replace(f=jaxpso.from_python(np.sum) if name == "python" else write.level)
    with pytest.raises(ValueError, match="another call"):
        jaxpso.run(variant, problem, 0, 2, max_evals=600, n_records=5, checkpoint=folder)


def test_a_search_with_told_constraints_goes_on():
    search = jaxpso.Search.load(STORED / "told_search.npz")
    told = search.result().n_evals[0]
    while not search.done:
        points = search.ask()
        search.tell(map(write.bowl, points), constraints=map(write.above, points))
        told += len(points)
    assert told == search.result().n_evals[0] == 300
    np.testing.assert_allclose(search.result().x, [0.5, 0.25], atol=1e-4)


def test_a_search_with_its_own_constraints_goes_on():
    path = STORED / "given_search.npz"
    search = jaxpso.Search.load(path, constraints=write.above, equalities=write.level)
    assert search.result().n_evals[0] > 0
    while not search.done:
        search.tell(map(write.bowl, search.ask()))
    np.testing.assert_allclose(search.result().x, [0.5, 0.25], atol=1e-3)


def test_the_study_is_reported_and_not_run_again(tmp_path):
    folder = shutil.copytree(STORED / "study", tmp_path / "study")
    cells = {path: path.read_bytes() for path in (folder / "cells").iterdir()}
    assert jaxpso.study.run(write.SPEC, folder).equals(jaxpso.study.load(STORED / "study"))
    assert {path: path.read_bytes() for path in (folder / "cells").iterdir()} == cells
    assert "auto are from its revision 2" in jaxpso.study.report(folder).read_text()
