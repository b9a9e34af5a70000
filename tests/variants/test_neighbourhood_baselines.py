"""The baselines that differ in who informs whom, each beside a NumPy reading of its equations."""

import numpy as np
import pytest

import jaxpso
from tests import helpers
from tests.helpers import (
    WIDTH,
    at_walls,
    best_of,
    bowl,
    check_flight,
    clamp,
    close,
    steps,
    textbook,
)

N = 8
CHI = 2 / abs(2 - 4.1 - np.sqrt(4.1**2 - 4 * 4.1))
W, C = 1 / (2 * np.log(2)), 0.5 + np.log(2)
INDEX = np.arange(N)


@pytest.mark.parametrize("topology", ["star", "ring"])
def test_constriction(topology):
    groups = [INDEX if topology == "star" else (i + np.array([-1, 0, 1])) % N for i in INDEX]
    for s, draws, after in steps(jaxpso.constriction(n_particles=N, topology=topology)):
        v = CHI * textbook(s, draws, 1, 2.05, 2.05, s.p[best_of(s, groups)])
        check_flight(s, after, clamp(v, 0.5))


def test_spso2007():
    assert [jaxpso.spso2007().swarm_size(dim) for dim in (4, 30, 100)] == [14, 20, 30]
    for s, draws, after in steps(jaxpso.spso2007(n_particles=N), 20):
        assert (after.links == s.links).all() == (s.stall == 0)
        best = best_of(s, helpers.informants(after.links))
        v = textbook(s, draws, W, C, C * (best != INDEX)[:, None], s.p[best])
        close((after.x, after.v), at_walls(s.x, v, 0))


def test_spso2011():
    for s, draws, after in steps(jaxpso.spso2011(n_particles=N)):
        best, v = best_of(s, helpers.informants(after.links)), np.zeros((N, 4))
        z, u = draws.normal("z", (N, 4)), draws.uniform("s", (N,))
        for i, (x, p, leader) in enumerate(
            zip(s.x / WIDTH, s.p / WIDTH, s.p[best] / WIDTH, strict=True)
        ):
            centre = x + C * ((p - x) / 2 if best[i] == i else (p + leader - 2 * x) / 3)
            y = centre + u[i] * np.linalg.norm(centre - x) * z[i] / np.linalg.norm(z[i])
            v[i] = W * s.v[i] + (y - x) * WIDTH
        np.testing.assert_allclose((after.x, after.v), at_walls(s.x, v, -0.5), atol=1e-5)


@pytest.mark.parametrize("weighted", [False, True])
def test_fips(weighted):
    sides = np.array([INDEX - 1, INDEX + 1]) % N
    for s, draws, after in steps(jaxpso.fips(n_particles=N, weighted=weighted)):
        phi = 4.1 / 2 * np.array(draws.pair("r1 r2", (N, 4)))
        weight = phi / s.fp.f[sides, None] if weighted else phi
        mean = (weight * s.p[sides]).sum(0) / weight.sum(0)
        check_flight(s, after, clamp(CHI * (s.v + phi.sum(0) * (mean - s.x)), 0.5))


@pytest.mark.parametrize("mutated", [False, True])
def test_upso(mutated):
    for s, draws, after in steps(jaxpso.upso(n_particles=N, mutated=mutated)):
        neighbour = s.p[best_of(s, [[i - 1, (i + 1) % N] for i in INDEX])]
        to_global = textbook(s, draws, 0.729, 1.49445, 1.49445, s.g)
        to_local = textbook(s, draws.fold(0), 0.729, 1.49445, 1.49445, neighbour)
        n = 0.01 * draws.normal("n", (N, 4)) if mutated else 1
        np.testing.assert_allclose(after.v, n * 0.1 * to_global + 0.9 * to_local, atol=1e-7)


def test_fdr():
    for s, draws, after in steps(jaxpso.fdr(n_particles=N)):
        near = s.p.copy()
        for i, d in np.ndindex(N, 4):
            distance = np.abs(s.p[:, d] - s.p[i, d])
            ratio = (s.fp.f[i] - s.fp.f) / np.where(distance > 0, distance, np.inf)
            near[i, d] = s.p[ratio.argmax(), d]
        v = textbook(s, draws, helpers.ramp(0.9, 0.4, s), 1, 1, s.g)
        check_flight(s, after, clamp(v + 2 * draws.uniform("r3", (N, 4)) * (near - s.x), 0.2))


def test_rcpso():
    elite, sizes = np.zeros((0, 4)), set()
    for s, draws, after in steps(jaxpso.rcpso(n_particles=N, n_elite=6), 30):
        radius, chosen = np.linalg.norm(s.x - s.x.mean(0), axis=1).mean() / 2, []
        for point in sorted([*elite, *s.p], key=bowl):
            if all(np.linalg.norm(point - other) > radius for other in chosen):
                chosen.append(point)
        elite = np.array(chosen[:6])
        sizes.add(len(elite))
        a, b = elite[draws.integers("members", (2, N), len(elite))]
        v = textbook(s, draws, 0.5, 1.44, 2, np.where((bowl(a) < bowl(b))[:, None], a, b))
        close((after.x, after.v), at_walls(s.x, clamp(v, 0.2), 0))
    assert len(sizes) > 1


@pytest.mark.parametrize("global_edges", [False, True])
def test_mtpso(global_edges):
    variant = jaxpso.mtpso(n_particles=12, n_rings=3, turn_after=2, global_edges=global_edges)
    grid, stalls, turns = np.arange(12).reshape(3, 4), np.zeros(3), 0
    for s, draws, after in steps(variant, 20):
        v = np.zeros((12, 4))
        for (k, slot), i in np.ndenumerate(grid):
            seen = [grid[k, slot - 1], grid[k, (slot + 1) % 4], *grid[max(k - 1, 0) : k + 2, slot]]
            v[i] = CHI * textbook(s, draws, 1, 2.05, 2.05, s.p[best_of(s, [seen])])[i]
            if global_edges and k != 1:
                v[i] = textbook(s, draws, 0.729, 1.454, 1.454, s.g)[i]
        close((after.x, after.v), at_walls(s.x, clamp(v, 0.5), 0))
        stalls = np.where(after.fp.f[grid].min(1) < s.fp.f[grid].min(1), 0, stalls + 1)
        for k in np.flatnonzero(stalls == 2):
            grid[k], stalls[k], turns = np.roll(grid[k], 2), 0, turns + 1
    assert turns


def test_srpso():
    w = np.full((N, 1), 1.05)
    for s, draws, after in steps(jaxpso.srpso(n_particles=N)):
        leads = (bowl(s.x).argmin() == INDEX)[:, None]
        w += np.where(leads, 1, -1) * (1.05 - 0.5) / (1000 / N)
        h = draws.uniform("h", (N, 4)) < 0.5
        v = np.where(leads, w * s.v, textbook(s, draws, w, 1.49445, 1.49445 * h, s.g))
        close(after.v, clamp(v, 0.0671))
