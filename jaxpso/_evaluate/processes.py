"""The workers of `processes=True`: loky's pool, which can send lambdas and closures."""

import concurrent.futures
import contextlib
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

_IDLE_SECONDS = 10  # after which a worker ends; it is started again when it is needed
_IS_POSIX = sys.platform != "win32"


class Processes(concurrent.futures.Executor):
    """A worker keeps the folder, environment and modules that it has started with.

    So the workers are new for each call of `run`, and whenever the first two change.
    """

    def __init__(self, count: int) -> None:
        self.count = count
        self._pool: Any = None
        self._surroundings: Any = None

    def __reduce__(self) -> Any:
        return Processes, (self.count,)

    def follow_caller(self) -> None:
        surroundings = os.getcwd(), dict(os.environ), list(sys.path)
        if surroundings != self._surroundings:
            self.release()
            self._surroundings = surroundings

    def submit(self, function: Callable[..., Any], /, *args: Any, **keywords: Any) -> Any:
        import loky

        if (pool := self._pool) is None:
            start: Any = {"initializer": _detach, "initargs": (os.getpid(),)}
            pool = self._pool = loky.ProcessPoolExecutor(self.count, timeout=_IDLE_SECONDS, **start)
        with _ctrl_c_blocked():  # a new worker inherits that, until it has detached itself
            return pool.submit(function, *args, **keywords)

    def release(self) -> None:
        """The workers end once they have finished their calls."""
        self._pool = None

    def kill(self) -> None:
        """End the workers now, with the programs that they have started."""
        pool, self._pool = self._pool, None
        if pool is not None:
            pool.shutdown(kill_workers=True)


@contextlib.contextmanager
def _ctrl_c_blocked() -> Iterator[None]:
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT]) if _IS_POSIX else None
    try:
        yield
    finally:
        if before is not None:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _detach(caller: int) -> None:
    """In a worker: keep a terminal's Ctrl-C from it and its programs, so that calls can finish."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if _IS_POSIX:
        os.setsid()
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
        signal.signal(signal.SIGINT, signal.default_int_handler)
        threading.Thread(target=_end_with, args=(caller,), daemon=True).start()


def _end_with(caller: int) -> None:
    """What kills the caller's process group no longer reaches this one."""
    while os.getppid() == caller:
        time.sleep(0.2)
    os.killpg(0, signal.SIGKILL)
