"""Ctrl-C that waits for the call in progress, unless it is pressed twice."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

_HINT = b"\njaxpso: stopping after the present call; press Ctrl-C again to leave it\n"
_QUICKEST_PROGRAM = 1e-4  # seconds; looking more often would only slow a cheap function


class Interrupt:
    """The handler of SIGINT."""

    def __init__(self, witness: "_Witness | None" = None) -> None:
        self._witness = witness
        self._was_called = False
        self._was_hit = False

    def __call__(self, *_: Any) -> None:
        if self._was_called:
            raise KeyboardInterrupt
        self._was_called = True
        with contextlib.suppress(OSError):
            os.write(2, _HINT)  # print is not safe in a signal handler

    @property
    def pressed(self) -> bool:
        return self._was_called or self._was_hit

    def has_hit_programs(self) -> bool:
        """Whether it may have killed a simulator, so that a call which ends now is not sound."""
        if self._witness.has_seen_hit(self._was_called) if self._witness else self._was_called:
            self._was_hit = True
        return self._was_hit


class _Witness:
    """An idle child process, which a terminal's Ctrl-C kills with the rest of the process group.

    It tells even of one that the handler misses, as during `os.system`.
    """

    def __init__(self) -> None:
        pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
        self._process: Any = subprocess.Popen(["cat", "-u"], stderr=subprocess.DEVNULL, **pipes)
        self._first_faults = self._last_faults = _faults_of_ended_children()
        self._lock = threading.Lock()
        self._next_look = 0.0
        self._is_hit = False
        self._is_lost = False  # it has ended for another reason

    def __enter__(self) -> "_Witness":
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock, self._process:
            self._process.kill()

    def has_seen_hit(self, is_pressed: bool) -> bool:
        """Whether Ctrl-C has reached the group, and this process has started other programs."""
        if not is_pressed and time.monotonic() < self._next_look:
            return self._is_hit
        with self._lock:
            faults = _faults_of_ended_children()
            if self._process.returncode is None and (is_pressed or faults != self._last_faults):
                self._last_faults = faults
                if not self._answers():
                    self._find_cause()
            self._next_look = time.monotonic() + _QUICKEST_PROGRAM
            return self._is_hit or (self._is_lost and is_pressed)

    def _answers(self) -> bool:
        with contextlib.suppress(OSError):
            self._process.stdin.write(b"?")
            return bool(self._process.stdout.read(1))
        return False

    def _find_cause(self) -> None:
        self._process.returncode = 0
        self._is_lost = True
        with contextlib.suppress(ChildProcessError):  # the user's code has waited for it
            _, status, usage = os.wait4(self._process.pid, 0)
            # Some sandboxes count no page faults.
            if os.waitstatus_to_exitcode(status) == -signal.SIGINT and usage.ru_minflt:
                self._is_lost = False
                self._is_hit = _has_children()
                self._is_hit |= _faults_of_ended_children() - usage.ru_minflt != self._first_faults


def _faults_of_ended_children() -> int:
    """A count that grows with each program that this process has run to its end."""
    import resource  # Windows lacks it

    return resource.getrusage(resource.RUSAGE_CHILDREN).ru_minflt


def _has_children() -> bool:
    try:
        if hasattr(os, "waitid"):
            os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
    except ChildProcessError:
        return False
    return True


def is_deferred() -> bool:
    """Whether an enclosing `deferred` is waiting for Ctrl-C."""
    return _on_main_thread() and isinstance(signal.getsignal(signal.SIGINT), Interrupt)


@contextlib.contextmanager
def deferred() -> Iterator[Interrupt]:
    """The first Ctrl-C only sets `pressed`. A handler of the user's own is left in charge."""
    if not _on_main_thread() or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield Interrupt()
        return
    with contextlib.ExitStack() as stack:
        witness = None
        with contextlib.suppress(OSError):
            witness = None if sys.platform == "win32" else stack.enter_context(_Witness())
        signal.signal(signal.SIGINT, interrupt := Interrupt(witness))
        try:
            yield interrupt
        finally:
            if signal.getsignal(signal.SIGINT) is interrupt:
                signal.signal(signal.SIGINT, signal.default_int_handler)


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
