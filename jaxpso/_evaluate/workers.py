"""Making many calls at once: on threads, on processes, on an executor, or through a `map`.

Once `halted()`, or after a failure that is not tolerated, no call begins. Those that have begun are
paid for, so they are awaited. `keep` gets each outcome as it comes, on the caller's thread.
"""

import collections
import concurrent.futures
import contextlib
import contextvars
import functools
import math
import os
import queue
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from jaxpso._evaluate.failure import OF_PICKLE, Failure
from jaxpso._evaluate.processes import Processes
from jaxpso._util import ticking

Keep = Callable[[Any, Any], None]  # it gets a task and what has come of it
Halted = Callable[[], bool]
Further = Callable[[int], Sequence[Any]]  # it gives up to so many tasks

POLL_SECONDS = 0.02  # on Windows, Ctrl-C does not end a wait
_RECOUNT_SECONDS = 1.0  # as a cluster may grow or shrink
# The errors of an executor that the next call would meet too.
_LASTING = *OF_PICKLE, concurrent.futures.BrokenExecutor, concurrent.futures.CancelledError


class _Gate:
    """The call, which returns None without beginning once the gate is closed.

    A pool has handed out calls before they begin, so the copies in other processes look for a file.
    """

    def __init__(self, call: Any, halted: Halted) -> None:
        self.name = f"jaxpso-halt-{os.getpid()}-{uuid.uuid4().hex}"
        self.has_copies = False
        self._call = call
        self._halted: Halted | None = halted  # None in a copy
        self._is_closed = False

    def __getstate__(self) -> dict[str, Any]:
        self.has_copies = True
        return vars(self) | {"_halted": None}

    def __call__(self, task: Any) -> Any:
        return None if self.check() else self.passed(self._call(task))

    def passed(self, made: Any) -> Any:
        if isinstance(made, Failure) and not made.is_tolerated:
            self.close()
        return made

    def check(self) -> bool:
        """Whether it is closed."""
        if self._halted is None:
            return self._is_closed or _flag(self.name).exists()
        if not self._is_closed and self._halted():
            self.close()
        return self._is_closed

    def close(self) -> None:
        self._is_closed = True
        if self.has_copies:
            _set_flag(self.name, True)


def _flag(name: str) -> Path:
    return Path(tempfile.gettempdir(), name)


def _set_flag(name: str, is_set: bool) -> None:
    with contextlib.suppress(OSError):
        _flag(name).touch() if is_set else _flag(name).unlink()


def count_of(workers: Any) -> int | None:
    """The calls that they can make at once, if that is known."""
    if isinstance(workers, int):
        return workers
    if isinstance(workers, Processes):
        return workers.count
    if (dask := _dask_client(workers)) is not None:
        return sum(dask.nthreads().values())
    sizes = (getattr(workers, name, None) for name in ("num_workers", "_max_workers"))
    return next((size for size in sizes if isinstance(size, int)), None)


def _dask_client(executor: Any) -> Any:
    return executor._client if type(executor).__module__.startswith("distributed") else None


def distribute(
    workers: Any,
    call: Any,
    timeout: float | None,
    tasks: Sequence[Any],
    keep: Keep,
    halted: Halted,
    further: Further | None,
) -> None:
    """Make the calls, and `further` ones for as long as there are any."""
    has_processes = isinstance(workers, Processes)
    if has_processes:  # each of which is served by a thread
        workers.follow_caller()
    gate = _Gate(functools.partial(workers.call, call, timeout) if has_processes else call, halted)

    def keep_if_made(task: Any, made: Any) -> None:
        if gate.passed(made) is not None:
            keep(task, made)

    has_queued_calls = False
    try:
        if callable(workers):
            _through_map(workers, gate, tasks, keep_if_made)
        elif isinstance(workers, concurrent.futures.Executor):
            _on_executor(workers, gate, tasks, keep_if_made, further, call.tolerates)
        else:
            with _Threads(count_of(workers) or 1) as threads:
                _on_executor(threads, gate, tasks, keep_if_made, further, call.tolerates)
    except BaseException as error:
        gate.close()
        has_queued_calls = isinstance(error, KeyboardInterrupt)
        if has_processes:
            workers.kill()
        raise
    finally:
        if gate.has_copies and not has_queued_calls:
            _set_flag(gate.name, False)


def _on_executor(
    executor: Any,
    gate: _Gate,
    tasks: Sequence[Any],
    keep: Keep,
    further: Further | None,
    tolerates: bool,
) -> None:
    # Dask would cancel even a call that has begun, and its workers may be on other hosts.
    dask = _dask_client(executor)
    unsent, waiting = collections.deque(tasks), dict[Any, Any]()
    ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
    # A queue would hold stale points. Without `further`, one hides the latency of a user's pool.
    has_queue = further is None and not isinstance(executor, _Threads)
    size, recount = math.inf, math.inf if has_queue else 0.0
    has_news = True
    try:
        while True:
            if (now := time.monotonic()) >= recount:
                size, recount, has_news = count_of(executor) or 1, now + _RECOUNT_SECONDS, True
            # Sending all may take longer than a call.
            while len(waiting) < size and time.monotonic() < now + POLL_SECONDS:
                if gate.check():
                    break
                if not unsent and further and has_news:
                    unsent += further(int(size) - len(waiting))
                if not unsent:
                    has_news = False
                    break
                future = executor.submit(gate, unsent[0])
                waiting[future] = unsent.popleft()
                future.add_done_callback(ended.put)
            if gate.check():
                unsent.clear()
                _stop_queue(waiting, gate, dask)
            if not (waiting or unsent):
                return
            can_send = len(waiting) < size and (unsent or (further and has_news))
            with contextlib.suppress(queue.Empty):
                first = ended.get(timeout=0 if can_send else POLL_SECONDS)
                for future in [first, *(ended.get() for _ in range(ended.qsize()))]:
                    if future in waiting:
                        keep(waiting.pop(future), _made(future, tolerates))
                has_news = True
    finally:
        for future in waiting:
            future.cancel()


def _made(future: Any, tolerates: bool) -> Any:
    try:
        return future.result()
    except Exception as error:  # the executor's own, such as a worker that died
        return Failure(error, is_tolerated=tolerates and not isinstance(error, _LASTING))


def _stop_queue(waiting: dict[Any, Any], gate: _Gate, dask: Any) -> None:
    if dask is not None:
        with contextlib.suppress(Exception):  # a worker that is lost begins nothing
            dask.run(_set_flag, gate.name, bool(waiting))
        return
    for future in [future for future in waiting if future.cancel()]:
        del waiting[future]


def _through_map(mapper: Any, gate: _Gate, tasks: Sequence[Any], keep: Keep) -> None:
    received = 0
    with ticking.every(POLL_SECONDS, gate.check):
        for received, made in enumerate(mapper(gate, list(tasks)), 1):
            if received <= len(tasks):
                keep(tasks[received - 1], made)
    if received != len(tasks) and not gate.check():
        raise ValueError(f"workers was given {len(tasks)} points, but returned {received}")


class _Threads(concurrent.futures.Executor):
    """Daemons, unlike those of `ThreadPoolExecutor`, so a hung call cannot block the exit."""

    def __init__(self, count: int) -> None:
        self.num_workers = count
        self._calls: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._started = 0

    def submit(self, function: Callable[..., Any], /, *args: Any, **_: Any) -> Any:
        future: concurrent.futures.Future[Any] = concurrent.futures.Future()
        self._calls.put((future, function, args))
        if self._started < self.num_workers:
            run, name = contextvars.copy_context().run, f"jaxpso_{self._started}"
            threading.Thread(None, run, name, [self._work], daemon=True).start()
            self._started += 1
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        for _ in range(self._started):
            self._calls.put(None)

    def _work(self) -> None:
        for future, function, args in iter(self._calls.get, None):
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(function(*args))
                except BaseException as error:
                    future.set_exception(error)
