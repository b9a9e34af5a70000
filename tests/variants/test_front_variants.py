"""NSGA-II, SMPSO and CMOPSO, against their equations and other people's results."""

import jax
import moocore
import numpy as np
import pytest
from pymoo.core.problem import Problem as PymooProblem
from pymoo.operators.crossover.sbx import cross_sbx
from pymoo.operators.mutation.pm import mut_pm
from scipy import stats

import jaxpso
from jaxpso.functions import dtlz, shifted, zdt
from jaxpso.parts import Box, Rng, genetic, niching

RNG, BOX, N = Rng.from_key(jax.random.key(0)), Box(np.zeros(2), np.full(2, 4.0)), 20_000
GENTLE = 1e30  # an index of mutation at which it moves nothing


def test_crossover_and_mutation_have_pymoos_distributions():
    a, b = np.tile([0.1, 3.0], (N, 1)), np.tile([1.0, 2.5], (N, 1))
    ones, random = np.ones((N, 1)), np.random.default_rng(0)
    theirs = cross_sbx(np.stack([a, b]), *BOX, 3 * ones, ones / 2, ones / 2, random_state=random)[0]
    pairs = [(genetic.simulated_binary(RNG, a, b, BOX, 3.0)[0], theirs)]
    theirs = mut_pm(a, *BOX, np.full(N, 3.0), np.full(N, 0.7), False, random_state=random)
    pairs.append((genetic.polynomial_mutation(RNG, a, BOX, 3.0, 0.7), theirs))
    for ours, theirs in pairs:
        assert stats.ks_2samp(np.asarray(ours), theirs).pvalue.min() > 0.01


def stepped(variant, problem):
    """A state with speeds, the next one, and the random numbers of that step."""
    before = variant.step(variant.init(0, problem), problem)
    return jax.device_get((before, variant.step(before, problem))), before.rng.next()


def test_a_step_of_smpso():
    problem = shifted(zdt(1, 5), 0)
    (before, after), rng = stepped(jaxpso.smpso(n_particles=30, mutation_index=GENTLE), problem)
    r1, r2 = np.asarray(rng.uniform("r1 r2", (2, 30, 1)))
    c1, c2 = 1.5 + np.asarray(rng.uniform("c1 c2", (2, 30, 1)))
    phi = np.maximum(c1 + c2, 4)
    chi = np.where(c1 + c2 > 4, 2 / (2 - phi - np.sqrt(phi**2 - 4 * phi)), 1)
    assert chi.min() < -0.3

    leaders = before.leaders.x[before.leaders.live][:, None]
    pulls = c1 * r1 * (before.p - before.x) + c2 * r2 * (leaders - before.x)
    v = np.clip(chi * (0.1 * before.v + pulls), -0.5, 0.5)
    x = np.clip(before.x + v, 0, 1)
    v = np.where(x == before.x + v, v, -v)
    follows = np.isclose(x, after.x).all(axis=2) & np.isclose(v, after.v).all(axis=2)
    assert follows.any(axis=0).all()
    assert np.isin(after.x, [0, 1]).any()
    old, new = before.fp.objectives, after.fx.objectives
    stays = (old <= new).all(axis=1) & (old < new).any(axis=1)
    np.testing.assert_array_equal(after.p, np.where(stays[:, None], before.p, after.x))


def test_a_step_of_cmopso():
    """With an elite of two, every particle draws both."""
    problem = shifted(zdt(1, 5), 0)
    variant = jaxpso.cmopso(n_particles=30, elite=2, mutation_index=GENTLE)
    (before, after), rng = stepped(variant, problem)
    f = before.fx.objectives
    elite = f.argmin(axis=0)  # the ends of the first rank have infinite crowding distances
    units = f / np.linalg.norm(f, axis=1, keepdims=True)
    winners = before.x[elite[(units @ units[elite].T).argmax(axis=1)]]
    r1, r2 = np.asarray(rng.pair("r1 r2", (30, 5)))
    v = r1 * before.v + r2 * (winners - before.x)
    both = np.block([[before.x, before.v], [np.clip(before.x + v, 0, 1), v]])
    matches = np.isclose(np.hstack([after.x, after.v])[:, None], both).all(axis=2)
    assert matches.any(axis=1).all()
    rank, survives = moocore.pareto_rank(jax.vmap(problem)(both[:, :5])), matches.any(axis=0)
    assert survives[30:].sum() > 5
    assert rank[survives].max() <= rank[~survives].min()


@pytest.mark.parametrize("problem", [shifted(zdt(1, 8), 0), shifted(dtlz(2, 8), 0)])
def test_nsga2_is_level_with_pymoos(problem):
    from pymoo.algorithms.moo import nsga2, nsga3
    from pymoo.optimize import minimize

    m, evaluate = problem.n_objectives, jax.jit(jax.vmap(problem))

    class Theirs(PymooProblem):
        def _evaluate(self, x, out):
            out["F"] = np.asarray(evaluate(x))

    peer = nsga2.NSGA2(28) if m == 2 else nsga3.NSGA3(niching.directions(3, 28))
    task = Theirs(8, m, xl=0, xu=1)
    theirs = [minimize(task, peer, ("n_eval", 1400), seed=i).pop.get("F") for i in range(12)]
    ours = jaxpso.run(jaxpso.nsga2(n_particles=28), problem, 0, 12, max_evals=1400).state.fx
    ours, theirs = (
        [moocore.hypervolume(f, ref=1.1) for f in each] for each in (ours.objectives, theirs)
    )
    assert stats.mannwhitneyu(ours, theirs).pvalue > 0.01


def test_smpso_owes_zdt4_to_the_centre():
    def volumes(problem):
        result = jaxpso.run("smpso", problem, 0, 4, max_evals=15_000)
        return np.median([front.hypervolume([1.1, 1.1]) for front in result.fronts])

    assert volumes(zdt(4)) > 0.86
    assert volumes(shifted(zdt(4), 0)) < 0.3
