"""Searches of format 5 and checkpoints of format 4 go on with every call that they had made."""

import pickle
import shutil
from pathlib import Path

import chex
import numpy as np
import pytest

import jaxpso
from tests.fixtures.released import write_auto_8 as kinds
from tests.fixtures.released import write_d383aa7 as write
from tests.store.test_files_of_auto_8 import assert_no_worse, assert_true_values

STORED = Path(write.__file__).with_name("d383aa7")
FUNCTIONS = {kind: function for kind, (function, _) in kinds.KINDS.items()}
FUNCTIONS |= dict.fromkeys([*write.SEARCHES, "extra", "first"], write.bowl)
FUNCTIONS["differences"] = kinds.residuals


def load_search(name, path=None):
    code = write.DISC | {"version": "1"} if name == "constrained" else {}
    return jaxpso.Search.load(path or STORED / f"{name}_search.npz", **code)


def finish(search, function):
    """Tell all that the search asks, and return those points."""
    told = []
    while not search.done:
        points = search.ask()
        search.tell(map(function, points))
        told.extend(points)
    return told


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_search_shows_the_result_that_it_had_and_spends_only_the_rest(name, tmp_path):
    stored = jaxpso.Result.load(STORED / f"{name}_so_far.npz")
    load_search(name).save(tmp_path / "again.npz")
    search = load_search(name, tmp_path / "again.npz")
    shown = search.result()
    for field in ("best_x", "best_f", "violation", "n_evals", "history"):
        chex.assert_trees_all_equal(getattr(shown, field), getattr(stored, field))
    assert len(shown.trials) == len(stored.trials)

    told = finish(search, FUNCTIONS[name])
    result = search.result()
    assert result.n_evals == stored.n_evals + len(told)
    assert len(result.trials) == len(stored.trials) + len(told)
    assert result.n_evals == kinds.BUDGET or result.status == jaxpso.Status.EXHAUSTED
    if name == "cached":
        assert len(np.unique(result.trials[["x[0]", "x[1]"]])) == len(result.trials)


@pytest.mark.parametrize("name", ["batches", "constrained"])
def test_a_generation_of_several_batches_goes_on_as_an_unbroken_one(name):
    variant, settings = write.SEARCHES[name]
    unbroken = jaxpso.Search(variant, 0, max_evals=kinds.BUDGET, n_records=3, **settings)
    expected = finish(unbroken, write.bowl)
    stored = jaxpso.Result.load(STORED / f"{name}_so_far.npz").trials["x[0]"]
    if not np.isin(stored, np.array(expected)[:, 0]).all():
        pytest.skip("this processor or this JAX rounds the stored points in another way")
    told = finish(load_search(name), write.bowl)
    # The first is the row that was out, whose batch had been told out of order.
    np.testing.assert_allclose(told[1:40], expected[-len(told) + 1 :][:39], atol=1e-9)


def test_a_pickled_search_goes_on_as_its_file_does():
    pickled = pickle.loads((STORED / "extra_search.pickle").read_bytes())
    np.testing.assert_array_equal(
        finish(pickled, write.bowl), finish(load_search("extra"), write.bowl)
    )


@pytest.mark.parametrize("kind", kinds.KINDS)
def test_a_result_goes_on(kind):
    stored = jaxpso.Result.load(STORED / f"{kind}_result.npz")
    resumed = kinds.solve(kind, resume=stored)
    assert resumed.n_evals == kinds.BUDGET == 60 + len(kinds.CALLS)
    assert_true_values(kind, resumed)
    assert_no_worse(kind, resumed, stored)


def test_pickled_results_open_with_their_fronts_and_optima():
    result, optima, status = pickle.loads((STORED / "small_result.pickle").read_bytes())
    chex.assert_trees_all_equal(result, jaxpso.Result.load(STORED / "small_result.npz"))
    assert isinstance(optima[0], jaxpso.Optimum) and optima[0].fun == result.fun
    assert status is jaxpso.Status.BUDGET and len(result.trials) == 60
    result, front, _ = pickle.loads((STORED / "front_result.pickle").read_bytes())
    np.testing.assert_array_equal(front.f, result.front.f)


@pytest.mark.parametrize("kind", [*write.CHECKPOINTS, "polished"])
def test_a_checkpoint_spends_no_evaluation_again(kind, tmp_path):
    folder = shutil.copytree(STORED / f"{kind}_checkpoint", tmp_path / "runs")
    if kind == "polished":
        result = kinds.solve("small", write.polished(), checkpoint=folder)
    else:
        result = kinds.solve(kind, checkpoint=folder)
        assert_true_values(kind, result)
    assert result.n_evals == kinds.BUDGET == kinds.CALLS_BEFORE_FAILURE + len(kinds.CALLS)


def test_a_polished_result_goes_on():
    stored = jaxpso.Result.load(STORED / "polished_result.npz")
    resumed = kinds.solve("small", write.polished(), resume=stored)
    assert resumed.n_evals == kinds.BUDGET and resumed.fun <= stored.fun


def test_runs_that_share_known_points_repeat_none_of_them(tmp_path):
    unbroken = write.solve_on_grid()
    all_calls = list(write.CALLS)
    resumed = write.solve_on_grid(
        checkpoint=shutil.copytree(STORED / "grid_checkpoint", tmp_path / "runs")
    )
    assert all_calls[25:] == write.CALLS
    np.testing.assert_array_equal(resumed.n_evals, unbroken.n_evals)

    finished = write.solve_on_grid(
        checkpoint=shutil.copytree(STORED / "finished_grid_checkpoint", tmp_path / "finished")
    )
    assert not write.CALLS
    np.testing.assert_array_equal(finished.best_x, unbroken.best_x)
