"""Ctrl-C that waits for the call in progress, unless it is pressed twice."""

import contextlib
import os
import signal
import threading
from collections.abc import Iterator
from typing import Any

_HINT = b"\njaxpso: stopping after the present call; press Ctrl-C again to leave it\n"


class Interrupt:
    def __init__(self) -> None:
        self.pressed = False

    def __call__(self, *_: Any) -> None:
        if self.pressed:
            raise KeyboardInterrupt
        self.pressed = True
        with contextlib.suppress(OSError):
            os.write(2, _HINT)  # print is not safe in a signal handler


def is_deferred() -> bool:
    """Whether an enclosing `deferred` is waiting for Ctrl-C."""
    return _on_main_thread() and isinstance(signal.getsignal(signal.SIGINT), Interrupt)


@contextlib.contextmanager
def deferred() -> Iterator[Interrupt]:
    """The first Ctrl-C only sets `pressed`. A handler of the user's own is left in charge."""
    interrupt = Interrupt()
    if _on_main_thread() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, interrupt)
    try:
        yield interrupt
    finally:
        if signal.getsignal(signal.SIGINT) is interrupt:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
