import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpso._core.box import Box
from jaxpso._core.random import Rng
from jaxpso.parts import bounds

BOX, RNG = Box(np.zeros(3), np.full(3, 8.0)), Rng.from_key(jax.random.key(0))
X, V = np.array([[1.0, 4.0, 7.0]]), np.array([[-3.0, 1.0, 2.0]])


@pytest.mark.parametrize(
    ("rule", "x", "v"),
    [
        ("reflect", [2, 5, 7], [1, 1, 0]),
        ("clip", [0, 5, 8], [-3, 1, 2]),
        ("absorb", [0, 5, 8], [0, 1, 0]),
        ("bounce", [0, 5, 8], [1.5, 1, -1]),
        ("fly", [-2, 5, 9], [-3, 1, 2]),
    ],
)
def test_by_hand(rule, x, v):
    np.testing.assert_array_equal(bounds.RULES[rule](X, V, BOX, RNG), [[x], [v]])


@pytest.mark.parametrize(("rule", "depth"), [(bounds.quarter, 2), (bounds.redraw, 8)])
def test_redrawing_rules_cover_their_range(rule, depth):
    x, _ = rule(np.repeat(X, 2000, axis=0), V, BOX, RNG)
    np.testing.assert_allclose(x.min(axis=0), [0, 5, 8 - depth], atol=0.05)
    np.testing.assert_allclose(x.max(axis=0), [depth, 5, 8], atol=0.05)


@pytest.mark.parametrize("rule", bounds.CONFINING)
@given(v=st.lists(st.floats(), min_size=3, max_size=3))
def test_no_velocity_escapes(rule, v):
    x, _ = jax.jit(bounds.RULES[rule])(X, np.array([v]), BOX, RNG)
    assert BOX.contains(x).all()
