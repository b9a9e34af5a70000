"""How much memory there is, and refusing what cannot fit."""

import contextlib
import math
import os
from pathlib import Path
from typing import Any

import jax


class TooLarge(ValueError, MemoryError):
    """A request that would not fit in memory."""


def bytes_of(tree: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def free_bytes(device: Any = None) -> float:
    """The free memory of an accelerator, or else of the host; inf if it cannot be told."""
    stats = device.memory_stats() if device is not None and device.platform != "cpu" else None
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    known = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        known.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError, IndexError):
        available = Path("/proc/meminfo").read_text().split("MemAvailable:")[1]
        known.append(1024 * int(available.split()[0]))
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):  # a container's
        with contextlib.suppress(ValueError, OSError):
            known.append(int(Path("/sys/fs/cgroup", limit).read_text()))
    return min(known)


def require(needed: float, what: str, remedy: str, device: Any = None) -> None:
    if needed > 2**24 and needed > (free := free_bytes(device)):
        raise TooLarge(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, but {free / 1e9:,.1f} GB "
            f"is free; {remedy}"
        )
