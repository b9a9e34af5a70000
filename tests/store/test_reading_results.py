"""A finished result inside a later `jit`, and the result of a `vmap` over problems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso


def solve(offset):
    return jaxpso.run("pso", lambda x: offset + x @ x, 0, 3, max_evals=400, lower=[-1, -1], upper=1)


@pytest.mark.parametrize(
    "where",
    [{"space": {"k": jaxpso.Real(0.1, 10)}}, {"lower": {"k": 0.1}, "upper": 10}],
    ids=["space", "bounds"],
)
def test_a_finished_result_is_concrete_inside_jit(where):
    done = jaxpso.run("pso", lambda p: (p["k"] - 1) ** 2, 0, 2, max_evals=400, **where)
    inside = jax.jit(lambda t: t * float(done.x["k"]) + float(done.fun) + int(done.best_run))
    np.testing.assert_allclose(inside(2.0), 2 * done.x["k"] + done.fun + done.best_run)


def test_problems_are_picked_and_never_pooled():
    swept = jax.vmap(solve)(jnp.array([1.0, 1000.0]))
    np.testing.assert_allclose([each.fun for each in swept], [1, 1000], atol=0.01)
    np.testing.assert_array_equal(swept[-1].best_x, swept.best_x[1])
    assert swept[::-1].best_f.shape == (2, 3) and swept[1].optima()
    assert "median" not in repr(swept) and " 1000]" in repr(swept)
    for pooling in (swept.plot, swept.optima, lambda: swept.point(0)):
        with pytest.raises(TypeError, match=r"result\[i\]"):
            pooling()
    for index in (2, (0, 0)):
        with pytest.raises(IndexError):
            swept[index]
    with pytest.raises(TypeError, match=r"result\.point"):
        swept[0][0]
