"""L-SHADE, beside a plain reading of Tanabe and Fukunaga's algorithm."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

import jaxpso
from jaxpso.parts import Score
from jaxpso.variants.lshade import SuccessHistory, Trials
from tests.helpers import BUDGET, LOWER, UPPER, bowl, first_state, steps

N = 20


def test_a_generation_mutates_crosses_selects_and_shrinks():
    from_archive = 0
    for state, draws, after in steps(jaxpso.lshade(n_particles=N), 40):
        size = round(N + (4 - N) * state.n_evals / BUDGET)
        x, archive = state.x[:size], state.archive[: min(state.n_archived, round(2.6 * size))]
        pool = np.concatenate([x, archive])
        counts = np.array([[max(2, round(0.11 * size))], [size - 1], [len(pool) - 2]])
        partners = draws.integers("partners", (3, N), counts)
        weight, rate = np.array(jax.device_put(state.successes).draw(draws._rng, N))[:, :size]
        lots, forced = draws.uniform("crossover", (N, 4)), draws.integers("forced", (N, 1), 4)
        trials = x.copy()
        for i, (e, a, b) in enumerate(partners.T[:size]):
            a = np.delete(np.arange(size), i)[a]
            b = np.delete(np.arange(len(pool)), [i, a])[b]
            from_archive += b >= size
            mutant = x[i] + weight[i] * (x[e] - x[i] + x[a] - pool[b])
            mutant = np.where(mutant < LOWER, (LOWER + x[i]) / 2, mutant)
            mutant = np.where(mutant > UPPER, (UPPER + x[i]) / 2, mutant)
            trials[i] = np.where((lots[i] < rate[i]) | (np.arange(4) == forced[i]), mutant, x[i])

        gain = np.maximum(bowl(x) - bowl(trials), 0)
        members = np.where(gain[:, None] > 0, trials, x)
        # F is drawn in float32, which another program may round otherwise.
        np.testing.assert_allclose(after.x[:size], members[np.argsort(bowl(members))], atol=1e-5)
        assert after.n_evals == state.n_evals + size
        assert after.n_archived == min(len(archive) + (gain > 0).sum(), round(2.6 * size))
        allowed = {row.tobytes() for row in [*archive, *x[gain > 0]]}
        assert {row.tobytes() for row in after.archive[: after.n_archived]} <= allowed
        if gain.any():
            means = [(gain * each**2).sum() / (gain * each).sum() for each in (weight, rate)]
            learnt = after.successes.weight[-1], after.successes.rate[-1]
            np.testing.assert_allclose(learnt, means, rtol=1e-6)
    assert from_archive > 100 and size < N - 5


def test_a_crossover_rate_of_0_is_final():
    history = replace(SuccessHistory.blank(), rate=jnp.zeros(6))
    rng, halves = first_state(jaxpso.lshade(n_particles=N)).rng, jnp.full(N, 0.5)
    assert not history.draw(rng, N)[1].any() and SuccessHistory.blank().draw(rng, N)[1].all()
    scores = (Score(f=f, violation=None) for f in (halves, 2 * halves))
    assert not history.learn(Trials(None, halves, halves), *scores).rate.any()
