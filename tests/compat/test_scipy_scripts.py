"""What a script for `differential_evolution` may rely on. SciPy itself is the reference."""

import doctest
import inspect
import itertools
import math
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint, differential_evolution, rosen

import jaxpso
from jaxpso import Choice, Integer, Real, Status, minimize

PAIRS = [(-2, 2), (-2, 2)]
SHORT = {"rng": 0, "max_evals": 2000}


def bowl(x):
    return 1 + (x[0] - 0.5) ** 2 + (x[1] + 0.3) ** 2


def noting(seen, f=bowl):
    return lambda x: seen.append(x) or f(x)


def test_the_positions_are_scipys():
    ours, theirs = (
        inspect.signature(each).parameters for each in (minimize, differential_evolution)
    )
    positional = [name for name, p in theirs.items() if p.kind == p.POSITIONAL_OR_KEYWORD]
    assert list(ours)[: len(positional)] == positional
    assert theirs.keys() <= ours.keys()


@pytest.mark.filterwarnings("ignore:updating has no effect")
def test_the_examples_in_scipys_docstring():
    names, checked = {"array": np.array}, 0
    for example in doctest.DocTestParser().get_examples(differential_evolution.__doc__):
        if example.want:
            for found, shown in zip(
                eval(example.source, names), eval(example.want, names), strict=True
            ):
                np.testing.assert_allclose(found, shown, rtol=1e-4, atol=1e-8)
            assert names["result"].success
            checked += 1
        else:
            exec(example.source, names)
            names["differential_evolution"] = lambda *a, **k: minimize(*a, **SHORT | k)
    assert checked >= 5


def test_options_of_the_other_algorithm_give_one_warning():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = minimize(
            bowl,
            PAIRS,
            (),
            "rand1bin",
            30,
            10,
            None,
            0.7,
            0.9,
            1,
            updating="deferred",
            variant="pso",
        )
    (warning,) = caught
    assert "strategy, mutation, recombination, updating have no effect" in str(warning.message)
    assert warning.filename == __file__
    np.testing.assert_array_equal(
        result.x, minimize(bowl, PAIRS, maxiter=30, popsize=10, seed=1, variant="pso").x
    )


@pytest.mark.parametrize(
    ("variant", "keywords"),
    [
        *itertools.product(["auto", "pso"], [{"maxiter": 3}, {"maxiter": 0}]),
        ("pso", {"maxiter": 2, "popsize": 6, "init": "sobol"}),
        ("pso", {"maxiter": 2, "popsize": 4, "bounds": [(-2, 2), (1, 1), (0, 3)]}),
        ("auto", {"maxiter": 2, "init": np.linspace([-3, 0], [1, 2], 7)}),
    ],
)
def test_maxiter_and_popsize_count_as_in_scipy(variant, keywords):
    def outcome(solver, **more):
        seen, shown = [], []
        call = {"bounds": PAIRS, "rng": 0, "polish": False, "tol": 0} | keywords | more
        result = solver(noting(seen, rosen), callback=lambda x, c: shown.append(x), **call)
        assert len(seen) == result.nfev
        shape = result.population.shape if keywords.keys() - {"maxiter"} else None
        return result.nfev, result.nit, len(shown), result.success, result.message, shape

    ours, theirs = outcome(minimize, variant=variant), outcome(differential_evolution)
    assert ours[:2] + ours[3:] == theirs[:2] + theirs[3:]
    assert theirs[2] - 1 <= ours[2] <= theirs[2]  # a generation may span two iterations


@pytest.mark.parametrize("f", [bowl, rosen])
def test_a_sufficient_maxiter_is_a_success(f):
    result = minimize(f, PAIRS, maxiter=200, rng=0)
    assert (result.success, result.message) == (True, "Optimization terminated successfully.")


@pytest.mark.parametrize("stop", [{"tol": 0.01}, {"atol": 0.01}])
def test_tol_stops_early_and_then_polishes(stop):
    seen = []
    rough = minimize(bowl, PAIRS, variant="constriction", rng=0, polish=False, **stop)
    fine = minimize(noting(seen), PAIRS, variant="constriction", rng=0, **stop)
    assert (rough.status, rough.message) == (
        Status.CONVERGED,
        "Optimization terminated successfully.",
    )
    assert rough.nfev < fine.nfev == len(seen) < 5000
    assert fine.fun == fine.population_energies[0] < 1 + 1e-12 < rough.fun
    np.testing.assert_allclose(fine.jac, 0, atol=1e-5)


def test_polishing_keeps_the_budget_the_integers_and_the_constraints():
    seen, keywords = [], {"variant": "pso", "rng": 0, "max_evals": 300, "polish": True}
    limit = NonlinearConstraint(lambda x: x[1], 0.1, np.inf)
    result = minimize(noting(seen), PAIRS, integrality=[1, 0], constraints=limit, **keywords)
    assert len(seen) == result.nfev <= 300
    assert {x[0] % 1 for x in seen} == {0}
    assert 0.1 <= result.x[1] < 0.1 + 1e-9


def test_both_forms_of_callback(capsys):
    new, old = [], []

    def watch(intermediate_result):
        new.append(intermediate_result)
        if len(new) == 3:
            raise StopIteration

    def legacy(xk, convergence):
        old.append((xk, convergence))
        return len(old) // 3

    for callback in (watch, legacy):
        result = minimize(bowl, PAIRS, variant="pso", callback=callback, disp=True, **SHORT)
        assert (result.nit, result.nfev, result.success) == (3, 160, False)
        assert result.message == "callback function requested stop early"
    np.testing.assert_equal(old, [(each.x, each.convergence) for each in new])
    assert [each.fun for each in new] == [bowl(each.x) for each in new]
    assert 0 < new[0].convergence < 1
    assert capsys.readouterr().out.splitlines()[2] == f"pso step 3: f(x)= {new[2].fun}"


@pytest.mark.parametrize("variant", ["auto", "pso", "clpso"])
def test_the_population_has_its_energies(variant):
    limit = LinearConstraint([[1, 1]], -np.inf, 0)
    result = minimize(bowl, PAIRS, variant=variant, constraints=limit, popsize=10, **SHORT)
    rows, energies = result.population, result.population_energies
    assert (rows.shape, energies[0]) == ((20, 2), result.fun)
    np.testing.assert_array_equal(rows[0], result.x)
    known = np.isfinite(energies)
    assert known.sum() > 10
    np.testing.assert_array_equal(energies[known], bowl(rows[known].T))


def test_init_is_the_first_population():
    for init in ("latinhypercube", "sobol", "halton"):
        seen = []
        minimize(noting(seen), [(0, 16)] * 2, variant="pso", popsize=8, maxiter=0, init=init, rng=0)
        assert sorted(int(x[0]) for x in seen) == list(range(16))  # one in each stratum
    seen, rows = [], np.linspace([-3, 0], [1, 2], 5)
    minimize(noting(seen), PAIRS, maxiter=0, init=rows, x0=[0.1, 0.2])
    np.testing.assert_array_equal(seen, [[0.1, 0.2], *rows[1:]])


def test_an_infeasible_answer_has_scipys_fields():
    limits = [optimize.Bounds([3, -5], [4, 5]), NonlinearConstraint(lambda x: x[0], 2.5, 9)]
    result = minimize(bowl, PAIRS, constraints=limits, **SHORT)
    np.testing.assert_allclose(np.concatenate(result.constr), [1, 0, 0.5])
    assert [len(each) for each in result.constr] == [2, 1]
    assert result.maxcv == result.constr_violation == pytest.approx(1)
    assert result.message.startswith("The solution does not satisfy the constraints, MAXCV = 1")


def test_keep_feasible_spares_the_function():
    seen = []
    f = noting(seen, lambda x: -math.log(0.1 - x[0] - x[1]) * 0 + bowl(x))
    limit = LinearConstraint([1, 1], -0.1, 0.099, keep_feasible=True)
    result = minimize(f, PAIRS, constraints=limit, polish=True, **SHORT)
    assert result.nfev == len(seen) < 2000
    np.testing.assert_allclose(result.x, [0.4495, -0.3505], atol=1e-4)
    nowhere = minimize(f, PAIRS, constraints=optimize.Bounds(3, 4, keep_feasible=True), **SHORT)
    assert (nowhere.fun, nowhere.nfev, nowhere.success) == (np.inf, 0, False)


@pytest.mark.parametrize("infinity", [np.inf, -np.inf])
def test_an_infinite_value_meets_an_open_limit(infinity):
    limits = sorted([infinity, -np.sign(infinity)])
    limit = NonlinearConstraint(lambda x: infinity if x[0] > 0 else -infinity, *limits)
    result = minimize(bowl, PAIRS, constraints=limit, **SHORT)
    assert (result.success, result.maxcv, result.constr[0][0]) == (True, 0, 0)
    assert result.fun < 1 + 1e-10


@pytest.mark.parametrize(
    ("f", "args"),
    [
        (lambda x, a, b: (x[0] - a - b) ** 2, [0.2, 0.3]),
        (lambda x, a, b: (x[0] - a - b) ** 2, np.array([0.2, 0.3])),
        (lambda x, both: (x[0] - sum(both)) ** 2, [0.2, 0.3]),
        (lambda x, *rest: (x[0] - sum(rest[0])) ** 2, [0.2, 0.3]),
        (lambda x: (x[0] - 0.5) ** 2, None),
        (lambda x, nothing: (x[0] - 0.5 * (nothing is None)) ** 2, None),
    ],
)
def test_args_are_unpacked_only_where_they_must_be(f, args):
    assert minimize(f, PAIRS, args, **SHORT).x[0] == pytest.approx(0.5)


@pytest.mark.parametrize(
    "call",
    [
        {"bounds": pd.DataFrame({"low": [-2, -2], "high": [2, 2]})},
        {"bounds": [Real(0.01, 100, log=True), (-2, 2)]},
        {"func": lambda x: jnp.atleast_1d(bowl(x)), "bounds": [Choice([0, 0.5, 4]), (-2, 2)]},
        {"func": lambda x: bowl(x)[None], "vectorized": True},
        {"func": None, "fun": bowl},
        {"processes": True, "workers": 2, "func": lambda x: 1 + np.sum((x - [0.5, -0.3]) ** 2)},
    ],
)
def test_other_ways_to_state_the_problem(call):
    result = minimize(**{"func": bowl, "bounds": PAIRS, "rng": 0, "max_evals": 300} | call)
    np.testing.assert_allclose(result.x, [0.5, -0.3], atol=1e-5)


def test_whole_numbers_are_not_tried_twice():
    seen = []
    result = minimize(noting(seen), [(-2.5, 3)] * 2, integrality=True, x0=[0.6, -1.2], rng=0)
    assert len({tuple(x) for x in seen}) == len(seen) - 1 == result.nfev - 1 <= 36
    np.testing.assert_array_equal(seen[-1], result.x)  # the last call checks the answer
    strictly = minimize(noting(once := []), PAIRS, integrality=True, cache=True, rng=0)
    assert len({tuple(x) for x in once}) == len(once) == strictly.nfev
    assert (seen[0].tolist(), result.status, result.success) == ([1, -1], Status.EXHAUSTED, True)
    assert minimize(bowl, PAIRS, integrality=True, cache=False, max_evals=100).nfev == 100


def test_a_choice_of_objects():
    result = minimize(lambda x: len(x[0]) + x[1], [Choice(["long", "a"]), Integer(2, 4)], rng=0)
    assert result.x.tolist() == result.population[0].tolist() == ["a", 2]


def test_as_a_method_of_scipys_minimize():
    seen = []
    result = optimize.minimize(
        lambda x, shift: bowl(x) + shift,
        [5, 0],
        args=(2,),
        bounds=PAIRS,
        method=jaxpso.scipy_method,
        constraints={"type": "ineq", "fun": lambda x: x[1]},
        callback=lambda xk: seen.append(xk) or True,
        tol=1e-9,
        options={"rng": 0, "maxfev": 5000},
    )
    assert (result.status, len(seen)) == (Status.CONVERGED, result.nit)
    assert result.fun == pytest.approx(3.09)
    with pytest.raises(ValueError, match="needs finite bounds"):
        optimize.minimize(bowl, [0, 0], method=jaxpso.scipy_method)


def is_small(x):
    return x[0] < 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            {"constraints": NonlinearConstraint(is_small, 1, 1)},
            "is_small must .* not True or False",
        ),
        ({"constraints": {"type": "ineq", "fun": is_small}, "func": jnp.sum}, "is_small must"),
        ({"constraints": NonlinearConstraint(np.abs, [0] * 3, 1)}, "2 values, but has 3 limits"),
        ({"constraints": NonlinearConstraint(np.sum, None, 1)}, "inf for an open side"),
        ({"constraints": NonlinearConstraint(np.sum, 2, 1)}, "no number lies within"),
        ({"constraints": LinearConstraint([1, 1, 1], 0, 1)}, "3 columns, but x has 2"),
        ({"func": np.abs, "vectorized": True}, "absolute is vectorized"),
        ({"func": np.abs}, "absolute must return a scalar"),
        ({"init": "sobel"}, "sobol"),
        ({"init": np.zeros((5, 3))}, r"shape \(S, 2\)"),
        ({"seed": 1}, "only one"),
        ({"max_iter": 5}, "maxiter"),
        ({"polish": lambda *_, **__: 0}, "must return an OptimizeResult"),
    ],
)
def test_what_is_refused_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(**{"func": bowl, "bounds": PAIRS, "rng": 0, "max_evals": 100} | call)
