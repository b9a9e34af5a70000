from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import functions
from tests import helpers
from tests.helpers import LOWER, UPPER, bowl, clamp, close, inside, steps, textbook

N = 6


def learn(s, draws, rows, p, spent):
    m = round(np.interp(spent / 1000, [0, 1 / 6, 5 / 6, 1], [N, 0.4 * N, 0.4 * N, 1]))
    c = np.interp(spent / 1000, [0, 1 / 6, 5 / 6, 1], [1.5, 0.5, 0.5, 0])
    exemplar = p[np.argsort(bowl(p))[draws.integers("exemplar", (len(rows),), m)]]
    return exemplar + c * (exemplar - s.x[rows]) * draws.normal("z", (len(rows), 4))


@pytest.mark.parametrize(
    "options",
    [{}, {"sequential": True}, {"stepwise_evaluation": False}, {"stepwise_learning": False}],
    ids=str,
)
def test_step_follows_the_equations(options):
    groups = [[0, 1, 2, 3]] if "stepwise_evaluation" in options else [[1], [3], [0, 2]]
    known = {"separable": np.array([False, True, False, True]), "period": np.int32(0)}
    for s, draws, after in steps(jaxpso.swpso(n_particles=N, **options), 14, **known):
        x, p, spent = s.x.copy(), s.p.copy(), s.n_evals.copy()
        for rows in np.arange(N).reshape((N, 1) if "sequential" in options else (1, N)):
            if "stepwise_learning" in options:
                ring = [[(i - 1) % N, i, (i + 1) % N] for i in range(N)]
                chi, guide = 0.7298437881283576, s.p[helpers.best_of(s, ring)]
                x = s.x + clamp(textbook(s, draws, chi, chi * 2.05, chi * 2.05, guide), 1)
            else:
                x[rows] = learn(s, draws.fold(rows[0]) if len(rows) == 1 else draws, rows, p, spent)
            for i in rows:
                for group in groups:
                    trial = p[i].copy()
                    trial[group] = x[i, group]
                    spent += inside(trial)
                    if inside(trial) and bowl(trial) < bowl(p[i]):
                        p[i] = trial
        np.testing.assert_allclose(after.x, x, rtol=1e-5, atol=1e-5)  # z is float32
        np.testing.assert_allclose(after.p, p, rtol=1e-5, atol=1e-5)
        close(after.fp.f, bowl(after.p))
        assert after.n_evals == spent


@pytest.mark.parametrize("spent", [100, 500, 850, 960])
def test_m_and_c_follow_their_schedule_to_the_end(spent):
    variant = jaxpso.swpso(n_particles=20, stepwise_evaluation=False)
    ledger = replace(helpers.first_state(variant).ledger, n_evals=np.int32(spent))
    ((s, draws, after),) = steps(variant, 1, ledger=ledger, x=np.zeros((20, 4)))
    m, c = {100: (13, 0.9), 500: (8, 0.5), 850: (7, 0.45), 960: (3, 0.12)}[spent]
    exemplar = s.p[np.argsort(bowl(s.p))[draws.integers("exemplar", (20,), m)]]
    np.testing.assert_allclose(after.x, exemplar * (1 + c * draws.normal("z", (20, 4))), 1e-5, 1e-5)


def test_detection_follows_equation_10():
    """The points that it asks for, read without its code."""

    def f(x):
        coupled = np.sin(40 * x[..., 0] * x[..., 1]) + np.sin(40 * x[..., 2] * x[..., 3])
        return coupled + np.round(2 * x[..., 4])  # whose steps give ties

    verdicts = set()
    for key in range(6):
        search = jaxpso.Search(jaxpso.swpso(n_particles=N), key, lower=0, upper=1, dim=5)
        search.tell(f(swarm := search.ask()))
        search.tell(f(probes := search.ask()))
        assert ((probes >= swarm.min(axis=0)) & (probes <= swarm.max(axis=0))).all()
        while search.result().state.period < 0:
            search.tell(f(search.ask()))
        probes = probes.reshape(2, 2, 2, 5, 5)  # value, context, trial, coordinate under test
        change = probes[1] - probes[0]
        assert ((change != 0) == np.eye(5, dtype=bool)).all()
        close(change[0], change[1])
        assert ((probes[0, 0] != probes[0, 1]) == ~np.eye(5, dtype=bool)).all()
        first, second = f(probes[1]) - f(probes[0])
        passed = first * second > 0
        assert search.result().state.separable[0].tolist() == passed.all(axis=0).tolist()
        verdicts |= set(passed.sum(axis=0))
    assert verdicts == {0, 1, 2}


@pytest.mark.parametrize("stays", [False, True])
def test_a_coordinate_may_stay_coupled(stays):
    problem = jaxpso.Problem(lambda x: x[0] ** 2 + jnp.sin(9 * x[1] * x[2] * x[3]), LOWER, UPPER)
    variant = jaxpso.swpso(n_particles=N, detect_every=128, stay_coupled=stays)
    verdicts = np.array([after.separable for _, _, after in steps(variant, 80, problem, 10_000)])
    assert verdicts[:, 0].all()
    assert (verdicts[1:] > verdicts[:-1]).any() != stays


def test_detection_finds_the_coupled_pair_and_is_counted():
    problem = jaxpso.Problem(lambda x: x[0] ** 2 + x[1] * x[2] + 0 * x[3], LOWER, UPPER)
    variant = jaxpso.swpso(n_particles=20, trials=30, detect_every=2000)
    history = list(steps(variant, 55, problem, 10_000))
    assert history[0][2].separable.tolist() == [True, False, False, False]  # x[3] gives ties
    for s, _, after in history:
        detected = s.n_evals // 2000 > s.period
        assert 0 <= after.n_evals - s.n_evals - detected * 4 * 30 * 4 <= 4 * 20
    assert history[-1][2].period > 0


def test_in_many_dimensions_detection_takes_the_coordinates_in_rotation():
    problem = jaxpso.Problem(lambda x: jnp.sum(x**2), -1, 1, 25)
    history = steps(jaxpso.swpso(n_particles=N, detect_every=384), 14, problem, 10_000)
    assert sorted({int(after.separable.sum()) for _, _, after in history}) == [12, 24, 25]


@pytest.mark.parametrize(
    ("name", "most"), [("sphere", 1e-50), ("ackley", 1e-12), ("rastrigin", 1e-12)]
)
@pytest.mark.usefixtures("optimised")
def test_table_2(name, most):
    problem = getattr(functions, name)(30)
    problem = problem.replace(start_lower=problem.upper / 2)
    assert helpers.median_error("swpso", problem, 6, 300_000) < most
