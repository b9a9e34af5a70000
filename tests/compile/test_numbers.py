"""New numbers and more names compile nothing, and are still the ones that are used."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from tests.helpers import compilations

pytestmark = pytest.mark.usefixtures("either_loop")


@pytest.mark.parametrize("kind", [np.float64, np.float32, float, jnp.asarray])
def test_closed_over_scalars_are_data(kind):
    def solve(centre, limit):
        def f(x):
            return (x[0] - centre) ** 2 + (x[1] - 2) ** 2

        problem = jaxpso.Problem(f, -3, 3, 2, constraints=lambda x: x[1] - limit)
        return jaxpso.run("pso", problem, 0, 1, max_evals=8000).x

    solve(kind(0.5), kind(1.5))
    with compilations() as compiled:
        found = solve(kind(-1.25), kind(0.75))
    np.testing.assert_allclose(found, [-1.25, 0.75], atol=1e-3)
    assert "jit(program)" not in compiled


def test_an_exponent_and_a_table_stay_in_the_program_and_are_seen_to_change():
    def least(power, end):
        def f(x):
            return jnp.sum((x - jnp.linspace(0, end, 2)) ** 2) + (2 + 0 * x[0]) ** power

        found = jaxpso.run("pso", f, 0, 1, max_evals=4000, lower=-3, upper=3, dim=2)
        return found.x[1], found.fun

    np.testing.assert_allclose([least(2.0, 1.0), least(3.0, 2.0)], [[1, 4], [2, 8]], atol=1e-3)


def test_named_bounds_use_the_optimizer_of_an_array():
    names = [f"p{i}" for i in range(5)]
    keywords = {"max_evals": 2000, "lower": -1, "execution": "apart"}

    def f(x):
        return jnp.sum((x - jnp.arange(5) / 10) ** 2)

    plain = jaxpso.run("pso", f, 0, 2, upper=np.ones(5), **keywords)
    with compilations() as compiled:
        upper = dict.fromkeys(names, 1.0)
        named = jaxpso.run(
            "pso", lambda p: f(jnp.stack([*p.values()])), 0, 2, upper=upper, **keywords
        )
    assert compiled.count("jit(program)") <= 1  # the objective's
    np.testing.assert_allclose([named.best_x[name] for name in names], plain.best_x.T)
    np.testing.assert_allclose(named.state.best_x["p3"], plain.best_x[:, 3])
