"""The first stored fits, and a result of format 3, still open and go on."""

import shutil
from pathlib import Path

import numpy as np

import jaxpso
from tests.fixtures.released import write_fits as write

STORED = Path(write.__file__).with_name("fits")


def assert_solved(result, budget):
    assert (result.n_evals == budget).all()
    (best,) = result.optima()
    np.testing.assert_allclose(list(best.x.values()), [np.log(2), 2])


def test_a_result_opens_and_can_be_resumed():
    stored = jaxpso.Result.load(STORED / "result.npz")
    assert_solved(stored, 120)
    assert_solved(write.solve(max_evals=150, resume=stored).result, 150)


def test_a_checkpoint_goes_on_within_a_jacobian(tmp_path):
    with np.load(STORED / "checkpoint" / "jaxpso-journal.npz") as journal:
        assert len(journal["residuals-0-0"]) == 4 and not len(journal["residuals-0-5"])
    folder = shutil.copytree(STORED / "checkpoint", tmp_path / "runs")
    # The rest of the budget, and the calls for the standard errors.
    assert_solved(write.solve(calls=2 * 120 - 20 + 25, checkpoint=folder).result, 120)


def test_a_search_goes_on():
    search = jaxpso.Search.load(STORED / "search.npz")
    while not search.done:
        search.tell(map(write.residuals, search.ask()))
    assert_solved(search.result(), 120)
