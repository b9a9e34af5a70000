import subprocess
import sys

SCRIPT = """
import os, jax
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
