import os
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import pytest

import jaxpso
from jaxpso._compile import cache, disk
from jaxpso._compile.program import Program
from tests.helpers import compilations

SCRIPT = """
import sys, jax, jaxpso, numpy as np
from jaxpso._compile import program
compiled = []
lower = program.Program._lower
program.Program._lower = lambda *args, **keywords: compiled.append(1) or lower(*args, **keywords)
settings = dict(jax.config.values)
result = jaxpso.run("spso2011", lambda x: x @ x, 0, 1, max_evals=500, lower=-1, upper=2, dim=3)
assert not {"optax", "scipy.optimize", "pandas"} & sys.modules.keys()
assert {name: jax.config.values[name] for name in settings} == settings
print(bool(compiled), np.asarray(result.best_x).tobytes().hex())
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXPSO_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache" / "programs"


def compiles(factor=2.0):
    """Whether a small program has to be compiled in a process that has not seen it."""
    cache.clear()
    with compilations() as compiled:
        assert Program(lambda x: x * factor, 3.0)([3.0]) == [3 * factor]
    return "jit(program)" in compiled


def test_a_scripts_second_run_compiles_nothing_and_gives_the_same_bits(folder):
    def start():
        return subprocess.Popen([sys.executable, "-c", SCRIPT], stdout=subprocess.PIPE, text=True)

    def finish(process):
        printed = process.communicate()[0].split()
        assert process.returncode == 0
        return printed

    together = [finish(process) for process in (start(), start())]
    compiled, bits = finish(start())
    assert compiled == "False"
    assert ["True", bits] in together
    assert {found for _, found in together} == {bits}
    assert {path.stat().st_mode & 0o077 for path in (folder.parent, *folder.parent.rglob("*"))} == {
        0
    }


def test_damage_costs_only_time(folder):
    assert compiles()
    (path,) = folder.iterdir()
    whole = path.read_bytes()
    for content in (b"", whole[:-9], whole[:999] + bytes([whole[999] ^ 1]) + whole[1000:]):
        path.write_bytes(content)
        assert compiles()
        assert not compiles()


def test_what_others_could_have_written_is_not_read(folder):
    compiles()
    for path in (*folder.iterdir(), folder):
        path.chmod(0o777)
        assert compiles()


@pytest.mark.parametrize("setting", ["off", "0", "", "a file/below"])
def test_without_a_usable_folder(setting, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("JAXPSO_CACHE", setting)
    (tmp_path / "a file").touch()
    assert compiles() and compiles()
    assert os.listdir() == ["a file"]


def test_jaxs_own_switch_is_respected(folder):
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        compiles()
    finally:
        jax.config.update("jax_enable_compilation_cache", True)
    assert not folder.exists()


def test_it_works_beside_jaxs_own_cache(folder, tmp_path, monkeypatch):
    """XLA cannot store a program again that JAX has loaded from its cache."""
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "jax"))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    found = set()
    for ours in ("first", "second", "second"):
        monkeypatch.setenv("JAXPSO_CACHE", str(tmp_path / ours))
        found.add(subprocess.check_output([sys.executable, "-c", SCRIPT]).split()[1])
    assert len(found) == 1
    assert list((tmp_path / "jax").iterdir())


def test_other_software_processors_and_settings_get_their_own_programs(folder, monkeypatch):
    compiles()
    with jax.default_matmul_precision("highest"):
        assert compiles()
    known = disk._software_and_processor()
    assert jax.__version__ in repr(known)
    monkeypatch.setattr(disk, "_software_and_processor", lambda: (*known[:-1], ["no avx2"]))
    assert compiles()


def test_the_least_recently_used_go_first(folder, monkeypatch):
    compiles(1.5)
    monkeypatch.setattr(disk, "MAX_BYTES", 2.5 * next(folder.iterdir()).stat().st_size)
    (folder / "notes.txt").touch()
    assert [compiles(k) for k in (2.5, 1.5, 3.5, 1.5, 2.5)] == [True, False, True, False, True]
    assert len(list(folder.iterdir())) == 3


def test_a_patched_variant_does_not_get_the_bundled_ones_program(monkeypatch):
    def solve():
        return jaxpso.run("pso", jnp.sum, 0, 1, max_evals=200, lower=[0], upper=1)

    before = solve()
    with monkeypatch.context() as patch:
        patch.setattr(jaxpso.pso, "generation", lambda _, swarm, p: swarm.visit(p, swarm.x))
        assert solve().fun > before.fun
    chex.assert_trees_all_equal(solve(), before)
