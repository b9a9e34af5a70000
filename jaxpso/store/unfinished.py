"""Unfinished runs as named arrays, for checkpoints and saved searches."""

from typing import Any

import jax
import numpy as np

from jaxpso._core.job import Job
from jaxpso._core.run import Run
from jaxpso.store import migrations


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
