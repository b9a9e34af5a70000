"""The binary swarm beside a NumPy reading of its equations."""

import jax
import numpy as np

import jaxpso
from tests.helpers import Draws

WEIGHTS = np.random.default_rng(0).normal(size=12)


def test_generations_follow_the_equations():
    problem = jaxpso.Problem(lambda bits: bits @ WEIGHTS, space=jaxpso.Binary(12))
    variant = jaxpso.bpso(n_particles=7, inertia=0.9, c1=1.5, saturation=2.0)
    state = variant.init(0, problem)
    x = p = np.array(state.x)
    v = np.zeros_like(x)
    assert np.isin(x, (0, 1)).all()
    for _ in range(8):
        draws = Draws(state.rng.next())
        (r1, r2), g = draws.pair("r1 r2", x.shape), p[np.argmin(p @ WEIGHTS)]
        v = np.clip(0.9 * v + 1.5 * r1 * (p - x) + 2 * r2 * (g - x), -2, 2)
        x = 1.0 * (draws.uniform("r", x.shape) < 1 / (1 + np.exp(-v)))
        p = np.where((x @ WEIGHTS < p @ WEIGHTS)[:, None], x, p)
        state = variant.step(state, problem)
        jax.tree.map(np.testing.assert_allclose, (state.x, state.v, state.p), (x, v, p))


def test_bits_of_a_box_beside_reals():
    def f(x):
        return x[:12] @ WEIGHTS + (x[12] - 0.3) ** 2

    box = {"lower": [3] * 12 + [0], "upper": [4] * 12 + [2], "integrality": [True] * 12 + [False]}
    found = jaxpso.run("bpso", f, 0, 1, max_evals=4000, **box).x
    np.testing.assert_allclose(found, [*(3 + (WEIGHTS < 0)), 0.3], atol=1e-3)
