import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import functions
from tests import helpers
from tests.helpers import LOWER, UPPER, WIDTH, bowl, clamp, close, ramp, steps, textbook


@pytest.mark.parametrize(
    ("options", "clock", "sign"),
    [({}, 20, 0), ({}, 0, 1), ({"attract": True}, 0, -1), ({"reverse": False}, 0, 0)],
)
def test_step_follows_the_equations(options, clock, sign):
    d, kept = 2.0, 0
    variant = jaxpso.rlpso(n_particles=10, scale=d, **options)
    for s, draws, after in steps(variant, 15, clock=np.int32(clock)):
        w = ramp(0.9, 0.4, s)
        v = clamp(textbook(s, draws, w, 1.85, 2, s.g), 1 / 8)
        if sign:
            r3, r4 = draws.pair("r3 r4", s.x.shape)
            member = s.worst_set[draws.integers("member", (10,), 2)]
            away = 0.7 * r3 * (s.x - s.worst) + 0.3 * r4 * (s.x - member)
            v[:8] = clamp(w * s.v + sign * away, 1 / 4)[:8]
        x = np.clip(s.x + v, LOWER, UPPER)
        p = np.where((bowl(x) < bowl(s.p))[:, None], x, s.p)
        first, second = np.argsort(bowl(p))[:2]
        trial = np.clip(p[first] + draws.signed("r") * d * (p[first] - p[second]), LOWER, UPPER)
        if bowl(trial) < bowl(p[first]):
            p[first], kept = trial, kept + 1
        d *= 1 - (s.n_evals + 10) / 1000
        close(after.x, x)
        close(after.p, p)
        close(after.worst, np.where((bowl(x) > bowl(s.worst))[:, None], x, s.worst))
        assert after.n_evals == s.n_evals + 11
    assert kept or sign


def test_reversal_starts_after_20_stalled_generations_and_lasts_20():
    flat = jaxpso.Problem(lambda x: jnp.zeros(()), LOWER, UPPER)
    history = steps(jaxpso.rlpso(n_particles=10), 85, flat)
    assert [after.clock <= 20 for _, _, after in history] == (
        [False] * 20 + [True] * 20 + [False] * 20 + [True] * 20 + [False] * 5
    )


@pytest.mark.parametrize(
    ("stall", "clock", "reverses"), [(19, 99, False), (20, 99, True), (0, 19, True), (0, 20, False)]
)
def test_only_a_stall_starts_a_reversal_and_a_gain_does_not_end_it(stall, clock, reverses):
    variant, counts = (
        jaxpso.rlpso(n_particles=10),
        {"stall": np.int32(stall), "clock": np.int32(clock)},
    )
    ((s, draws, after),) = steps(variant, 1, **counts)
    usual = clamp(textbook(s, draws, ramp(0.9, 0.4, s), 1.85, 2, s.g), 1 / 8)
    is_usual = np.isclose(after.x, np.clip(s.x + usual, LOWER, UPPER)).all(axis=1)
    assert is_usual.tolist() == [not reverses] * 8 + [True] * 2


def test_the_local_trial_has_the_papers_scale():
    """Most trials are rejected, and leave no mark on the state."""
    search, d, inner = jaxpso.Search("rlpso", 0, lower=LOWER, upper=UPPER, max_evals=2000), 40, 0
    search.tell(bowl(search.ask()))
    for _ in range(30):
        before = jax.tree.map(lambda leaf: np.array(leaf[0]), search.result().state)
        search.tell(bowl(x := search.ask()))
        (trial,) = search.ask()
        search.tell([bowl(trial)])
        p = np.where((bowl(x) < before.fp.f)[:, None], x, before.p)
        g1, g2 = p[np.argsort(bowl(p))[:2]]
        r = helpers.Draws(before.rng.next()).signed("r")
        close(trial, np.clip(g1 + r * d * (g1 - g2), LOWER, UPPER))
        inner += ((trial > LOWER) & (trial < UPPER)).any()
        d *= 1 - (before.n_evals + 20) / 2000
    assert inner > 20


@pytest.mark.parametrize("radius", [0.0, 0.3, 0.45, 1.0])
def test_the_worst_set_follows_algorithm_1(radius):
    state = helpers.first_state(jaxpso.rlpso(radius=radius))
    attempts = LOWER + WIDTH * helpers.Draws(state.rng).uniform("attempts", (20, 4))
    candidates = np.concatenate([state.x[np.argsort(-bowl(state.x))], attempts])
    chosen = [candidates[0]]
    while len(chosen) < 5:
        gaps = np.min([np.linalg.norm(candidates - member, axis=1) for member in chosen], axis=0)
        far = candidates[gaps > radius * np.linalg.norm(WIDTH)]
        chosen.append(far[0] if len(far) else candidates[gaps.argmax()])
    close(state.worst_set, chosen)


@pytest.mark.usefixtures("optimised")
def test_reverse_learning_is_what_solves_the_centred_rastrigin():
    """Table 3 has 1.56, which the same swarm without reversals is far from."""
    variants = jaxpso.rlpso(), jaxpso.rlpso(reverse=False)
    own, without = (helpers.median_error(each, functions.rastrigin(30)) for each in variants)
    assert own < 5 < 20 < without


@pytest.mark.usefixtures("optimised")
def test_a_moved_optimum_takes_the_advantage_away():
    assert helpers.median_error("rlpso", functions.shifted(functions.rastrigin(30), 1)) > 20
