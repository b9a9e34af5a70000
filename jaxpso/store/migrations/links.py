"""The links of a large swarm, which earlier releases stored as a matrix of N x N booleans."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpso._util.files import Arrays

_LINKS = "state-links"


def with_compact_links(arrays: Arrays, shapes: Mapping[str, Any]) -> Arrays:
    """The named arrays of stored runs, with their links in the form that `shapes` asks for.

    Links that this form cannot hold are of another topology. They stay, and so are refused later.
    """
    if _LINKS not in arrays or _LINKS not in shapes:
        return arrays
    stored = arrays[_LINKS]
    n_rows, n_columns = shapes[_LINKS].shape[-2:]
    if stored.dtype != bool or stored.shape[-2:] == (n_rows, n_columns):
        return arrays
    if n_columns == 1 and stored.all():
        return arrays | {_LINKS: stored[:, :1, :1].copy()}
    is_table = n_rows < n_columns and stored.shape[1:] == (n_columns, n_columns)
    if is_table and stored.sum(axis=1).max() <= n_rows:
        return arrays | {_LINKS: np.stack([_table(matrix, n_rows) for matrix in stored])}
    return arrays


def _table(matrix: np.ndarray, n_rows: int) -> np.ndarray:
    """A column for each particle, of those that it informs. Its own index fills the spare rows."""
    informer, informed = np.nonzero(matrix.T)
    row = np.arange(len(informer)) - np.searchsorted(informer, informer)
    table = np.tile(np.arange(len(matrix), dtype=np.int32), (n_rows, 1))
    table[row, informer] = informed
    return table
