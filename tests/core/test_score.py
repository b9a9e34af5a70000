import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpso._core.score import Score

VALUES = [np.nan, np.inf, -np.inf, -1.0, 0.0, 2.0]
VIOLATIONS = [np.nan, np.inf, 0.0, 0.0, 1.0, 3.0]


@jax.jit
def orders(f, violation):
    score = Score.of(f, violation, jnp.ones((), bool))
    return score.argsort(), score.rank(), score.argmin(), score.argmax(), score.merit()


@pytest.mark.parametrize("n", [7, 200])
@pytest.mark.parametrize("constrained", [False, True])
@given(seed=st.integers(0, 2**32))
def test_order_is_violation_then_value_with_failures_last(n, constrained, seed):
    random = np.random.default_rng(seed)
    f, violation = random.choice(VALUES, n), random.choice(VIOLATIONS, n)

    def place(i):
        if not f[i] < np.inf:
            return np.inf, np.inf
        return (np.nan_to_num(violation[i], nan=np.inf, posinf=np.inf) if constrained else 0), f[i]

    expected = sorted(range(n), key=place)
    argsort, rank, argmin, argmax, merit = orders(f, violation if constrained else None)
    assert argsort.tolist() == expected
    assert rank.tolist() == np.argsort(expected).tolist()
    assert (argmin, argmax) == (expected[0], expected[-1])
    assert np.isfinite(merit).all()
