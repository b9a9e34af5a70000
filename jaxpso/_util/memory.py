"""How much memory there is, and refusing what cannot fit."""

import contextlib
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

_PROC = Path("/proc")
_GROUPS = Path("/sys/fs/cgroup")
# For each version of Linux's control groups: its folder, and the names of the limit, of the memory
# in use, and the start of the names of the parts that only cache files.
_VERSION_2 = "", "memory.max", "memory.current", ""
_VERSION_1 = "memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"


class TooLarge(ValueError, MemoryError):
    """A request that would not fit in memory."""


def bytes_of(tree: Any) -> int:
    """The size of all the arrays in a tree."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def free_bytes(device: Any = None) -> float:
    """The free memory of an accelerator, or else of the host; inf if it cannot be told."""
    stats = device.memory_stats() if device is not None and device.platform != "cpu" else None
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    known = [*_in_the_machine(), *_in_control_groups(), *_under_the_shell()]
    return max(min(known, default=math.inf), 0)


def require(needed: float, what: str, remedy: str, device: Any = None) -> None:
    """Raise `TooLarge` unless so many bytes are free."""
    if needed > 2**24 and needed > (free := free_bytes(device)):
        raise TooLarge(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, but {free / 1e9:,.1f} GB "
            f"is free; {remedy}"
        )


def _in_the_machine() -> Iterator[int]:
    with contextlib.suppress(AttributeError, ValueError, OSError):
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if available := _entry(_PROC / "meminfo", "MemAvailable"):
        yield 1024 * available


def _in_control_groups() -> Iterator[int]:
    """What the limits of a container or of a cluster's job leave."""
    memberships = ["0::/", "0:memory:/"]  # a container may see its own group as the root
    with contextlib.suppress(OSError):
        memberships += (_PROC / "self/cgroup").read_text().splitlines()
    groups = set()
    for _, controllers, path in (line.split(":", 2) for line in memberships):
        if controllers == "" or "memory" in controllers.split(","):
            version = _VERSION_1 if controllers else _VERSION_2
            own = Path(path.lstrip("/"))
            groups |= {(version, group) for group in (own, *own.parents)}
    for (root, limit, used, prefix), group in groups:
        folder = _GROUPS / root / group
        with contextlib.suppress(ValueError, OSError):  # no limit reads "max"
            allowed = int((folder / limit).read_text())
            yield allowed
            lists = f"{prefix}active_file", f"{prefix}inactive_file"
            cached = sum(_entry(folder / "memory.stat", name) for name in lists)
            yield allowed - int((folder / used).read_text()) + cached


def _under_the_shell() -> Iterator[int]:
    """What `ulimit -d` and `ulimit -v` leave."""
    with contextlib.suppress(ImportError):
        import resource  # Windows lacks it

        for kind, used in ((resource.RLIMIT_DATA, "VmData"), (resource.RLIMIT_AS, "VmSize")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - 1024 * _entry(_PROC / "self/status", used)


def _entry(path: Path, name: str) -> int:
    """The number after a name in one of Linux's tables, or 0 if there is none."""
    with contextlib.suppress(OSError):
        if found := re.search(rf"^{name}:?\s+(\d+)", path.read_text(), re.MULTILINE):
            return int(found[1])
    return 0
