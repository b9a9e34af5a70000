import collections
import gc
import json
import subprocess
import sys
import threading
from pathlib import Path

import chex
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpso
from jaxpso import Search, Status, from_python
from jaxpso._compile import doubles
from tests.helpers import KINDS

BOX = {"lower": [-2, -1, 0], "upper": 3}
FIXTURE = Path(__file__).parent.parent / "fixtures" / "search_v1.npz"


def f(x):
    return float(((x - 0.5) ** 2).sum() + x[0] * x[1])


def finish(search, f=f):
    while not search.done:
        search.tell([f(x) for x in search.ask()])
    return search.result()


@pytest.mark.parametrize("name", KINDS)
def test_it_gives_the_numbers_of_run_though_it_is_saved_at_every_turn(name, tmp_path):
    search, path, seen = Search(name, 7, max_evals=401, **BOX), tmp_path / "search", []
    for turn in range(1000):
        if search.done:
            break
        points = search.ask()
        if turn % 3 == 0:
            search.save(path)
            search = Search.load(path)
        seen += map(f, points)
        search.tell(seen[-len(points) :])
        if turn % 3 == 1:
            search.save(path)
            search = Search.load(path)
        so_far = jax.device_get(search.result())
        assert (so_far.fun, so_far.n_evals[0]) == (min(seen), len(seen))
        assert so_far.history.best_f[0, -1] == f(so_far.x) == so_far.fun
    expected = jaxpso.run(name, from_python(f), 7, 1, max_evals=401, **BOX)
    chex.assert_trees_all_equal(search.result(), expected)


def test_before_the_first_value_and_after_the_last():
    search = Search("pso", 0, max_evals=4000, target=0.3, x0=[0, 0, 0], **BOX)
    start = search.result()
    assert (start.fun, start.n_evals[0], start.status[0]) == (np.inf, 0, Status.RUNNING)
    assert repr(search) == "Search(pso, dim=3, 0 of 4,000 evaluations)"
    assert search.ask()[0].tolist() == [0, 0, 0]
    assert finish(search).status[0] == Status.TARGET
    with pytest.raises(RuntimeError, match="the search is done"):
        search.ask()


@pytest.mark.parametrize(
    ("values", "keywords", "message"),
    [
        ([0] * 39, {}, "one entry for each of the 40 points that were asked, got 39"),
        (0.0, {}, "got a float"),
        (dict.fromkeys(range(40), 0), {}, "got a dict"),
        ([0] * 39 + [None], {}, r"values\[39\] must be real numbers, got None"),
        (["1"] * 40, {}, "must be real numbers"),
        (np.zeros((40, 2)), {}, r"values\[0\] must be a scalar"),
        ([0] * 40, {"constraints": np.zeros((2, 40))}, "constraints must have one entry"),
        ([0] * 40, {"constraints": [True] * 40}, "must be real numbers"),
        ([0] * 40, {"equalities": [None] * 40}, r"equalities\[0\] must be real"),
    ],
)
def test_a_wrong_tell_loses_nothing(values, keywords, message):
    search, untouched = (Search("pso", 0, max_evals=200, **BOX) for _ in range(2))
    with pytest.raises(RuntimeError, match="tell must follow ask"):
        search.tell([0] * 40)
    search.ask()[:] = 99
    with pytest.raises((TypeError, ValueError), match=message):
        search.tell(values, **keywords)
    search.tell(map(f, search.ask()))
    with pytest.raises(RuntimeError, match="tell must follow ask"):
        search.tell([0] * 40)
    search.ask()
    with pytest.raises(ValueError, match="the first tell gave values, so each one must"):
        search.tell([0] * 40, constraints=[0] * 40)
    chex.assert_trees_all_equal(finish(search), finish(untouched))


def limits(x):
    return [1 - x[0], x[1:] - 2]


@pytest.mark.parametrize("constraints", [None, limits, from_python(limits)])
def test_constraints_that_are_told_or_given(constraints, tmp_path):
    search = Search("rlpso", 0, max_evals=300, constraints=constraints, **BOX)
    while not search.done:
        points = search.ask()
        search.tell(map(f, points), constraints=None if constraints else map(limits, points))
        search.save(tmp_path / "search")
        search = Search.load(tmp_path / "search", constraints=constraints)
    expected = jaxpso.run(
        "rlpso", from_python(f), 0, 1, max_evals=300, constraints=from_python(limits), **BOX
    )
    np.testing.assert_array_equal(search.result().x, expected.x)
    assert 1 <= expected.x[0] < 1.2


def test_equalities():
    search = Search("auto", 0, lower=-1, upper=1, dim=2, max_evals=3000, equality_tolerance=0.01)
    while not search.done:
        x = search.ask()
        search.tell((x**2).sum(axis=1), equalities=x.sum(axis=1) - 1)
    np.testing.assert_allclose(search.result().x, 0.495, atol=1e-3)


@given(
    st.lists(st.sampled_from([np.nan, np.inf, -np.inf, -1.0, 0.0, 2.0]), min_size=12, max_size=12)
)
def test_the_result_within_a_generation_is_the_best_told(numbers):
    """rlpso asks twice in a generation, so this result is put together outside its program."""
    search = Search(jaxpso.rlpso(n_particles=3), 0, **BOX)
    values, rows, points = np.array(numbers[:6]), np.array(numbers[6:]), []
    for part in (slice(3), slice(3, 6)):
        points += list(search.ask())
        search.tell(values[part], constraints=rows[part])
    halfway = jax.device_get(search.result())
    search.ask()
    search.tell([np.nan], constraints=[0.0])
    whole = jax.device_get(search.result())
    for name in ("best_x", "best_f", "violation"):
        np.testing.assert_array_equal(getattr(halfway, name), getattr(whole, name))


def test_points_of_any_structure_in_the_searchs_own_precision(tmp_path):
    point, path = collections.namedtuple("Point", "count size"), tmp_path / "search"
    with doubles.fixed("float32"):
        search = Search("pso", 0, lower=0, upper=point(4, [0.1, 2]), integrality=point(1, 0))
    points = search.ask()
    assert len(points) == 40
    assert all(x.count % 1 == 0 and x.size[0] <= 0.1 and x.size.dtype == float for x in points)
    search.save(path)
    with pytest.raises(ValueError, match="pass one point as like="):
        Search.load(path)
    loaded = Search.load(path, like=points[0])
    chex.assert_trees_all_equal(loaded.ask(), points)
    loaded.tell(np.ma.masked_less(np.arange(40.0), 5))
    assert (loaded.result().fun, loaded.result().fun.dtype) == (5, np.float32)


def test_code_of_the_users_must_be_given_again(tmp_path):
    variant, path = jaxpso.pso(inertia=lambda t: 0.7 - t / 2), tmp_path / "search"
    search = Search(variant, 0, max_evals=200, constraints=limits, **BOX)
    search.save(path)
    for keywords, message in [
        ({"variant": variant}, "pass it as constraints="),
        ({"constraints": limits}, "pass that as variant="),
        ({"variant": "pso", "constraints": limits}, "another variant: inertia was"),
    ]:
        with pytest.raises(ValueError, match=message):
            Search.load(path, **keywords)
    loaded = Search.load(path, variant=variant, constraints=limits)
    chex.assert_trees_all_equal(finish(loaded), finish(search))


def test_it_goes_on_in_another_process(tmp_path, optimised):
    search = Search(jaxpso.rlpso(c1=(2, 1), bounds="reflect"), 0, max_evals=300, **BOX)
    for _ in range(2):
        search.tell(map(f, search.ask()))
    search.save(tmp_path / "search")
    script = """
import jaxpso, sys
search = jaxpso.Search.load(sys.argv[1])
while not search.done:
    search.tell([((x - 0.5) ** 2).sum() + x[0] * x[1] for x in search.ask()])
search.save(sys.argv[1])
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "search"], check=True)
    chex.assert_trees_all_equal(Search.load(tmp_path / "search").result(), finish(search))


@pytest.mark.parametrize("turns", [0, 1, 2])
def test_nothing_is_lost_if_another_machine_proposes_other_points(turns, tmp_path):
    search, path, seen = Search("rlpso", 0, max_evals=300, **BOX), tmp_path / "search.npz", []

    def counted(x):
        seen.append(f(x))
        return seen[-1]

    for _ in range(turns):
        search.tell(map(counted, search.ask()))
    search.ask()
    search.save(path)
    arrays = dict(np.load(path))
    arrays["calls-out-x"][0] = [1 / 3, 1 / 3, 0.5]  # the optimum
    arrays["calls-batches"][-1, 0] += 1  # the checksum of the batch
    np.savez(path, **arrays)
    result = finish(Search.load(path), counted)
    assert result.x.tolist() == [1 / 3, 1 / 3, 0.5]
    assert (result.fun, result.n_evals[0], len(seen)) == (min(seen), 300, 300)


def test_version_1_goes_on():
    """The fixture is rlpso with four particles, waiting for the trial of its second generation."""
    search = Search.load(FIXTURE)
    before = search.result()
    assert (before.n_evals[0], len(search.ask())) == (13, 1)
    assert f(np.asarray(before.x)) == before.fun
    after = finish(search)
    assert after.n_evals[0] == 200
    assert after.fun < before.fun


def test_version_2_goes_on():
    """The fixture has tried 8 of the 12 points of its space, with the value 1 for each."""
    search, seen = Search.load(FIXTURE.with_name("search_v2.npz")), []
    assert search.result().n_evals == 8
    result = finish(search, lambda p: seen.append(p) or 0.0)
    assert 1 <= len(seen) == result.n_evals[0] - 8 <= 4
    assert (result.x, result.status[0]) == (seen[0], Status.EXHAUSTED)


def test_other_files_are_refused(tmp_path):
    path = tmp_path / "search.npz"
    for content in (
        b"",
        FIXTURE.read_bytes()[:-50],
        FIXTURE.with_name("result_v1.npz").read_bytes(),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"not a whole file from Search\.save"):
            Search.load(path)
    np.savez(path, jaxpso=json.dumps({"format": 7}))
    with pytest.raises(ValueError, match="format version 7"):
        Search.load(path)


def test_an_abandoned_search_leaves_no_thread():
    before, search = set(threading.enumerate()), Search("swpso", 0, **BOX)
    for _ in range(3):
        search.tell(map(f, search.ask()))
    search.ask()
    gc.collect()
    assert set(threading.enumerate()) <= before


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "needs lower= and upper="),
        (BOX | {"args": (1,)}, "takes no args"),
        (BOX | {"max_eval": 5}, "did you mean 'max_evals'"),
        (BOX | {"max_evals": 5}, "raise max_evals"),
    ],
)
def test_wrong_arguments(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Search("pso", 0, **keywords)
