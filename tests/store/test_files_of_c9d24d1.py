"""Files from before the list of trials and the checkpoint's log still open and go on."""

import shutil
from pathlib import Path

import pytest

import jaxpso
from tests.fixtures.released import write_c9d24d1 as write

STORED = Path(write.__file__).with_name("c9d24d1")


@pytest.fixture(autouse=True)
def calls():
    write.CALLS.clear()


def test_a_result_goes_on():
    stored = jaxpso.Result.load(STORED / "result.npz")
    assert not hasattr(stored, "trials") and stored.fun == write.cost(stored.x)
    result = write.solve(120, resume=stored)
    assert result.n_evals == 120 and len(result.trials) == 29 and result.fun <= stored.fun


@pytest.mark.parametrize(("name", "made"), [("first_swarm", 2), ("checkpoint", 70)])
def test_a_checkpoint_repeats_no_call(name, made, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / "runs")
    result = write.solve(checkpoint=folder)
    assert result.n_evals == 90 and len(write.CALLS) == len(result.trials) == 90 - made
    assert write.solve(checkpoint=folder).fun == result.fun and len(write.CALLS) == 90 - made


def test_a_search_takes_the_points_that_were_out():
    search = jaxpso.Search.load(STORED / "search.npz")
    before, out = search.result().n_evals, search.ask()
    search.extend(100)
    search.tell(map(write.cost, out[::-1]), points=out[::-1])
    assert search.result().n_evals == before + len(out)
    while not search.done:
        search.tell(map(write.cost, search.ask()))
    assert search.result().n_evals == 100
