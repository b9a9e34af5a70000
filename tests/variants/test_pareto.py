"""Ranks, thinning and the archive, against moocore and plain readings of their rules."""

import functools

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpso._util import indicators
from jaxpso.parts import Archive, Rng, Score, niching, pareto

seeds = st.integers(0, 2**32 - 1)
ranks, thinned = jax.jit(pareto.ranks), jax.jit(pareto.thinned, static_argnums=3)
offered = jax.jit(Archive.offered)


def on_a_sphere(seed, n, m):
    """None dominates another. Each objective runs from 0 to 1."""
    f = np.abs(np.random.default_rng(seed).normal(size=(n, m)))
    f /= np.linalg.norm(f, axis=1, keepdims=True)
    return (f - f.min(axis=0)) / np.ptp(f, axis=0)


def with_ties(seed, n, m):
    return np.random.default_rng(seed).integers(0, 6, (n, m)).astype(float)


def crowding(f):
    total = np.zeros(len(f))
    for column in f.T:
        order = np.argsort(column, kind="stable")
        total[order[1:-1]] += column[order[2:]] - column[order[:-2]]
        total[order[[0, -1]]] = np.inf
    return total


def areas(f):
    found = moocore.hv_contributions(f, ref=1.1)
    found[f.argmin(axis=0)] = np.inf
    return found


def spea2(f):
    distances = np.sort(np.linalg.norm(f - f[:, None], axis=2), axis=1)
    return np.argsort(np.lexsort(distances.T[::-1]))


def one_at_a_time(f, size, worth):
    rows = list(range(len(f)))
    while len(rows) > size:
        del rows[worth(f[rows]).argmin()]
    return rows


@pytest.mark.parametrize("m", [2, 3])
@given(seeds)
def test_ranks_are_moocores_and_follow_debs_rule(m, seed):
    f = with_ties(seed, 30, m)
    violation = np.r_[np.zeros(25), 3, 1, 1, 2, 0]
    f[-1, 1] = np.nan
    found = ranks(Score.of_outputs(f, violation, True))
    wanted = moocore.pareto_rank(f[:25])
    wanted -= wanted.min()
    assert found.tolist() == [*wanted, *(wanted.max() + np.array([3, 1, 1, 2, 4]))]


def test_crowding_is_within_each_rank():
    f = jnp.array([[0, 8], [1, 4], [3, 2], [4, 0], [5, 9], [6, 7], [9, 5]], float)
    found = pareto.crowding(f, jnp.array([0, 0, 0, 0, 1, 1, 1]))
    np.testing.assert_allclose(
        found, [np.inf, 3 / 4 + 6 / 8, 3 / 4 + 4 / 8, np.inf, np.inf, 2, np.inf]
    )


@pytest.mark.parametrize(
    ("measure", "worth", "m"),
    [(pareto.by_volume, areas, 2), (pareto.by_crowding, crowding, 3)],
)
@given(seeds)
def test_rounds_leave_what_single_losses_would(measure, worth, m, seed):
    f = on_a_sphere(seed, 40, m)
    kept = set(np.flatnonzero(thinned(f, np.ones(40, bool), 15, measure)))
    assert sorted(kept) == one_at_a_time(f, 15, worth)


def test_spea2s_rounds_seldom_differ():
    """A round may take a second nearest point that would have broken another pair's tie."""
    fronts = [on_a_sphere(seed, 40, 3) for seed in range(30)]
    kept = [np.flatnonzero(thinned(f, np.ones(40, bool), 15, pareto.by_distance)) for f in fronts]
    assert (
        sum(a.tolist() == one_at_a_time(f, 15, spea2) for a, f in zip(kept, fronts, strict=True))
        >= 24
    )


@jax.jit
def volumes(f, live):
    return pareto.by_volume(f)(live)[0]


@given(seeds)
def test_contributions_of_three_objectives_are_exact(seed):
    f, live = on_a_sphere(seed, 40, 3), np.arange(40) % 4 > 0
    f[:8] = f[:8].round(1)  # for ties
    live &= moocore.is_nondominated(f)
    found, wanted = np.asarray(volumes(f, live))[live], moocore.hv_contributions(f[live], ref=1.1)
    is_corner = np.isinf(found)
    np.testing.assert_allclose(found[~is_corner], wanted[~is_corner], atol=1e-7)
    sums = pareto.corners(3) @ f[live].T
    assert is_corner.sum() <= 6
    np.testing.assert_allclose(sums[:, is_corner].min(axis=1), sums.min(axis=1), 1e-6)


@pytest.mark.parametrize(("m", "size"), [(2, 4), (3, 4), (5, 12), (3, 64)])
@given(seeds)
def test_an_archive_holds_offered_points_none_dominated_and_none_twice(m, size, seed):
    f, numbers = with_ties(seed, 60, m), np.arange(60.0)[:, None]
    wanted = np.arange(60) % 7 > 0
    archive = Archive.empty(size, jnp.zeros(1), m)
    for rows in np.split(np.arange(60), 3):
        known = np.vstack([archive.f[archive.live], f[rows][wanted[rows]]])
        archive = jax.device_get(offered(archive, numbers[rows], f[rows], wanted[rows]))
        held, best = archive.f[archive.live], moocore.filter_dominated(known)
        assert (
            len(held) == min(size, len(best)) == len(set(map(tuple, held)) & set(map(tuple, best)))
        )
        np.testing.assert_array_equal(held, f[archive.x[archive.live, 0].astype(int)])


@pytest.mark.parametrize("m", [2, 3, 4])
def test_thinning_ignores_units_even_at_the_limit_of_the_floats(m):
    f, rest = on_a_sphere(0, 20, m), (np.ones(20, bool),)
    fill = functools.partial(offered, Archive.empty(8, jnp.zeros(1), m), np.arange(20.0)[:, None])
    far = (2 * f - 1) * np.array([1.7e308, 1e-200, 1, 5])[:m]
    np.testing.assert_array_equal(fill(far, *rest).x, fill(f, *rest).x)


@pytest.mark.parametrize("m", [2, 3, 4])
@given(seeds)
def test_indicators_are_moocores(m, seed):
    f, targets = (
        np.vstack([with_ties(seed, 12, m) / 5, on_a_sphere(seed, 12, m)]),
        on_a_sphere(1, 9, m),
    )
    reference = np.linspace(0.9, 1.3, m)
    assert indicators.hypervolume(f, reference) == pytest.approx(moocore.hypervolume(f, reference))
    assert indicators.igd_plus(f + 0.1, targets) == pytest.approx(
        moocore.igd_plus(f + 0.1, targets)
    )
    assert sorted(indicators.nondominated(f)) == np.flatnonzero(moocore.is_nondominated(f)).tolist()


@pytest.mark.parametrize("m", [5, 7, 10])
def test_the_estimate_of_a_hypervolume_is_within_a_percent(m):
    f = on_a_sphere(m, 30, m) * np.logspace(-3, 3, m)
    reference = 1.1 * f.max(axis=0)
    assert indicators.hypervolume(f, reference) == pytest.approx(
        moocore.hypervolume(f, reference), 0.01
    )


def test_directions_are_those_of_the_paper():
    assert niching.directions(3, 100).shape == (91, 3)
    assert len(niching.directions(8, 156)) == 120 + 36
    assert sorted(map(tuple, 2 * niching.directions(2, 3))) == [(0, 2), (1, 1), (2, 0)]


def test_empty_directions_are_served_first_and_by_their_nearest():
    """Three are chosen, so the directions are the two axes and the diagonal."""
    f = jnp.array([[1, 0], [1, 0.01], [1, 0.02], [0.6, 0.5], [0.55, 0.5], [0.2, 1], [0.1, 1]])
    safe = np.arange(7) == 0
    choose = jax.jit(lambda key: niching.niched(Rng.from_key(key), f, safe, ~safe, 3))
    for seed in range(5):
        assert np.flatnonzero(choose(jax.random.key(seed))).tolist() == [4, 6]
