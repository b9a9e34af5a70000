"""What `auto` stored above D = 128, before it was a portfolio there, opens and goes on."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxpso
from tests.fixtures.released import write_db76c0f as write

STORED = Path(write.__file__).with_name("db76c0f")


def test_a_result_opens_whole_and_can_be_resumed():
    stored = jaxpso.Result.load(STORED / "result.npz")
    assert stored.state.descent.hessian.s.shape == (1, 10, 129)
    assert stored.state.distribution.covariance.shape == (1, 129)
    assert stored.fun == pytest.approx(write.bowl(stored.x))
    resumed = write.solve(max_evals=1500, resume=stored)
    assert resumed.n_evals == 1500 and resumed.fun < 1e-20 < stored.fun
    with pytest.raises(ValueError, match="noisy"):
        write.solve(noisy=True, max_evals=1500, resume=stored)


def test_a_noisy_result_can_be_resumed():
    stored = jaxpso.Result.load(STORED / "noisy_result.npz")
    resumed = write.solve(noisy=True, max_evals=5000, resume=stored)
    assert write.bowl(resumed.x) < write.bowl(stored.x) / 100
    assert abs(resumed.fun - write.bowl(resumed.x)) < 0.01


def test_a_checkpoint_goes_on(tmp_path):
    folder = shutil.copytree(STORED / "checkpoint", tmp_path / "runs")
    result = write.solve(max_evals=1500, checkpoint=folder)
    assert result.n_evals == 1500 and result.fun < 1e-20
    first = jaxpso.Result.load(STORED / "result.npz").history.best_f[0, 0]
    assert result.history.best_f[0, 0] == first


def test_a_search_takes_the_points_that_were_out_and_goes_on():
    search = jaxpso.Search.load(STORED / "search.npz")
    before, calls = search.result(), 0
    with np.load(STORED / "search.npz") as arrays:
        np.testing.assert_array_equal(search.ask(), arrays["current-points"])
    while not search.done:
        search.tell(list(map(write.bowl, points := search.ask())))
        calls += len(points)
    assert before.n_evals + calls == search.result().n_evals == 1500
    assert search.result().fun < before.fun / 1000
