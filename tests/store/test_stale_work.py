"""On every way back in, `fun` is the present f at `x`, or else the stored work is refused."""

import json
import re
import shutil
from pathlib import Path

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
    with pytest.warns(UserWarning, match="cannot tell"):
        assert fit(data).fun == first.fun

    # Earlier releases left such data out of their record.
    manifest = json.loads((tmp_path / "jaxpso.json").read_text())
    for path in manifest["identity"].pop("written")["problem"]:
        del manifest["identity"]["parts"]["problem"][path]
    (tmp_path / "jaxpso.json").write_text(json.dumps(manifest))
    with pytest.raises(ValueError, match="f at its best point was"):
        fit(make(-0.7))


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
def test_an_attribute_that_no_code_reads_is_only_a_doubt(make, tmp_path):
    first = run(from_python(make("monday")), checkpoint=tmp_path, max_evals=40)
    with pytest.warns(UserWarning, match="cannot tell"):
        assert run(from_python(make("tuesday")), checkpoint=tmp_path, max_evals=40).fun == first.fun


@pytest.mark.parametrize(
    "make",
    [
        lambda c: Simulator("same", c),
        lambda c: lambda x, model=Model(rate=c): 0 * sum(vars(model).values()),  # noqa: B008
    ],
)
def test_one_that_may_be_read_is_refused_with_the_way_on(make, tmp_path):
    first = run(from_python(make(0.5)), checkpoint=tmp_path, max_evals=40)
    with pytest.raises(ValueError, match="has changed") as caught:
        run(from_python(make(0.6)), checkpoint=tmp_path, max_evals=40)
    (version,) = re.findall(r"version='(\w+)'", str(caught.value))
    again = run(from_python(make(0.6)), checkpoint=tmp_path, max_evals=40, version=version)
    assert again.fun == first.fun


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
    assert len(format_2.CALLS) == resumed.n_evals.sum() - format_2.STORED_CALLS
    assert list(resumed.x) == ["width", "depth"]
