"""JAX's threads do not survive a fork, so a forked child would wait for them for ever."""

import os

import jax

_started_in: int | None = None


def refuse_forked_child() -> None:
    global _started_in
    if _started_in is None:
        jax.devices()  # starts the threads, unless a parent did
        if not _has_one_thread():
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
