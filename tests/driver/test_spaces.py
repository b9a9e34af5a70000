import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpso
from jaxpso import Choice, Integer, Problem, Real, Result, Search, Status, from_python
from jaxpso._core.space import Space
from jaxpso.driver.asking import known
from tests.helpers import KINDS

SPACE = {
    "rate": Real(1e-6, 1e2, log=True),
    "depth": Integer(1, 5),
    "kind": Choice(["flat", None, (3, 4)], ordered=True),
}
GRID = {"a": Integer(0, 5), "b": Choice(list("uvwxyz"))}


def score(p):
    return (math.log10(p["rate"]) + 3) ** 2 + (p["depth"] - 4) ** 2 + (p["kind"] != (3, 4))


class OnGrid:
    def __init__(self):
        self.seen = []

    def __call__(self, p):
        self.seen.append((p["a"], p["b"]))
        return (p["a"] - 3) ** 2 + abs(ord(p["b"]) - ord("v"))


@pytest.mark.parametrize("name", KINDS)
def test_a_run_speaks_in_values_and_repeats_no_point(name):
    """One test, so that the programs for three whole or mixed coordinates compile once."""
    seen = []

    def f(p):
        seen.append(p)
        return score(p)

    result = jaxpso.run(name, from_python(f), 0, 1, space=SPACE, max_evals=300)
    assert len(seen) == 300
    assert {(type(p["rate"]), type(p["depth"])) for p in [*seen, result.x]} == {(float, int)}
    assert all(1e-6 <= p["rate"] <= 1e2 and 1 <= p["depth"] <= 5 for p in seen)
    assert {p["kind"] for p in seen} == set(SPACE["kind"].options)
    assert result.fun == score(result.x) == min(map(score, seen))

    f = OnGrid()
    result = jaxpso.run(name, from_python(f), 0, 1, space=GRID | {"c": Integer(7, 7)})
    assert len(f.seen) == len(set(f.seen)) == result.n_evals[0] <= 36
    assert (result.x, result.status[0]) == ({"a": 3, "b": "v", "c": 7}, Status.EXHAUSTED)


def test_two_decay_rates_are_found_on_a_log_scale():
    t = np.logspace(-3, 9, 60)

    def curve(slow, fast):
        return jnp.exp(-slow * t) + 2 * jnp.exp(-fast * t)

    def misfit(p):
        return jnp.sum((curve(*p) - curve(3e-7, 2e-4)) ** 2)

    rates = (Real(1e-9, 1e3, log=True),) * 2
    result = jaxpso.run("auto", misfit, 0, 4, space=rates, max_evals=2000)
    np.testing.assert_allclose(result.best_x, [[3e-7] * 4, [2e-4] * 4], rtol=1e-5)


def test_a_log_scale_gives_each_decade_its_share():
    search = Search(jaxpso.pso(n_particles=4000), 0, space=[Real(1e-2, 1e2, log=True)])
    counts, _ = np.histogram(search.ask(), 10.0 ** np.arange(-2, 3))
    np.testing.assert_allclose(counts, 1000, atol=100)


@given(st.floats(1e-300, 1e100), st.floats(1, 1e100), st.floats(0, 1), st.sampled_from("fd"))
def test_values_stay_within_their_ends(low, ratio, share, dtype):
    space = Space.of(Real(low, low * ratio, log=True))
    start, end = space.dimensions[0].ends
    for coordinate in (start, start + share * (end - start), end):
        value = space.in_python(np.array([coordinate], dtype))
        assert low <= value <= low * ratio
        np.testing.assert_allclose(space.coordinates("x", value), coordinate, 1e-6, 1e-6)


def test_a_jax_objective_may_choose_among_numbers(either_loop):
    space = {"n": Choice([2, 30, 500]), "k": Integer(0, 2), "w": Real(0.1, 10, log=True)}

    def f(p, centre):
        return abs(p["n"] - 30) + jnp.array([1, 2, 0])[p["k"]] + (p["w"] - centre) ** 2

    def solve(centre):
        keywords = {"space": space, "constraints": lambda p: p["w"] - 5, "max_evals": 2000}
        return jaxpso.run("pso", f, 0, 2, args=(centre,), **keywords).x

    for x in solve(3.0), jax.jit(solve)(3.0):
        assert (x["n"], x["k"]) == (30, 2)
        np.testing.assert_allclose(x["w"], 3, atol=1e-3)
    np.testing.assert_allclose(solve(8.0)["w"], 5, atol=1e-2)


def test_the_gradient_of_a_value_on_a_log_scale():
    def best(centre):
        space = Real(1e-3, 1e3, log=True)
        return jaxpso.run(
            "pso", lambda w: (w - centre**2) ** 2, 0, 1, space=space, max_evals=4000
        ).x

    np.testing.assert_allclose(jax.grad(best)(3.0), 6, rtol=1e-4)


def test_x0_is_in_values():
    starts = [{"rate": 1e-3, "depth": 4, "kind": (3, 4)}, {"rate": 100, "depth": 1, "kind": None}]
    asked = Search("pso", 0, space=SPACE, x0=starts).ask()
    assert asked[:2] == [starts[0] | {"rate": pytest.approx(1e-3, rel=1e-14)}, starts[1]]
    first = jaxpso.run("pso", from_python(score), 0, 2, space=SPACE, max_evals=40, x0=starts[0])
    for x0 in first.x, first.best_x:
        again = jaxpso.run("pso", from_python(score), 1, 1, space=SPACE, max_evals=40, x0=x0)
        assert again.fun < 1e-20
    assert Problem(from_python(score), space=SPACE)(starts[1]) == 25 + 9 + 1


def test_a_stored_result_is_in_values(tmp_path):
    space = SPACE | {"mean": Choice([np.mean])}
    result = jaxpso.run("pso", from_python(score), 0, 2, space=space, max_evals=400)
    result.save(tmp_path / "result")
    assert Result.load(tmp_path / "result").x == result.x | {"mean": repr(np.mean)}
    assert Result.load(tmp_path / "result", space=space).x == result.x
    with pytest.raises(ValueError, match="do not lie in this space"):
        Result.load(tmp_path / "result", space=GRID)


@pytest.mark.parametrize("space", [GRID, GRID | {"mean": Choice([np.mean])}])
def test_a_stored_search_knows_its_space_and_its_points(tmp_path, space):
    f, search = OnGrid(), Search(jaxpso.pso(n_particles=4), 0, space=space)
    while not search.done:
        search.tell(list(map(f, search.ask())))
        search.save(tmp_path / "search")
        search = Search.load(tmp_path / "search", space=space if "mean" in space else None)
    unbroken = OnGrid()
    jaxpso.run(jaxpso.pso(n_particles=4), from_python(unbroken), 0, 1, space=space)
    assert f.seen == unbroken.seen
    assert search.result().status == Status.EXHAUSTED
    with pytest.raises(ValueError, match="another space"):
        Search.load(tmp_path / "search", space=space | {"b": Choice(list("zyxwvu"))})
    if "mean" in space:
        with pytest.raises(ValueError, match="pass it as space="):
            Search.load(tmp_path / "search")


def test_runs_share_the_values_but_not_their_courses():
    alone, together = OnGrid(), OnGrid()
    one = jaxpso.run("pso", from_python(alone), 0, 1, space=GRID)
    three = jaxpso.run("pso", from_python(together), 0, 3, space=GRID)
    assert len(together.seen) == len(set(together.seen)) < three.n_evals.sum()
    np.testing.assert_array_equal(one.history.best_f[0], three.history.best_f[0])


def test_the_budget_counts_distinct_points():
    f, space = OnGrid(), GRID | {"a": Integer(-50, 50)}
    result = jaxpso.run("pso", from_python(f), 0, 1, space=space, max_evals=101)
    assert len(set(f.seen)) == len(f.seen) == result.history.evals[0, -1] == 101
    assert result.status == Status.BUDGET


@pytest.mark.parametrize("switch", [{"noisy": True}, {"cache": False}])
def test_repeats_can_be_asked_for(switch):
    f = OnGrid()
    jaxpso.run("pso", from_python(f), 0, 1, space=GRID, max_evals=200, **switch)
    assert len(f.seen) == 200


def test_the_memory_of_points_is_bounded(monkeypatch):
    monkeypatch.setattr(known, "MAX_BYTES", 20_000)
    search, f = Search("pso", 0, space=GRID | {"a": Integer(-999, 999)}, max_evals=400), OnGrid()
    while not search.done:
        search.tell(list(map(f, search.ask())))
    assert 0 < len(search._scheduler.arrays()["calls-known-x"]) <= 40 < len(set(f.seen))


def test_a_checkpoint_remembers_the_points(tmp_path):
    f, space = OnGrid(), GRID | {"a": Integer(-50, 50)}
    for budget in (60, 120):
        jaxpso.run("pso", from_python(f), 0, 1, space=space, max_evals=budget, checkpoint=tmp_path)
    assert len(set(f.seen)) == len(f.seen) - 3 == 120  # three check the stored values
    with pytest.raises(ValueError, match="space was"):
        other = space | {"b": Choice(list("zyxwvu"))}
        jaxpso.run("pso", from_python(f), 0, 1, space=other, max_evals=120, checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Real(0, 1, log=True), "low above 0"),
        (lambda: Real(2, 1), "low must not exceed high"),
        (lambda: Real(0, np.inf), "high of Real must be finite"),
        (lambda: Integer(0.5, 3), "low of Integer"),
        (lambda: Choice("rbf"), "takes a list"),
        (lambda: Choice([]), "at least one"),
        (lambda: Problem(score, space={"a": (0, 1)}), r"space\['a'\] is \(0, 1\)"),
        (lambda: Problem(score, 0, 1, space=SPACE), "lower cannot be given too"),
        (lambda: Problem(from_python(score), space=SPACE, cache=True), "whole or pinned"),
        (lambda: jaxpso.run("pso", lambda p: 0.0, 0, space=SPACE), "only among numbers"),
        (lambda: Search("pso", 0, space=GRID, x0={"a": 1, "b": "q"}), r"x0\['b'\] must be one of"),
        (lambda: Search("pso", 0, space=GRID, x0={"a": 1}), "a value for each entry"),
    ],
)
def test_wrong_spaces(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
