import numpy as np
import pytest
from PIL import Image

import jaxpso


@pytest.mark.parametrize("wrap", [lambda f: f, jaxpso.from_python], ids=["jax", "python"])
def test_the_film_shows_the_run_over_its_landscape(wrap, tmp_path):
    problem = jaxpso.Problem(wrap(lambda x: (x[0] - 1) ** 2 + x[1] ** 2), [-2, -1], [2, 5])
    film = jaxpso.animate("pso", problem, 3, max_evals=200, frames=5, resolution=9)
    film.save(tmp_path / "swarm.gif", "pillow")
    with Image.open(tmp_path / "swarm.gif") as file:
        assert file.n_frames == 5
    result, ax = jaxpso.run("pso", problem, 3, 1, max_evals=200), film._fig.axes[0]
    landscape, particles, best = ax.collections
    np.testing.assert_allclose(particles.get_offsets(), result.state.x[0])
    np.testing.assert_allclose(best.get_offsets(), result.best_x)
    assert (ax.get_xlim(), ax.get_ylim()) == ((-2, 2), (-1, 5))
    assert landscape.get_paths()[0].contains_point((1, 0))


def test_it_needs_two_coordinates():
    with pytest.raises(ValueError, match="two coordinates"):
        jaxpso.animate("pso", jaxpso.functions.sphere(3))
