import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from tests.helpers import LOWER, UPPER, bowl, clamp, close, ramp, steps, textbook


def test_step_follows_the_equations():
    walls = 0
    for s, draws, after in steps(jaxpso.pso(n_particles=8)):
        x = s.x + clamp(textbook(s, draws, ramp(0.9, 0.4, s), 2, 2, s.p[s.fp.f.argmin()]), 0.5)
        walls += np.sum((x < LOWER) | (x > UPPER))
        x = np.where(x < LOWER, 2 * LOWER - x, np.where(x > UPPER, 2 * UPPER - x, x))
        close(after.x, x)
        close(after.v, x - s.x)
        close(after.p, np.where((bowl(x) < bowl(s.p))[:, None], x, s.p))
        close(after.best_f, bowl(after.p).min())
        assert after.n_evals == s.n_evals + 8
    assert walls > 0


@pytest.mark.parametrize(
    ("inertia", "expected"), [(0.6, lambda t: 0.6), (lambda t: 1 - t**2, lambda t: 1 - t**2)]
)
def test_constant_and_scheduled_coefficients(inertia, expected):
    variant = jaxpso.pso(n_particles=8, inertia=inertia, c1=(2, 1), vmax=None, bounds="clip")
    for s, draws, after in steps(variant, 3):
        close(after.v, textbook(s, draws, expected(s.n_evals / 1000), ramp(2, 1, s), 2, s.g))


@pytest.mark.usefixtures("optimised")
def test_the_default_does_not_stick_to_walls_where_clip_does():
    problem = jaxpso.Problem(lambda x: jnp.sum((x - 50) ** 2), -100, 100, 30)
    assert jaxpso.run(jaxpso.pso(bounds="clip"), problem, 0, 6).best_f.max() >= 2500
    assert jaxpso.run("pso", problem, 0, 6).best_f.max() < 1e-6
