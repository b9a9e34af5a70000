import json
import os
import subprocess
import sys

import numpy as np
import pytest

import jaxpso
from jaxpso.functions.catalog import CATALOG

SMALL = ["--dim", "3", "--runs", "4", "--max-evals", "2e3"]


def test_json_holds_the_librarys_numbers(command):
    report = json.loads(command("run", "PSO", "Sphere", *SMALL, "-o", "c1=1.5", "--json").out)
    problem = jaxpso.functions.sphere(3)
    errors = np.asarray(jaxpso.run(jaxpso.pso(c1=1.5), problem, 0, 4, max_evals=2000).best_f)
    assert report["errors"] == errors.tolist()
    assert [report[name] for name in ("mean", "std", "median", "best", "n_evals")] == pytest.approx(
        [errors.mean(), errors.std(ddof=1), np.median(errors), errors.min(), 2000]
    )


def test_text(command):
    out, err = command("run", "pso", "sphere", *SMALL)
    labels = [line.split()[0] for line in out.splitlines()[1:]]
    assert labels == ["mean", "std", "median", "best", "evaluations", "time", "device"]
    assert not err


def test_list(command):
    listed = {line.split()[0] for line in command("list").out.splitlines() if line}
    assert listed >= {*jaxpso.variants.REGISTRY, *CATALOG}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run rlsop sphere", "did you mean 'rlpso'"),
        ("run pso rastrign", "did you mean 'rastrigin'"),
        ("run pso sphere --dim 0", "--dim must be"),
        ("run pso sphere --runs many", "--runs"),
        ("run pso sphere -o c1", "NAME=VALUE"),
        ("run pso sphere -o inertai=1", "did you mean 'inertia'"),
        ("run pso", "function"),
        ("run pso zdt1", "use auto, nsga2"),
        ("rn", "run"),
    ],
)
def test_a_mistake_gives_one_line(command, arguments, message):
    out, err = command(*arguments.split(), code=2)
    assert (out, err.count("\n")) == ("", 1)
    assert message.lower() in err.lower()


def test_a_terminal_gets_a_progress_bar():
    pty, termios = pytest.importorskip("pty"), pytest.importorskip("termios")
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    arguments = [sys.executable, "-m", "jaxpso", "run", "pso", "sphere", *SMALL]
    subprocess.run(arguments, stdout=subprocess.DEVNULL, stderr=terminal, check=True)
    os.close(terminal)
    assert b"eval/s" in os.read(screen, 4096)
    os.close(screen)


def test_a_design_has_its_own_dim_and_a_gap_in_hypervolume(command):
    small = "--runs", "1", "--max-evals", "60", "-o", "n_particles=20"
    report = json.loads(command("run", "nsga2", "two_bar_truss", *small, "--json").out)
    assert (report["dim"], report["errors"]) == (3, [0])
    assert report["measure"] == "hypervolume gap to all runs together"
