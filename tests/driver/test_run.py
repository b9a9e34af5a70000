import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import Status, functions
from jaxpso.parts import Variant

SPHERE = functions.sphere(3)


def quick(variant="pso", f=SPHERE, key=0, n_runs=4, **keywords):
    return jaxpso.run(variant, f, key, n_runs, **{"max_evals": 2000} | keywords)


def test_every_spelling_of_the_variant_and_the_key_gives_the_same_bits():
    expected = quick()
    for variant, key in [
        ("PSO", jax.random.key(0)),
        (jaxpso.pso, jax.random.PRNGKey(0)),
        (jaxpso.pso(), np.int64(0)),
    ]:
        chex.assert_trees_all_equal(quick(variant, key=key), expected)


def test_jit_vmap_blocks_and_the_users_own_loop_agree():
    expected = quick(n_runs=5).best_f
    np.testing.assert_allclose(jax.jit(lambda: quick(n_runs=5).best_f)(), expected, rtol=1e-6)
    np.testing.assert_allclose(quick(n_runs=1).best_f, expected[:1], rtol=1e-6)

    swept = jax.vmap(lambda c1: quick(jaxpso.pso(c1=c1), n_runs=5))(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(swept.best_f[1], expected, rtol=1e-6)
    np.testing.assert_array_equal(swept.fun, swept.best_f.min(axis=1))
    assert swept.x.shape == (2, 3)

    variant = jaxpso.pso()
    state, step = variant.init(jax.random.fold_in(jax.random.key(0), 3), SPHERE, 2000), variant.step
    step = jax.jit(step)
    for _ in range(60):
        state = step(state, SPHERE)
    np.testing.assert_allclose(state.best_f, expected[3], rtol=1e-6)


def test_an_objective_may_close_over_a_traced_value():
    def solve(centre):
        return quick(f=lambda x: jnp.sum((x - centre) ** 2), lower=-5, upper=5, dim=2).x

    np.testing.assert_allclose(jax.vmap(solve)(jnp.array([1.0, 2.0])), [[1, 1], [2, 2]], atol=1e-2)


def test_history_is_thinned_and_positions_come_on_request():
    assert quick().history.recorded is None
    result = quick(n_records=5, record="positions")
    assert result.history.evals[0].tolist() == [40, 520, 1000, 1520, 2000]
    assert result.history.recorded.shape == (4, 5, 40, 3)
    np.testing.assert_array_equal(result.history.recorded[:, -1], result.state.x)


def test_a_variant_that_stops_evaluating_is_given_up():
    class Lazy(Variant):
        def generation(self, swarm, problem):
            return swarm

    assert (quick(Lazy()).status == Status.IDLE).all()


def test_summary():
    result = quick()
    assert "4 runs" in repr(result)
    assert f"{float(result.best_f.min()):.6g}" in repr(result)
    assert SPHERE(result.x) == pytest.approx(float(result.fun))


def test_plot_draws_the_median_curve():
    result = quick()
    (line,) = result.plot().lines
    np.testing.assert_allclose(line.get_ydata(), np.median(result.history.best_f, axis=0))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"variant": "rlsop"}, "did you mean 'rlpso'"),
        ({"variant": 3}, "variant must be a name"),
        ({"key": "seed"}, "key must be one JAX key"),
        ({"key": 2**40}, "key must fit in 32 bits"),
        ({"n_runs": 0}, "n_runs must be a whole number from 1"),
        ({"max_evals": 1e12}, "max_evals must be a whole number from 1 to 2,147,483,647"),
        ({"max_eval": 5}, "did you mean 'max_evals'"),
        ({"lower": 0}, "already a Problem"),
        ({"f": jnp.sum}, "needs lower= and upper="),
        ({"f": jnp.sum, "bounds": [(0, 1)]}, "lower= and upper=, not bounds="),
        ({"f": jnp.abs, "lower": [0, 0], "upper": 1}, r"f must return a scalar, got shape \(2,\)"),
        ({"f": lambda x: 1j * x[0], "lower": [0], "upper": 1}, "f must return real numbers"),
        ({"f": lambda x: None, "lower": [0], "upper": 1}, "f must return real numbers, got None"),
        ({"x0": [0, 0, 101]}, "x0 must lie in the box, but coordinate 2 is 101"),
        ({"x0": [0, 0]}, "x0 has shape"),
        ({"x0": np.zeros((41, 3))}, "x0 has 41 points"),
        ({"target": np.nan}, "target must be finite"),
        ({"patience": 0}, "patience must be a whole number"),
        ({"record": "all"}, "unknown record"),
    ],
)
def test_wrong_arguments(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        quick(**arguments)
