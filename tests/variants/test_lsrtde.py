"""L-SRTDE's draws and its bookkeeping, beside plain loops."""

from dataclasses import replace

import jax
import numpy as np

import jaxpso
from jaxpso.parts import Score
from jaxpso.variants.lsrtde import _partners, _with_successes
from tests.helpers import BOWL


def after(generations, n=12, max_evals=150):
    variant = jaxpso.lsrtde(n_particles=n)
    state = variant.init(0, BOWL, max_evals)
    for _ in range(generations):
        state = variant.step(state, BOWL)
    return state


def test_the_partners_are_drawn_as_by_rejection():
    state = replace(after(4), success=np.float64(0.05))
    size, rank = int(state.size), np.array(state.fx.rank())
    best = max(2, int(0.7 * size * np.exp(-0.35)))
    draw = jax.vmap(lambda k: _partners(replace(state, rng=state.rng.fold(k))))
    i, b, r1, r2 = (np.ravel(each) for each in jax.jit(draw)(np.arange(5000)))
    assert 2 < best < size < 12 and b.max() == best - 1
    assert {*i} == {*r1} == {*r2} == {*range(size)}
    assert not ((b == i) | (r1 == b) | (r2 == b) | (r2 == r1)).any()
    for slot in range(best):
        weights = np.exp(-3 * rank[:size] / size) * (np.arange(size) != slot)
        shares = np.bincount(r1[b == slot], minlength=size) / (b == slot).sum()
        np.testing.assert_allclose(shares, weights / weights.sum(), atol=0.015)


def test_successes_overwrite_the_ring_and_join_the_elite():
    state, random = after(3), np.random.default_rng(0)
    size, pointer = int(state.size), int(state.pointer)
    smaller = size - 2
    wins = (random.random(12) < 0.7) & (np.arange(12) < size)
    trials, f = random.normal(size=(12, 4)), np.where(wins, random.uniform(1, 60, 12), np.inf)
    found = _with_successes(
        state, *jax.device_put((trials, Score(f=f, violation=None), wins, smaller))
    )

    ring = list(zip(state.fx.f.tolist(), state.x.tolist(), strict=True))[:size]
    elite = list(zip(state.fp.f.tolist(), state.p.tolist(), strict=True))[:size]
    for row in np.flatnonzero(wins):
        ring[pointer], pointer = (f[row], trials[row].tolist()), (pointer + 1) % size
        elite.append((f[row], trials[row].tolist()))
    while len(ring) > smaller:
        ring.remove(max(ring))
    assert found.size == smaller and found.success == wins.sum() / size
    assert found.x[:smaller].tolist() == [x for _, x in ring]
    assert found.p[:smaller].tolist() == [x for _, x in sorted(elite)[:smaller]]
    assert found.pointer == pointer % smaller


def test_both_sets_shrink_linearly_to_4():
    state = after(6)
    assert 12 > state.size == int(12 + (4 - 12) * int(state.n_evals) / 150)


def test_the_memory_moves_halfway_to_the_lehmer_mean():
    """In one dimension each trial takes all of its mutant, so that mean is 1."""
    problem, variant = jaxpso.functions.sphere(1), jaxpso.lsrtde(n_particles=12)
    state = replace(variant.init(0, problem), memory=np.array([0.2, 0.3, 0.4, 0.5, 0.6]))
    np.testing.assert_allclose(variant.step(state, problem).memory, [0.3, 0.4, 0.5, 0.6, 0.6])
