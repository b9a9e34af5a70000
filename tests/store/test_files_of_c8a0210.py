"""Searches of format 6, checkpoints of format 5 and runs of auto's revision 10 go on."""

import pickle
import shutil
from pathlib import Path

import chex
import numpy as np
import pytest

import jaxpso
from tests.fixtures.released import write_auto_8 as kinds
from tests.fixtures.released import write_c8a0210 as write
from tests.store.test_files_of_auto_8 import assert_no_worse, assert_true_values
from tests.store.test_files_of_d383aa7 import finish

STORED = Path(write.__file__).with_name("c8a0210")


@pytest.mark.parametrize("kind", kinds.KINDS)
def test_a_wide_search_shows_the_result_that_it_had_and_spends_only_the_rest(kind):
    stored = jaxpso.Result.load(STORED / f"{kind}_so_far.npz")
    search = jaxpso.Search.load(STORED / f"{kind}_search.npz")
    shown = search.result()
    for field in ("best_x", "best_f", "violation", "n_evals", "history"):
        chex.assert_trees_all_equal(getattr(shown, field), getattr(stored, field))

    told = finish(search, kinds.KINDS[kind][0])
    result = search.result()
    assert result.n_evals == stored.n_evals + len(told) == kinds.BUDGET
    assert len(result.trials) == len(stored.trials) + len(told)


def test_a_search_with_extra_points_and_a_pickled_one_spend_only_the_rest():
    pickled = pickle.loads((STORED / "small_search.pickle").read_bytes())
    for search in jaxpso.Search.load(STORED / "extra_search.npz"), pickled:
        before = search.result()
        told = finish(search, kinds.bowl)
        assert search.result().n_evals == before.n_evals + len(told) == kinds.BUDGET


@pytest.mark.parametrize("kind", kinds.KINDS)
def test_a_wide_result_goes_on(kind):
    stored = jaxpso.Result.load(STORED / f"{kind}_result.npz")
    resumed = kinds.solve(kind, write.WIDE, resume=stored)
    assert resumed.n_evals == kinds.BUDGET == 60 + len(kinds.CALLS)
    assert_true_values(kind, resumed)
    assert_no_worse(kind, resumed, stored)


@pytest.mark.parametrize("name", ["small", "fit", "front", "narrow"])
def test_a_checkpoint_spends_no_evaluation_again(name, tmp_path):
    folder = shutil.copytree(STORED / f"{name}_checkpoint", tmp_path / "runs")
    kind, variant = ("small", kinds.AUTO) if name == "narrow" else (name, write.WIDE)
    result = kinds.solve(kind, variant, checkpoint=folder)
    assert_true_values(kind, result)
    assert result.n_evals == kinds.BUDGET == kinds.CALLS_BEFORE_FAILURE + len(kinds.CALLS)


@pytest.mark.parametrize("name", write.WITH_AUTODIFF)
def test_runs_with_autodiff_go_on_alike_from_a_result_and_from_a_checkpoint(name, tmp_path):
    stored = jaxpso.Result.load(STORED / f"{name}_autodiff_result.npz")
    folder = shutil.copytree(STORED / f"{name}_autodiff_checkpoint", tmp_path / "runs")
    resumed = write.solve_with_autodiff(name, 600, resume=stored)
    reopened = write.solve_with_autodiff(name, 600, checkpoint=folder)
    np.testing.assert_array_equal(resumed.best_x, reopened.best_x)
    assert resumed.n_evals == 600 and resumed.n_gradients > stored.n_gradients
    assert (
        resumed.fun == pytest.approx(np.abs(resumed.x - 0.25).sum()) and resumed.fun <= stored.fun
    )


def test_a_recipe_that_has_only_gained_adam_keeps_its_state():
    stored = jaxpso.Result.load(STORED / "auto_autodiff_result.npz")
    resumed = write.solve_with_autodiff("auto", 100, resume=stored)
    chex.assert_trees_all_equal(resumed.state.tree.members[:2], stored.state.tree.members)
