"""The signs that a run has ended at a minimum, read from its history and its last state.

They cost no evaluation. All arrays have leading axes of runs, and may be NumPy's or JAX's.
"""

from typing import Any, NamedTuple, Self

import numpy as np

_SAME_VALUE = 1e-6  # of the best value
_MOST_OF_GAIN = 1e-5  # and of the gain since the start, so that an offset of f blurs nothing
_LEAST_OF_GAIN = 1e-10  # which serves where the best value is 0
_SAME_POINT = 1e-4  # in box widths
_WIDEST_UNIT = 100  # times the size of a coordinate, for a box that is far wider than that
_WIDEST_BOX = {"float32": 1e7, "float64": 1e9}  # times that size; steps are too coarse beyond it
_CREEPING = 100  # times the last digits, gained in the last tenth of the evaluations
_MOST_COMPARED = 256  # coordinates


class Evidence(NamedTuple):
    """What the histories of some runs show. A state's `has_settled` gets it."""

    xp: Any  # numpy or jax.numpy
    g: Any  # the best points
    f: Any  # their values, as they are minimised
    widths: Any  # of the box, for each coordinate; 0 for whole numbers and pinned coordinates
    gain: Any  # from the first feasible value to the best one
    digits: Any  # a change in the best value's last digits
    idle: Any  # evaluations since the best value was reached, up to such a change
    is_creeping: Any  # the value still falls, and not towards 0

    @classmethod
    def of(cls, xp: Any, g: Any, f: Any, widths: Any, n_evals: Any, history: Any) -> Self:
        """`history` has the snapshots of `evals` and of the minimised `best_f`."""
        given = g, f, n_evals, history.evals, history.best_f
        g, f, n_evals, evals, curve = map(xp.asarray, given)
        gain = xp.where(xp.isfinite(curve), curve - f[..., None], 0).max(axis=-1)
        digits = xp.minimum(_SAME_VALUE * xp.abs(f), _MOST_OF_GAIN * gain)
        digits = xp.maximum(digits, 100 * np.finfo(f.dtype).eps * xp.abs(f))
        blur = digits + _LEAST_OF_GAIN * gain
        is_reached = curve <= (f + blur)[..., None]
        reached_at = xp.where(is_reached, evals, n_evals[..., None]).min(axis=-1)
        is_early = evals <= 0.9 * n_evals[..., None]
        late_gain = xp.where(is_early, curve, np.inf).min(axis=-1) - f
        is_creeping = (late_gain > _CREEPING * digits + blur) & (late_gain < xp.abs(f))
        widths = xp.broadcast_to(xp.asarray(widths), g.shape)
        return cls(xp, g, f, widths, gain, digits, n_evals - reached_at, is_creeping)

    @property
    def is_resolved(self) -> Any:
        """Whether the box is narrow enough for steps in box widths to locate the best point."""
        return (self.widths <= _WIDEST_BOX[self.g.dtype.name] * self._sizes).all(axis=-1)

    def is_best(self, f: Any) -> Any:
        """Whether a value of each run is the same as its best one."""
        return self.xp.abs(self.xp.asarray(f) - self.f) <= self.digits + _LEAST_OF_GAIN * self.gain

    def has_gathered(self, x: Any, f: Any) -> Any:
        """Whether a third of a population, with the values `f`, rests at the best point."""
        xp, f = self.xp, self.xp.asarray(f)
        unit = xp.minimum(self.widths, _WIDEST_UNIT * self._sizes)
        reach = xp.where(self.widths > 0, _SAME_POINT * unit, 0.5)
        some = slice(None, None, 1 + self.g.shape[-1] // _MOST_COMPARED)
        distances = xp.abs(xp.asarray(x)[..., some] - self.g[..., None, some])
        is_near = (distances <= reach[..., None, some]).all(axis=-1)
        is_level = xp.abs(f - self.f[..., None]) <= self.digits[..., None]
        has_value = xp.isfinite(f)
        count = (has_value & (is_near | is_level)).sum(axis=-1)
        return (count >= xp.maximum(has_value.sum(axis=-1) / 3, 2)) & ~self.is_creeping

    @property
    def _sizes(self) -> Any:
        return self.xp.maximum(self.xp.abs(self.g), 1)
