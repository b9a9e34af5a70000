"""Each kind of state that `auto` had before it was a recipe opens whole, and goes on."""

import pickle
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxpso
from tests.fixtures.released import write_auto_8 as write

STORED = Path(write.__file__).with_name("auto_8")


def assert_true_values(kind, result):
    function = write.KINDS[kind][0]
    if kind == "front":
        np.testing.assert_allclose(result.front.f, list(map(function, result.front.x)), atol=1e-14)
        return
    value = function(result.x)
    np.testing.assert_allclose(result.fun, value @ value if kind == "fit" else value, atol=1e-12)


def assert_no_worse(kind, result, stored):
    if kind == "front":
        assert result.front.hypervolume([2, 2]) > 0.99 * stored.front.hypervolume([2, 2])
    else:
        assert result.state.ledger.fg.f <= stored.state.ledger.fg.f


@pytest.mark.parametrize("kind", write.KINDS)
def test_a_result_opens_whole_and_goes_on(kind, tmp_path):
    path = STORED / f"{kind}_result.npz"
    stored = jaxpso.Result.load(path)
    assert isinstance(stored.state, jaxpso.parts.Swarm) and len(stored.trials) == 60
    assert_true_values(kind, stored)
    stored.save(tmp_path / "again.npz")
    with np.load(path) as old, np.load(tmp_path / "again.npz") as new:
        assert sorted(old[a].tobytes() for a in old if a != "jaxpso") == sorted(
            new[a].tobytes() for a in new if a != "jaxpso"
        )

    resumed = write.solve(kind, resume=stored)
    assert resumed.n_evals == write.BUDGET == 60 + len(write.CALLS)
    assert_true_values(kind, resumed)
    assert_no_worse(kind, resumed, stored)


@pytest.mark.parametrize("kind", write.KINDS)
def test_a_checkpoint_spends_no_evaluation_again(kind, tmp_path):
    folder = shutil.copytree(STORED / f"{kind}_checkpoint", tmp_path / "runs")
    result = write.solve(kind, checkpoint=folder)
    assert result.n_evals == write.BUDGET == write.CALLS_BEFORE_FAILURE + len(write.CALLS)
    assert (result.trials["error"] == None).sum() == write.BUDGET  # noqa: E711
    assert_true_values(kind, result)


@pytest.mark.parametrize("kind", write.KINDS)
def test_a_search_takes_the_points_that_were_out(kind):
    path = STORED / f"{kind}_search.npz"
    search = jaxpso.Search.load(path)
    stored = jax.device_get(search.result())
    with np.load(path) as arrays:
        assert stored.n_evals == arrays["state-ledger-n_evals"]
        assert len(search.ask()) == len(arrays["current-points"])
    told = 0
    while not search.done:
        points = search.ask()
        search.tell(map(write.KINDS[kind][0], points))
        told += len(points)
    assert stored.n_evals + told == search.result().n_evals == write.BUDGET
    assert_true_values(kind, search.result())
    assert_no_worse(kind, search.result(), stored)


def test_a_pickled_search_goes_on_as_its_file_does():
    pickled = pickle.loads((STORED / "small_search.pickle").read_bytes())
    saved = jaxpso.Search.load(STORED / "small_search.npz")
    for search in (pickled, saved):
        while not search.done:
            search.tell(map(write.bowl, search.ask()))
    assert pickled.result().n_evals == write.BUDGET
    np.testing.assert_array_equal(pickled.result().trials["f"], saved.result().trials["f"])


def test_a_polished_result_goes_on():
    stored = jaxpso.Result.load(STORED / "polished_result.npz")
    resumed = write.solve("small", write.polished(), resume=stored)
    assert resumed.n_evals == write.BUDGET and resumed.fun <= stored.fun
