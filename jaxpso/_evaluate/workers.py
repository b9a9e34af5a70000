"""Making many calls at once: on threads, on an executor, or through a `map`.

Each way hands `keep` the outcomes as they come, and begins no more calls once `halted()`.
"""

import concurrent.futures
import threading
from collections.abc import Callable, Sequence
from typing import Any

Keep = Callable[[int, Any], None]
Halted = Callable[[], bool]

_POLL_SECONDS = 0.05


class Processes:
    """loky's pool, which can send lambdas and closures. It is shared, and ends when left idle."""

    def __init__(self, count: int) -> None:
        self.count = count

    def executor(self) -> concurrent.futures.Executor:
        import loky

        return loky.get_reusable_executor(self.count)


def distribute(workers: Any, call: Any, points: Sequence[Any], keep: Keep, halted: Halted) -> None:
    if isinstance(workers, Processes):
        workers = workers.executor()
    if isinstance(workers, concurrent.futures.Executor):
        _on_executor(workers, call, points, keep, halted)
    elif callable(workers):
        _through_map(workers, call, points, keep, halted)
    else:
        _on_threads(workers, call, points, keep, halted)


def _on_executor(
    executor: Any, call: Any, points: Sequence[Any], keep: Keep, halted: Halted
) -> None:
    waiting, lost = {}, []
    try:
        for i, point in enumerate(points):
            waiting[executor.submit(call, point)] = i
        while waiting:
            done, _ = concurrent.futures.wait(waiting, _POLL_SECONDS, "FIRST_COMPLETED")
            for future in done:
                i = waiting.pop(future)
                try:
                    outcome = future.result()
                except Exception as error:  # the executor's own, such as a worker that died
                    lost.append(error)
                else:
                    keep(i, outcome)
            if lost or halted():  # the calls that have begun are paid for, so they are awaited
                waiting = {future: i for future, i in waiting.items() if not future.cancel()}
    finally:
        for future in waiting:
            future.cancel()
    if lost:
        raise lost[0]


def _through_map(mapper: Any, call: Any, points: Sequence[Any], keep: Keep, halted: Halted) -> None:
    outcomes, received = mapper(call, list(points)), 0
    for received, outcome in enumerate(outcomes, 1):
        keep(received - 1, outcome)
        # A list has been paid for in full. Any other map can be spared the rest.
        if halted() and not isinstance(outcomes, list):
            return
    if received != len(points) and not halted():
        raise ValueError(f"workers was given {len(points)} points, but returned {received}")


def _on_threads(count: int, call: Any, points: Sequence[Any], keep: Keep, halted: Halted) -> None:
    queue, left = iter(range(len(points))), threading.Event()

    def work() -> None:
        for i in queue:
            if halted() or left.is_set():
                return
            outcome = call(points[i])
            if not left.is_set():
                keep(i, outcome)

    # Daemons, which an executor's threads are not, so that a hung call cannot block the exit.
    threads = [
        threading.Thread(target=work, name=f"jaxpso_{i}", daemon=True)
        for i in range(min(count, len(points)))
    ]
    try:
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
    finally:
        left.set()
