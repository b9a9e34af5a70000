"""A time limit for a call on a thread, and the programs that a call has started."""

import contextlib
import contextvars
import os
import queue
import signal
import threading
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

_LEFT_RUNNING = (
    "A thread cannot be ended, so the call may still be running; with processes=True it is killed"
)


def expired(seconds: float) -> TimeoutError:
    return TimeoutError(f"the call took longer than timeout={seconds:g} seconds")


def limited(call: Callable[[], T], seconds: float) -> T:
    """`call` must not raise. If it takes too long, its thread is left to itself."""
    returned: queue.SimpleQueue[T] = queue.SimpleQueue()
    context = contextvars.copy_context()
    thread = threading.Thread(
        target=lambda: returned.put(context.run(call)), name="jaxpso_call", daemon=True
    )
    thread.start()
    try:
        return returned.get(timeout=seconds)
    except queue.Empty:
        kill_programs(os.getpid(), str(thread.native_id))
    raise TimeoutError(f"{expired(seconds)}. {_LEFT_RUNNING}")


def kill_programs(process: int, thread: str = "*") -> None:
    """All that descend from a thread of a process. Only Linux lists them."""
    children: list[int] = []
    with contextlib.suppress(OSError):
        for listing in Path(f"/proc/{process}/task").glob(f"{thread}/children"):
            children += map(int, listing.read_text().split())
    for child in children:
        with contextlib.suppress(OSError):
            os.kill(child, signal.SIGSTOP)  # or a script would start its next program
            kill_programs(child)
            os.kill(child, signal.SIGKILL)
