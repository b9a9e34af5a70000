"""The limits of a shell, a container and a cluster's job count, and a huge job is refused early."""

import tracemalloc

import pytest

import jaxpso
from jaxpso._util import memory

LAYOUTS = {
    "container": ("0::/", "", "memory.max", "memory.current", ""),
    "job": ("0::/jobs/7/step", "jobs/7", "memory.max", "memory.current", ""),
    "version 1": (
        "4:cpu,memory:/jobs/7",
        "memory/jobs/7",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_",
    ),
}


@pytest.fixture
def linux(tmp_path, monkeypatch):
    """An empty stand-in for Linux's files."""
    monkeypatch.setattr(memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path / "groups")
    (tmp_path / "proc/self").mkdir(parents=True)
    return tmp_path


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_control_group_leaves_its_limit_less_what_cannot_be_reclaimed(layout, linux):
    membership, path, limit, used, prefix = LAYOUTS[layout]
    (linux / "proc/self/cgroup").write_text(membership + "\n")
    (group := linux / "groups" / path).mkdir(parents=True)
    (group / limit).write_text("9000\n")
    (group / used).write_text("5000\n")
    (group / "memory.stat").write_text(f"{prefix}inactive_file 300\n{prefix}active_file 20\n")
    assert memory.free_bytes() == 4320


@pytest.mark.parametrize(("kind", "entry"), [("RLIMIT_DATA", "VmData"), ("RLIMIT_AS", "VmSize")])
def test_a_ulimit_leaves_what_is_not_in_use(kind, entry, linux, monkeypatch):
    resource = pytest.importorskip("resource")
    limits = {getattr(resource, kind): 10_000}
    monkeypatch.setattr(resource, "getrlimit", lambda a: (limits.get(a, resource.RLIM_INFINITY), 0))
    (linux / "proc/self/status").write_text(f"Name:\tpython\n{entry}:\t       2 kB\n")
    assert memory.free_bytes() == 10_000 - 2048


@pytest.mark.parametrize("n_runs", [1, 3000])
def test_a_huge_space_is_refused_before_it_allocates(n_runs, monkeypatch):
    monkeypatch.setattr(memory, "free_bytes", lambda device=None: 1e9)
    space = jaxpso.Binary(10**8 if n_runs == 1 else 10**7)
    tracemalloc.start()
    try:
        with pytest.raises(MemoryError, match="coordinates would need about"):
            jaxpso.run("auto", sum, 0, n_runs, space=space)
        assert tracemalloc.get_traced_memory()[1] < 1e7
    finally:
        tracemalloc.stop()
