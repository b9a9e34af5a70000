"""The first files with `scale`, `maximize` and the large-D variants still open and go on."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxpso
from tests.fixtures.released import write_large as write

STORED = Path(write.__file__).with_name("large")


@pytest.mark.parametrize("name", write.LATER_VARIANTS)
def test_a_variant_goes_on(name):
    stored = jaxpso.Result.load(STORED / f"{name}.npz")
    np.testing.assert_allclose(stored.fun, write.hill(stored.x))
    resumed = write.solve_small(name, max_evals=200, resume=stored)
    assert resumed.n_evals == 200 and stored.fun <= resumed.fun <= 3


@pytest.mark.parametrize("name", ["result", "noisy_result"])
def test_a_large_result_goes_on(name):
    stored = jaxpso.Result.load(STORED / f"{name}.npz")
    np.testing.assert_allclose(stored.fun, write.hill(stored.x), atol=0.05)
    resumed = write.solve(write.AUTO, 129, name != "result", max_evals=2000, resume=stored)
    assert resumed.n_evals == 2000 and write.hill(resumed.x) > stored.fun + 1


def test_a_checkpoint_goes_on(tmp_path):
    folder = shutil.copytree(STORED / "checkpoint", tmp_path / "runs")
    result = write.solve(write.AUTO, 129, checkpoint=folder)
    assert result.n_evals == 100 and result.fun > write.hill(np.zeros(129))
    np.testing.assert_allclose(result.fun, write.hill(result.x))


def test_a_search_goes_on_to_its_target():
    search = jaxpso.Search.load(STORED / "search.npz")
    assert search.result().n_evals == 19
    while not search.done:
        search.tell(map(write.hill, search.ask()))
    assert search.result().status == jaxpso.Status.TARGET and search.result().fun >= 2.999999
