import threading
import time

import jax
import numpy as np
import pytest

import jaxpso
from jaxpso import Problem, Status, from_python
from tests.helpers import compilations

BOX = {"lower": [-1, 0], "upper": [0.1, 2]}  # 0.1 rounds upwards in float32


def run(fn, *args, **keywords):
    return jaxpso.run("pso", fn, 0, 2, max_evals=500, args=args, **BOX | keywords)


def test_it_gives_the_numbers_of_the_same_jax_function(precision):
    seen, settings = [], {"centre": 1, "name": "bowl", "unhashable": {1}}

    def f(x, given):
        assert given is settings
        seen.append(x)
        return float(np.sum((x - given["centre"]) ** 2))

    result = run(from_python(f), settings, x0=[0.1, 1])
    assert len(seen) == result.n_evals.sum() == 1000
    assert {x.dtype for x in seen} == {np.dtype(float)}
    assert np.max(seen, axis=0)[0] <= 0.1
    compiled = run(lambda x: ((x - 1) ** 2).sum(), x0=[0.1, 1])
    np.testing.assert_allclose(result.state.x, compiled.state.x, atol=1e-3)


def test_a_thread_of_its_own_keeps_float64():
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            result = run(from_python(lambda x: 1 + 1e-12))
    finally:
        jax.config.update("jax_enable_x64", True)
    assert result.best_f.tolist() == [1 + 1e-12] * 2


def test_vectorized_threads_and_maps_agree_and_share_one_program():
    expected, threads = run(from_python(np.sum)).best_f, set()

    def slow(x):
        threads.add(threading.current_thread().name.rpartition("_")[2])
        time.sleep(1e-4)
        return x.sum()

    with compilations() as compiled:
        for wrapped in (
            from_python(lambda x: x.sum(axis=1), vectorized=True),
            from_python(slow, workers=3),
            from_python(np.sum, workers=map),
        ):
            np.testing.assert_array_equal(run(wrapped).best_f, expected)
    assert not compiled
    assert len(threads) == 3


@pytest.mark.parametrize("workers", [None, 2])
def test_an_exception_reaches_the_caller_as_it_was(workers, capfd):
    calls = []

    def f(x):
        calls.append(x)
        if len(calls) > 100:
            raise KeyError("the mesh did not converge")
        return 0.0

    with pytest.raises(KeyError, match=r"(?s)did not converge.*evaluating x = array"):
        run(from_python(f, workers=workers))
    assert len(calls) <= 102
    assert not capfd.readouterr().err


@pytest.mark.parametrize(
    ("wrapped", "message"),
    [
        (from_python(lambda x: x), r"must return a scalar, got shape \(2,\)"),
        (from_python(lambda x: None), "must return real numbers, got None"),
        (from_python(lambda x: 1j), "must return real numbers"),
        (from_python(np.sum, vectorized=True), "must return 80 rows"),
        (lambda x: float(x[0]), "from_python"),
        (lambda x: np.cos(x).sum(), "from_python"),
        (lambda x: x[0] if x[0] > 0 else 0.0, "from_python"),
    ],
)
def test_wrong_functions(wrapped, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(wrapped)


def test_traced_arguments_under_jit_and_vmap():
    f = from_python(lambda x, centre: np.sum((x - centre) ** 2))
    found = jax.jit(jax.vmap(lambda centre: run(f, centre).x))(np.array([[0, 0.5], [-0.5, 1.5]]))
    np.testing.assert_allclose(found, [[0, 0.5], [-0.5, 1.5]], atol=0.03)


def test_ctrl_c_keeps_the_best_and_the_count(ctrl_c):
    values = []

    def f(x):
        if len(values) == 130:
            ctrl_c()
        time.sleep(0.02 * (len(values) >= 130))
        values.append(x.sum())
        return values[-1]

    with pytest.warns(UserWarning, match="interrupted"):
        result = run(from_python(f))
    assert (result.status == Status.INTERRUPTED).all()
    assert (result.fun, result.n_evals.sum()) == (min(values), len(values))
    assert len(values) < 160


@pytest.mark.parametrize("name", jaxpso.variants.REGISTRY)
def test_every_variant_on_a_dictionary_with_integers_and_constraints(name):
    """The function's own log is the independent count of rule 2."""
    seen = []

    def f(x):
        seen.append([x["count"], *x["size"]])
        return (x["count"] - 9) ** 2 + np.sum(x["size"] ** 2)

    problem = Problem(
        from_python(f),
        lower={"count": 0.5, "size": [-1, -1]},
        upper={"count": 4.7, "size": 2},
        integrality={"count": True, "size": False},
        constraints=lambda x: 1 - x["size"][0],
    )
    result = jaxpso.run(name, problem, 0, 3, max_evals=1201, target=26.01)
    points = np.array(seen)
    assert len(points) == result.n_evals.sum()
    assert set(points[:, 0]) == {1, 2, 3, 4}
    assert np.abs(points[:, 1:] - 0.5).max() <= 1.5
    assert (result.violation == 0).all()
    assert result.fun == min((c - 9) ** 2 + (a**2 + b**2) for c, a, b in seen if a >= 1)
    assert result.fun == problem(result.x)
