"""What each combinator promises, read from the calls that a Python function gets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import Problem, parallel, portfolio, restarts, sequence
from tests.helpers import BOWL, CENTRE, bowl

PAPERS = ["rlpso", "ncopso", "swpso", "alsqe", "acpso"]


def rugged(x):
    """It has 11 minima along each coordinate, and the least is 0 at 1.5. For points or rows."""
    return ((x - 1.5) ** 2 + 10 * (1 - jnp.cos(2 * np.pi * (x - 1.5)))).sum(axis=-1)


def batches_of(variant, budget, f=bowl, problem=BOWL, **keywords):
    """The batches of one run, and its result."""
    batches = []

    def rows(x):
        batches.append(x.copy())
        return np.asarray(f(x))

    problem = problem.replace(f=jaxpso.from_python(rows, vectorized=True))
    result = jaxpso.run(variant, problem, 0, 1, max_evals=budget, **keywords)
    assert sum(map(len, batches)) == result.n_evals == budget
    assert result.fun == np.asarray(f(np.concatenate(batches))).min()
    return batches, result


def spent_by_members(result):
    return [int(member.account.n_evals[0]) for member in result.state.tree.members]


def test_a_sequence_keeps_its_shares_and_hands_on_the_best_point():
    batches, result = batches_of(sequence("pso", "sqp", shares=(0.75, 0.25)), 1020)
    assert len(batches[0]) == 20 and spent_by_members(result) == [750, 250]
    points = np.concatenate(batches)
    np.testing.assert_array_equal(points[770], points[bowl(points[:770]).argmin()])
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-6)


def test_a_members_schedules_follow_its_own_share():
    recipe = sequence("pso", "pso", shares=(0.25, 0.75))
    progress = lambda state: [member.swarm.progress for member in state.tree.members]  # noqa: E731
    result = jaxpso.run(recipe, BOWL, 0, 1, max_evals=8040, record=progress, n_records=9)
    first, second = (np.asarray(each[0]) for each in result.history.recorded)
    np.testing.assert_allclose(first[1:], [0.5, 1, 1, 1, 1, 1, 1, 1], atol=0.03)
    np.testing.assert_allclose(second[3:], np.arange(1, 7) / 6, atol=0.03)


def test_without_shares_a_member_that_has_converged_hands_over_early():
    _, result = batches_of(sequence("sqp", "coordinate_search"), 2000)
    descent, rest = spent_by_members(result)
    assert descent < 200 and descent + rest == 2000 - 9


@pytest.mark.parametrize("name", PAPERS)
def test_a_papers_swarm_and_a_descent_solve_what_the_swarm_leaves(name):
    valley = jaxpso.functions.shifted(jaxpso.functions.rosenbrock(3), 0)
    result = jaxpso.run(sequence(name, "sqp", shares=(0.5, 0.5)), valley, 0, 1, max_evals=1500)
    assert result.n_evals == 1500 and result.fun < 1e-12 and result.converged
    assert result.history.best_f[0, 45] > 1e-8


def test_members_in_parallel_share_one_batch():
    recipe = parallel(jaxpso.pso(n_particles=5), jaxpso.cma_es(n_particles=6, doublings=0))
    batches, result = batches_of(recipe, 4 + 11 * 20)
    # The first points; CMA-ES, and the first swarm by itself; and then both together.
    assert list(map(len, batches[:3])) == [4, 6, 5] and set(map(len, batches[3:-2])) == {11}
    for member in result.state.tree.members:
        np.testing.assert_allclose(member.account.score.f, bowl(member.account.x), rtol=1e-12)
    swarm = result.state.tree.members[0].swarm
    np.testing.assert_allclose(swarm.fp.f, bowl(swarm.p), rtol=1e-12)


def test_swarms_with_several_requests_take_part_in_parallel():
    swarms = jaxpso.rlpso(n_particles=4), jaxpso.swpso(n_particles=4)
    _, result = batches_of(parallel(*swarms), 500)
    assert sum(spent_by_members(result)) == 500 - 8 and min(spent_by_members(result)) > 50


def test_copies_descend_side_by_side_each_with_its_own_gradient():
    problem = Problem(rugged, -4, 7, 1)
    result = jaxpso.run(restarts("sqp", copies=16), problem, 0, 1, max_evals=1600)
    assert result.fun < 1e-20 and result.converged
    assert result.n_gradients > 500 and result.state.rng.generation < 1600 / 16
    ends = np.asarray(result.state.tree.copies.account.x).ravel()
    assert len(set(ends.round(3))) > 1


def starts_of(**options):
    """The first point of each attempt of a coordinate search that has one generation in each."""
    square = Problem(rugged, -4, 7, 2)
    recipe = restarts("coordinate_search", max_evals=1, **options)
    batches, _ = batches_of(recipe, 35, rugged, square)
    return np.concatenate(batches[1:]), np.concatenate(batches)


def test_unexplored_starts_keep_apart():
    def closest(points):
        distances = np.linalg.norm(points[:, None] - points, axis=2)
        return np.sort(distances, axis=1)[:, 1].mean()

    assert closest(starts_of(start="unexplored")[0]) > 1.4 * closest(starts_of()[0])


def test_a_hop_is_a_step_from_the_best_point():
    starts, points = starts_of(start="near_best", radius=0.01)
    first = len(points) - len(starts)
    bests = [points[rugged(points[:end]).argmin()] for end in range(first + 1, len(points))]
    assert np.std((starts[1:] - bests) / 11) == pytest.approx(0.01, rel=0.3)


def test_basin_hopping_solves_what_one_descent_does_not():
    problem = Problem(rugged, -4, 7, 3)
    hopping = restarts("sqp", start="near_best", radius=0.06)
    result = jaxpso.run(hopping, problem, 0, 4, max_evals=6000)
    assert (result.best_f < 1e-12).all() and (result.history.best_f[:, 1] > 0.5).any()


def test_a_portfolio_gives_its_turns_to_the_member_that_gains():
    """`acpso` ignores f, so it gets little more than its least share."""
    weights = np.logspace(0, 6, 10)
    problem = Problem(lambda x: weights @ (x.cumsum() - 1) ** 2, -5, 5, 10)
    result = jaxpso.run(portfolio("acpso", "cma_es"), problem, 0, 1, max_evals=12_000, target=1e-8)
    idle, gaining = spent_by_members(result)
    assert result.fun <= 1e-8 and 0.1 < idle / (idle + gaining) < 0.45


def test_swarms_for_a_front_go_on_from_each_others_front():
    problem = jaxpso.functions.zdt(1, 4).replace(front_size=20)
    swarms = jaxpso.nsga2(n_particles=20), jaxpso.smpso(n_particles=20)
    result = jaxpso.run(sequence(*swarms, shares=(0.97, 0.03)), problem, 0, 1, max_evals=1000)
    np.testing.assert_allclose(result.front.f, jax.vmap(problem)(result.front.x), atol=1e-12)
    last = np.asarray(result.state.tree.members[1].swarm.ledger.archive.f[0])
    assert np.isfinite(last).all() and (last[:, 1] < 1.3 - np.sqrt(last[:, 0])).all()


def test_each_run_of_copies_has_converged_by_its_own_evidence():
    def solve(slope):
        """With a slope of 0 there is nothing to gain. Otherwise the valley is too narrow."""
        problem = Problem(lambda x: slope * jaxpso.functions.rosenbrock(3).f(x), -30, 30, 3)
        return jaxpso.run(restarts("coordinate_search", copies=2), problem, 0, 1, max_evals=1200)

    results = jax.vmap(solve)(jnp.array([0.0, 1.0]))
    assert results.converged.tolist() == [[True], [False]]


def test_a_member_that_only_repeats_known_points_gives_way():
    """No single flip gains at all ones, but all zeros are better."""

    def trap(mask):
        return -1.0 if mask.sum() < 3 else float((~mask).sum())

    recipe = sequence("coordinate_search", "annealing", shares=(0.9, 0.1))
    keywords = {"space": jaxpso.Binary(12), "x0": np.ones(12, bool), "max_evals": 100_000}
    result = jaxpso.run(recipe, jaxpso.from_python(trap), 0, 1, **keywords)
    assert spent_by_members(result)[1] > 0 and result.n_evals > 100
