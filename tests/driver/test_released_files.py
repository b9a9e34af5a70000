"""What a released commit stored still opens, whole, and goes on."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxpso
from tests.fixtures.released import write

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


@pytest.mark.parametrize("name", NAMES)
def test_unfinished_checkpoints_go_on(name, tmp_path):
    folder = shutil.copytree(STORED / f"{name}_checkpoint", tmp_path / "runs")
    resumed = write.solve(name, checkpoint=folder)
    unbroken = jaxpso.Result.load(STORED / f"{name}_result.npz")
    assert resumed.n_evals.tolist() == [600, 600]
    # The first snapshot comes from the file, and the second from the steps that follow it.
    np.testing.assert_array_equal(resumed.history.best_f[:, 0], unbroken.history.best_f[:, 0])
    # Normal numbers are drawn in float32, which another compiler setting rounds differently.
    np.testing.assert_allclose(resumed.history.best_f[:, 1], unbroken.history.best_f[:, 1], 1e-3)


def test_the_study_is_reported_and_not_run_again(tmp_path):
    folder = shutil.copytree(STORED / "study", tmp_path / "study")
    cells = {path: path.read_bytes() for path in (folder / "cells").iterdir()}
    stored = jaxpso.study.load(folder)
    assert stored["variant"].unique().tolist() == list(write.VARIANTS)
    assert jaxpso.study.run(write.SPEC, folder).equals(stored)
    assert {path: path.read_bytes() for path in (folder / "cells").iterdir()} == cells
    assert "acpso" in jaxpso.study.report(folder).read_text()
