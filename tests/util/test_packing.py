import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from jaxpso._util.packing import Packed

DTYPES = st.sampled_from(["bool", "int32", "uint32", "int64", "float32", "float64"])
TREES = st.lists(arrays.arrays(DTYPES, st.sampled_from([(), (2,)])), max_size=5)


@pytest.mark.parametrize("xp", [np, jnp])
@given(TREES)
def test_unpacking_gives_the_same_bits(xp, tree):
    found = Packed.of(tree, xp).unpack()
    assert [(a.dtype, np.asarray(a).tobytes()) for a in found] == [
        (a.dtype, a.tobytes()) for a in tree
    ]


def test_a_function_changes_only_what_it_returns_anew():
    tree = {"count": np.int32(3), "done": np.False_, "f": np.float64(np.inf), "x": np.arange(2.0)}

    def step(old):
        return old | {"count": old["count"] + 1, "done": ~old["done"], "x": 2 * old["x"]}

    packed = jax.jit(lambda packed: packed.map(step))(Packed.of(tree))
    assert len(jax.tree.leaves(packed)) == 3
    chex.assert_trees_all_equal(packed.unpack(), step(tree))
