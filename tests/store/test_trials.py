"""`result.trials` lists every call, and a kill loses only those in flight."""

import os
import pickle
import subprocess
import sys
import time

import numpy as np
import pandas
import pytest

import jaxpso
from jaxpso import from_python
from jaxpso._util import memory
from jaxpso.store import trials

BOX = {"lower": -1, "upper": 1, "dim": 2}
KILLED = """
import os, sys, time, numpy as np, jaxpso
log = os.open(sys.argv[1] + ".calls", os.O_WRONLY | os.O_APPEND | os.O_CREAT)
def f(x):
    os.write(log, x.tobytes())
    time.sleep(0.01 * np.random.default_rng().lognormal())
    return float(np.sum(np.abs(x - 0.3)))
f = jaxpso.from_python(f, workers=4, asynchronous=sys.argv[2] == "True")
box = {"lower": -1, "upper": 1, "dim": 4, "version": "1"}
jaxpso.run("auto", f, 0, 1, max_evals=200, checkpoint=sys.argv[1], **box).save(sys.argv[1] + ".npz")
"""


def bowl(x):
    return float(np.sum((x - 0.3) ** 2))


def table(result):
    return pandas.DataFrame(result.trials)


def test_each_call_has_a_row_with_the_users_names_and_values():
    calls = []

    def reward(p):
        calls.append(p | {"f": -((p["rate"] - 0.1) ** 2)})
        return calls[-1]["f"]

    space = {"rate": jaxpso.Real(1e-3, 1, log=True), "kind": jaxpso.Choice(["a", None, 3])}
    result = jaxpso.run("auto", from_python(reward), 0, 2, max_evals=30, space=space, maximize=True)
    found = table(result)
    assert list(found) == ["run", "rate", "kind", "f", "seconds", "error"]
    assert found[["rate", "kind", "f"]].to_dict("records") == calls
    assert found.groupby("run")["f"].max().tolist() == result.best_f.tolist()
    assert (found["seconds"] > 0).all()


def test_arrays_objectives_and_clashing_names():
    f = from_python(lambda p: [p["f1"], p["w"].sum()])
    box = {"lower": 0, "upper": {"w": np.ones(2), "f1": 1}, "constraints": lambda p: p["f1"] - 0.5}
    found = table(jaxpso.run("nsga2", f, 0, 1, max_evals=100, n_objectives=2, **box))
    assert list(found)[1:7] == ["w[0]", "w[1]", "x.f1", "f1", "f2", "violation"]
    np.testing.assert_allclose(found["f2"], found["w[0]"] + found["w[1]"])
    np.testing.assert_allclose(found["violation"], np.maximum(found["x.f1"] - 0.5, 0))


def test_a_jax_objective_has_none():
    result = jaxpso.run("pso", lambda x: x @ x, 0, 1, max_evals=80, **BOX)
    with pytest.raises(AttributeError, match="from_python"):
        _ = result.trials


def test_they_survive_a_save_a_pickle_a_resume_and_a_checkpoint(tmp_path):
    def f(x):
        return 1 / 0 if x[0] < -0.5 else bowl(x)

    def solve(max_evals, **keywords):
        objective = from_python(f, on_error="nan")
        return jaxpso.run("pso", objective, 0, 2, max_evals=max_evals, **BOX, **keywords)

    with pytest.warns(UserWarning, match="ZeroDivisionError"):
        result = solve(80, checkpoint=tmp_path / "runs")
    result.save(tmp_path / "result.npz")
    loaded = jaxpso.Result.load(tmp_path / "result.npz")
    again = solve(80, checkpoint=tmp_path / "runs")
    for other in (loaded, pickle.loads(pickle.dumps(result)), again):
        assert table(other).equals(table(result))
    with pytest.warns(UserWarning, match="ZeroDivisionError"):
        longer = table(solve(400, resume=loaded))
    assert len(longer) == 800 - 1 and longer[:160].equals(table(result))


def test_none_is_dropped_by_default(monkeypatch):
    monkeypatch.setattr(trials, "MAX_BYTES", 5000)
    for stop in ({}, {"target": -1}):  # with a stop, the table grows as it fills
        result = jaxpso.run("pso", from_python(bowl), 0, 1, max_evals=1000, **BOX, **stop)
        assert len(result.trials) == 1000


def test_a_table_that_cannot_fit_is_refused_and_no_call_is_lost(monkeypatch):
    calls = []
    f = from_python(lambda x: calls.append(0) or 1.0)
    wide = {"lower": -1, "upper": 1, "dim": 1000, "max_evals": 10**6}
    monkeypatch.setattr(memory, "free_bytes", lambda device=None: 20e6)
    with pytest.raises(MemoryError, match=r"the trials of 1,000,000 calls.*keep_trials=False"):
        jaxpso.run("pso", f, 0, 1, **wide)
    assert not calls
    with pytest.raises(MemoryError, match="the trials of") as caught:
        jaxpso.run("pso", f, 0, 1, target=0, **wide)
    assert len(caught.value.result.trials) == len(calls) > 1000


def test_without_keep_trials_the_oldest_are_dropped(monkeypatch):
    calls = []
    monkeypatch.setattr(trials, "MAX_BYTES", 5000)
    f = from_python(lambda x: calls.append(bowl(x)) or calls[-1], keep_trials=False)
    result = jaxpso.run("pso", f, 0, 1, max_evals=1000, **BOX)
    with pytest.warns(UserWarning, match=r"lacks the first 9\d\d calls"):
        kept = result.trials
    assert 50 < len(kept) < 5000 / 40 and kept["f"].tolist() == calls[-len(kept) :]


@pytest.mark.parametrize("asynchronous", [False, True])
def test_kills_repeat_only_the_calls_in_flight(asynchronous, tmp_path):
    folder, log = tmp_path / "runs", tmp_path / "runs.calls"
    command = [sys.executable, "-c", KILLED, str(folder), str(asynchronous)]
    log.touch()
    for moment in (3, 70, 150):
        with subprocess.Popen(command) as process:
            while os.path.getsize(log) < 32 * moment and process.poll() is None:
                time.sleep(0.002)
            process.kill()
    subprocess.run(command, check=True)
    result, begun = jaxpso.Result.load(f"{folder}.npz"), np.fromfile(log).reshape(-1, 4)
    assert result.n_evals == len(result.trials) == 200 <= len(begun) <= 200 + 3 * 4
    listed = table(result).filter(like="x[").to_numpy()
    assert {*map(bytes, listed)} == {*map(bytes, begun)}
