import numpy as np
import pytest

import jaxpso
from jaxpso.parts import exemplars
from tests import helpers
from tests.helpers import bowl, clamp, inside, ramp, steps

S = np.linspace(0, 1, 8)


@pytest.mark.parametrize(
    ("preset", "last_w", "gap", "rule", "pc"),
    [
        ("code", 0.2, 5, exemplars.tournament, 0.5 * np.expm1(5 * S) / np.expm1(5)),
        (
            "paper",
            0.4,
            7,
            exemplars.tournament_of_others,
            0.05 + 0.45 * np.expm1(10 * S) / np.expm1(10),
        ),
    ],
)
def test_step_follows_the_equations(preset, last_w, gap, rule, pc):
    failures, e, rebuilt = np.full(8, gap), np.zeros((8, 4), int), 0
    for s, draws, after in steps(jaxpso.clpso(n_particles=8, preset=preset), 25):
        due = failures >= gap
        e[due], failures[due] = np.asarray(rule(s.rng.next(), s.fp, pc, 4))[due], 0
        rebuilt += due.sum()
        pull = 1.49445 * draws.uniform("r", (8, 4)) * (s.p[e, np.arange(4)] - s.x)
        v = clamp(ramp(0.9, last_w, s) * s.v + pull, 0.2)
        helpers.check_flight(s, after, v)
        improved = inside(s.x + v) & (bowl(s.x + v) < s.fp.f)
        failures += inside(s.x + v) & ~improved
        failures[improved & (preset == "paper")] = 0
        assert after.failures.tolist() == failures.tolist()
    assert rebuilt > 8
