"""The workers of `processes=True`. loky runs them, as it can send lambdas and closures."""

import concurrent.futures
import contextlib
import math
import os
import queue
import signal
import subprocess
import sys
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from typing import Any

from jaxpso._evaluate import bindings, timeouts
from jaxpso._evaluate.failure import Failure

_IDLE_SECONDS = 60  # after which a worker ends; it is started again when it is needed
_AWAKE_SECONDS = 1  # for which a worker is taken to be there, without asking
_EXIT_SECONDS = 5  # that a worker has for its exit handlers
_IS_POSIX = sys.platform != "win32"
# loky would replace a worker that has grown by 300 MB, as by loading a model, in a call's time.
_ENVIRONMENT = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e18"}


class Processes:
    """Worker processes, which have the function as the caller has it.

    A worker keeps the folder, environment and modules that it has started with. So the workers are
    new for each call of `run`, and whenever the first two change.
    """

    def __init__(self, count: int) -> None:
        self.count = count
        self._surroundings: Any = None
        self._lock = threading.Lock()
        self._all: list[_Worker] = []
        self._renew()

    def __reduce__(self) -> Any:
        return Processes, (self.count,)

    def follow_caller(self) -> None:
        """Replace the workers if the caller's folder, environment or import path has changed."""
        surroundings = os.getcwd(), dict(os.environ), list(sys.path)
        if surroundings != self._surroundings:
            self.release()
            self._surroundings = surroundings

    def start(self, functions: Any) -> None:
        """Let the workers start, and import what the functions need, in the background."""
        self._first_digests = [each.submit(bindings.digests, functions) for each in self._all]

    def call(self, call: Any, timeout: float | None, task: Any) -> Any:
        """Make one call on a free worker. One that dies or takes too long is replaced."""
        free = self._free
        worker = free.get()
        try:
            return worker.call(call, timeout, task, self._own_to_each(call.plain_functions))
        finally:
            free.put(worker)

    def release(self) -> None:
        """End the workers, and wait for that."""
        workers = self._renew()
        for worker in workers:
            worker.dismiss()
        deadline = time.monotonic() + _EXIT_SECONDS
        for worker in workers:
            worker.join(deadline)

    def kill(self) -> None:
        """End the workers now, with the programs that they have started."""
        for worker in self._renew():
            worker.is_retired = True
            worker.kill()

    def _renew(self) -> list["_Worker"]:
        """Make workers that have not started yet, and return the old ones."""
        old = self._all
        self._all = [_Worker() for _ in range(self.count)]
        self._first_digests = []
        self._free: queue.SimpleQueue[_Worker] = queue.SimpleQueue()
        for worker in self._all:
            self._free.put(worker)
        return old

    def _own_to_each(self, functions: Any) -> bindings.Own:
        """The texts that the workers keep, as each has made its own. It waits for their start."""
        with self._lock:
            if not self._first_digests:
                self.start(functions)
            futures = self._first_digests
        # A failure is met again by the call, which reports it.
        found = [future.result() for future in futures if future.exception() is None]
        return bindings.own_to_each_process(found) if found else {}


class _Worker:
    """A pool of one process, as loky gives up a whole pool when one of its workers dies."""

    def __init__(self) -> None:
        self.is_retired = False  # so a call in flight must not start it again
        self._pool: Any = None
        self._pid = 0  # of the process that has been prepared, or 0
        self._prepared_for: list[Any] = []  # calls
        self._guard: _Guard | None = None
        self._closing: threading.Thread | None = None
        self._is_busy = False
        self._last_used = -math.inf

    def submit(self, function: Callable[..., Any], *args: Any) -> Any:
        import loky

        if self.is_retired:
            raise concurrent.futures.BrokenExecutor("the workers have been killed")
        if (pool := self._pool) is None:
            start: Any = {"initializer": _detach, "initargs": (os.getpid(),), "env": _ENVIRONMENT}
            pool = self._pool = loky.ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, **start)
        with _ctrl_c_blocked():  # a new worker inherits that, until it has detached itself
            return pool.submit(function, *args)

    def call(self, call: Any, timeout: float | None, task: Any, left_alone: bindings.Own) -> Any:
        started = time.perf_counter()
        try:
            self._wake(call, left_alone)
            started, self._is_busy = time.perf_counter(), True
            future = self.submit(call, task)
            if concurrent.futures.wait([future], timeout and timeout * task.most_calls).done:
                self._is_busy = isinstance(future.exception(), concurrent.futures.BrokenExecutor)
                self._last_used = time.monotonic()
                return call.if_in_time(future.result(), timeout)
            error: Exception = timeouts.expired(timeout or 0)
        except concurrent.futures.BrokenExecutor as death:
            error = death
        except bindings.NotAsTheCaller as refusal:
            return Failure(refusal)
        seconds = time.perf_counter() - started
        self.kill()
        return Failure(error, seconds, call.tolerates)

    def dismiss(self) -> None:
        """Tell the process to end by itself, so that it flushes its files."""
        if self._pool is not None and self._pid:
            self._closing = threading.Thread(target=self._pool.shutdown, daemon=True)
            self._closing.start()

    def join(self, deadline: float) -> None:
        """After `dismiss`: wait until the process has ended, and kill it at the deadline."""
        if self._closing is not None:
            self._closing.join(max(deadline - time.monotonic(), 0))
            self._is_busy = self._closing.is_alive()
        self.kill()

    def kill(self) -> None:
        pool, process, was_busy = self._pool, self._pid, self._is_busy
        self._pool, self._last_used, self._is_busy = None, -math.inf, False
        # An idle one may have ended, and its id be another's now. 0 would name our own group.
        if was_busy and process and _IS_POSIX:
            with contextlib.suppress(OSError):
                os.killpg(process, signal.SIGSTOP)
                timeouts.kill_programs(process)  # some may have left its group
                os.killpg(process, signal.SIGKILL)
        if pool is not None:
            pool.shutdown(kill_workers=True)
        self._set_pid(0)

    def _wake(self, call: Any, left_alone: bindings.Own) -> None:
        """Make sure that the process is there and prepared, as that is no part of a call's time."""
        is_prepared = any(call is each for each in self._prepared_for)
        if is_prepared and time.monotonic() - self._last_used < _AWAKE_SECONDS:
            return
        try:
            process = self._result_of(_process_with, call)
        except concurrent.futures.BrokenExecutor:  # it may have died while it was idle
            self.kill()
            process = self._result_of(_process_with, call)
        if process != self._pid:
            self._set_pid(process)
        elif is_prepared:
            return
        bindings.bring_up_to_date(call.plain_functions, self._result_of, left_alone)
        self._prepared_for.append(call)

    def _result_of(self, function: Callable[..., Any], *args: Any) -> Any:
        return self.submit(function, *args).result()

    def _set_pid(self, process: int) -> None:
        """Note the id of a new process, or 0 for none, and guard it."""
        if (guard := self._guard) is not None:
            guard.stand_down()
        self._guard = _Guard(process) if process and _IS_POSIX else None
        self._pid = process
        self._prepared_for = []


class _Guard:
    """A shell that kills a worker's process group once the caller is gone.

    The worker cannot see to that itself while compiled code holds Python's lock.
    """

    def __init__(self, group: int) -> None:
        script = 'read order || kill -s KILL -- "-$0"'
        shell = subprocess.Popen(
            ["/bin/sh", "-c", script, str(group)],
            stdin=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        self.stand_down = weakref.finalize(self, shell.communicate, b"stand down\n")


def _process_with(_: Any) -> int:
    """In a worker: its process id, once it has imported what the argument needs."""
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
    """In a worker: end once the caller has, also before the worker has a `_Guard`."""
    while os.getppid() == caller:
        time.sleep(0.2)
    os.killpg(0, signal.SIGKILL)
