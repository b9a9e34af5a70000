from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxpso


def two_wells(p):
    """At a = 1e-6 and, a little higher, at a = -1e-6."""
    a = 1e6 * p["a"]
    return (a * a - 1) ** 2 + (a - 1) ** 2 * (2 + a) / 4000 + p["z"] ** 2


def solve(**keywords):
    box = {"lower": {"z": -1, "a": -2e-6}, "upper": {"z": 1, "a": 2e-6}}
    return jaxpso.run(
        jaxpso.constriction(n_particles=8), two_wells, 0, 20, max_evals=1500, **box | keywords
    )


def test_the_ends_are_grouped_best_first(tmp_path):
    result = solve()
    best, other = result.optima()
    assert (best.x, best.fun) == (result.x, result.fun) and list(best.x) == ["z", "a"]
    assert (best.count, other.count) == tuple(np.sum(s * result.best_x["a"] > 0) for s in (1, -1))
    np.testing.assert_allclose([other.x["a"], other.fun], [-1e-6, 1e-3], rtol=1e-3)
    assert sorted(best.runs + other.runs) == list(range(20))
    assert [each.count for each in result.optima(tolerance=1)] == [20]
    result.save(tmp_path / "result.npz")
    assert jaxpso.Result.load(tmp_path / "result.npz").optima() == [best, other]


def test_failed_runs_are_left_out_and_infeasible_ones_come_last():
    result = jax.device_get(solve())
    is_best = result.best_x["a"] > 0
    assert [
        each.count for each in replace(result, best_f=np.where(is_best, np.inf, 1)).optima()
    ] == [np.sum(~is_best)]
    assert [each.violation for each in replace(result, violation=1.0 * is_best).optima()] == [0, 1]


def test_neighbouring_whole_numbers_differ():
    space = {"n": jaxpso.Integer(0, 5000), "kind": jaxpso.Choice(["a"])}
    f = jaxpso.from_python(lambda p: abs(p["n"] - 70.5))
    found = jaxpso.run("pso", f, 0, 12, space=space, max_evals=1000).optima()
    assert sorted((each.x["n"], each.x["kind"]) for each in found) == [(70, "a"), (71, "a")]


def test_results_from_under_vmap_are_taken_one_at_a_time():
    results = jax.vmap(lambda size: solve(upper={"z": size, "a": 2e-6}))(np.array([1.0, 2.0]))
    with pytest.raises(TypeError, match="one finished result"):
        results.optima()
    assert len(jax.tree.map(lambda a: a[1], results).optima()) == 2
