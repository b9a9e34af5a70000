"""Pausing Python's collector of cyclic garbage."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def left_uncollected() -> Iterator[None]:
    """Keep the collector from running by itself while programs are made.

    Tracing makes a great many objects that stay alive. They would set off collections that walk
    through all objects of the process and free next to nothing.
    """
    if not gc.isenabled():  # the user or another thread has paused it, and will resume it
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
