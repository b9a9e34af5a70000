import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpso._core import survey
from tests.helpers import BOWL, CENTRE, LOWER, UPPER, bowl, close


def surveyed(problem, x, count, kind=survey.PLAIN):
    def call(x, count):
        return survey.survey(problem, x, jnp.arange(len(x)) < count, None, kind, jnp.bool_(True))

    return jax.jit(call)(x, count)


def points(n):
    return np.random.default_rng(n).uniform(LOWER, UPPER, (n, 4))


@pytest.mark.parametrize(("n", "count"), [(5, 5), (16, 9), (22, 3), (22, 17), (22, 22)])
def test_the_wanted_rows_get_their_own_values(n, count):
    x = points(n)
    found = surveyed(BOWL.replace(constraints=lambda x: x[:2]), x, count)
    close(found.f[:count], bowl(x[:count]))
    close(found.excess[:count, 0], x[:count, :2].clip(0).sum(axis=1))
    close(found.excess[:count, 1:3], x[:count, :2])


def test_rows_far_behind_the_wanted_ones_are_not_computed():
    seen = []

    def watched(x):
        jax.debug.callback(seen.append, x)
        return bowl(x)

    surveyed(BOWL.replace(f=watched), points(80), 12)
    jax.effects_barrier()
    assert len(seen) == 16


def test_the_derivatives_are_those_at_the_first_row():
    x = points(6)
    found = surveyed(BOWL.replace(equalities=lambda x: x @ x), x, 6, survey.IF_POSSIBLE)
    gradient = 2 * (x[0] - CENTRE) + 2 * (x[0] - CENTRE).sum()
    close(found.jacobian[:3], [gradient, 2 * x[0], -2 * x[0]])
    assert found.differentiated and not found.jacobian[3:].any()
