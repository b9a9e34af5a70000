"""The kinds of numbers, trees and workers that users bring."""

import decimal
import fractions
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import Problem, Result, Search, Status, from_python, functions
from tests.helpers import BOWL, LOWER, UPPER, bowl, import_unless_broken

HALVES = [
    fractions.Fraction(1, 2),
    decimal.Decimal("0.5"),
    np.float16(0.5),
    np.longdouble(0.5),
    jnp.bfloat16(0.5),
    [0.5],
    np.full((1, 1), 0.5),
    np.array([fractions.Fraction(1, 2)]),
    np.ma.array([0.5]),
]
MISSING = [np.ma.masked, np.ma.array([0.0], mask=True), [np.ma.masked], decimal.Decimal("nan")]


def first_swarm(f, **keywords):
    keywords = {"lower": LOWER, "upper": UPPER, "max_evals": 40} | keywords
    return jaxpso.run("pso", from_python(f), 0, 1, **keywords)


@pytest.mark.parametrize("half", HALVES, ids=repr)
def test_any_real_number_is_a_value_or_a_condition(half):
    result = first_swarm(lambda x: half, constraints=from_python(lambda x: half))
    assert (result.fun, result.violation[0]) == (0.5, 0.5)


@pytest.mark.parametrize("half", HALVES[:5], ids=repr)
def test_any_real_number_is_a_bound(half):
    np.testing.assert_array_equal(Problem(np.sum, [0, half], [half, 10**20]).lower, [0, 0.5])


@pytest.mark.parametrize("missing", MISSING, ids=repr)
def test_a_missing_number_is_a_failure_and_not_0(missing):
    assert first_swarm(lambda x: missing if x[0] > 0 else 1.0).fun == 1
    limit = from_python(lambda x: missing if x[0] > 0 else -1.0)
    assert first_swarm(lambda x: -x[0], constraints=limit).x[0] <= 0
    search = Search("pso", 0, lower=LOWER, upper=UPPER)
    search.tell([missing if x[0] > 0 else 1.0 for x in search.ask()])
    assert search.result().fun == 1


@pytest.mark.parametrize("truth", [True, np.array([False]), [1.0, np.True_], jnp.array(True)])
@pytest.mark.parametrize("kind", ["constraints", "equalities"])
def test_a_truth_value_is_no_condition(kind, truth):
    def is_allowed(x):
        return truth

    with pytest.raises(TypeError, match=r"is_allowed must return .* not True or False"):
        first_swarm(np.sum, **{kind: from_python(is_allowed)})


def test_a_start_may_miss_the_box_by_a_rounding_error():
    seen = []
    first_swarm(lambda x: seen.append(x) or 0.0, x0=np.nextafter(LOWER, -np.inf))
    np.testing.assert_array_equal(seen[0], LOWER)
    with pytest.raises(ValueError, match=r"is -5\.000000001, outside \[-5, 5\]"):
        first_swarm(np.sum, x0=LOWER - 1e-9)


def test_a_hint_fits_its_cause():
    with pytest.raises(KeyError) as caught:
        jaxpso.run("pso", lambda p: p["b"], 0, lower={"a": 0}, upper=1)
    assert "from_python" not in str(getattr(caught.value, "__notes__", ""))
    for violation in (-1, 1):
        with pytest.raises(ZeroDivisionError) as caught:
            first_swarm(lambda x: 1 / 0, constraints=from_python(lambda x, v=violation: v))
        assert ("infeasible" in str(caught.value.__notes__)) == (violation > 0)


@pytest.mark.parametrize("name", ["pso", "auto"])
def test_traced_bounds_that_hold_no_point_say_so(name):
    def solve(upper):
        return jaxpso.run(name, jnp.sum, 0, 1, max_evals=200, lower=[1.0], upper=upper)

    result = jax.vmap(solve)(jnp.array([[2.0], [1.0], [0.5], [jnp.nan], [jnp.inf]]))
    assert result.status[:, 0].tolist() == [Status.BUDGET] * 2 + [Status.INVALID_BOUNDS] * 3
    assert result.n_evals[:, 0].tolist() == [200, 200, 0, 0, 0]
    assert np.isnan(result.x[2:]).all()
    assert (result.fun[2:] == np.inf).all()


def test_bundled_problems_can_be_pickled():
    plain = functions.rastrigin(2)
    problems = [make(2) for make in functions.classic.CLASSIC.values()]
    problems += [functions.shifted(plain, 0), functions.rotated(plain, 0), functions.radar(4)]
    for problem in [*problems, functions.cec2013(21, 2), jax.tree.map(lambda leaf: leaf, plain)]:
        x = np.full(problem.dim, 0.3)
        assert pickle.loads(pickle.dumps(problem))(x, 0) == problem(x, 0)


def equinox_model():
    eqx = import_unless_broken("equinox")
    parts, rest = eqx.partition(eqx.nn.MLP(2, 1, 2, 1, key=jax.random.key(0)), eqx.is_array)
    return parts, lambda p: eqx.combine(p, rest)(jnp.ones(2))[0] ** 2


def nnx_model():
    nnx = import_unless_broken("flax.nnx")
    layers = [nnx.Linear(2, 2, use_bias=bias, rngs=nnx.Rngs(0)) for bias in (True, False)]
    graph, state = nnx.split(nnx.Sequential(*layers))
    return state, lambda p: jnp.sum(nnx.merge(graph, p)(jnp.ones(2)) ** 2)


@pytest.mark.parametrize("model", [equinox_model, nnx_model])
def test_a_networks_parameters_are_a_point(model, tmp_path, monkeypatch):
    start, f = model()
    problem = Problem(f, jax.tree.map(lambda leaf: leaf - 1, start), 3)
    result = jaxpso.run("pso", problem, 0, 2, max_evals=200, x0=start)
    assert result.fun <= f(start)
    result.save(tmp_path / "result")
    loaded = Result.load(tmp_path / "result")
    assert jax.tree.structure(loaded.x) == jax.tree.structure(start)
    assert f(loaded.x) == f(result.x)

    monkeypatch.setattr(jaxpso.store.networks, "_imported", lambda *_: None)
    plain = Result.load(tmp_path / "result")
    assert type(plain.x) is not type(start)
    chex.assert_trees_all_equal(Result.load(tmp_path / "result", like=start).x, result.x)
    assert jaxpso.run("pso", problem, 0, 2, max_evals=400, resume=plain).fun <= result.fun


def on(workers, f=bowl, **keywords):
    problem = BOWL.replace(f=from_python(f, workers=workers, **keywords))
    return jaxpso.run("pso", problem, 0, 1, max_evals=120)


def test_processes_take_closures_and_report_their_errors():
    parent, scale = os.getpid(), 1.0
    result = on(2, lambda x: scale * (x @ x) + (os.getpid() == parent), processes=True)
    chex.assert_trees_all_equal(result, on(None, lambda x: x @ x))
    with pytest.raises(ValueError, match=r"math domain error|nonnegative") as caught:
        on(2, lambda x: __import__("math").sqrt(4 - x[0]), processes=True)
    assert "In a worker process" in str(caught.value.__notes__)
    assert caught.value.result.n_evals > 0


def test_any_executor_will_do():
    with ThreadPoolExecutor(3) as pool:
        chex.assert_trees_all_equal(on(pool), on(None))


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_dask_cluster():
    from distributed import Client, LocalCluster, get_worker

    def simulate(x):
        get_worker()  # it raises anywhere else
        return x @ x

    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False},
    }
    with LocalCluster(n_workers=1, **local) as cluster, Client(cluster) as client:
        chex.assert_trees_all_equal(on(client.get_executor(), simulate), on(None, lambda x: x @ x))
        with pytest.raises(TypeError, match="get_executor"):
            on(client)
