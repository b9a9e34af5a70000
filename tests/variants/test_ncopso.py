import numpy as np
import pytest

import jaxpso
from jaxpso import functions
from tests import helpers
from tests.helpers import LOWER, UPPER, bowl, close, steps, textbook


@pytest.mark.parametrize(
    "options", [{}, {"centroid": "swarm", "topology": "ring"}, {"invariant": True}]
)
def test_step_follows_the_equations(options):
    jumps = []
    for s, draws, after in steps(jaxpso.ncopso(n_particles=8, **options), 25):
        if "topology" not in options:
            assert (after.links == s.links).all() == (s.stall == 0)
        groups = helpers.informants(after.links)
        jumps.append(not jumps or draws.uniform("jump") < 0.3)
        if jumps[-1]:
            m = np.array([s.x[slice(None) if "centroid" in options else g].mean(0) for g in groups])
            c = s.x.mean(0) if "invariant" in options else 0
            x = c + 2 * draws.uniform("k", (8, 1)) * (m - c) - (s.x - c)
            a, b, r = s.x.min(0), s.x.max(0), draws.uniform("opposite", x.shape)
            x = np.where(x < a, a + r * (m - a), np.where(x > b, m + r * (b - m), x))
            x, v = np.where((bowl(x) < bowl(s.x))[:, None], x, s.x), s.v
        else:
            v = textbook(s, draws, 0.721, 1.193, 1.193, s.p[helpers.best_of(s, groups)])
            x, v = helpers.at_walls(s.x, v, -0.5)
        close(after.x, x)
        close(after.v, v)
        close(after.p, helpers.remembered(s, np.clip(x, LOWER, UPPER)))
        assert after.n_evals == s.n_evals + 8
    assert 2 < sum(jumps) < 20


@pytest.mark.parametrize(
    ("name", "least", "most"),
    [("sphere", 0, 1e-70), ("rosenbrock", 15, 30), ("rastrigin", 0, 1e-12)],
)
@pytest.mark.usefixtures("optimised")
def test_table_1(name, least, most):
    assert least <= helpers.median_error("ncopso", getattr(functions, name)(30)) < most
