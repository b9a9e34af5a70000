"""A checkpoint's log of what has happened since its last step, with a line of JSON for each event.

A call is written as soon as it has ended, so a kill loses only those in flight. To go on, the
events are done again without the calls.
"""

import base64
import contextlib
import json
import os
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_SECONDS_BETWEEN_SYNCS = 1.0  # they are against a power cut; a kill needs none


class Event(NamedTuple):
    """One of four kinds.

    "next": the block that begins with `run` has gone on to its next batch.
    "budget": its budget was raised to `number`.
    "extra": `x` was handed out beside the batch.
    "told": `x` has its outcome. `number` is its row in the batch, or None for an extra point.
    """

    kind: str
    run: int
    number: int | None = None
    x: Any = None
    outputs: Any = None
    constraints: Any = None
    seconds: float = 0.0
    error: str | None = None


_ARRAYS = ("x", "outputs", "constraints")


def _as_line(event: Event) -> str:
    fields = {name: value for name, value in event._asdict().items() if value is not None}
    for name in fields.keys() & _ARRAYS:
        fields[name] = base64.b64encode(np.asarray(fields[name], "<f8").tobytes()).decode()
    return json.dumps(fields) + "\n"


def _from_line(line: bytes) -> Event:
    fields = json.loads(line)
    for name in fields.keys() & _ARRAYS:
        fields[name] = np.frombuffer(base64.b64decode(fields[name]), "<f8")
    return Event(**fields)


class EventLog:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._file: Any = None
        self._length = 0  # in bytes, of the whole lines
        self._next_sync = 0.0

    def read(self) -> list[Event]:
        """Up to a line that a kill or a full disk has cut short."""
        events = []
        with contextlib.suppress(FileNotFoundError, ValueError, TypeError, AttributeError):
            for line in self.path.read_bytes().split(b"\n")[:-1]:
                events.append(_from_line(line))
                self._length += len(line) + 1
        return events

    def write(self, events: list[Event]) -> None:
        if self._file is None:
            self._file = self.path.open("ab")
            self._file.truncate(self._length)
        try:
            self._file.write(text := "".join(map(_as_line, events)).encode())
            self._file.flush()
        except OSError:
            self.close()  # so that the next write begins at a whole line
            raise
        self._length += len(text)
        if time.monotonic() >= self._next_sync:
            os.fsync(self._file.fileno())
            self._next_sync = time.monotonic() + _SECONDS_BETWEEN_SYNCS

    def close(self) -> None:
        file, self._file = self._file, None
        with contextlib.suppress(OSError):
            file and file.close()
