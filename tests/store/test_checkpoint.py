import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import chex
import jax.numpy as jnp
import pytest

import jaxpso
from jaxpso import Status, functions

FIXTURE = Path(__file__).parent.parent / "fixtures" / "checkpoint_v1"
SCRIPT = """
import jax, jaxpso, sys
jax.config.update("jax_enable_x64", True)
jaxpso.run("pso", jaxpso.functions.rastrigin(10), 0, 3, max_evals=300_000, checkpoint=sys.argv[1])
"""


def long_run(**keywords):
    return jaxpso.run("pso", functions.rastrigin(10), 0, 3, **{"max_evals": 300_000} | keywords)


def test_a_killed_run_resumes_to_the_same_bits(tmp_path):
    with subprocess.Popen([sys.executable, "-c", SCRIPT, tmp_path]) as process:
        while not (tmp_path / "jaxpso-step-0.npz").exists():
            assert process.poll() is None
            time.sleep(0.01)
        process.kill()
    # What a kill in the middle of the next write leaves behind.
    (tmp_path / ".jaxpso-step-1.npz.0123abcd.tmp").write_text("PK")
    chex.assert_trees_all_equal(long_run(checkpoint=tmp_path), long_run())
    assert 1 <= len(list(tmp_path.glob("*jaxpso-step-*"))) <= 2


def test_ctrl_c_returns_the_best_so_far(ctrl_c):
    long_run(max_evals=40)
    threading.Timer(3, ctrl_c).start()
    with pytest.warns(UserWarning, match="interrupted"):
        result = long_run(max_evals=2 * 10**8)
    assert (result.status == Status.INTERRUPTED).all()
    assert (result.best_f < result.history.best_f[:, 0]).all()


def short_run(folder, variant=None, f=lambda x: jnp.sum(x**2), key=0, **keywords):
    keywords = {"lower": -1, "upper": 1, "dim": 2, "max_evals": 400} | keywords
    return jaxpso.run(
        variant or jaxpso.pso(n_particles=4), f, key, 2, checkpoint=folder, **keywords
    )


@pytest.mark.parametrize("name", ["layers=[64, 64]", "a*b?", "50% {é} #1", "x|y.__lock"])
def test_any_folder_name_works(name, tmp_path):
    short_run(tmp_path / name / "runs")
    seen = []
    longer = short_run(tmp_path / name / "runs", max_evals=408, callback=seen.append)
    assert seen[0].n_evals.tolist() == [404, 404] and longer.n_evals.tolist() == [408, 408]


def test_a_record_in_half_precision_comes_back(tmp_path):
    def record(state):
        return state.best_f.astype(jnp.bfloat16)

    first = short_run(tmp_path, record=record)
    chex.assert_trees_all_equal(short_run(tmp_path, record=record).history, first.history)


def test_version_1_resumes(tmp_path, released_generator):
    """The fixture holds the runs after their second generation."""
    resumed = short_run(shutil.copytree(FIXTURE, tmp_path / "runs"))
    chex.assert_trees_all_close(resumed.history, short_run(None).history, rtol=1e-6)
    assert (tmp_path / "runs" / "jaxpso-step-1.npz").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"variant": "rlpso"}, "variant name was pso, but is now rlpso"),
        ({"variant": jaxpso.pso(n_particles=4, c1=1)}, "variant c1 was 2.0"),
        ({"f": lambda x: jnp.sum(x**4)}, "problem f gives other values"),
        ({"upper": 2}, "problem upper was"),
        ({"key": 1}, "key was"),
        ({"max_evals": 200}, "max_evals was 400"),
        ({"tol": 0.1}, "tol was None"),
    ],
)
def test_another_calls_folder_is_refused(tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        short_run(shutil.copytree(FIXTURE, tmp_path / "runs"), **change)


def test_progress_says_that_it_compiles_and_then_counts_evaluations(capsys):
    long_run(progress=True)
    shown = capsys.readouterr().err
    assert shown.index("compiling: 00:00") < shown.index("/900k")
