import collections
import json
from dataclasses import replace
from pathlib import Path

import chex
import jax
import numpy as np
import pytest

import jaxpso
from jaxpso import Result
from jaxpso._compile.internals import enable_x64

FIXTURE = Path(__file__).parent.parent / "fixtures" / "result_v1.npz"


def test_version_1_opens_whole_even_in_float32():
    with enable_x64(False):
        result = Result.load(FIXTURE)
        assert result.fun == result.best_f.min()
        assert result.fun.dtype == np.float64
        assert "2 runs" in repr(result)
    np.testing.assert_allclose(result.best_f, result.best_x["a"] ** 2 + result.best_x["b"].sum(1))
    assert result.n_evals.tolist() == [40, 40]
    assert result.history.best_f.shape == (2, 3)
    assert result.state.exemplars.shape == result.state.x.shape == (2, 4, 3)
    with np.load(FIXTURE) as archive:
        assert len(jax.tree.leaves(result)) == len(archive.files) - 1


def test_version_2_has_the_values_of_its_space():
    result = Result.load(FIXTURE.with_name("result_v2.npz"))
    assert result.x["kind"] == (3, 4)
    assert result.fun == result.x["rate"] + result.x["depth"]
    np.testing.assert_allclose(np.exp(result.coordinates[:, 2]), result.best_x["rate"])
    assert result.state.descent.x.shape == (2, 3)


def test_round_trip(tmp_path):
    result = jaxpso.run("cpso", jaxpso.functions.sphere(2), 0, 2, max_evals=100, record="positions")
    result.save(tmp_path / "new" / "result")
    chex.assert_trees_all_equal(Result.load(tmp_path / "new" / "result"), result)


def test_the_users_own_containers_keep_their_fields(tmp_path):
    point = collections.namedtuple("Point", "left right")(np.ones(2), [{3: np.zeros(2)}, None])
    replace(Result.load(FIXTURE), best_x=point).save(tmp_path / "result")
    loaded = Result.load(tmp_path / "result").best_x
    np.testing.assert_equal((loaded.left, loaded.right), tuple(point))


def test_other_files_are_refused(tmp_path):
    path = tmp_path / "result.npz"
    whole = FIXTURE.read_bytes()
    for content in (b"", b"text", whole[:-50], whole[:70] + b"\xff" * 20 + whole[90:]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"not a whole file from Result\.save"):
            Result.load(path)
    np.savez(path, jaxpso=json.dumps({"format": 7}))
    with pytest.raises(ValueError, match="format version 7"):
        Result.load(path)
