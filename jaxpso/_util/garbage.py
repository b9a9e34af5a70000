"""Pausing Python's collector of cyclic garbage."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def left_uncollected() -> Iterator[None]:
    """Keep the collector from running by itself, for a second or so of tracing.

    Tracing makes a great many objects that stay alive. They would set off collections that walk
    through all objects of the process and free next to nothing.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
