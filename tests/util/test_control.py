import jax
import jax.numpy as jnp
import numpy as np

from jaxpso.parts import repeat, when


def test_a_branch_is_skipped_under_nested_vmap_unless_a_run_takes_it():
    taken = []

    def branch(x):
        jax.debug.callback(lambda: taken.append(1))
        return -x

    flip = jax.jit(jax.vmap(jax.vmap(lambda x: when(x > 5, branch, x))))
    np.testing.assert_array_equal(flip(jnp.array([[1, 2], [3, 4]])), [[1, 2], [3, 4]])
    jax.effects_barrier()
    assert not taken
    np.testing.assert_array_equal(flip(jnp.array([[1, 2], [9, 4]])), [[1, 2], [-9, 4]])
    jax.effects_barrier()
    assert taken


def test_each_run_repeats_for_as_long_as_it_needs():
    double = jax.vmap(lambda x: repeat(lambda x: x < 10, lambda x: 2 * x, x))
    np.testing.assert_array_equal(double(jnp.array([1, 3, 11])), [16, 12, 11])
