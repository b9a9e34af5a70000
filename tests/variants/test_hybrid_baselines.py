"""The baselines with exemplars, blocks or extra operators, each beside a NumPy reading."""

from types import SimpleNamespace

import numpy as np
import pytest

import jaxpso
from jaxpso.parts import differences, exemplars
from tests import helpers
from tests.helpers import (
    CENTRE,
    LOWER,
    UPPER,
    WIDTH,
    at_walls,
    bowl,
    clamp,
    close,
    ramp,
    steps,
    textbook,
)

N = 8
INDEX, COORDINATES = np.arange(N), np.arange(4)


@pytest.mark.parametrize("hybrid", [False, True])
def test_cpso(hybrid):
    blocks = [[0, 1], [2], [3]]
    for s, draws, after in steps(jaxpso.cpso(n_particles=N, n_blocks=3, hybrid=hybrid)):
        b, p, scores = s.context.copy(), s.p.copy(), s.f_pieces.f.copy()
        for j, block in enumerate(blocks):
            for i in INDEX:
                trial = b.copy()
                trial[block] = s.x[i, block]
                if bowl(trial) < scores[j, i]:
                    scores[j, i], p[i, block] = bowl(trial), trial[block]
                b = trial if bowl(trial) < bowl(b) else b
        w = 0.9 - 0.5 * (s.n_evals + 3 * N) / 1000
        v = textbook(SimpleNamespace(x=s.x, v=s.v, p=p), draws, w, 1.49, 1.49, b)
        x = np.clip(s.x + clamp(v, 1), LOWER, UPPER)
        if hybrid:
            q = SimpleNamespace(**{name: np.array(s.whole[name]) for name in "xvp"})
            others = np.delete(INDEX, s.whole["fp"].f.argmin())
            q.x[others[draws.integers("taker", (), N - 1)]] = b
            q.p = np.where((bowl(q.x) < s.whole["fp"].f)[:, None], q.x, q.p)
            best = q.p[bowl(q.p).argmin()]
            v = textbook(q, draws.fold(0), w - 0.5 * N / 1000, 1.49, 1.49, best)
            close(after.whole["x"], np.clip(q.x + clamp(v, 1), LOWER, UPPER))
            for j, drawn in enumerate(draws.integers("takers", (3,), N - 1)):
                x[np.delete(INDEX, scores[j].argmin())[drawn], blocks[j]] = best[blocks[j]]
        close(after.x, x)
        close(after.p, p)
        close(after.context, b)
        assert after.n_evals == s.n_evals + (3 + hybrid) * N


@pytest.mark.parametrize("name", ["opso", "gopso"])
def test_opposition(name):
    jumps = []
    for s, draws, after in steps(getattr(jaxpso, name)(n_particles=N), 25):
        jumps.append(not jumps or draws.uniform("jump") < 0.3)
        if jumps[-1]:
            a, b = s.x.min(0), s.x.max(0)
            x = (draws.uniform("k") if name == "gopso" else 1) * (a + b) - s.x
            redrawn = a + draws.uniform("opposite", x.shape) * (b - a)
            x = np.where((x < LOWER - 1e-12) | (x > UPPER + 1e-12), redrawn, x)
            pool = np.concatenate([s.x, x])
            kept = np.argsort(bowl(pool))[:N]
            x, v, p = pool[kept], s.v[kept % N], s.p[kept % N]
        else:
            v = clamp(textbook(s, draws, 0.72984, 1.49618, 1.49618, s.g), 0.5)
            (x, v), p = at_walls(s.x, v, 0), s.p
        close((after.x, after.v), (x, v))
        close(after.p, np.where((bowl(x) < bowl(p))[:, None], x, p))
        g = min([s.g, *x], key=bowl)
        scale = 1 if name == "gopso" else np.clip(v.mean(0), -1, 1)
        mutant = np.clip(g + scale * np.tan(np.pi / 2 * draws.signed("cauchy", (4,))), LOWER, UPPER)
        close(after.g, min([g, mutant], key=bowl))
        assert after.n_evals == s.n_evals + N + 1
    assert 2 < sum(jumps) < 20


def test_depso():
    share, tally, chi = 0.5, np.zeros((2, 2)), 0.7298437881283576
    grid = [[i, i // 4 * 4 + (i + 1) % 4, i // 4 * 4 + (i - 1) % 4, (i + 4) % 8] for i in INDEX]
    for t, (s, draws, after) in enumerate(steps(jaxpso.depso(n_particles=N, period=4))):
        v = chi * textbook(s, draws, 1, 2.05, 2.05, s.p[helpers.best_of(s, grid)])
        flown, v = at_walls(s.x, clamp(v, 0.5), 0)
        a, b, c = np.array(differences.partners(s.rng.next(), N, 3))
        y = s.p[a] + 0.5 * (s.p[b] - s.p[c])
        y = np.where((y < LOWER) | (y > UPPER), LOWER + draws.uniform("bounds", (N, 4)) * WIDTH, y)
        forced = draws.integers("forced", (N, 1), 4) == COORDINATES
        trial = np.where((draws.uniform("crossover", (N, 4)) < 0.9) | forced, y, s.p)
        for i, flies in enumerate(draws.uniform("method", (N,)) < share):
            success = bowl(flown[i] if flies else trial[i]) < s.fp.f[i]
            tally[int(not flies)] += (1, success)
            close(after.x[i], flown[i] if flies else trial[i] if success else s.x[i])
            close(after.v[i], v[i] if flies else s.v[i])
        if t % 4 == 3:
            rate = tally[:, 1] / np.maximum(tally[:, 0], 1)
            share, tally = np.clip(rate[0] / rate.sum(), 0.05, 0.95), np.zeros((2, 2))
        close(after.pso_share, share)
    assert share != 0.5


def test_dms_l_pso():
    variant = jaxpso.dms_l_pso(n_particles=15, regroup_every=3, search_every=8, search_evals=120)
    for t, (s, draws, after) in enumerate(steps(variant, 70), start=1):
        groups = [np.flatnonzero((s.group == k) | s.merged) for k in s.group]
        guide = s.p[helpers.best_of(s, groups)]
        v = clamp(textbook(s, draws, 0.729, 1.49445, 1.49445, guide), 0.2)
        x = np.where((draws.uniform("returns", v.shape) < 0.5) & ~s.merged, s.p, s.x + v)
        close(after.x, x)
        assert np.bincount(after.group).tolist() == [3] * 5
        assert (after.group != s.group).any() == (t % 3 == 0)
        p, searched = helpers.remembered(s, x), after.n_evals - s.n_evals - helpers.inside(x).sum()
        if t == 8:
            leaders = {min(group, key=lambda i: bowl(p[i])) for group in groups}
            p[sorted(leaders, key=lambda i: bowl(p[i]))[:2]] = CENTRE
            assert 0 < searched <= 240
        if t <= 8:
            np.testing.assert_allclose(after.p, p, atol=1e-5)
        if after.merged and not s.merged:
            assert 950 <= s.n_evals + helpers.inside(x).sum() < after.n_evals
    assert after.merged


def test_dnlpso():
    failures, e = np.full(N, 3), np.zeros((N, 4), int)
    for t, (s, draws, after) in enumerate(steps(jaxpso.dnlpso(n_particles=N), 20), start=1):
        assert (after.seat != s.seat).any() == (t % 5 == 0)
        ring, (chance, u) = np.argsort(after.seat), draws.pair("neighbour", (N, 4))
        for i in np.flatnonzero(failures >= 3):
            near = ring[(after.seat[i] + np.arange(-2, 3)) % N][(5 * u[i]).astype(int)]
            e[i], failures[i] = np.where(chance[i] < 0.45 - 0.4 * i / (N - 1), near, i), 0
        learner = SimpleNamespace(x=s.x, v=s.v, p=s.p[e, COORDINATES])
        v = textbook(learner, draws, ramp(0.9, 0.4, s), 1.49445, 1.49445, s.g)
        slower = np.sign(v) * draws.uniform("speed", (N, 4)) * WIDTH / 2
        close(after.v, np.where(np.abs(v) > WIDTH / 2, slower, v))
        failures = np.where(bowl(after.x) < s.fp.f, 0, failures + 1)


def test_hclpso():
    failures, target = np.full(N, 6), np.zeros((N, 4))
    pc = 0.25 * np.expm1(10 * INDEX / (N - 1)) / np.expm1(10)
    for s, draws, after in steps(jaxpso.hclpso(n_particles=N), 25):
        e = np.array(exemplars.tournament(s.rng.next(), s.fp, pc, 4))
        e[:3] = exemplars.tournament(s.rng.next().fold(0), s.fp[:3], pc[:3], 4)
        due = failures > 5
        target[due], failures[due] = s.p[e, COORDINATES][due], 0
        learner, w = SimpleNamespace(x=s.x, v=s.v, p=target), ramp(0.99, 0.2, s)
        v = textbook(learner, draws, w, ramp(2.5, 0.5, s), ramp(0.5, 2.5, s), s.g)
        v[:3] = textbook(learner, draws, w, ramp(3, 1.5, s), 0, s.g)[:3]
        helpers.check_flight(s, after, clamp(v, 0.2))
        failures = np.where(after.fp.f < s.fp.f, 0, failures + 1)
