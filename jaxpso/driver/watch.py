"""What the user wants of the host between rounds: a callback, a clock, a bar and a checkpoint."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxpso._compile import doubles
from jaxpso._util import checks
from jaxpso.results.result import Result
from jaxpso.store.checkpoint import Checkpoint


@dataclasses.dataclass(frozen=True)
class Occasional:
    """A callback of our own, for which JAX's runs need pause only after every few generations."""

    function: Callable[[Result], bool]
    generations: int

    def __call__(self, so_far: Result) -> bool:
        return self.function(so_far)


class Watch:
    """The clock starts when it is made, at `elapsed` seconds."""

    def __init__(self, callback: Any, max_seconds: Any, elapsed: float = 0.0) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of the result so far, got {callback!r}")
        if checks.is_traced(max_seconds):
            raise ValueError("max_seconds needs the host, so it cannot be traced")
        if max_seconds is not None and max_seconds != math.inf:
            max_seconds = checks.real("max_seconds", max_seconds, 0)
        self.callback: Callable[[Result], Any] | None = callback
        self.max_seconds: float | None = max_seconds
        self.shows_progress = False
        self.keeps_state = True  # in the results
        self.bar: Any = None
        self.checkpoint: Checkpoint | None = None
        self._started = time.monotonic() - elapsed

    @property
    def needs_all_runs(self) -> bool:
        """Otherwise a few blocks at a time will do, as runs without their states are small."""
        stops = self.callback is not None or self.max_seconds is not None
        return stops or self.keeps_state or self.checkpoint is not None

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._started

    @property
    def seconds_left(self) -> float:
        return math.inf if self.max_seconds is None else self.max_seconds - self.elapsed

    def asks_to_stop(self, so_far: Result) -> bool:
        """Only a truth value counts, so that a callback may end in `print` or `file.write`."""
        assert self.callback is not None
        try:
            with doubles.as_the_user_has_it():
                answer = self.callback(so_far)
        except StopIteration:
            return True
        if not isinstance(answer, np.ndarray | np.bool_ | jax.Array) or answer.dtype != bool:
            return answer is True
        if answer.size != 1:
            raise ValueError(
                f"callback must return one truth value, got shape {answer.shape}; "
                "reduce it with .any() or .all()"
            )
        return bool(answer.item())
