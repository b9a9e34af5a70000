"""The calls in searches up to format 5, and in checkpoints up to format 4.

Those files have a journal of the unfinished generation, the tickets of the points that were out or
extra, and the repeats of a discrete space. All of these become groups of calls.
"""

from typing import Any

import numpy as np

from jaxpso._evaluate.batch import Batch, Outcome
from jaxpso._util.files import Arrays
from jaxpso.store.calls import Call, checksum, to_arrays

_EARLIER_NAMES = ("current-", "earlier-", "tally-", "residuals-", "tickets-", "repeats-")


def of_calls(arrays: Arrays, are_all_out: bool = False) -> Arrays:
    """The arrays of a search or of a checkpoint's step, with their calls as they are stored today.

    `are_all_out` says that all rows of the last batch had been handed out, which files before
    search format 4 say only in their headers.
    """
    kept = {name: array for name, array in arrays.items() if not name.startswith(_EARLIER_NAMES)}
    if len(kept) == len(arrays):
        return arrays
    groups = {
        "extras": _tickets(arrays, "told"),
        "unasked": _tickets(arrays, "given"),
        "out": _tickets(arrays, "out"),
        "waiting": _tickets(arrays, "waiting"),
        "known": _repeats(arrays),
    }
    for earlier, present in ("tickets-unpaid", "calls-unpaid"), ("repeats-payers", "calls-payers"):
        if earlier in arrays:
            kept[present] = arrays[earlier]
    if "current-f" in arrays:
        batch = Batch(
            *(arrays[f"current-{name}"] for name in ("wanted", "points", "f", "excess", "done"))
        )
        checksums = [*arrays.get("earlier-checksum", ()), checksum(batch)]
        sizes = [*arrays.get("earlier-count", ()), len(batch.points)]
        kept["calls-batches"] = np.array([checksums, sizes], np.int64).T
        last_rows = _last_rows(arrays, batch, number=len(sizes) - 1)
        groups["rows"] = _earlier_rows(arrays) + [call for call in last_rows if call.outcome]
        groups["extras"] += _best_earlier_points(arrays)
        rows_out = {call.row for call in groups["out"]}
        others = [call for call in last_rows if not call.outcome and call.row not in rows_out]
        groups["out"] = [
            call if call.row is None else last_rows[call.row] for call in groups["out"]
        ]
        place = "out" if are_all_out else "waiting"
        groups[place] = others + groups[place]
    for group, calls in groups.items():
        kept |= to_arrays(group, calls)
    return kept


def _tickets(arrays: Arrays, group: str) -> list[Call]:
    """The calls of one group of tickets."""
    stem = f"tickets-{group}-"
    calls = []
    for i, row in enumerate(arrays.get(stem + "row", ())):
        call = Call(i, arrays[stem + "run"][i], arrays[stem + "x"][i], None if row < 0 else row)
        call.was_asked = arrays[stem + "was_asked"][i]
        call.free_answers = arrays[stem + "free_answers"][i]
        if stem + "outputs" in arrays:
            call.outcome = Outcome(arrays[stem + "outputs"][i], arrays[stem + "constraints"][i])
        calls.append(call)
    return calls


def _repeats(arrays: Arrays) -> list[Call]:
    """The calls at the known points of a discrete space."""
    columns = [arrays.get(f"repeats-{name}", ()) for name in ("points", "f", "excess")]
    return [
        Call(i, 0, x, outcome=Outcome(np.atleast_1d(f), constraints))
        for i, (x, f, constraints) in enumerate(zip(*columns, strict=True))
    ]


def _last_rows(arrays: Arrays, batch: Batch, number: int) -> list[Call]:
    """A call for each row of the journal's last batch, which has that number in its generation."""
    calls = []
    for row, run in enumerate(batch.runs):
        call = Call(row, run, batch.points[row], row)
        _give_numbers(call, arrays, number, batch.outputs[row], batch.constraints[row])
        if not batch.done[row]:  # its numbers were only blanks
            call.outcome = None
        calls.append(call)
    return calls


def _earlier_rows(arrays: Arrays) -> list[Call]:
    """The calls of the journal's earlier batches, of whose points it has only a checksum.

    Nor does it say which run made which call. Only each run's count matters, and that is known.
    """
    if "earlier-count" not in arrays:
        return []
    counts = arrays["tally-n_evals"]
    runs = np.repeat(np.arange(len(counts)), counts)
    unknown = np.full_like(arrays["current-points"][0], np.nan)
    calls: list[Call] = []
    for number, size in enumerate(arrays["earlier-count"]):
        for row in range(size):
            i = len(calls)
            calls.append(Call(i, runs[i], unknown, row))
            _give_numbers(
                calls[i], arrays, number, arrays["earlier-f"][i], arrays["earlier-excess"][i]
            )
    return calls


def _give_numbers(call: Call, arrays: Arrays, number: int, f: Any, constraints: Any) -> None:
    """Give a row of the batch with that number its outcome, with any residuals that were kept."""
    name = f"residuals-{number}-{call.row}"
    call.keeps_residuals = name in arrays
    call.outcome = Outcome(np.append(f, arrays.get(name, ())), constraints)


def _best_earlier_points(arrays: Arrays) -> list[Call]:
    """What the journal has of its earlier batches' points: each run's best, or its feasible ones.

    They become extra points that were never asked, which a ledger absorbs without paying.
    """
    if "tally-f" not in arrays:
        return []
    dim = arrays["tally-x"].shape[1]
    width = arrays["current-excess"].shape[1]

    def unasked(run: Any, x: np.ndarray, f: Any, violation: float) -> Call:
        outcome = Outcome(np.atleast_1d(f), np.full(width, violation))
        return Call(
            0, int(run), x.astype(arrays["tally-x"].dtype), was_asked=False, outcome=outcome
        )

    if arrays["current-f"].ndim > 1:
        offers = arrays.get("tally-offers", ())
        return [unasked(row[0], row[1 : 1 + dim], row[1 + dim :], 0.0) for row in offers]
    bests = zip(*(arrays[f"tally-{name}"] for name in ("x", "f", "violation")), strict=True)
    return [unasked(run, *best) for run, best in enumerate(bests) if best[1] < np.inf]
