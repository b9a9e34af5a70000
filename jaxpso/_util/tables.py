"""The columns and tables of pandas, for a JAX function, whose operations take only arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpso._util.order import map_in_order
from jaxpso._util.trees import PyTree


class _Columns(dict[Any, np.ndarray]):
    """A table as arrays, which are read as `table["t"]` or as `table.t`."""

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in self:
            raise AttributeError(f"the table has no column {name!r}")
        return self[name]


def is_pandas(value: Any) -> bool:
    """Whether it is a Series, a DataFrame or an Index. This does not import pandas."""
    return type(value).__module__.partition(".")[0] == "pandas" and hasattr(value, "to_numpy")


def call_with_columns(function: Callable[[PyTree], Any], data: PyTree) -> tuple[Any, PyTree]:
    """`function(data)`, or with arrays for pandas' objects if JAX refuses those.

    Also returns the data that it has taken.
    """
    try:
        return function(data), data
    except TypeError as refusal:
        found: list[Any] = []
        map_in_order(found.append, data)
        if not any(map(is_pandas, found)):
            raise
        arrays = map_in_order(as_arrays, data)
        try:
            return function(arrays), arrays
        except (TypeError, AttributeError):
            raise refusal from None


def as_arrays(value: Any) -> Any:
    """A column as an array, and a table as a dict of those. Anything else stays as it is."""
    if not is_pandas(value):
        return value
    if value.ndim == 2:
        return _Columns({name: as_arrays(column) for name, column in value.items()})
    has_gaps = value.dtype.kind in "iuf" and value.hasnans
    return value.to_numpy(float, na_value=np.nan) if has_gaps else value.to_numpy()
