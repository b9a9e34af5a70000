"""Discrete entries with every door, and with stored files."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import jaxpso
from jaxpso import Binary, Choice, Integer, Permutation, Real, Search, Status, from_python
from jaxpso.variants import REGISTRY
from tests.helpers import as_fit_for_levenberg

SPACE = {"mask": Binary(6), "order": Permutation(5), "size": Integer(1, 4096, log=True)}
SPACE |= {"kind": Choice([4, 1, 9, 2], ordered=False), "x": Real(-2, 2)}
MASK, ORDER = np.array([1, 0, 0, 1, 1, 0], bool), np.array([3, 0, 4, 1, 2])
BEST = {"mask": MASK, "order": ORDER, "size": 32, "kind": 9, "x": 0.5}


def cost(p):
    wrong = (p["mask"] != MASK).sum() + (p["order"] != ORDER).sum() + (p["kind"] != 9)
    xp = jnp if isinstance(p["x"], jax.Array) else np
    return wrong + abs(xp.log2(p["size"]) - 5) + (p["x"] - 0.5) ** 2


def recorded(calls):
    def f(p):
        assert p["mask"].dtype == bool and p["order"].dtype.kind == "i"
        assert sorted(p["order"]) == [0, 1, 2, 3, 4] and type(p["size"]) is int
        calls.append(repr(p))
        return cost(p)

    return from_python(f)


def assert_best(p):
    assert (p["mask"] == MASK).all() and (p["order"] == ORDER).all()
    assert (p["kind"], p["size"]) == (9, 32) and abs(p["x"] - 0.5) < 1e-3


@pytest.mark.parametrize("name", ["pso", "bpso", "swpso", "lshade", "cma_es"])
def test_variants_get_valid_values_and_gain(name):
    result = jaxpso.run(name, recorded(calls := []), 0, 1, max_evals=600, space=SPACE)
    assert len(set(calls)) == len(calls) == result.n_evals
    assert result.fun == cost(result.x) < result.trials["f"][:10].min()


@pytest.mark.parametrize("name", REGISTRY)
def test_every_variant_can_be_traced(name):
    def one_step():
        variant, problem = REGISTRY[name](), jaxpso.Problem(cost, space=SPACE)
        problem = as_fit_for_levenberg(name, problem, cost)
        return variant.step(variant.init(0, problem), problem).best_x

    assert jax.eval_shape(one_step).shape == (14,)


@pytest.mark.parametrize("x64", [True, False])
def test_auto_solves_a_mixed_space_and_pays_for_no_point_twice(x64):
    with jax.enable_x64(x64):
        result = jaxpso.run("auto", recorded(calls := []), 0, 1, max_evals=1500, space=SPACE)
    assert_best(result.x)
    assert len(set(calls)) == len(calls) == 1500


@pytest.mark.parametrize("how", ["apart", "plain", "jit"])
def test_a_jax_objective(how):
    def solve(key):
        execution = None if how == "jit" else how
        return jaxpso.run("auto", cost, key, 3, max_evals=1500, space=SPACE, execution=execution)

    result = (jax.jit(solve) if how == "jit" else solve)(jax.random.key(0))
    assert_best(result.x)
    assert result.best_x["mask"].shape == (3, 6) and (result.n_gradients > 0).all()
    assert (result.best_f < 1e-12).all()


def test_x0_is_the_first_point():
    result = jaxpso.run("auto", recorded(calls := []), 0, 1, max_evals=9, space=SPACE, x0=BEST)
    assert calls[0] == repr(BEST) and result.fun == 0


@pytest.mark.parametrize(("entry", "count", "least"), [(Permutation(4), 24, 4), (Binary(5), 32, 0)])
def test_a_small_space_is_used_up(entry, count, least):
    f = from_python(lambda x: float(x @ np.arange(len(x))))
    result = jaxpso.run("auto", f, 0, 2, max_evals=1000, space=entry)
    assert (result.status == Status.EXHAUSTED).all() and (result.n_evals <= count).all()
    assert (result.n_evals > 0.9 * count).all() and result.best_f.tolist() == [least] * 2


def test_a_search_in_any_order_through_a_file_and_a_table(tmp_path):
    search, out, rng = Search("auto", 0, max_evals=500, space=SPACE), [], np.random.default_rng(0)
    for turn in range(500):
        out += search.ask(4 - len(out))
        search.tell([cost(point := out.pop(rng.integers(len(out))))], points=[point])
        if turn == 50:
            search.save(tmp_path / "search.npz")
            search = Search.load(tmp_path / "search.npz")
    assert search.done and search.result().fun < 0.1
    table = pandas.DataFrame(search.result().trials)
    points = table.drop(columns=["run", "f", "seconds", "error"])
    assert not points.duplicated().any()
    later = Search("auto", 0, max_evals=10, space=SPACE)
    later.tell(table["f"], points=points)
    assert repr(later.result().x) == repr(search.result().x)


def test_results_and_checkpoints(tmp_path):
    def solve(max_evals, space=SPACE, **keywords):
        return jaxpso.run("auto", cost, 0, 3, max_evals=max_evals, space=space, **keywords)

    first = solve(30, checkpoint=tmp_path / "runs")
    first.save(tmp_path / "result.npz")
    loaded = jaxpso.Result.load(tmp_path / "result.npz", space=SPACE)
    assert repr(loaded.x) == repr(first.x)
    assert_best(solve(600, resume=loaded).x)
    assert_best(solve(600, checkpoint=tmp_path / "runs").x)
    with pytest.raises(ValueError, match="space"):
        solve(600, SPACE | {"kind": Choice([4, 1, 9, 2])}, checkpoint=tmp_path / "runs")


def test_a_front_of_masks():
    values = np.arange(1.0, 13)
    goals = {"space": Binary(12), "n_objectives": 2, "maximize": [False, True]}
    front = jaxpso.run("auto", lambda m: [m.sum(), m @ values], 0, 1, max_evals=4000, **goals).front
    assert sorted(front.f.tolist()) == [[k, values[12 - k :].sum()] for k in range(13)]
    assert front.table().shape == (13, 14) and front.point(0).dtype == bool


def test_a_front_of_orders():
    def distances(order):
        return [jnp.abs(order - np.arange(8)).sum(), jnp.abs(order - np.arange(8)[::-1]).sum()]

    keywords = {"space": Permutation(8), "n_objectives": 2, "max_evals": 3000}
    front = jaxpso.run("auto", distances, 0, 1, **keywords).front
    assert front.f.min(axis=0).tolist() == [0, 0] and (front.f.sum(axis=1) == 32).all()


def test_a_fit_that_chooses_its_terms():
    t = np.linspace(0, 3, 30)
    terms = np.array([t, t**2, np.sin(3 * t)])
    y = 2 * (terms[0] + terms[2]) + np.random.default_rng(0).normal(0, 0.01, 30)
    space = {"terms": Binary(3), "a": Real(0.1, 10, log=True)}
    fit = jaxpso.least_squares(lambda p: p["a"] * (p["terms"] @ terms) - y, 0, 2, space=space)
    assert fit.x["terms"].tolist() == [True, False, True] and "terms[2]" in str(fit)
    assert abs(fit.x["a"] - 2) < 3 * fit.stderr["a"] < 0.01


def test_noise():
    def f(mask, key):
        return (mask != MASK).sum() + 0.3 * jax.random.normal(key)

    result = jaxpso.run("auto", f, 0, 1, max_evals=2000, space=Binary(6), noisy=True)
    assert (result.x == MASK).all() and abs(result.fun) < 0.2
