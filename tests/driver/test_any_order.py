"""A search hands out more points while others are out, and takes any results in any order."""

import copy
import pickle

import chex
import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpso
from jaxpso import Search, Status

BOX = {"lower": -5, "upper": 5, "dim": 3}
SPACE = {"rate": jaxpso.Real(1e-3, 1, log=True), "depth": jaxpso.Integer(1, 9)}
SPACE["kind"] = jaxpso.Choice(["a", "b", "c"])


def f(x):
    return float(np.sum((x - 1) ** 2) + x.sum() ** 2)


def cost(p):
    return (p["rate"] - 0.1) ** 2 + (p["depth"] - 4) ** 2 + (p["kind"] != "b")


def shuffled(search, f=f, seed=0, workers=8, **rows):
    """Keep the workers busy, and let a random one finish. Returns the points in that order."""
    rng, out, told = np.random.default_rng(seed), [], []
    while not search.done:
        out += list(search.ask(workers - len(out)))
        told.append(x := out.pop(rng.integers(len(out))))
        search.tell([f(x)], points=[x], **{name: [row(x)] for name, row in rows.items()})
    assert not out
    return told


def finish(search):
    while not search.done:
        search.tell(map(f, search.ask()))
    return search.result()


@settings(max_examples=12)
@given(
    st.lists(st.tuples(st.integers(0, 12), st.integers(0, 9), st.booleans()), max_size=12),
    st.integers(0, 99),
)
def test_auto_gives_what_is_asked_and_counts_what_is_told(turns, seed):
    search, rng = Search("auto", seed, max_evals=60, **BOX), np.random.default_rng(seed)
    out, values = [], []
    for n_asked, n_told, is_copied in turns:
        if len(values) == 60:
            break
        points = search.ask(n_asked)
        assert len(points) == min(n_asked, 60 - len(out) - len(values))
        assert (np.abs(points) <= 5).all()
        out += list(points)
        search = pickle.loads(pickle.dumps(search)) if is_copied else search
        told = [out.pop(rng.integers(len(out))) for _ in range(min(n_told, len(out)))]
        values += map(f, told)
        search.tell(list(map(f, told)), points=told)
        result = search.result()
        assert result.n_evals == len(values) and result.fun == min(values, default=np.inf)
        assert sorted(result.trials["f"]) == sorted(values)
        assert search.done == (len(values) == 60)


@pytest.mark.parametrize("variant", ["pso", "swpso"])
def test_a_published_variant_keeps_its_algorithm(variant):
    first, second = (Search(variant, 0, max_evals=150, **BOX) for _ in range(2))
    assert len(shuffled(first)) == 150
    chex.assert_trees_all_equal(first.result(), finish(second))


def test_a_published_variant_may_give_nothing():
    search = Search(jaxpso.pso(n_particles=6), 0, max_evals=60, **BOX)
    assert [len(search.ask(4)) for _ in range(3)] == [4, 2, 0]
    assert not search.done and len(search.ask()) == 6


def test_extra_points_alone_solve_a_bowl():
    search = Search("auto", 0, max_evals=150, **BOX)
    held = search.ask(1)  # so the first generation never ends
    for _ in range(149):
        points = search.ask(1)
        search.tell([f(points[0])], points=points)
    assert search.result().fun - 2.25 < 1e-6
    assert not search.done and len(search.ask(5)) == 0
    search.tell([f(held[0])], points=held)
    assert search.done and search.result().status == Status.BUDGET


def test_extra_points_heed_constraints():
    search = Search("auto", 0, max_evals=150, **BOX)
    search.ask(1)
    for _ in range(149):
        (x,) = search.ask(1)
        search.tell([x @ x], points=[x], constraints=[[3 - x.sum()]])
    assert search.result().violation == 0 and 3 <= search.result().fun < 3.1


def test_extra_points_fill_a_front():
    search = Search("auto", 0, max_evals=150, n_objectives=2, maximize=[False, True], **BOX)
    search.ask(1)
    for _ in range(149):
        (x,) = search.ask(1)
        search.tell([[x @ x, -(x - 1) @ (x - 1)]], points=[x])
    front = search.result().front
    excess = np.sqrt(np.abs(front.f)).sum(axis=1) - np.sqrt(3)  # 0 between the two centres
    assert len(front) > 20 and np.median(excess) < 0.05


@pytest.mark.parametrize(
    ("problem", "objective", "most"),
    [
        ({"space": SPACE}, cost, 1e-3),
        ({"x0": np.full(3, 100.0), "scale": 1.0}, lambda x: f(x - 97), 2.26),
        (BOX | {"residuals": True}, lambda x: np.append(x - 1, x.sum()), 2.2501),
        (BOX | {"dim": 150}, lambda x: x @ x / 150, 8),
        (BOX | {"constraints": lambda x: x[0] + 1}, f, 4.4),
        (BOX, lambda x: np.nan if x[0] > 0.5 else f(x), 2.26),
    ],
    ids=["space", "no box", "fit", "large", "constraints", "failures"],
)
def test_each_kind_of_problem(problem, objective, most):
    search = Search("auto", 0, max_evals=200, **problem)
    assert len(shuffled(search, objective)) == search.result().n_evals == 200
    assert search.result().fun < most and search.result().violation == 0


def test_a_noisy_search_still_ends_with_an_audit():
    search, rng = Search("auto", 0, max_evals=400, noisy=True, **BOX), np.random.default_rng(0)
    shuffled(search, lambda x: f(x) + rng.normal(0, 0.3))
    result = search.result()
    assert f(result.x) < 2.75 and abs(result.fun - f(result.x)) < 0.3


def test_no_point_of_a_discrete_space_is_handed_out_twice():
    search = Search("auto", 0, max_evals=500, space=[jaxpso.Integer(0, 4)] * 2)
    told = shuffled(search, lambda p: f(np.array(p)))
    assert len(told) == len(set(map(tuple, told))) == search.result().n_evals == 25
    assert search.result().status == Status.EXHAUSTED


@pytest.mark.parametrize("variant", ["auto", "pso"])
def test_earlier_work_is_used_and_costs_nothing(variant):
    earlier = np.random.default_rng(0).uniform(-5, 5, (200, 3))
    search = Search(variant, 0, max_evals=40, **BOX)
    search.tell(map(f, earlier), points=earlier)
    assert search.result().n_evals == 0 and search.result().fun == min(map(f, earlier))
    asked = shuffled(search)
    assert len(asked) == 40 and not {*map(bytes, asked)} & {*map(bytes, earlier)}
    alone = Search(variant, 0, max_evals=40, **BOX)
    assert np.median(list(map(f, asked))) < np.median(list(map(f, shuffled(alone))))
    assert search.result().trials["asked"].tolist() == [False] * 200 + [True] * 40


def test_the_trials_of_one_search_can_be_told_to_another(tmp_path):
    first = Search("auto", 0, max_evals=40, space=SPACE)
    shuffled(first, cost)
    pandas.DataFrame(first.result().trials).to_csv(tmp_path / "trials.csv")
    table = pandas.read_csv(tmp_path / "trials.csv")
    second = Search("auto", 1, max_evals=40, space=SPACE)
    second.tell(table["f"], points=table[list(SPACE)])
    assert second.result().x == pytest.approx(first.result().x)


@pytest.mark.parametrize(
    "call",
    [
        lambda search, points, values: search.tell(points, values),
        lambda search, points, values: search.tell(list(zip(points, values, strict=True))),
        lambda search, points, values: search.tell(points, points=values),
        lambda search, points, values: search.tell(values[0], points=points[0]),
        lambda search, points, values: search.tell(values[1:], points=points),
        lambda search, points, values: search.tell(values, points=[*points[1:], [9, 9, 9]]),
        lambda search, points, values: search.tell(dict(enumerate(values))),
    ],
)
def test_a_wrong_tell_shows_the_right_one_and_changes_nothing(call):
    search = Search("auto", 0, max_evals=40, **BOX)
    points = search.ask(6)
    twin = copy.deepcopy(search)
    with pytest.raises((TypeError, ValueError), match=r"search\.tell\(values, points=points\)"):
        call(search, points, list(map(f, points)))
    chex.assert_trees_all_equal(finish(search), finish(twin))


def test_values_alone_are_refused_if_other_points_are_out():
    search = Search("auto", 0, max_evals=40, **BOX)
    search.ask(2)
    with pytest.raises(RuntimeError, match=r"4 points are out.*points=points"):
        search.tell(map(f, search.ask(2)))


@pytest.mark.parametrize("decimals", [2, 4, 9])
def test_a_rounded_point_is_refused_and_stays_out(decimals):
    search = Search("auto", 0, max_evals=40, **BOX)
    points = search.ask(1)
    with pytest.raises(ValueError, match="all their digits"):
        search.tell([1.0], points=points.round(decimals))
    search.tell([1.0], points=points)
    assert search.result().n_evals == 1


@pytest.mark.parametrize("when", ["running", "finished", "loaded"])
@pytest.mark.parametrize("variant", ["auto", "pso"])
def test_extend(variant, when, tmp_path):
    search = Search(variant, 0, max_evals=50, **BOX)
    search.ask(3) if when == "running" else finish(search)
    if when == "loaded":
        search.save(tmp_path / "search.npz")
        search = Search.load(tmp_path / "search.npz")
    with pytest.raises(ValueError, match="new total"):
        search.extend(20)
    search.extend(max_evals=130)
    search.save(tmp_path / "search.npz")
    for each in (search, Search.load(tmp_path / "search.npz")):
        assert not each.done
        result = finish(each)
        assert result.n_evals == len(result.trials) == result.history.evals[0, -1] == 130
        assert result.status == Status.BUDGET and result.fun == result.trials["f"].min()


def test_extend_warns_if_another_stop_was_met():
    finish(search := Search("auto", 0, max_evals=50, target=1e9, **BOX))
    with pytest.warns(UserWarning, match="TARGET"):
        search.extend(100)


@pytest.mark.parametrize("way", ["pickle", "copy", "save"])
def test_a_twin_keeps_the_points_that_are_out(way, tmp_path):
    search = Search("auto", 0, max_evals=60, space=SPACE)
    out = search.ask(20)
    search.tell(map(cost, out[::2]), points=out[::2])
    if way == "save":
        search.save(tmp_path / "search.npz")
        twin = Search.load(tmp_path / "search.npz")
    else:
        twin = copy.deepcopy(search) if way == "copy" else pickle.loads(pickle.dumps(search))
    told = []
    for each in (search, twin):
        assert each.ask() == out[1::2]
        each.tell(map(cost, out[1::2]), points=out[1::2])
        told.append(shuffled(each, cost))
    assert told[0] == told[1] and len(told[0]) == 40
