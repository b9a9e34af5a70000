"""The moves of `auto` on discrete spaces, what it learns, and what it solves."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from benchmarks.quality import combinatorial
from jaxpso import Binary, Choice, Integer, Permutation, Problem, Real
from jaxpso.methods.annealing.moves import Family, Moves
from jaxpso.parts import Rng

ORDER = [3, 0, 5, 4, 1, 2]
PAIRS = list(itertools.permutations(range(6), 2))


def neighbours(entry, point, name, count=None):
    problem = Problem(lambda point: 0.0, space=entry)
    (move,) = (each for each in Moves(problem).all if each.make.__name__ == f"_{name}")
    x, n = jnp.asarray(problem.space.coordinates("x", point)), count or move.size
    numbers = jnp.arange(n, dtype=jnp.int32)[:, None] * move.stride % move.size
    rng = Rng.from_key(jax.random.key(0))
    rows = move.make(Family(x, jnp.tile(x, (n, 1)), numbers, jnp.zeros((n, 1)), rng))
    if entry.shape:
        assert (problem.rounded(rows) == rows).all()
    return problem.space.in_python(problem.rounded(rows)).tolist()


def reversed_between(i, j):
    i, j = sorted((i, j))
    return ORDER[:i] + ORDER[i : j + 1][::-1] + ORDER[j + 1 :]


def swapped(i, j):
    return [ORDER[{i: j, j: i}.get(k, k)] for k in range(6)]


def inserted(i, j, length=1):
    rest = ORDER[:i] + ORDER[i + length :]
    return rest[:j] + ORDER[i : i + length] + rest[j:]


@pytest.mark.parametrize(
    ("name", "by_hand"),
    [("reversal", reversed_between), ("swap", swapped), ("insertion", inserted)],
)
def test_a_move_goes_through_all_its_neighbours(name, by_hand):
    found = neighbours(Permutation(6), ORDER, name)
    assert set(map(tuple, found)) == {tuple(by_hand(i, j)) for i, j in PAIRS}


def test_a_segment_moves_whole():
    found = set(map(tuple, neighbours(Permutation(6), ORDER, "segment_insertion", 500)))
    single, longer = ({tuple(inserted(*p, n)) for p in PAIRS for n in ns} for ns in ([1], [2, 3]))
    assert longer - single - {tuple(ORDER)} <= found <= longer | single


@pytest.mark.parametrize(("name", "changes", "count"), [("flip", 1, 6), ("exchange", 2, 8)])
def test_the_moves_of_bits(name, changes, count):
    mask = np.array([1, 0, 0, 1, 0, 0], bool)
    found = np.array(neighbours(Binary(6), mask, name))
    assert ((found != mask).sum(axis=1) == changes).all() and len(np.unique(found, axis=0)) == count
    assert name == "flip" or (found.sum(axis=1) == 2).all()


def test_an_unordered_choice_has_no_neighbours():
    counts = np.bincount(neighbours(Choice(range(9), ordered=False), 2, "whole_step", 8000))
    assert counts[2] == 0 and np.allclose(np.delete(counts, 2), 1000, rtol=0.12)


@pytest.mark.parametrize("number", [1, 2, 7, 64])
def test_a_step_on_a_log_scale_leads_to_another_number(number):
    found = neighbours(Integer(1, 64, log=True), number, "whole_step", 500)
    assert found.count(number) < 10 and {number - 1, number + 1} & set(found)


@pytest.mark.parametrize(
    ("task", "name"),
    [
        (combinatorial.tour(40, 8000, 0), "reversal"),
        (combinatorial.assignment(20, 1.0, 8000, 0), "swap"),
        (combinatorial.knapsack(100, 1, 0.8, 8000, 0), "exchange"),
    ],
)
def test_it_learns_which_move_pays(task, name):
    problem = Problem(task.f, space=task.space, constraints=task.constraints)
    odds = jaxpso.run("auto", problem, 0, 4, max_evals=task.budget).state.odds
    assert Moves(problem).all[odds.tries.sum(axis=0).argmax()].make.__name__ == f"_{name}"


@pytest.mark.parametrize(
    "task",
    [
        combinatorial.flow_shop(8, 5, 2000, 0),
        combinatorial.assignment(8, 1.0, 2000, 0),
        combinatorial.nk(14, 3, 2000, 0),
    ],
)
def test_restarts_find_the_optimum_of_an_exhaustive_search(task):
    n, is_mask = task.space.n, isinstance(task.space, Binary)
    every = (
        itertools.product([False, True], repeat=n) if is_mask else itertools.permutations(range(n))
    )
    least = task.f(np.array(list(every))).min()
    result = jaxpso.run("auto", task.f, 0, 8, max_evals=task.budget, space=task.space)
    assert np.isclose(result.best_f, least).sum() >= 7


def test_descents_refine_the_reals_of_each_choice():
    def f(p):
        x, centre = jnp.array(p["x"]), jnp.array([-2.0, 1, 3])[p["kind"]]
        return 100 * (x[1] - x[0] ** 2) ** 2 + (x[0] - centre / 2) ** 2 + (p["kind"] != 2) / 10

    space = {"kind": Choice(range(3), ordered=False), "x": [Real(-3, 3)] * 2}
    limit = {"constraints": lambda p: p["x"][0] - 1.4}
    result = jaxpso.run(
        jaxpso.auto(gradient="finite"), f, 0, 4, max_evals=4000, space=space, **limit
    )
    np.testing.assert_allclose(result.best_f, 0.01, atol=1e-6)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("is_mixed", [False, True])
@pytest.mark.parametrize("kind", ["stepwise", "noisy"])
def test_few_points_of_a_small_budget_go_to_differences_that_show_nothing(kind, is_mixed, x64):
    rng = np.random.default_rng(0)

    def f(p):
        value = np.sin(p["a"]) ** 2 + (p["b"] - 1) ** 2 / 9
        return round(value, 1) if kind == "stepwise" else value + rng.normal(0, 0.05)

    space = {"a": Real(-3, 3), "b": Real(-3, 3)}
    space |= {"kind": Choice("abc".split(), ordered=False)} if is_mixed else {}
    with jax.enable_x64(x64):
        trials = jaxpso.run("auto", jaxpso.from_python(f), 0, 4, max_evals=60, space=space).trials
    wasted = []
    for run in range(4):
        x = np.array(trials[trials["run"] == run][["a", "b"]].tolist())
        apart = np.abs(x[:, None] - x).max(axis=2)
        wasted.append(np.tril((apart > 0) & (apart < 0.02), -1).any(axis=1).sum())
    assert np.mean(wasted) <= 9
