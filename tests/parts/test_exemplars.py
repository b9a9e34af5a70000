import itertools

import jax
import numpy as np
import pytest

from jaxpso._core.random import Rng
from jaxpso._core.score import Score
from jaxpso.parts import exemplars

RNG, F = Rng.from_key(jax.random.key(0)), np.array([3.0, 1.0, 4.0, 0.0, 2.0])
SCORE = Score(f=jax.numpy.asarray(F), violation=None)


@pytest.mark.parametrize(
    ("rule", "entrants"),
    [
        (exemplars.tournament, lambda i: itertools.product(range(5), repeat=2)),
        (exemplars.tournament_of_others, lambda i: itertools.permutations({*range(5)} - {i}, 2)),
    ],
)
def test_exemplars_follow_the_law_of_a_real_tournament(rule, entrants):
    pc, dim = np.array([0.1, 0.3, 0.5, 0.7, 1.0]), 100_000
    drawn = jax.jit(rule, static_argnums=3)(RNG, SCORE, pc, dim)
    for i in range(5):
        winners = [min(pair, key=F.__getitem__) for pair in entrants(i)]
        law = pc[i] * np.bincount(winners, minlength=5) / len(winners) + (1 - pc[i]) * np.eye(5)[i]
        np.testing.assert_allclose(np.bincount(drawn[i], minlength=5) / dim, law, atol=0.005)


def test_a_particle_always_learns_one_coordinate():
    drawn = exemplars.tournament_of_others(RNG, SCORE, np.zeros(5), 8)
    assert (drawn != np.arange(5)[:, None]).sum(axis=1).tolist() == [1] * 5


def test_learning_chances():
    expected = 0.05 + 0.45 * (np.exp(10 * np.arange(4) / 3) - 1) / (np.exp(10) - 1)
    np.testing.assert_allclose(exemplars.learning_chances(4, 0.05, 0.5, 10), expected)
