import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpso
from jaxpso import functions
from tests import helpers
from tests.helpers import LOWER, UPPER, bowl, clamp, close, steps, textbook


@pytest.mark.parametrize(
    ("options", "factor"),
    [
        ({}, lambda u: np.sin(u * np.pi / 8) ** 3),
        (
            {"operator": "cos", "min_angle": 1, "max_angle": 1.5, "exponent": 2, "invariant": True},
            lambda u: np.cos(1 + u / 2) ** 2,
        ),
    ],
)
def test_step_follows_the_equations(options, factor):
    gamma = mutations = 0
    for s, draws, after in steps(jaxpso.acpso(n_particles=8, mutate_after=3, **options), 30):
        scale = factor(draws.uniform("alpha"))
        v = scale * textbook(s, draws, 0.729, 1.454, 1.454, s.g)
        if gamma == 3:
            v = 0.729 * s.v + 1.454 * draws.uniform("r", v.shape) * (s.x[bowl(s.x).argmax()] - s.x)
            gamma, mutations = 0, mutations + 1
        centre = s.g if options else 0
        close(after.x, np.clip(centre + scale * (s.x - centre) + clamp(v, 0.5), LOWER, UPPER))
        gamma = 0 if after.best_f < s.best_f else gamma + 1
    assert mutations or options


def test_it_solves_sphere_only_while_the_optimum_is_at_the_origin():
    centred, moved = functions.sphere(30), functions.shifted(functions.sphere(30), 0)
    assert helpers.median_error("acpso", centred, runs=4, max_evals=10_000) < 1e-300
    assert helpers.median_error("acpso", moved, runs=4, max_evals=10_000) > 0.7 * moved(
        np.zeros(30)
    )


@given(w=st.floats(-1, 1.5), c1=st.floats(0, 4), c2=st.floats(0, 4), s=st.floats(0, 1))
def test_spectral_radius_against_numpy(w, c1, c2, s):
    phi = (c1 + c2) / 2
    expected = np.abs(np.linalg.eigvals(s * np.array([[w, -phi], [w, 1 - phi]]))).max()
    assert jaxpso.spectral_radius(w, c1, c2, s) == pytest.approx(expected, abs=1e-6)
