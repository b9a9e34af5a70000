"""What the release 7e14dfa stored still opens, whole, and goes on."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxpso
from tests.fixtures.released import write_7e14dfa as write
from tests.helpers import calls_of

STORED = Path(write.__file__).with_name("7e14dfa")
NAMES = [*write.VARIANTS, "python"]


@pytest.mark.parametrize("name", NAMES)
def test_results_open_whole(name):
    path = STORED / f"{name}_result.npz"
    result = jaxpso.Result.load(path)
    np.testing.assert_allclose(result.best_f, ((result.best_x - 0.25) ** 2).sum(axis=1), atol=1e-30)
    assert result.state.n_evals.tolist() == [600, 600]
    with np.load(path) as archive:
        assert len(jax.tree.leaves(result)) == len(archive.files) - 1


@pytest.mark.parametrize("name", write.VARIANTS)
def test_results_can_be_resumed(name):
    stored = jaxpso.Result.load(STORED / f"{name}_result.npz")
    variant = jaxpso.variants.REGISTRY[name](n_particles=6)
    problem = jaxpso.Problem(write.bowl, -1, 1, 2)
    resumed = jaxpso.run(variant, problem, 0, 2, max_evals=900, n_records=5, resume=stored)
    assert resumed.n_evals.tolist() == [900, 900]
    assert (resumed.best_f <= stored.best_f).all()


@pytest.mark.parametrize("name", NAMES)
def test_unfinished_checkpoints_go_on(name, tmp_path, released_generator):
    folder = shutil.copytree(STORED / f"{name}_checkpoint", tmp_path / "runs")
    resumed = write.solve(name, checkpoint=folder)
    unbroken = jaxpso.Result.load(STORED / f"{name}_result.npz")
    assert resumed.n_evals.tolist() == [600, 600]
    # The first snapshot comes from the file, and the second from the steps that follow it.
    np.testing.assert_array_equal(resumed.history.best_f[:, 0], unbroken.history.best_f[:, 0])
    if name in ("auto", "python"):  # a later revision takes other steps
        assert (resumed.history.best_f[:, 1] <= resumed.history.best_f[:, 0]).all()
        assert resumed.best_f.max() < 1e-12
        return
    # Normal numbers are drawn in float32, which another compiler setting rounds differently.
    np.testing.assert_allclose(resumed.history.best_f[:, 1], unbroken.history.best_f[:, 1], 1e-3)


def test_an_unfinished_checkpoint_goes_on_with_todays_generator(tmp_path):
    folder = shutil.copytree(STORED / "rlpso_checkpoint", tmp_path / "runs")
    resumed = write.solve("rlpso", checkpoint=folder)
    unbroken = jaxpso.Result.load(STORED / "rlpso_result.npz")
    np.testing.assert_array_equal(resumed.history.best_f[:, 0], unbroken.history.best_f[:, 0])
    assert resumed.n_evals.tolist() == [600, 600]
    assert (resumed.best_f < 0.01 * resumed.history.best_f[:, 0]).all()


def test_an_unfinished_auto_spends_only_what_was_left(tmp_path):
    folder = shutil.copytree(STORED / "python_checkpoint", tmp_path / "runs")
    with calls_of(write.python_bowl) as calls:
        write.solve("python", checkpoint=folder)
    # The file holds two generations of six particles in each of two runs.
    assert len(calls) == 2 * (600 - 12) + 1  # one checks its best point


def test_a_larger_study_does_not_mix_revisions_of_auto(tmp_path):
    folder = shutil.copytree(STORED / "study", tmp_path / "study")
    before = set((folder / "cells").iterdir())
    jaxpso.study.run(write.SPEC | {"variants": ["auto"], "functions": ["sphere", "ackley"]}, folder)
    assert len(set((folder / "cells").iterdir()) - before) == 2
    assert before < set((folder / "cells").iterdir())
    assert "revision 1" not in jaxpso.study.report(folder).read_text()


def test_the_study_is_reported_and_not_run_again(tmp_path):
    folder = shutil.copytree(STORED / "study", tmp_path / "study")
    cells = {path: path.read_bytes() for path in (folder / "cells").iterdir()}
    stored = jaxpso.study.load(folder)
    assert stored["variant"].unique().tolist() == list(write.VARIANTS)
    assert jaxpso.study.run(write.SPEC, folder).equals(stored)
    assert {path: path.read_bytes() for path in (folder / "cells").iterdir()} == cells
    report = jaxpso.study.report(folder).read_text()
    assert "acpso" in report
    assert "auto are from its revision 1" in report
