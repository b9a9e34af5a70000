"""On every way back in, `fun` is the present f at `x`, or else the stored work is refused."""

import os
import re
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpso
from jaxpso import Choice, Real, from_python
from tests.fixtures import format_2

BOX = {"lower": -1, "upper": 1, "dim": 2}
WRAPS = pytest.mark.parametrize("wrap", [from_python, lambda f: f], ids=["python", "jax"])


def run(f, runs=1, **keywords):
    box = {} if "space" in keywords else BOX
    return jaxpso.run("pso", f, 0, runs, **box | {"max_evals": 400} | keywords)


def misfit_of_table(x, table):
    table["predicted"] = x[0] * table["t"] + x[1]
    return float(((table["predicted"] - table["y"]) ** 2).mean())


def misfit_of_array(x, rows):
    rows[2] = x[0] * rows[0] + x[1]
    return float(((rows[2] - rows[1]) ** 2).mean())


T = np.arange(5.0)
WRITERS = {
    "table": (misfit_of_table, lambda slope: pd.DataFrame({"t": T, "y": slope * T})),
    "array": (misfit_of_array, lambda slope: np.array([T, slope * T, 0 * T])),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_function_that_writes_into_its_data(kind, tmp_path):
    misfit, make = WRITERS[kind]

    def fit(data, **keywords):
        return run(from_python(misfit), args=(data,), checkpoint=tmp_path, max_evals=80, **keywords)

    first = fit(data := make(0.2))
    assert fit(data).fun == fit(make(0.2)).fun == first.fun  # as it has left it, and as it was
    with pytest.raises(ValueError, match="f at its best point was"):
        fit(make(-0.7))
    misfit(np.ones(2), data)
    assert fit(data).fun == first.fun


class Model:
    def __init__(self, **attributes):
        vars(self).update(attributes)


class Simulator:
    def __init__(self, label, centre=0.5):
        self.label, self.centre = label, centre

    def __call__(self, x):
        return ((x - self.centre) ** 2).sum()


def labelled(label):
    def f(x):
        return x.sum()

    f.label = label
    return f


def with_one_more(label):
    simulator = Simulator("same")
    setattr(simulator, label, 1)
    return simulator


@pytest.mark.parametrize("make", [Simulator, labelled, with_one_more])
def test_a_change_that_leaves_the_values_alone_does_not_count(make, tmp_path):
    first = run(from_python(make("monday")), checkpoint=tmp_path, max_evals=40)
    assert run(from_python(make("tuesday")), checkpoint=tmp_path, max_evals=40).fun == first.fun


@pytest.mark.parametrize(
    "make",
    [
        lambda c: Simulator("same", c),
        lambda c: lambda x, model=Model(rate=c): 0 * sum(vars(model).values()),  # noqa: B008
    ],
)
def test_any_change_of_a_noisy_function_is_refused_with_the_way_on(make, tmp_path):
    stored = {"checkpoint": tmp_path, "max_evals": 40, "noisy": True}
    first = run(from_python(make(0.5)), **stored)
    with pytest.raises(ValueError, match="has changed") as caught:
        run(from_python(make(0.6)), **stored)
    (version,) = re.findall(r"version='(\w+)'", str(caught.value))
    assert run(from_python(make(0.6)), **stored, version=version).fun == first.fun


def setting():
    return float(os.environ["SETTING"])


UNSEEN_CHANGES = {
    "value": ({"f": lambda x: x @ x + setting()}, "f at its best point"),
    "scale of an f that is 0 there": ({"f": lambda x: x @ x * setting()}, "f at a stored point"),
    "loosened constraint": (
        {"f": lambda x: x @ x, "constraints": lambda x: x[0] - setting()},
        "a constraint at a stored point",
    ),
    "value with jitter": (
        {"f": lambda x: (x @ x + setting()) * np.random.default_rng().normal(1, 1e-10)},
        "f at its best point",
    ),
}


@pytest.mark.parametrize("change", UNSEEN_CHANGES)
def test_a_change_outside_the_code_shows_in_the_values(change, tmp_path, monkeypatch):
    functions, message = UNSEEN_CHANGES[change]
    keywords = {name: from_python(function) for name, function in functions.items()}
    keywords |= {"checkpoint": tmp_path, "max_evals": 40, "x0": [0, 0]}
    monkeypatch.setenv("SETTING", "0.5")
    np.testing.assert_allclose(run(**keywords).fun, run(**keywords).fun, rtol=1e-8)
    monkeypatch.setenv("SETTING", "0.75")
    with pytest.raises(ValueError, match=message):
        run(**keywords)


def test_a_change_behind_a_callback_shows(tmp_path, monkeypatch):
    def f(x):
        return x @ x + jax.pure_callback(lambda: np.float64(setting()), x[0])

    monkeypatch.setenv("SETTING", "1")
    assert run(f, checkpoint=tmp_path, max_evals=40).fun > 1
    monkeypatch.setenv("SETTING", "2")
    with pytest.raises(ValueError, match="another call"):
        run(f, checkpoint=tmp_path, max_evals=40)


def test_noise_that_was_not_declared_does_not_cost_the_checkpoint(tmp_path):
    def make(centre):
        return from_python(lambda x: (x[0] - centre) ** 2 + np.random.default_rng().normal())

    run(make(0.5), checkpoint=tmp_path, max_evals=40)
    assert run(make(0.5), checkpoint=tmp_path, max_evals=80).n_evals == 80
    with pytest.raises(ValueError, match="another call"):
        run(make(0.6), checkpoint=tmp_path, max_evals=80)


def priced(dim):
    space = {
        "size": Real(0.1, 10, log=True),
        "kind": Choice(["a", "b"]),
        "count": Choice([4, 8]),
        "order": jaxpso.Permutation(3),
    }

    def cost(point):
        own = point["size"] + point["count"] + point["order"][0] + (point["kind"] == "a")
        return own + setting()

    return jaxpso.Problem(from_python(cost), space=space)


def test_a_study_checks_a_cell_with_a_space_by_value(tmp_path, monkeypatch):
    functions = [f"{__name__}:priced"]
    spec = {"variants": ["pso"], "functions": functions, "dims": [6], "runs": 2, "max_evals": 80}
    monkeypatch.setenv("SETTING", "0")
    first = jaxpso.study.run(spec, tmp_path)["best_f"]
    assert jaxpso.study.run(spec, tmp_path)["best_f"].equals(first)
    assert not list(tmp_path.glob("cells/*.old"))
    monkeypatch.setenv("SETTING", "100")
    np.testing.assert_allclose(jaxpso.study.run(spec, tmp_path)["best_f"], first + 100)


def misfit(x, data):
    return 1e4 * ((x - data) ** 2).sum()


@WRAPS
@pytest.mark.parametrize("budget", [4000, 4400], ids=["ended", "going on"])
def test_resume_refuses_other_data_or_gives_the_present_values(wrap, budget, precision):
    first = run(wrap(misfit), 3, args=0.3, max_evals=4000)
    refused = []
    for change in 10.0 ** -np.arange(1, 14, 2):
        try:
            later = run(wrap(misfit), 3, args=0.3 + change, max_evals=budget, resume=first)
        except ValueError as error:
            assert "of another problem" in str(error)
            refused.append(change)
            continue
        true = np.array([misfit(np.array(x, float), 0.3 + change) for x in later.best_x])
        rounding = (
            4e4 * 20 * np.finfo(precision).eps * (np.sqrt(true / 1e4) + np.finfo(precision).eps)
        )
        assert (np.abs(later.best_f - true) <= rounding).all()
        np.testing.assert_array_equal(later.history.best_f[:, -1], later.best_f)
    assert min(refused) < (2e-3 if precision == "float32" else 2e-7)


def test_resume_refuses_a_moved_constraint():
    first = run(jnp.sum, constraints=lambda x: -x)
    with pytest.raises(ValueError, match=r"the violation at its best point was 0\.0"):
        run(jnp.sum, constraints=lambda x: 0.5 - x, resume=first)


def test_resume_counts_the_one_call_that_the_same_python_function_needs():
    calls = []
    f = from_python(lambda x: calls.append(x) or x.sum())
    assert run(f, 3, max_evals=160, resume=run(f, 3, max_evals=80)).n_evals.sum() == len(calls)


@pytest.mark.parametrize(
    "other",
    [
        {"kind": Choice(["b", "a"]), "size": Real(1, 9)},
        {"kind": Choice(["a", "b"]), "size": Real(1, 1e4, log=True)},
    ],
)
def test_resume_refuses_another_space_although_the_runs_had_ended(other, tmp_path):
    f, space = from_python(lambda point: 0.0), {"kind": Choice(["a", "b"]), "size": Real(1, 9)}
    run(f, space=space, target=0).save(tmp_path / "result")
    first = jaxpso.Result.load(tmp_path / "result")
    assert run(f, space=space, target=0, resume=first).x == first.x
    with pytest.raises(ValueError, match="of another space"):
        run(f, space=other, target=0, resume=first)
    with pytest.raises(ValueError, match="made with another space"):
        jaxpso.Result.load(tmp_path / "result", space=other)


def test_a_checkpoint_of_format_2_goes_on(tmp_path):
    folder = shutil.copytree(Path(format_2.__file__).with_name("checkpoint"), tmp_path / "runs")
    format_2.CALLS.clear()
    resumed = format_2.solve(folder)
    assert len(format_2.CALLS) == resumed.n_evals.sum() - format_2.STORED_CALLS + 1  # the check
    assert list(resumed.x) == ["width", "depth"]
