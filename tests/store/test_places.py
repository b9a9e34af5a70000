"""Where work is stored: beside the user's own files, at `~`, at a URL, and on several hosts."""

import os
import shutil
import threading
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxpso
from jaxpso import Result, Search, from_python, study
from jaxpso._compile import disk
from jaxpso._util import folders
from jaxpso.store import checkpoint
from tests.fixtures.released import write_1178403 as released

SPEC = {"variants": "pso", "functions": ["sphere"], "dims": 2, "runs": 2, "max_evals": 80}
BOX = {"lower": -1, "upper": 1, "dim": 2}


def run(f=None, **keywords):
    return jaxpso.run("pso", f or from_python(np.sum), 0, 1, **BOX | {"max_evals": 80} | keywords)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def add_files_of_the_user(folder):
    names = ["7/output", "8/_METADATA", "9/_METADATA", "3.orbax-checkpoint-tmp/x", "²/x", "12"]
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(name)
    return {folder / name: name.encode() for name in names}


def test_a_checkpoint_leaves_other_files_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint.Checkpoint, "is_due", True)
    (tmp_path / "journal.npz").write_text("the user's")
    before = contents(tmp_path) | add_files_of_the_user(tmp_path)
    assert run(checkpoint=tmp_path).fun >= run(checkpoint=tmp_path, max_evals=120).fun
    assert before.items() <= contents(tmp_path).items()
    assert len(list(tmp_path.glob("jaxpso-step-*"))) == 2


def test_so_does_one_of_format_1_whose_own_steps_go(tmp_path):
    stored = Path(released.__file__).with_name("1178403") / "python_checkpoint"
    folder = shutil.copytree(stored, tmp_path / "runs")
    before = add_files_of_the_user(folder)
    released.solve("python", checkpoint=folder)
    assert before.items() <= contents(folder).items()
    assert not (folder / "0").exists() and not (folder / "journal.npz").exists()


@pytest.mark.parametrize("name", ["runs.csv", "report.tex"])
def test_a_study_refuses_a_folder_where_it_would_overwrite(name, tmp_path):
    (tmp_path / name).write_text("the user's")
    with pytest.raises(ValueError, match=f"has a {name} that is not a study's"):
        study.run(SPEC, tmp_path)
    assert contents(tmp_path) == {tmp_path / name: b"the user's"}


def test_the_cache_trims_only_its_programs(tmp_path, monkeypatch):
    monkeypatch.setattr(disk, "MAX_FILES", 0)
    own = ["a" * 40 + ".program", "." + "a" * 40 + ".program.0123abcd.tmp"]
    for name in [*own, "robot.program", "robot.program.bak"]:
        (tmp_path / name).touch()
        os.utime(tmp_path / name, (0, 0))
    disk._trim(tmp_path)
    assert sorted(os.listdir(tmp_path)) == ["robot.program", "robot.program.bak"]


def every_way(place):
    search = Search("pso", 0, **BOX)
    return [
        lambda: run(checkpoint=place("runs")),
        lambda: run().save(place("result")),
        lambda: Result.load(place("result")),
        lambda: search.save(place("search")),
        lambda: Search.load(place("search")),
        lambda: study.run(SPEC, place("study")),
        lambda: study.run(place("spec.toml"), place("study")),
        lambda: study.load(place("study")),
        lambda: study.report(place("study")),
    ]


@pytest.mark.parametrize("start", ["gs://bucket", "simplecache::s3://bucket"])
@pytest.mark.parametrize("kind", [str, Path])
def test_a_url_is_refused(start, kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ways = every_way(lambda name: kind(f"{start}/{name}"))
    for way in [*ways, lambda: study.reproduce("rlpso", kind(start))]:
        with pytest.raises(ValueError, match="only local paths"):
            way()
    monkeypatch.setenv("JAXPSO_CACHE", start)
    with pytest.warns(UserWarning, match="no programs are kept"):
        assert disk.load("digest", jax.devices()[0]) is None
    assert not os.listdir()


def test_every_path_takes_a_tilde(tmp_path, monkeypatch):
    (home := tmp_path / "home").mkdir()
    (home / "spec.toml").write_text("\n".join(f"{key} = {value!r}" for key, value in SPEC.items()))
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.chdir(tmp_path)
    for way in every_way(lambda name: f"~/{name}"):
        way()
    assert os.listdir() == ["home"]
    assert {"runs", "result", "search", "study"} <= set(os.listdir(home))


def test_a_function_may_change_the_directory(tmp_path, monkeypatch):
    (tmp_path / "wanderer.py").write_text(
        "import os, jaxpso\n"
        f"def f(x): os.chdir({str(tmp_path / 'elsewhere')!r}); return 0.0\n"
        "problem = jaxpso.Problem(jaxpso.from_python(f), -1, 1, 2)\n"
    )
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    study.run(SPEC | {"functions": ["wanderer:problem"]}, "study")
    assert len(study.load(tmp_path / "study")) == 2 and not os.listdir(tmp_path / "elsewhere")


def test_each_host_saves_its_own_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(folders, "jax", type("Pod", (), {"process_index": lambda: 1}))
    folders.jax.process_count = lambda: 2
    monkeypatch.setattr(folders, "_WAIT_SECONDS", 0)
    run(checkpoint=tmp_path / "runs")
    assert list(tmp_path.glob("runs/jaxpso-step-*"))
    assert study.run(SPEC, tmp_path / "study").equals(study.load(tmp_path / "study"))
    of_another_host = folders.Folder(tmp_path / "shared", "study", None)
    with of_another_host, pytest.warns(UserWarning, match="this host saves nothing"):
        assert len(study.run(SPEC, tmp_path / "shared")) == 2


def test_tables_that_are_open_in_a_spreadsheet_block_nothing_else(tmp_path, monkeypatch):
    def as_on_windows(real):
        def guarded(*paths, **keywords):
            if any(str(path).endswith(".csv") for path in paths):
                raise PermissionError(13, "The file is being used by another process")
            return real(*paths, **keywords)

        return guarded

    larger = SPEC | {"functions": ["sphere", "step"]}
    study.run(SPEC, tmp_path)
    study.report(tmp_path).unlink()
    with monkeypatch.context() as patch:
        for name in ("unlink", "replace"):
            patch.setattr(os, name, as_on_windows(getattr(os, name)))
        with pytest.warns(UserWarning, match="runs.csv cannot be replaced"):
            study.run(larger, tmp_path)
        with pytest.warns(UserWarning, match="csv cannot be replaced"):
            assert "step" in study.report(tmp_path).read_text()
    assert len(study.load(tmp_path)) == 4
    study.run(larger, tmp_path)
    assert len(pd.read_csv(tmp_path / "runs.csv")) == 4


@pytest.mark.parametrize("workers", [None, 2])
@pytest.mark.parametrize("finished", [5, 45])
def test_finished_calls_reach_the_disk_while_a_later_one_hangs(finished, workers, tmp_path):
    """A copy of the folder is what a kill would leave."""
    calls, folder, copy = [], tmp_path / "runs", tmp_path / "copy"
    counting, copying = threading.Lock(), threading.Lock()

    def on_disk():
        steps = len(list(folder.glob("jaxpso-step-?.npz")))
        logs = sorted(folder.glob(f"jaxpso-after-{'?' if steps else 'start'}.jsonl"))
        return 40 * steps + sum(log.read_text().count('"told"') for log in logs[-1:])

    def f(x):
        with counting:
            calls.append(x)
            hangs = len(calls) > finished
        if hangs:
            with copying:  # every worker hangs until the one copy is made
                deadline = time.monotonic() + 60
                while not copy.exists():
                    if on_disk() == finished:
                        shutil.copytree(folder, copy)
                    assert time.monotonic() < deadline
                    time.sleep(0.05)
        return x.sum()

    whole = run(from_python(f, workers=workers), checkpoint=folder, version="1")
    assert run(from_python(f), checkpoint=copy, version="1").fun == whole.fun
    assert len(calls) == 160 - finished
