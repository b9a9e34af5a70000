"""Work that cannot wait while the caller's thread is in a long call."""

import contextlib
import threading
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def every(seconds: float, action: Callable[[], object]) -> Iterator[None]:
    """Repeat `action` on another thread for as long as the block lasts."""
    has_ended = threading.Event()

    def repeat() -> None:
        while not has_ended.wait(seconds):
            action()

    thread = threading.Thread(target=repeat, name="jaxpso_clock", daemon=True)
    thread.start()
    try:
        yield
    finally:
        has_ended.set()
        thread.join()
