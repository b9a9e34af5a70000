"""The record of one call of a Python function, and lists of such records as named arrays."""

import dataclasses
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxpso._evaluate.batch import Batch, Outcome
from jaxpso._util.files import Arrays

_NO_ROW = -1  # in a file
_PLAIN_FIELDS = ("run", "x", "was_asked", "keeps_residuals", "free_answers")


@dataclasses.dataclass(eq=False, slots=True)
class Call:
    """A point for Python to evaluate, and what has come of it once that is known.

    Args:
        number: Its place in the order in which the calls of its block were made.
        run: The run that it is for, counted within that block.
        x: The point. It is NaN where a file of an earlier release has kept only the value.
        row: Its row in a batch of the generation, or None for an extra point.
        was_asked: False for a point that the user has told without being asked.
        keeps_residuals: Whether it is a row of a fit's finite differences.
        free_answers: For a point that was not asked, the rows of batches that it may still answer.
        outcome: Its minimised values, followed by its residuals if it keeps them.
    """

    number: int
    run: int
    x: np.ndarray
    row: int | None = None
    was_asked: bool = True
    keeps_residuals: bool = False
    free_answers: int = 0
    outcome: Any = None


def key_of(x: np.ndarray) -> bytes:
    """A point as the key of a dict."""
    return (x.astype(float) + 0.0).tobytes()  # the sum turns -0.0 into 0.0


def checksum(batch: Batch) -> int:
    """A number by which a batch is known again when its generation is replayed."""
    return zlib.crc32(batch.points.tobytes(), zlib.crc32(batch.wanted.tobytes()))


def to_arrays(group: str, calls: Sequence[Call]) -> Arrays:
    """A group of calls as a file holds them. Outcomes are kept only if all have one."""
    if not calls:
        return {}
    columns = {field: [getattr(call, field) for call in calls] for field in _PLAIN_FIELDS}
    columns["row"] = [_NO_ROW if call.row is None else call.row for call in calls]
    arrays = {field: np.array(column) for field, column in columns.items()}
    if all(call.outcome is not None for call in calls):
        outputs = [call.outcome.outputs for call in calls]
        arrays["outputs"] = np.concatenate(outputs)
        arrays["n_outputs"] = np.array(list(map(len, outputs)))
        arrays["constraints"] = np.array([call.outcome.constraints for call in calls])
    return {f"calls-{group}-{field}": array for field, array in arrays.items()}


def from_arrays(group: str, arrays: Mapping[str, Any]) -> list[Call]:
    """The group of calls that `to_arrays` has stored. They are numbered from 0."""
    stem = f"calls-{group}-"
    columns = {name.removeprefix(stem): arrays[name] for name in arrays if name.startswith(stem)}
    if not columns:
        return []
    calls = [
        Call(
            number,
            run=int(columns["run"][number]),
            x=columns["x"][number],
            row=None if row == _NO_ROW else row,
            was_asked=bool(columns["was_asked"][number]),
            keeps_residuals=bool(columns["keeps_residuals"][number]),
            free_answers=int(columns["free_answers"][number]),
        )
        for number, row in enumerate(columns["row"].tolist())
    ]
    if "outputs" in columns:
        all_outputs = np.split(columns["outputs"], np.cumsum(columns["n_outputs"])[:-1])
        for call, outputs, constraints in zip(
            calls, all_outputs, columns["constraints"], strict=True
        ):
            call.outcome = Outcome(outputs, constraints)
    return calls
