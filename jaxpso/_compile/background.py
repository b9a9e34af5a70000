"""The threads on which XLA compiles, in the order asked, while the caller traces or runs.

A program that no run came to need may still be compiling when the call returns. Python waits for it
at its exit, so that it reaches the disk.
"""

import concurrent.futures
import functools
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any


def cores() -> int:
    """The cores that this process may use, by its affinity and by a container's quota."""
    import loky  # only now, as it is slow to import

    return loky.cpu_count()


@functools.cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(min(cores(), 8), "jaxpso_compiler")


_unfinished: set[Future[Any]] = set()


def submit(function: Callable[..., Any], *args: Any) -> Future[Any]:
    return _threads().submit(function, *args)


def after(futures: list[Future[Any]], function: Callable[[], Any]) -> Future[Any]:
    """The outcome of `function`, which the thread that ends the last of `futures` calls."""
    outcome: Future[Any] = Future()
    _unfinished.add(outcome)
    outcome.add_done_callback(_unfinished.discard)
    countdown = iter(range(len(futures), -1, -1))

    def count(_: Any) -> None:
        if next(countdown) == 0:
            try:
                outcome.set_result(function())
            except Exception as error:
                outcome.set_exception(error)

    for future in futures:
        future.add_done_callback(count)
    count(None)
    return outcome


def has_failed(outcome: Any) -> bool:
    return isinstance(outcome, Future) and outcome.done() and outcome.exception() is not None


def is_busy() -> bool:
    return bool(_unfinished)


def finish() -> None:
    """Wait for all that has been submitted."""
    concurrent.futures.wait(_unfinished.copy())
