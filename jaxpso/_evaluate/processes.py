"""The workers of `processes=True`. loky runs them, as it can send lambdas and closures."""

import concurrent.futures
import contextlib
import math
import os
import queue
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from jaxpso._evaluate import timeouts
from jaxpso._evaluate.failure import Failure

_IDLE_SECONDS = 60  # after which a worker ends; it is started again when it is needed
_AWAKE_SECONDS = 1  # for which a worker is taken to be there, without asking
_IS_POSIX = sys.platform != "win32"


class Processes:
    """A worker keeps the folder, environment and modules that it has started with.

    So the workers are new for each call of `run`, and whenever the first two change.
    """

    def __init__(self, count: int) -> None:
        self.count = count
        self._surroundings: Any = None
        self.release()

    def __reduce__(self) -> Any:
        return Processes, (self.count,)

    def follow_caller(self) -> None:
        surroundings = os.getcwd(), dict(os.environ), list(sys.path)
        if surroundings != self._surroundings:
            self.release()
            self._surroundings = surroundings

    def start(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        """The futures of one call on each worker."""
        return [worker.submit(function, *args) for worker in self._all]

    def call(self, call: Any, timeout: float | None, task: Any) -> Any:
        """On a free worker. One that dies or takes too long is replaced."""
        free = self._free
        worker = free.get()
        try:
            return worker.call(call, timeout, task)
        finally:
            free.put(worker)

    def release(self) -> None:
        """The workers end once they have finished their calls."""
        self._all = [_Worker() for _ in range(self.count)]
        self._free: queue.SimpleQueue[_Worker] = queue.SimpleQueue()
        for worker in self._all:
            self._free.put(worker)

    def kill(self) -> None:
        """End the workers now, with the programs that they have started."""
        workers = self._all
        self.release()
        for worker in workers:
            worker.kill()


class _Worker:
    """A pool of one process, as loky gives up a whole pool when one of its workers dies."""

    def __init__(self) -> None:
        self._pool: Any = None
        self._process = 0
        self._is_busy = False
        self._last_used = -math.inf

    def submit(self, function: Callable[..., Any], *args: Any) -> Any:
        import loky

        if (pool := self._pool) is None:
            start: Any = {"initializer": _detach, "initargs": (os.getpid(),)}
            pool = self._pool = loky.ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, **start)
        with _ctrl_c_blocked():  # a new worker inherits that, until it has detached itself
            return pool.submit(function, *args)

    def call(self, call: Any, timeout: float | None, task: Any) -> Any:
        started = time.perf_counter()
        try:
            self._wake(call)
            started, self._is_busy = time.perf_counter(), True
            future = self.submit(call, task)
            if concurrent.futures.wait([future], timeout).done:
                made = future.result()
                self._last_used, self._is_busy = time.monotonic(), False
                return made
            error: Exception = timeouts.expired(timeout or 0)
        except concurrent.futures.BrokenExecutor as death:
            error = death
        seconds = time.perf_counter() - started
        self.kill()
        return Failure(error, seconds, call.tolerates)

    def kill(self) -> None:
        pool, was_busy = self._pool, self._is_busy
        self._pool, self._last_used, self._is_busy = None, -math.inf, False
        if was_busy and _IS_POSIX:  # an idle one may have ended, and its number be another's now
            with contextlib.suppress(OSError):
                os.killpg(self._process, signal.SIGSTOP)
                timeouts.kill_programs(self._process)  # some may have left its group
                os.killpg(self._process, signal.SIGKILL)
        if pool is not None:
            pool.shutdown(kill_workers=True)

    def _wake(self, call: Any) -> None:
        """Its start and its imports are not part of a call's time."""
        if time.monotonic() - self._last_used < _AWAKE_SECONDS:
            return
        self._is_busy = False
        try:
            self._process = self.submit(_process_with, call).result()
        except concurrent.futures.BrokenExecutor:  # it may have died while it was idle
            self.kill()
            self._process = self.submit(_process_with, call).result()


def _process_with(_: Any) -> int:
    return os.getpid()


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
