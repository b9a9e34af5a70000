"""The file of `Result.save`: a NumPy archive of arrays, and a JSON outline of their tree."""

import os
from typing import Any

import jax
import numpy as np

from jaxpso._core.swarm import Swarm
from jaxpso._util.files import read_archive, write_archive
from jaxpso._util.trees import DATACLASSES, Layout, PyTree, as_arrays
from jaxpso.store import outlines

FORMAT = 2


def save(path: str | os.PathLike[str], result: PyTree) -> None:
    arrays: dict[str, Any] = {}
    write_archive(path, {"format": FORMAT, "tree": outlines.outline(result, arrays)}, arrays)


def load(path: str | os.PathLike[str]) -> Any:
    if (found := read_archive(path, FORMAT)) is None or "tree" not in found[0]:
        raise ValueError(f"{path} is not a whole file from Result.save")
    header, arrays = found
    states = {kind.__name__: kind for kind in outlines.subclasses(Swarm)}
    return outlines.rebuild(header["tree"], arrays, DATACLASSES | states)


def shaped_like(like: PyTree, points: PyTree, axes: int) -> PyTree:
    """Loaded points, with `axes` axes of runs, in the containers of the one point `like`."""
    layout = Layout.of(as_arrays("like", like))
    leaves = [leaf for leaf in jax.tree.leaves(points) if isinstance(leaf, np.ndarray)]
    if (shapes := tuple(leaf.shape[axes:] for leaf in leaves)) != layout.shapes:
        raise ValueError(f"like has {layout}, but the result's points have shapes {list(shapes)}")
    return layout.structure.unflatten(leaves)
