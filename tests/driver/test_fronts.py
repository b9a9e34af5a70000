"""Several objectives through `run` and `Search`."""

import functools

import chex
import jax
import jax.numpy as jnp
import moocore
import numpy as np
import optax
import pytest

import jaxpso
from jaxpso import Choice, Integer, Problem, Real, Status
from jaxpso._compile.internals import enable_x64
from jaxpso.variants import REGISTRY
from tests.helpers import compilations

FITTING = [name for name, kind in REGISTRY.items() if kind().traits.several_objectives]
SMALL = jaxpso.nsga2(n_particles=10)
BOX = {"lower": -1, "upper": 2, "dim": 2, "n_objectives": 2}


def pair(x, hole=-np.inf, filler=0.0):
    """Its best points lie between (0, 0) and (1, 1)."""
    return jnp.stack([(x**2).sum(), jnp.where(x[0] < hole, filler, ((x - 1) ** 2).sum())])


def in_numpy(x):
    return (x**2).sum(), ((x - 1) ** 2).sum()


def solve(f=pair, variant=SMALL, runs=2, budget=200, **keywords):
    return jaxpso.run(variant, f, 0, runs, max_evals=budget, **BOX | keywords)


def assert_true(front, f=in_numpy):
    assert len(front)
    np.testing.assert_allclose(front.f, [f(front.point(i)) for i in range(len(front))], 1e-6, 1e-12)
    assert moocore.is_nondominated(front.f, maximise=front.maximized).all()


@pytest.mark.parametrize("name", FITTING)
def test_rules_of_a_run(name, tmp_path):
    def solved(hole=-np.inf, filler=0.0, limit=5.0, **keywords):
        below = jax.tree_util.Partial(lambda limit, x: x[1] - limit, limit)
        keywords = {"budget": 701, "front_size": 12, "constraints": below} | keywords
        return solve(variant=name, args=(hole, filler), **keywords)

    first = solved()
    assert (first.n_evals == 701).all()
    assert [len(front) for front in first.fronts] == [12, 12]
    assert np.median(np.sqrt(first.front.f).sum(axis=1)) < 1.03 * 2**0.5
    with compilations() as compiled:
        for filler in (np.nan, np.inf, -np.inf):
            for front in solved(0.5, filler, limit=0.7).fronts:
                assert_true(front)
                assert front.x[:, 0].min() >= 0.5
                assert front.x[:, 1].max() <= 0.7
        hopeless, infeasible = solved(np.inf, np.nan), solved(limit=-3.0)
        assert len(solved(lower=np.full(2, 2.0), upper=np.full(2, 2.0)).front) == 1
    assert not compiled
    assert (hopeless.status == Status.NO_FINITE_VALUE).all()
    for result, reason in ((hopeless, "finite values"), (infeasible, "least violation is 2")):
        assert (result.n_evals == 701).all()
        with pytest.warns(UserWarning, match=f"front is empty.*{reason}"):
            assert len(result.front) == 0

    solved(callback=lambda so_far: so_far.n_evals.max() > 300 and len(so_far.front) > 0).save(
        tmp_path / "a"
    )
    resumed = solved(resume=jaxpso.Result.load(tmp_path / "a"))
    np.testing.assert_array_equal(resumed.front.f, first.front.f)


@pytest.mark.parametrize("name", FITTING)
@enable_x64(False)
def test_under_jit_and_vmap_in_float32_and_for_accelerators(name):
    def solved(centre):
        keywords = {"n_objectives": 3, "front_size": 9, "budget": 300, "runs": 1}
        return solve(lambda x: [*pair(x), ((x - centre) ** 2).sum()], name, **keywords)

    centres = jnp.array([[0.0, 1.0], [1.0, -0.5]])
    traced = jax.jit(jax.vmap(solved)).trace(centres)
    assert "callback" not in traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
    both = traced.lower().compile()(centres)
    assert both.archive.f.shape == (2, 1, 9, 3)
    with pytest.raises(TypeError, match=r"pick one by result\[i\]"):
        _ = both.front
    front = jax.tree.map(lambda leaf: leaf[1], both).front
    assert front.f.dtype == np.float32
    assert_true(front, lambda x: [*in_numpy(x), ((x - centres[1]) ** 2).sum()])


def test_all_modes_and_forms_of_the_function_agree():
    plain = solve(execution="plain").front.f
    for result in (
        solve(execution="fused"),
        solve(keep_state=False),
        solve(jax.vmap(pair), batched=True),
        solve(jaxpso.from_python(in_numpy, workers=2)),
        solve(jaxpso.from_python(in_numpy), execution="plain"),
        solve(jaxpso.from_python(lambda x: np.array(list(map(in_numpy, x))), vectorized=True)),
    ):
        np.testing.assert_allclose(result.front.f, plain, rtol=1e-6)


@pytest.mark.parametrize("variant", [SMALL, "auto"])
def test_every_evaluation_is_offered_even_when_one_fails(variant):
    seen = []

    def f(x):
        if len(seen) == 137:
            raise RuntimeError("the licence has run out")
        seen.append(in_numpy(x))
        return seen[-1]

    with pytest.raises(RuntimeError) as caught:
        solve(jaxpso.from_python(f), variant, runs=1, front_size=150)
    front = caught.value.result.front
    assert_true(front)
    np.testing.assert_array_equal(
        front.f, np.unique(moocore.filter_dominated(np.array(seen)), axis=0)
    )


def test_each_objective_may_be_maximised():
    least = solve().front
    for flags in ([False, True], [True, False], True):
        signs = np.where(flags, -1, 1)
        result = solve(lambda x, signs=signs: signs * pair(x), maximize=flags)
        np.testing.assert_array_equal(result.front.f, signs * least.f)
        assert result.front.hypervolume(signs * np.array([3, 4])) == least.hypervolume([3, 4])
        assert result.front.igd_plus(signs * np.ones((1, 2)) / 4) == least.igd_plus([[0.25, 0.25]])
        assert result.front.compromise([1, 3]).row == least.compromise([1, 3]).row
    with pytest.raises(ValueError, match=r"made with maximize=\[True, True\]"):
        solve(resume=result)


SPACE = {"width": Real(0.1, 10, log=True), "plies": Integer(1, 4), "glue": Choice(["=a", ("b", 2)])}


def panel(p):
    return p["width"] * p["plies"], (1 + (p["glue"] == "=a")) / (p["width"] * p["plies"] ** 2)


def test_a_space_gives_a_table_of_the_users_values(tmp_path):
    keywords = {"max_evals": 300, "space": SPACE, "n_objectives": 2}
    result = jaxpso.run(SMALL, jaxpso.from_python(panel), 0, 2, **keywords)
    result.save(tmp_path / "a")
    for loaded in (result, *(jaxpso.Result.load(tmp_path / "a", space=s) for s in (None, SPACE))):
        front = loaded.front
        assert_true(front, panel)
        table = front.table(["mass", "sag"])
        assert list(table) == ["width", "plies", "glue", "mass", "sag"]
        chosen = front.compromise()
        assert table.iloc[chosen.row].tolist() == [*chosen.x.values(), *chosen.f]
        assert type(chosen.x["plies"]) is int
    with pytest.raises(ValueError, match="a parameter is called 'plies'"):
        front.table(["mass", "plies"])


def test_a_discrete_space_is_used_up_without_repeats():
    calls = []

    def f(p):
        calls.append(tuple(p))
        return p[0] + p[1], (3 - p[0]) ** 2 + (4 - p[1]) ** 2

    space = [Integer(0, 3), Integer(0, 4)]
    result = jaxpso.run(
        "auto", jaxpso.from_python(f), 0, 1, max_evals=500, space=space, n_objectives=2
    )
    assert len(calls) == len(set(calls))
    assert result.status[0] == Status.EXHAUSTED
    assert result.front.f[:, 1].tolist() == [25, 18, 13, 8, 5, 2, 1, 0]


def test_named_arrays_without_a_box():
    x0 = {"b": np.zeros(2), "a": 0.0}

    def f(p):
        return in_numpy(p["b"])[0] + p["a"] ** 2, in_numpy(p["b"] - 2)[1]

    front = jaxpso.run(SMALL, f, 0, 1, max_evals=3000, x0=x0, scale=1, n_objectives=2).front
    assert list(front.table()) == ["b[0]", "b[1]", "a", "f1", "f2"]
    assert_true(front, f)
    assert front.x["b"].max() > 2


def test_a_search_gives_the_front_of_run_and_survives_a_file(tmp_path):
    def f(x):
        return np.nan if x[0] > 1.5 else [x @ x, -in_numpy(x)[1]]

    keywords = {"max_evals": 95, "maximize": [False, True], "front_size": 7} | BOX
    search = jaxpso.Search(SMALL, 0, **keywords)
    with pytest.raises(ValueError, match=r"values\[0\] must be 2 numbers"):
        search.tell([1.0] * len(search.ask()))
    while not search.done:
        search.tell([f(x) for x in search.ask()])
        search.save(tmp_path / "a")
        search = jaxpso.Search.load(tmp_path / "a")
    wanted = jaxpso.run(SMALL, jaxpso.from_python(f), 0, 1, **keywords)
    chex.assert_trees_all_equal(search.result().archive, wanted.archive)


def test_a_checkpoint_repeats_no_call(tmp_path):
    calls = []

    def f(x):
        calls.append(x)
        if len(calls) == 35:
            raise KeyboardInterrupt
        return in_numpy(x)

    again = functools.partial(
        solve, jaxpso.from_python(f), runs=1, checkpoint=tmp_path, version="1"
    )
    with pytest.warns(UserWarning, match="interrupted"):
        again()
    with pytest.raises(ValueError, match="front_size was 100"):
        again(front_size=50)
    np.testing.assert_array_equal(
        again().front.f, solve(jaxpso.from_python(in_numpy), runs=1).front.f
    )
    assert len(calls) == 201


@pytest.mark.parametrize("wrap", [lambda f: f, jaxpso.from_python])
def test_resuming_sees_a_change_of_the_second_objective_at_one_end(wrap):
    first = solve(wrap(in_numpy))
    assert (solve(wrap(in_numpy), resume=first, budget=300).n_evals == 300).all()
    changed = wrap(lambda x: (in_numpy(x)[0], in_numpy(x)[1] + (x.sum() > 1.4)))
    with pytest.raises(ValueError, match="another problem: f2 at a point of its front"):
        solve(changed, resume=first, budget=300)


def test_patience_counts_changes_of_the_front():
    assert (solve(patience=6, budget=600).status == Status.BUDGET).all()
    assert (solve(lambda x: [x @ x > 1, x @ x <= 1], patience=6).status == Status.PATIENCE).all()


def test_a_compromise_does_not_depend_on_units():
    f = np.array([[0, 1000], [1, 500], [3, 200], [6, 100], [10, 0]], float)
    front = jaxpso.Front(np.arange(5), f, np.zeros(2, bool), np.zeros(5, int))
    assert [front.compromise(w).row for w in (None, [4, 1], [1, 5], [0, 1])] == [2, 1, 3, 4]
    assert front.hypervolume([10, 1000]) == 2 * 500 + 3 * 800 + 4 * 900
    assert repr(front).splitlines()[3].split() == ["1", "1", "500"]
    for wrong in (5, [1, 2, 3], [1, np.nan], "ab"):
        with pytest.raises(ValueError, match="reference must be 2 finite numbers"):
            front.hypervolume(wrong)
    with pytest.raises(ValueError, match="weights must be at least 0"):
        front.compromise([1, -1])


@pytest.mark.parametrize("m", [2, 3, 5])
def test_plots(m):
    import matplotlib.pyplot as plt

    f, names = np.random.default_rng(0).uniform(size=(6, m)), [f"${i}^$" for i in range(m)]
    ax = jaxpso.Front(np.arange(6), f, np.zeros(m, bool), np.zeros(6, int)).plot(names=names)
    ax.figure.draw_without_rendering()  # which fails if a name is read as mathematics
    (line,) = ax.lines
    if m == 5:
        heights = line.get_ydata().reshape(6, -1)[:, :m]
        np.testing.assert_allclose(heights, (f - f.min(axis=0)) / np.ptp(f, axis=0))
    else:
        np.testing.assert_array_equal(line.get_data() if m == 2 else line.get_data_3d(), f.T)
    plt.close(ax.figure)


def test_a_result_points_to_its_front():
    result = solve()
    for read in (lambda: result.x, lambda: result.fun, lambda: result.best_run, result.optima):
        with pytest.raises(ValueError, match=r"result\.front"):
            read()
    assert f"f2           {result.front.f[-1, 1]:.6g} to" in repr(result)
    assert len(result.plot().lines[0].get_xdata()) == len(result.front)
    with pytest.raises(TypeError, match="cannot be differentiated for several objectives"):
        jax.grad(lambda a: jnp.nanmin(solve(lambda x: a * pair(x)).archive.f))(1.0)
    with pytest.raises(ValueError, match="needs n_objectives"):
        _ = solve(jnp.sum, n_objectives=1).front


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (
            {"variant": "pso"},
            f"pso takes one objective.*use {', '.join(FITTING[:-1])} or {FITTING[-1]}$",
        ),
        ({"variant": jaxpso.polish("nsga2", optax.adam(0.1))}, "polish takes one objective"),
        ({"n_objectives": 1}, "residuals=True.*n_objectives=2"),
        ({"n_objectives": 3}, r"must return 3 numbers.*got shape \(2,\)"),
        ({"n_objectives": 0}, "n_objectives"),
        ({"f": lambda x: {"b": x[0], "a": x[1]}}, "in a list or an array"),
        ({"f": lambda x: x.T, "batched": True}, r"must return shape \(3, 2\)"),
        ({"n_objectives": 1, "front_size": 5}, "needs n_objectives"),
        ({"front_size": 10**6}, "front_size"),
        ({"maximize": [True]}, "maximize has 1 flags"),
        ({"maximize": ["min", "max"]}, r"maximize\[0\] must be True or False"),
        ({"target": 0}, "target is for one objective"),
        ({"tol": 0.1}, "tol is for one objective"),
        ({"noisy": True}, "lucky draws"),
        ({"residuals": True}, "sums their squares"),
    ],
)
def test_wrong_calls_fail_before_compiling(keywords, message):
    with compilations() as compiled, pytest.raises((TypeError, ValueError), match=message):
        solve(**keywords)
    assert not compiled


def test_a_problem_keeps_its_objectives():
    problem = Problem(
        pair, -1, 2, 2, n_objectives=2, front_size=7, maximize=np.array([True, False])
    )
    changed = problem.replace(upper=3)
    assert (changed.n_objectives, changed.front_size, changed.maximize) == (2, 7, (True, False))
    assert changed(np.ones(2)).tolist() == [2, 0]
