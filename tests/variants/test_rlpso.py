import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import functions
from tests import helpers
from tests.helpers import LOWER, UPPER, WIDTH, bowl, clamp, close, ramp, steps, textbook


@pytest.mark.parametrize(
    ("options", "clock", "sign"),
    [({}, 20, 0), ({}, 0, 1), ({"attract": True}, 0, -1), ({"reverse": False}, 0, 0)],
)
def test_step_follows_the_equations(options, clock, sign):
    d, kept = 2.0, 0
    variant = jaxpso.rlpso(n_particles=10, scale=d, **options)
    for s, draws, after in steps(variant, 15, clock=np.int32(clock)):
        w = ramp(0.9, 0.4, s)
        v = clamp(textbook(s, draws, w, 1.85, 2, s.g), 1 / 8)
        if sign:
            r3, r4 = draws.pair("r3 r4", s.x.shape)
            member = s.worst_set[draws.integers("member", (10,), 2)]
            away = 0.7 * r3 * (s.x - s.worst) + 0.3 * r4 * (s.x - member)
            v[:8] = clamp(w * s.v + sign * away, 1 / 4)[:8]
        x = np.clip(s.x + v, LOWER, UPPER)
        p = np.where((bowl(x) < bowl(s.p))[:, None], x, s.p)
        first, second = np.argsort(bowl(p))[:2]
        trial = np.clip(p[first] + draws.signed("r") * d * (p[first] - p[second]), LOWER, UPPER)
        if bowl(trial) < bowl(p[first]):
            p[first], kept = trial, kept + 1
        d *= 1 - (s.n_evals + 10) / 1000
        close(after.x, x)
        close(after.p, p)
        close(after.worst, np.where((bowl(x) > bowl(s.worst))[:, None], x, s.worst))
        assert after.n_evals == s.n_evals + 11
    assert kept or sign


def test_reversal_starts_after_20_stalled_generations_and_lasts_20():
    flat = jaxpso.Problem(lambda x: jnp.zeros(()), LOWER, UPPER)
    history = steps(jaxpso.rlpso(n_particles=10), 85, flat)
    assert [after.clock <= 20 for _, _, after in history] == (
        [False] * 20 + [True] * 20 + [False] * 20 + [True] * 20 + [False] * 5
    )


@pytest.mark.parametrize("radius", [0.3, 1.0])
def test_worst_set(radius):
    state = helpers.first_state(jaxpso.rlpso(radius=radius))
    close(state.worst_set[0], state.x[bowl(state.x).argmax()])
    gaps = [np.linalg.norm(a - b) for a, b in itertools.combinations(state.worst_set, 2)]
    assert len(gaps) == 10
    assert min(gaps) > 0.3 * np.linalg.norm(WIDTH)


@pytest.mark.usefixtures("optimised")
def test_table_3():
    assert helpers.median_error("rlpso", functions.rastrigin(30), runs=30) < 5
    assert 4000 < jaxpso.run("rlpso", functions.schwefel(30), 0).best_f.mean() < 6000


@pytest.mark.usefixtures("optimised")
def test_a_moved_optimum_takes_the_advantage_away():
    assert helpers.median_error("rlpso", functions.shifted(functions.rastrigin(30), 1)) > 20
