"""The hypervolume where it is estimated, against exact ones."""

import moocore
import numpy as np
import pytest

from jaxpso._util import indicators


@pytest.mark.parametrize("m", [5, 6, 10])
def test_the_volume_of_long_thin_boxes(m):
    """Each point is best in one objective."""
    found = indicators.hypervolume(1 - np.eye(m), np.full(m, 1.1))
    np.testing.assert_allclose(found, 0.1**m + m * 0.1 ** (m - 1), rtol=0.01)


@pytest.mark.parametrize("at_once", [2048, 16])
@pytest.mark.parametrize("power", [0.3, 1, 2])
def test_convex_flat_and_concave_fronts(power, at_once, monkeypatch):
    monkeypatch.setattr(indicators, "_BOXES_AT_ONCE", at_once)
    f = np.random.default_rng(0).dirichlet(np.ones(6), 50) ** (1 / power)
    corner = np.full(6, 1.1)
    np.testing.assert_allclose(
        indicators.hypervolume(f, corner), moocore.hypervolume(f, ref=corner), rtol=0.01
    )
