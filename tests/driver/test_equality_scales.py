"""An equality's default tolerance follows its own scale."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxpso
from jaxpso import Problem, from_python


@pytest.mark.parametrize("wrap", [from_python, lambda f: f], ids=["python", "jax"])
@pytest.mark.parametrize(
    ("equality", "lower", "upper", "expected"),
    [
        (lambda x: x @ x - 1, -2, 2, 1e-4),
        (lambda x: x @ x - 1, -1e6, 1e6, 1e-4),
        (lambda x: x.sum() - 2e-5, 0, 5e-5, 1e-8),
        (lambda x: x.sum() - 2e-5, 0, 100, 1e-8),
        (lambda x: x.sum() - 2e-5, 1e-6, 1, 1e-8),
        (lambda x: x[0] - x[1], 0, 5e-9, 1e-12),
        (lambda x: x[0] * x[0] - x[1], 1e-12, 1, 1e-4),
        (lambda x: x[0] - x[1] + (0.1 + 0.2 - 0.3), 0, 1, 1e-4),
        (lambda x: x.sum() - 2.0**52, 0, 1e16, 4.0),
        (lambda x: x * np.array([1, 3e-3]), -1, 1, [1e-4, 1e-6]),
    ],
)
def test_the_default(wrap, equality, lower, upper, expected):
    problem = Problem(np.sum, lower, upper, 2, equalities=wrap(equality))
    np.testing.assert_allclose(problem.equality_tolerance, expected)


def test_a_copy_follows_its_own_box_but_keeps_a_given_tolerance():
    problem = Problem(jnp.sum, 0, 1, 2, equalities=lambda x: x[0] - x[1])
    assert problem.replace(upper=5e-9).equality_tolerance == pytest.approx(1e-12)
    assert problem.replace(equality_tolerance=0.5).replace(upper=5e-9).equality_tolerance == 0.5
    with pytest.raises(ValueError, match="has 2 entries, but there are 1"):
        jaxpso.run("pso", problem.replace(equality_tolerance=[1, 1]), 0)


def cost(x):
    return 1e5 * (x[0] + 2 * x[1])


def test_small_units_are_met_by_minimize_under_vmap_and_in_a_search(tmp_path):
    total = optimize.LinearConstraint([[1, 1]], 2e-5, 2e-5)
    found = jaxpso.minimize(cost, [(0, 5e-5)] * 2, constraints=total, max_evals=300, rng=0)
    assert found.success and found.x == pytest.approx([2e-5, 0], abs=2e-8)

    box = {"lower": 0, "upper": 5e-5, "dim": 2, "max_evals": 300}

    def solve(total):
        return jaxpso.run("auto", cost, 0, 1, equalities=lambda x: x.sum() - total, **box).x

    totals = np.array([2e-5, 3e-7])
    np.testing.assert_allclose(jax.vmap(solve)(totals).sum(axis=1), totals, rtol=1e-3)

    search = jaxpso.Search("auto", 0, **box)
    while not search.done:
        points = search.ask()
        search.tell(map(cost, points), equalities=points.sum(axis=1) - 2e-5)
        if search.result().n_evals < 20:
            search.save(tmp_path / "search")
            search = jaxpso.Search.load(tmp_path / "search")
    assert search.result().violation == 0
    assert search.result().x == pytest.approx([2e-5, 0], abs=2e-8)
