"""Unfinished runs and their journals as named arrays, for checkpoints and saved searches."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxpso._core.job import Job
from jaxpso._evaluate.batch import Batch
from jaxpso.store import migrations
from jaxpso.store.journal import Answer, Journal, Tally
from jaxpso.store.result import Run

# In a file, the outputs are called f, and a summary of the constraints excess. f is a vector
# unless there are several objectives.
_BATCH = ("wanted", "points", "f", "excess", "done")


def names_of(runs: Run) -> list[str]:
    paths = [path for path, _ in jax.tree.leaves_with_path(runs)]
    # best_x has the user's own keys, which may hold any character, so it goes by position.
    names = [jax.tree_util.keystr(path, simple=True, separator="-") for path in paths]
    seen: dict[str, int] = {}
    for i, name in enumerate(names):
        for stem in ("state-ledger-best_x", "state-audit-best_x", "history-recorded"):
            if name.startswith(stem):
                seen[stem] = seen.get(stem, -1) + 1
                names[i] = f"{stem}-{seen[stem]}"
    return names


def of_runs(runs: Run) -> dict[str, Any]:
    """The arrays of runs by their names. Those that are empty are left out."""
    named = zip(names_of(runs), jax.tree.leaves(runs), strict=True)
    return {name: leaf for name, leaf in named if leaf.size}


def upgraded(arrays: dict[str, Any], like: Run, job: Job) -> dict[str, Any]:
    """The named arrays of stored runs in today's form, for a job whose runs are `like`."""
    return migrations.of_runs(arrays, like, job, names_of)


def to_runs(arrays: dict[str, Any], like: Run, job: Job) -> Run:
    """NumPy runs from their named arrays, with the tree of `like`."""
    arrays = upgraded(arrays, like, job)

    def read(name: str, leaf: Any) -> Any:
        shape = len(arrays["status"]), *leaf.shape[1:]
        if not leaf.size:
            return np.zeros(shape, leaf.dtype)
        is_raw = arrays[name].dtype.kind == "V"  # NumPy's files lose a type such as bfloat16
        return arrays[name].view(leaf.dtype) if is_raw else arrays[name]

    leaves = map(read, names_of(like), jax.tree.leaves(like))
    return jax.tree.unflatten(jax.tree.structure(like), list(leaves))


def of_journal(journal: Journal) -> dict[str, Any]:
    arrays: dict[str, Any] = {}
    if (batch := journal.current) is not None:
        columns = (
            batch.wanted,
            batch.points,
            as_stored(batch.outputs),
            batch.constraints,
            batch.done,
        )
        arrays |= {f"current-{name}": array for name, array in zip(_BATCH, columns, strict=True)}
    if journal.tally is not None:
        arrays |= {f"tally-{name}": array for name, array in journal.tally._asdict().items()}
        checksums, values, summaries, _ = zip(*journal.earlier, strict=True)
        arrays["earlier-checksum"] = np.array(checksums, np.uint32)
        arrays["earlier-count"] = np.array(list(map(len, values)))
        arrays["earlier-f"] = as_stored(np.concatenate(values))
        arrays["earlier-excess"] = np.concatenate(summaries)
    for number, answer in enumerate(journal.answers()):
        for row, residuals in answer.residuals.items():
            arrays[f"residuals-{number}-{row}"] = np.zeros(0) if residuals is None else residuals
    return arrays


def to_journal(arrays: Mapping[str, Any]) -> Journal:
    if "current-f" not in arrays:
        return Journal()
    current = Batch(*(arrays[f"current-{name}"] for name in _BATCH))
    current.outputs = as_rows(current.outputs)
    residuals: list[dict[int, Any]] = [{} for _ in range(1 + len(arrays.get("earlier-count", ())))]
    for name in arrays:
        if name.startswith("residuals-"):
            number, row = map(int, name.split("-")[1:])
            residuals[number][row] = arrays[name] if len(arrays[name]) else None
    current.residuals = residuals.pop()
    current.n_residuals = next((len(r) for r in current.residuals.values() if r is not None), None)
    if "tally-f" not in arrays:
        return Journal(current=current)
    ends = np.cumsum(arrays["earlier-count"])[:-1]
    values = np.split(as_rows(arrays["earlier-f"]), ends)
    summaries = np.split(arrays["earlier-excess"], ends)
    checksums = arrays["earlier-checksum"].tolist()
    earlier = tuple(map(Answer, checksums, values, summaries, residuals))
    tally = {name: arrays[key] for name in Tally._fields if (key := f"tally-{name}") in arrays}
    return Journal(earlier, Tally(**tally), current)


def as_stored(outputs: np.ndarray) -> np.ndarray:
    return outputs[:, 0] if outputs.shape[1] == 1 else outputs


def as_rows(f: np.ndarray) -> np.ndarray:
    return f if f.ndim == 2 else f[:, None]
