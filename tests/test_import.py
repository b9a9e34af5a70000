import subprocess
import sys
from pathlib import Path

import pytest

import jaxpso

SCRIPT = """
import os, sys, types, jax
# As in a notebook without widgets.
shell = types.SimpleNamespace(get_ipython=object)
sys.modules |= {"ipywidgets": None, "ipykernel.zmqshell": shell, "IPython": shell}
before = dict(jax.config.values), dict(os.environ)
import jaxpso, jaxpso.cli
assert {name: jax.config.values[name] for name in before[0]} == before[0]
assert dict(os.environ) == before[1]
jax.config.update("jax_num_cpu_devices", 2)  # fails if the import has started a backend
"""


def test_import_changes_prints_and_writes_nothing(tmp_path, monkeypatch):
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path))
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")
    assert not list(tmp_path.iterdir())


def test_imports_run_one_way():
    command = [Path(sys.executable).with_name("lint-imports"), "--no-cache"]
    done = subprocess.run(command, cwd=Path(__file__).parent.parent, capture_output=True, text=True)
    assert "3 kept, 0 broken" in done.stdout, done.stdout


def test_a_missing_extra_gives_its_install_command(monkeypatch, tmp_path):
    """Only the checkpoints of earlier releases need this one."""
    monkeypatch.setitem(sys.modules, "orbax.checkpoint", None)
    (tmp_path / "jaxpso-step-0").mkdir()
    (tmp_path / "jaxpso.json").write_text('{"format": 3, "settings": {"max_evals": 1}}')
    with pytest.raises(ImportError, match=r'pip install "\.\[checkpoint\]"'):
        jaxpso.run("pso", lambda x: x[0], 0, lower=[0], upper=1, checkpoint=tmp_path)
