"""Checkpoints and studies beside a second process, a kill, and a disk that takes nothing."""

import random
import shutil
import subprocess
import sys
import time

import chex
import numpy as np
import pytest

import jaxpso
from jaxpso._util import folders

SPEC = {"variants": "pso", "functions": ["sphere", "step"], "dims": 2, "runs": 2, "max_evals": 400}
CALLS = {
    "checkpoint": "jaxpso.run('pso', jaxpso.functions.sphere(2), 0, 2, max_evals=400, "
    "checkpoint=out)",
    "study": f"jaxpso.study.run({SPEC}, out)",
}
START = """
import sys, jax, jaxpso
jax.config.update("jax_enable_x64", True)
out = sys.argv[1]
"""


def best_values(kind, out):
    return eval(CALLS[kind], {"jaxpso": jaxpso, "out": out}).best_f.tolist()


@pytest.mark.parametrize("kind", CALLS)
def test_a_folder_in_use_is_refused_until_its_process_is_killed(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(folders, "_WAIT_SECONDS", 0.1)
    hangs = "jaxpso.driver.plans.plan.Plan.__init__ = lambda *_: (print(flush=True), input())\n"
    command = [sys.executable, "-c", START + hangs + CALLS[kind], tmp_path / "out"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline()
            with pytest.raises(ValueError, match=f"^{kind} .* is in use by another run"):
                best_values(kind, tmp_path / "out")
        finally:
            process.kill()
    assert best_values(kind, tmp_path / "out") == best_values(kind, tmp_path / "fresh")


def after_mounting(mount, script, out):
    """In a namespace of its own, where even the superuser meets the mount's limits."""
    private = ["unshare", "--map-root-user", "--mount", "sh", "-c"]
    if not shutil.which("unshare") or subprocess.run([*private, mount, "-", out]).returncode:
        pytest.skip("this system allows no private mount")
    command = [*private, f'{mount} && "$2" -c "$3" "$1"', "-", out, sys.executable, START + script]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done


def printing(kind):
    return f"out = sys.argv[1] + '/{kind}'; print({CALLS[kind]}.best_f.tolist())\n"


def test_finished_runs_come_from_a_read_only_folder(tmp_path):
    expected = [str(best_values(kind, tmp_path / kind)) for kind in CALLS]
    no_work = "jaxpso.driver.block.Block.advance = None\n"
    script = no_work + "".join(map(printing, CALLS))
    done = after_mounting('mount --bind -o ro "$1" "$1"', script, tmp_path)
    assert done.stdout.splitlines() == expected
    assert "could not be saved" not in done.stderr


def test_a_full_disk_costs_a_warning_and_not_the_result(tmp_path):
    expected = [str(best_values(kind, tmp_path / "roomy" / kind)) for kind in CALLS]
    done = after_mounting(
        'mount -t tmpfs -o size=8k - "$1"', "".join(map(printing, CALLS)), tmp_path
    )
    assert done.stdout.splitlines() == expected
    assert done.stderr.count("could not be saved") == 2 and "Traceback" not in done.stderr


@pytest.mark.parametrize("kind", CALLS)
def test_a_folder_that_cannot_be_made_costs_a_warning(kind, tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(UserWarning, match="could not be saved") as caught:
        found = best_values(kind, tmp_path / "file" / "out")
    assert (found, len(caught)) == (best_values(kind, tmp_path / "out"), 1)


def test_kills_at_random_moments_change_no_bit(tmp_path):
    """It saves after every generation, so most kills come in the middle of a write."""
    script = (
        START
        + """
from jaxpso.driver import scheduler
jaxpso.store.checkpoint.Checkpoint.is_due, scheduler._ROUND_SECONDS = True, 1e-9
jaxpso.run("rlpso", jaxpso.functions.sphere(2), 0, 2, max_evals=40_000, checkpoint=out,
           callback=lambda _: print(flush=True))
"""
    )
    moments = random.Random(0)
    for _ in range(2):
        with subprocess.Popen(
            [sys.executable, "-c", script, tmp_path], stdout=subprocess.PIPE
        ) as process:
            assert process.stdout.readline()
            time.sleep(moments.uniform(0.05, 0.4))
            process.kill()
    call = "rlpso", jaxpso.functions.sphere(2), 0, 2
    first = []
    resumed = jaxpso.run(*call, max_evals=40_000, checkpoint=tmp_path, callback=first.append)
    assert np.all(first[0].n_evals > 100)
    chex.assert_trees_all_equal(resumed, jaxpso.run(*call, max_evals=40_000))
