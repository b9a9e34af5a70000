"""CSO and LLSO, beside plain readings of their papers."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso.variants.llso import LEVELS, _exemplars
from tests.helpers import LOWER, UPPER, bowl, close, first_state, steps


def test_cso_moves_each_loser_towards_its_winner_and_the_mean():
    for state, draws, after in steps(jaxpso.cso(n_particles=11, phi=0.3)):
        order = np.argsort(draws.bits("pairs", (11,)))
        (r1, r2), r3 = draws.pair("r1 r2", (5, 4)), draws.uniform("r3", (5, 4))
        x, v = state.x.copy(), state.v.copy()
        for k, pair in enumerate(zip(order[:5], order[5:10], strict=True)):
            winner, i = sorted(pair, key=lambda i: bowl(state.x[i]))
            pulls = r2[k] * (x[winner] - x[i]) + 0.3 * r3[k] * (state.x.mean(axis=0) - x[i])
            v[i] = r1[k] * v[i] + pulls
            x[i] = np.clip(x[i] + v[i], LOWER, UPPER)
        close(after.x, x), close(after.v, v), close(after.fx.f, bowl(x))
        assert after.n_evals == state.n_evals + 5
        assert after.p is None


@pytest.mark.parametrize(
    ("height", "phi", "mean", "deviation"),
    [
        (0, 0.0, 0.312, 0.0537),
        (0, 0.1, 0.0107, 0.00293),
        (10, 0.0, 857, 26.8),
        (10, 0.1, 561, 64.9),
    ],
)
def test_cso_ends_where_that_of_evox_does(height, phi, mean, deviation):
    """The figures are of 30 runs of EvoX 0.9.0, on a moved Sphere and Rastrigin."""

    def f(x, height):
        z = x - np.linspace(-3, 3, 100)
        return (z**2 + height * (1 - jnp.cos(2 * np.pi * z))).sum()

    problem = jaxpso.Problem(f, -5, 5, 100, args=float(height))
    result = jaxpso.run(jaxpso.cso(phi=phi), problem, 0, 8, max_evals=20_000)
    assert abs(result.best_f.mean() - mean) < 3 * deviation * (1 / 8 + 1 / 30) ** 0.5


def test_cso_has_its_authors_sizes():
    sizes = [jaxpso.cso().swarm_size(dim) for dim in (499, 500, 1000, 2000, 5000)]
    assert sizes == [100, 250, 500, 1000, 1500]


def test_llso_moves_all_but_the_first_level():
    n, used = 103, set()
    for state, draws, after in steps(jaxpso.llso(n_particles=n), budget=10_000):
        noise = -np.log(-np.log(draws.uniform("L", (6,))))
        levels = LEVELS[chosen := np.argmax(7 * state.gains + noise)]
        size, order = n // levels, np.argsort(bowl(state.x))
        level = np.minimum(np.argsort(order) // size, levels - 1)
        a, b = (state.x[order[ranks]] for ranks in _exemplars(draws._rng, level, size))
        (r1, r2), r3 = draws.pair("r1 r2", (n, 4)), draws.uniform("r3", (n, 4))
        v = r1 * state.v + r2 * (a - state.x) + 0.4 * r3 * (b - state.x)
        x = np.where(level[:, None] > 0, np.clip(state.x + v, LOWER, UPPER), state.x)
        close(after.x, x), close(after.fx.f, bowl(x)), close(after.v[level > 0], v[level > 0])
        assert after.n_evals == state.n_evals + n - size
        gains = state.gains.copy()
        gains[chosen] = (state.best_f - after.best_f) / state.best_f
        close(after.gains, gains)
        used.add(levels)
    assert len(used) > 3


def test_llso_draws_its_exemplars_from_two_better_levels():
    rng, level = first_state(jaxpso.llso(n_particles=4)).rng, np.repeat([1, 2, 4], 2000)
    a, b = np.array(_exemplars(rng, level, 3))
    drawn = {k: set(zip(a[level == k], b[level == k], strict=True)) for k in (1, 2, 4)}
    assert drawn[1] == {(0, 1), (0, 2), (1, 2)}
    for k in (2, 4):
        assert drawn[k] == {(i, j) for i in range(3 * k) for j in range(3 * k) if i // 3 < j // 3}
