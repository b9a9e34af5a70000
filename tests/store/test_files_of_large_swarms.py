"""Large swarms that were stored with a matrix of links go on as the release that wrote them did."""

from pathlib import Path

import numpy as np
import pytest

import jaxpso
from tests.fixtures.released import write_links as write

STORED = Path(write.__file__).with_name("links")


@pytest.mark.parametrize("name", write.VARIANTS)
def test_a_result_goes_on_with_the_same_informants(name):
    stored = jaxpso.Result.load(STORED / f"{name}.npz")
    assert name == "star" or stored.state.stall == 0  # or else the links would be drawn anew
    resumed = write.solve(write.VARIANTS[name], 4, resume=stored)
    expected = jaxpso.Result.load(STORED / f"{name}_resumed.npz")
    np.testing.assert_allclose(resumed.state.x, expected.state.x, atol=1e-12)
    assert resumed.state.links.size <= 4 * write.N


def test_the_links_of_another_topology_are_refused():
    ring = jaxpso.constriction(n_particles=write.N, topology="ring")
    with pytest.raises(ValueError, match="other options"):
        write.solve(ring, 4, resume=jaxpso.Result.load(STORED / "star.npz"))


def test_a_search_goes_on():
    search = jaxpso.Search.load(STORED / "search.npz")
    assert search.result().n_evals == 2 * write.N
    while not search.done:
        search.tell(map(write.bowl, search.ask()))
    assert search.result().n_evals == 4 * write.N
