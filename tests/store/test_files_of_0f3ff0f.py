"""What revision 4 of auto stored, on named bounds, still opens and goes on."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxpso
from tests.fixtures.released import write_0f3ff0f as write

STORED = Path(write.__file__).with_name("0f3ff0f")


def assert_solved(result, budget):
    assert (result.n_evals == budget).all()
    assert list(result.x) == ["b", "a"]
    np.testing.assert_allclose([result.x["b"], *result.x["a"]], [0.5, 0.25, 0], atol=1e-3)


def test_a_result_opens_and_can_be_resumed():
    stored = jaxpso.Result.load(STORED / "result.npz")
    assert_solved(stored, 3000)
    assert_solved(write.solve(max_evals=3500, resume=stored), 3500)


def test_an_unfinished_checkpoint_goes_on(tmp_path):
    resumed = write.solve(checkpoint=shutil.copytree(STORED / "checkpoint", tmp_path / "runs"))
    assert_solved(resumed, 3000)


@pytest.mark.parametrize("stage", write.STAGES)
def test_a_search_goes_on_with_the_points_that_were_out(stage):
    path = STORED / f"{stage}_search.npz"
    search = jaxpso.Search.load(path)
    told = search.result().n_evals[0]
    with np.load(path) as archive:
        assert archive["state-descent-active"] == (stage == "descent")
        assert (archive["state-phase_end"] > told) == (stage == "shade")
        assert search.result().best_f == archive["state-ledger-fg-f"]
        asked = [[*point["a"], point["b"]] for point in search.ask()]
        np.testing.assert_array_equal(asked, archive["current-points"])
    while not search.done:
        points = search.ask()
        search.tell(map(write.valley, points))
        told += len(points)
    assert told == 3000
    assert_solved(search.result(), 3000)
