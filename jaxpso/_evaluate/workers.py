"""Making many calls at once: on threads, on an executor, or through a `map`.

Once `halted()`, or after a failure, no call begins. Those that have begun are paid for, so they are
awaited. `keep` gets each outcome as it comes.
"""

import collections
import concurrent.futures
import contextlib
import contextvars
import os
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from jaxpso._evaluate.failure import Failure
from jaxpso._evaluate.processes import Processes
from jaxpso._util import ticking

Keep = Callable[[int, Any], None]
Halted = Callable[[], bool]

POLL_SECONDS = 0.02  # on Windows, Ctrl-C does not end a wait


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
        if self.check():
            return None
        if isinstance(outcome := self._call(task), Failure):
            self.close()
        return outcome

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


def distribute(workers: Any, call: Any, tasks: Sequence[Any], keep: Keep, halted: Halted) -> None:
    gate = _Gate(call, halted)

    def keep_if_made(i: int, outcome: Any) -> None:
        if isinstance(outcome, Failure):
            gate.close()
        if outcome is not None:
            keep(i, outcome)

    has_queued_calls = False
    try:
        if isinstance(workers, Processes):
            _on_processes(workers, gate, tasks, keep_if_made)
        elif isinstance(workers, concurrent.futures.Executor):
            _on_executor(workers, gate, tasks, keep_if_made)
        elif callable(workers):
            _through_map(workers, gate, tasks, keep_if_made)
        else:
            _on_threads(workers, gate, tasks, keep_if_made)
    except KeyboardInterrupt:
        gate.close()
        has_queued_calls = not isinstance(workers, Processes)
        raise
    finally:
        if gate.has_copies and not has_queued_calls:
            _set_flag(gate.name, False)


def _on_processes(pool: Processes, gate: _Gate, tasks: Sequence[Any], keep: Keep) -> None:
    pool.follow_caller()
    try:
        _on_executor(pool, gate, tasks, keep)
    except BaseException:
        pool.kill()
        raise


def _on_executor(executor: Any, gate: _Gate, tasks: Sequence[Any], keep: Keep) -> None:
    # Dask would cancel even a call that has begun, and its workers may be on other hosts.
    dask: Any = executor._client if type(executor).__module__.startswith("distributed") else None
    unsent = collections.deque(enumerate(tasks))
    waiting: dict[Any, int] = {}
    try:
        while unsent or waiting:
            until = time.monotonic() + POLL_SECONDS  # sending all may take longer than a call
            while unsent and time.monotonic() < until:
                i, task = unsent.popleft()
                waiting[executor.submit(gate, task)] = i
            seconds = 0 if unsent else POLL_SECONDS
            for future in concurrent.futures.wait(waiting, seconds, "FIRST_COMPLETED").done:
                try:
                    outcome = future.result()
                except Exception as error:  # the executor's own, such as a worker that died
                    outcome = Failure(error)
                keep(waiting.pop(future), outcome)
            if not gate.check():
                continue
            unsent.clear()
            if dask is None:
                waiting = {future: i for future, i in waiting.items() if not future.cancel()}
            else:
                with contextlib.suppress(Exception):  # a worker that is lost begins nothing
                    dask.run(_set_flag, gate.name, bool(waiting))
    finally:
        for future in waiting:
            future.cancel()


def _through_map(mapper: Any, gate: _Gate, tasks: Sequence[Any], keep: Keep) -> None:
    received = 0
    with ticking.every(POLL_SECONDS, gate.check):
        for received, outcome in enumerate(mapper(gate, list(tasks)), 1):
            keep(received - 1, outcome)
    if received != len(tasks) and not gate.check():
        raise ValueError(f"workers was given {len(tasks)} points, but returned {received}")


def _on_threads(count: int, gate: _Gate, tasks: Sequence[Any], keep: Keep) -> None:
    queue, left = iter(range(len(tasks))), threading.Event()

    def work() -> None:
        for i in queue:
            outcome = gate(tasks[i])
            if not left.is_set():
                keep(i, outcome)

    # Daemons, which an executor's threads are not, so that a hung call cannot block the exit.
    threads = [
        threading.Thread(None, contextvars.copy_context().run, f"jaxpso_{i}", [work], daemon=True)
        for i in range(min(count, len(tasks)))
    ]
    try:
        for thread in threads:
            thread.start()
        for thread in threads:
            while thread.is_alive():
                thread.join(POLL_SECONDS)
    finally:
        left.set()
