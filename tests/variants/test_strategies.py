"""The evolution strategies, beside plain readings of their equations."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from tests.helpers import close, median_error, steps

DIM = 60
CENTRE = np.linspace(-1, 1, DIM)


def cigar(x):
    return 100 * ((x - CENTRE) ** 2).sum(-1) - 99 * (x - CENTRE).sum(-1) ** 2 / DIM


PROBLEM = jaxpso.Problem(cigar, -50.0, 50.0, DIM)
SIZE = 4 + int(3 * np.log(DIM))
WEIGHTS = np.log(SIZE // 2 + 0.5) - np.log(np.arange(1, SIZE // 2 + 1))
WEIGHTS /= WEIGHTS.sum()
MASS = 1 / (WEIGHTS**2).sum()


def path(p, c, a):
    return (1 - c) * p + np.sqrt(MASS * c * (2 - c)) * a


def selected(old, y, after):
    """The rows of the better half, best first. The mean has moved to their weighted mean."""
    x = old.mean + 100 * old.sigma * y
    close(after.x, x)
    best = np.argsort(cigar(x))[: SIZE // 2]
    close(after.distribution.mean, WEIGHTS @ x[best])
    assert after.v is after.p is after.fp is None
    return best


def test_sep_cma_es_follows_ros_and_hansen():
    c_s, c_c = (MASS + 2) / (DIM + MASS + 3), 4 / (DIM + 4)
    c = 2 / (MASS * (DIM + 2**0.5) ** 2) + (1 - 1 / MASS) * (2 * MASS - 1) / ((DIM + 2) ** 2 + MASS)
    c *= (DIM + 2) / 3
    chi, stalls = DIM**0.5 * (1 - 1 / (4 * DIM) + 1 / (21 * DIM**2)), set()
    variant = jaxpso.sep_cma_es(sigma=1e-4)
    for t, (state, draws, after) in enumerate(steps(variant, 25, PROBLEM), 1):
        old, new, z = state.distribution, after.distribution, draws.normal("z", (SIZE, DIM))
        y = np.sqrt(old.variances) * z
        best = selected(old, y, after)
        p_s = path(old.sigma_path, c_s, WEIGHTS @ z[best])
        h = np.linalg.norm(p_s) / np.sqrt(1 - (1 - c_s) ** (2 * t)) < (1.4 + 2 / (DIM + 1)) * chi
        p_c = path(old.mean_path, c_c, h * (WEIGHTS @ y[best]))
        learnt = p_c**2 / MASS + (1 - 1 / MASS) * (WEIGHTS @ y[best] ** 2)
        close(new.variances, (1 - c) * old.variances + c * learnt)
        close(new.sigma, old.sigma * np.exp(c_s / (1 + c_s) * (np.linalg.norm(p_s) / chi - 1)))
        close(new.sigma_path, p_s), close(new.mean_path, p_c)
        stalls.add(not h)
    assert False in stalls


def test_lm_ma_es_follows_loshchilov_glasmachers_and_beyer():
    c_s = 2 * SIZE / DIM
    for t, (state, draws, after) in enumerate(steps(jaxpso.lm_ma_es(sigma=1e-6), 18, PROBLEM)):
        old, new, z = state.distribution, after.distribution, draws.normal("z", (SIZE, DIM))
        y = z
        for j, m in enumerate(old.directions[:t]):
            a = 1 / (1.5**j * DIM)
            y = (1 - a) * y + a * np.outer(y @ m, m)
        white = WEIGHTS @ z[selected(old, y, after)]
        p_s = path(old.sigma_path, c_s, white)
        close(new.sigma, old.sigma * np.exp(c_s / 2 * (p_s @ p_s / DIM - 1)))
        close(new.sigma_path, p_s)
        for j, m in enumerate(old.directions):
            close(new.directions[j], path(m, SIZE / (4**j * DIM), white))


def test_each_strategy_learns_the_shape_that_it_is_for():
    axes = 1e6 ** np.linspace(0, 1, DIM)
    scaled = jaxpso.Problem(lambda x: (axes * (x - CENTRE) ** 2).sum(), -5, 5, DIM, f_opt=0)
    turned = jaxpso.Problem(
        lambda x: 1e4 * ((x - CENTRE) ** 2).sum() - (1e4 - 1) * (x - CENTRE).sum() ** 2 / DIM,
        *(-5, 5, DIM),
        f_opt=0,
    )
    sep, lm = (
        [median_error(name, each, 3, 100_000) for each in (scaled, turned)]
        for name in ("sep_cma_es", "lm_ma_es")
    )
    assert sep[0] < 1e-8 < lm[0]
    assert lm[1] < 1e-8 < sep[1]


def test_unshape_undoes_shape():
    *_, (state, draws, _) = steps(jaxpso.lm_ma_es(sigma=1e-6), 18, PROBLEM)
    z = draws.normal("z", (SIZE, DIM))
    y = state.distribution.shape(z)
    assert abs(y - z).max() > 0.1
    close(state.distribution.unshape(y), z)


@pytest.mark.parametrize(("name", "condition"), [("sep_cma_es", 1e6), ("lm_ma_es", 1.0)])
def test_a_wide_gaussian_shrinks_to_an_optimum_near_the_walls(name, condition):
    axes, centre = condition ** np.linspace(0, 1, 200), 4.9 * (-1) ** np.arange(200)
    problem = jaxpso.Problem(lambda x: (axes * (x - centre) ** 2).sum(), -5, 5, 200, f_opt=0)
    assert median_error(name, problem, 3, 100_000) < 1e-4


def test_cma_es_doubles_its_points_at_each_restart():
    problem = jaxpso.functions.shifted(jaxpso.functions.rastrigin(5), 0)
    result = jaxpso.run("cma_es", problem, 0, 4, max_evals=60_000, record=lambda s: s.size)
    for sizes in np.asarray(result.history.recorded):
        assert list(dict.fromkeys(sizes)) == [8, 16, 32, 64]
    assert np.median(result.best_f) < 1e-10


@pytest.mark.parametrize("name", ["cma_es", "sep_cma_es", "lm_ma_es"])
def test_a_strategy_starts_at_x0_with_the_scale_for_its_deviation(name):
    scale = np.array([0.01, 3.0])
    variant = getattr(jaxpso, name)(n_particles=500)
    problem = jaxpso.Problem(jnp.sum, x0=[1.0, -40.0], scale=scale)
    state = variant.init(0, problem)
    assert state.n_evals == 1
    x = variant.step(state, problem).x
    np.testing.assert_allclose(x.std(axis=0), scale, rtol=0.15)
    assert (abs(x.mean(axis=0) - np.array([1, -40])) < 0.2 * scale).all()


def test_a_full_covariance_is_refused_at_a_very_large_dimension():
    with pytest.raises(ValueError, match=r"at most 20,000 coordinates.*use lm_ma_es"):
        jaxpso.run("cma_es", jaxpso.functions.sphere(20_001), 0, 1)
