"""JAX's threads do not survive a fork, so a forked child would wait for them for ever."""

import contextlib
import os
from pathlib import Path

import jax

_started_in: int | None = None  # the process in which JAX is known to have its threads


def _note_xla_threads() -> None:
    """Before a fork, find out whether the user has started JAX without us. Linux alone tells."""
    global _started_in
    for thread in Path("/proc/self/task").glob("*") if _started_in is None else ():
        with contextlib.suppress(OSError):
            if (thread / "comm").read_text().startswith("tf_XLA"):
                _started_in = os.getpid()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_note_xla_threads)


def refuse_forked_child() -> None:
    global _started_in
    if _started_in is None:
        jax.devices()  # starts the threads, unless a parent did
        if not _has_one_thread():  # a parent that had not imported jaxpso
            _started_in = os.getpid()
    if _started_in != os.getpid():
        raise RuntimeError(
            "jaxpso cannot run in a process that was forked after JAX had started; "
            'make your workers with multiprocessing.get_context("spawn")'
        )


def _has_one_thread() -> bool:
    try:
        return len(os.listdir("/proc/self/task")) == 1
    except OSError:
        return False
