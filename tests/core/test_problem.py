import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpso import Problem


@pytest.mark.parametrize(
    "bounds", [(0, 2, 2), ([0, 0], [2, 2]), ((0, 0), 2), (np.zeros(2, int), jnp.full(2, 2.0))]
)
def test_every_spelling_of_bounds_gives_the_same_box(bounds):
    box = Problem(jnp.sum, *bounds).box
    np.testing.assert_array_equal(box, [[0, 0], [2, 2]])
    assert box.lower.dtype == float


def test_it_is_a_callable_pytree_whose_args_may_hold_strings():
    problem = Problem(lambda x, k, how: k * getattr(jnp, how)(x), 0, 5, 2, args=(3.0, "prod"))
    assert jax.jit(lambda p, x: p(x))(problem, jnp.array([2.0, 4.0])) == 24


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lower": [0, 3]}, "lower must not exceed upper, but at coordinate 1 lower is 3"),
        ({"lower": [0, np.nan]}, "lower must be finite.*nan at coordinate 1"),
        ({"upper": np.inf}, "make it finite, or give x0= and scale="),
        ({"upper": [1, 1, 1]}, r"lower has shape \(2,\) but upper has shape \(3,\)"),
        ({"lower": 0, "upper": 1}, "dim is needed"),
        ({"dim": 3}, "dim is 3, but lower and upper have 2"),
        ({"lower": [], "upper": []}, "at least one coordinate"),
        ({"lower": "0"}, "lower must hold real numbers"),
        ({"start_upper": 2}, "start_upper must not exceed upper"),
        ({"f": 3}, "f must be a function"),
        ({"constraints": [jnp.sum]}, "constraints must be one function"),
        ({"integrality": [True]}, "integrality has shape"),
        ({"integrality": True, "lower": 0.2, "upper": [0.8]}, "no whole number lies between"),
    ],
)
def test_wrong_arguments(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Problem(**{"f": jnp.sum, "lower": [0, 0], "upper": [1, 1]} | arguments)


@pytest.mark.parametrize("lower", [np.zeros(3), {"a": np.zeros((2, 2)), "b": 0.0}])
def test_new_scalar_bounds_keep_the_shape_of_x(lower):
    problem = Problem(lambda x: 0.0, lower, 1)
    wider = problem.replace(lower=-2, upper=2)
    assert wider.layout == problem.layout
    assert all((leaf == -2).all() for leaf in jax.tree.leaves(wider.lower))
    assert problem.replace(lower=-2, upper=2, dim=7).dim == 7
