"""Digests of the user's code and data, for stored runs whose values cannot be checked.

That holds for a noisy Python function, and after an upgrade for a variant or a `record`.
"""

import platform
import types
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpso._util import reach, sources


class Part(NamedTuple):
    """One function, number or array."""

    digest: str
    python: str | None = None  # for code, the version with which the digest may change
    source: str | None = None  # for code, a digest that does not change with it


def of(roots: Mapping[str, Any]) -> dict[str, Part]:
    """All that the `roots` reach, by its path."""
    reached = reach.survey(roots)
    # An import inside a function may not have run yet, so its files stand for it.
    packages = {path: name.partition(".")[0] for path, name in reached.imports.items()}
    files = {path: sources.of_package(name) for path, name in packages.items()}
    return {path: _part(leaf) for path, leaf in (reached.leaves | files).items()}


def unchanged(before: Mapping[str, Any], now: Mapping[str, Part]) -> dict[str, Any]:
    """The parts of `before` that running has left alone, which leaves out counters and logs."""
    return {path: part for path, part in before.items() if not _differs(part, now.get(path))}


def difference(stored: Mapping[str, Any], now: Mapping[str, Part]) -> str | None:
    """The first change in words. A part that has come or gone shows in the one that holds it."""
    for path, part in stored.items():
        if _differs(part, now.get(path)):
            return f"{path} has changed"
    return None


def _differs(stored: Any, now: Part | None) -> bool:
    was = Part(*stored)
    if now is None or was.digest == now.digest:
        return False
    if was.python == now.python:
        return True
    return None not in (was.source, now.source) and was.source != now.source


def _part(leaf: Any) -> Part:
    if isinstance(leaf, types.CodeType):
        python = f"Python {platform.python_version()}"
        return Part(sources.of_bytecode(leaf), python, sources.of_source(leaf))
    if isinstance(leaf, np.ndarray):
        leaf = leaf.dtype.str, leaf.shape, sources.digest(leaf.tobytes())
    return Part(sources.digest(leaf))
