"""What the release 6a4ecd7 stored goes on, under the defaults of its time."""

import shutil
from pathlib import Path

import pytest

import jaxpso
from tests.fixtures.released import write_6a4ecd7 as write

STORED = Path(write.__file__).with_name("6a4ecd7")


def copy_of(name, tmp_path):
    return shutil.copytree(STORED / name, tmp_path / name)


@pytest.mark.parametrize("space", [None, write.space()])
def test_a_result_with_an_ordered_choice_opens_and_goes_on(space):
    stored = jaxpso.Result.load(STORED / "result.npz", space=space)
    assert stored.fun == pytest.approx(write.cost(stored.x)) and len(stored.trials) == 60
    resumed = write.solve(max_evals=300, resume=stored)
    assert resumed.x["material"] == "oak" and resumed.fun == pytest.approx(0.5, abs=1e-3)


def test_its_checkpoint_goes_on_and_spends_nothing_again(tmp_path):
    folder = copy_of("checkpoint", tmp_path)
    for budget in (100, 140):
        write.CALLS.clear()
        result = write.solve(max_evals=budget, checkpoint=folder)
        assert result.n_evals == budget and len(write.CALLS) == 40 + 3  # three are checks
    assert result.fun == pytest.approx(write.cost(result.x))


@pytest.mark.parametrize("space", [None, write.space()])
def test_its_search_goes_on(space):
    search = jaxpso.Search.load(STORED / "search.npz", space=space)
    while not search.done:
        search.tell(map(write.cost, search.ask()))
    assert search.result().fun == pytest.approx(write.cost(search.result().x))


def test_its_study_is_not_run_again(tmp_path):
    folder = copy_of("study", tmp_path)
    write.CALLS.clear()
    assert jaxpso.study.run(write.SPEC, folder).equals(jaxpso.study.load(STORED / "study"))
    assert len(write.CALLS) < 10 and len(list((folder / "cells").iterdir())) == 1


def test_a_noisy_function_is_still_known_by_its_code_and_data(tmp_path):
    folder = copy_of("noisy_checkpoint", tmp_path)
    assert write.solve_noisy(0.25, folder).n_evals == 8
    with pytest.raises(ValueError, match="centre in f has changed"):
        write.solve_noisy(0.5, folder)


def test_an_equality_keeps_its_tolerance(tmp_path):
    result = write.solve_equality(copy_of("equality_checkpoint", tmp_path))
    assert result.violation == 0 and result.x[0] == pytest.approx(0.01 - 1e-4, abs=1e-6)
