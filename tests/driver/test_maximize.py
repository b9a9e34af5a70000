"""With `maximize=True`, all that the user sees is in the values of f."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxpso
from jaxpso import Problem, Result, Status

BOX = {"lower": -2.0, "upper": 2.0, "dim": 2}


def hill(x, top=5.0):
    return top - ((x - 0.5) ** 2).sum(-1)


def solve(f=hill, **keywords):
    keywords = BOX | {"max_evals": 400, "maximize": True} | keywords
    return jaxpso.run("pso", f, 0, 4, **keywords)


@pytest.mark.parametrize(
    ("wrap", "keywords"),
    [
        (lambda f: f, {"execution": "apart"}),
        (lambda f: f, {"execution": "fused", "batched": True}),
        (jaxpso.from_python, {}),
        (lambda f: jaxpso.from_python(f, vectorized=True), {"execution": "plain"}),
    ],
)
def test_it_takes_the_steps_of_minimising_the_negative(wrap, keywords):
    up = solve(wrap(hill), **keywords)
    down = solve(wrap(lambda x: -hill(x)), maximize=False, **keywords)
    np.testing.assert_array_equal(up.best_x, down.best_x)
    np.testing.assert_array_equal(up.history.best_f, -down.history.best_f)
    np.testing.assert_array_equal(up.state.best_f, up.best_f)
    assert up.fun == up.best_f.max() > up.best_f.min() and up.best_run == down.best_run
    np.testing.assert_allclose(hill(up.x), up.fun)


def test_the_target_the_callback_and_the_record_see_rewards():
    seen = []
    result = solve(target=4.99, callback=lambda r: seen.append(r.fun), record=lambda s: s.best_f)
    assert (result.status == Status.TARGET).all() and (result.best_f >= 4.99).all()
    assert seen == sorted(seen) and seen[-1] == result.fun and result.n_evals.max() > 40
    np.testing.assert_array_equal(result.history.recorded, result.history.best_f)


def test_nan_and_minus_infinity_rank_worst():
    for filler in (np.nan, -np.inf):
        result = solve(lambda x, filler: jnp.where(x[0] > 0, filler, hill(x)), args=filler)
        assert result.x[0] <= 0 and 4.6 < result.fun <= 4.75
    failed = solve(lambda x: jnp.nan * x[0])
    assert (failed.status == Status.NO_FINITE_VALUE).all() and failed.fun == -np.inf
    assert failed.optima() == []


def test_what_a_result_shows_outlasts_a_file(tmp_path):
    solve().save(tmp_path / "result")
    result = Result.load(tmp_path / "result")
    assert result.fun == result.best_f.max()
    assert [each.fun for each in result.optima(0)] == sorted(result.best_f, reverse=True)
    assert f"fun          {result.fun:.6g}" in repr(result) and "min 4." in repr(result)
    median = np.median(result.history.best_f, axis=0)
    for f_opt, drawn, scale in ((0, median, "linear"), (5, 5 - median, "log")):
        ax = result.plot(Figure().subplots(), f_opt=f_opt)
        np.testing.assert_allclose(ax.lines[0].get_ydata(), drawn)
        assert ax.get_yscale() == scale

    resumed = solve(resume=result, max_evals=800)
    assert (np.diff(resumed.history.best_f) >= 0).all() and resumed.fun >= result.fun
    np.testing.assert_array_equal(resumed.history.best_f[:, 0], result.history.best_f[:, 0])
    with pytest.raises(ValueError, match="made with maximize=True"):
        solve(resume=result, maximize=False)


def test_a_checkpoint_knows_its_direction(tmp_path):
    f = jaxpso.from_python(hill)
    first = solve(f, checkpoint=tmp_path)
    np.testing.assert_array_equal(solve(f, checkpoint=tmp_path).best_f, first.best_f)
    with pytest.raises(ValueError, match="maximize was True"):
        solve(f, checkpoint=tmp_path, maximize=False)


def test_a_search_is_told_rewards_and_keeps_its_target(tmp_path):
    search = jaxpso.Search("pso", 0, maximize=True, target=4.9999, **BOX)
    search.tell(rewards := hill(search.ask()))
    assert search.result().fun == rewards.max() and not search.done
    search.save(tmp_path / "search")
    search = jaxpso.Search.load(tmp_path / "search")
    while not search.done:
        search.tell(hill(search.ask()))
    assert search.result().status == Status.TARGET and search.result().fun >= 4.9999


def test_derivatives_are_those_of_the_reward():
    def best(a):
        keywords = BOX | {"maximize": True, "max_evals": 200}
        result = jaxpso.run("auto", lambda x: a * x.sum() - (x**2).sum(), 0, 2, **keywords)
        return jnp.stack([result.fun, result.x[0]])  # a^2 / 2 and a / 2

    np.testing.assert_allclose(jax.jit(jax.jacfwd(best))(3.0), [3.0, 0.5], 1e-7)


def test_a_noisy_estimate_is_of_the_reward():
    def f(x, key):
        return hill(x) + 0.1 * jax.random.normal(key)

    result = jaxpso.run("auto", f, 0, 1, noisy=True, maximize=True, max_evals=2000, **BOX)
    assert hill(result.x) > 4.95 and abs(result.fun - hill(result.x)) < 0.05


def test_what_must_minimise_says_so(tmp_path):
    with pytest.raises(ValueError, match="maximize must be False"):
        solve(residuals=True)
    with pytest.raises(TypeError, match="maximize"):
        solve(maximize="yes")
    spec = {"variants": ["pso"], "functions": [f"{__name__}:REWARD"], "dims": 2}
    with pytest.raises(ValueError, match="must minimise"):
        jaxpso.study.run(spec, tmp_path)


REWARD = Problem(hill, maximize=True, **BOX)
