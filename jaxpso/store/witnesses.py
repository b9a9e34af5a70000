"""A few stored calls from early in a search, which are made again to see whether f has changed.

The best points alone would miss a new scale of an f that is 0 there, or a constraint that has been
loosened.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpso._evaluate.batch import Batch
from jaxpso._util.files import Arrays
from jaxpso.store.trials import Trials, of_constraints

_ROUNDING = 1e-5  # of a column's values; f may compute in float32, and on another machine
_PREFIX = "witness_"


class Witnesses(NamedTuple):
    """Rows of coordinates, each with the user's values of f and some values of the constraints."""

    x: np.ndarray
    f: np.ndarray
    limits: np.ndarray

    @classmethod
    def of_trials(cls, trials: Trials | None) -> "Witnesses | None":
        """The first call with finite values, and the middle one."""
        if trials is None:
            return None
        columns = trials.columns
        rows = np.flatnonzero(np.isfinite(columns["f"]).all(axis=1))
        if not len(rows):
            return None
        rows = np.unique(rows[[0, len(rows) // 2]])
        limits = columns["limits"][rows] if "limits" in columns else np.zeros((len(rows), 0))
        return cls(columns["x"][rows], columns["f"][rows], limits)

    @classmethod
    def of_arrays(cls, arrays: Arrays) -> "Witnesses | None":
        """Undo `arrays`."""
        if _PREFIX + "x" not in arrays:
            return None
        return cls(*(arrays[_PREFIX + name] for name in cls._fields))

    def arrays(self) -> Arrays:
        """The columns as a study's cell holds them."""
        return {_PREFIX + name: column for name, column in self._asdict().items()}

    def difference(
        self,
        evaluate: Callable[[np.ndarray], Batch],
        signs: Any,
        share: float = 0,
        leeway: float = 0,
    ) -> str | None:
        """Evaluate the points again, and describe a value that has changed.

        `signs` turn the optimizer's values into the user's. With None, f is not compared. For a
        function that varies, a value may differ by a `share` of its size and by the `leeway`.
        """
        batch = evaluate(self.x)
        compared = {}
        if signs is not None:
            compared["f"] = self.f, batch.outputs[:, : len(signs)] * signs
        if self.limits.size:
            compared["a constraint"] = self.limits, of_constraints(batch.constraints)["limits"]
        for name, (old, new) in compared.items():
            size = np.abs(np.where(np.isfinite(old), old, 0)).max(axis=0)
            allowed = (_ROUNDING + share) * size + leeway
            agrees = np.isclose(new, old, rtol=0, atol=allowed, equal_nan=True)
            if not agrees.all():
                return (
                    f"{name} at a stored point was {old[~agrees][0]}, and is now {new[~agrees][0]}"
                )
        return None
