"""The coordinates of a space that are not simply numbers on a line, and how they are rounded."""

from typing import Any, NamedTuple

import numpy as np

from jaxpso._util.kernels import materialize

Span = tuple[int, int]  # the first coordinate of an entry, and the one after its last

_ALL_PAIRS = 256  # up to this many keys, comparing all is faster than XLA's sort


class Encoding(NamedTuple):
    """Which coordinates are of which kind. Those that it does not list are ordered whole numbers.

    Args:
        masks: The spans of bits, which are 0 or 1.
        orders: The spans of random keys. An item's key is rounded to its place among the others.
        choices: Those that number unordered options.
        logs: Those of whole numbers on a log scale, each with its lowest and its highest number.
        reals: Those that may take any value in a range.
    """

    masks: tuple[Span, ...]
    orders: tuple[Span, ...]
    choices: tuple[int, ...]
    logs: tuple[tuple[int, int, int], ...]
    reals: tuple[int, ...]

    def are_logs(self, dim: int) -> np.ndarray:
        return np.isin(np.arange(dim), [d for d, _, _ in self.logs])

    def rounded(self, x: Any, nearest: Any, xp: Any) -> Any:
        """`nearest` has the whole coordinates of `x` rounded, as if all were on a line."""
        if self.logs:
            are_logs, ends = self.are_logs(x.shape[-1]), np.ones((2, x.shape[-1]), x.dtype)
            ends[:, are_logs] = np.array(self.logs).T[1:]
            number = xp.clip(xp.round(from_octaves(xp.where(are_logs, x, 0), xp)), *ends)
            nearest = xp.where(are_logs, to_octaves(number, xp), nearest)
        pieces, done = [], 0
        for start, stop in self.orders:
            pieces += [nearest[..., done:start], _places(x[..., start:stop], xp).astype(x.dtype)]
            done = stop
        return xp.concatenate([*pieces, nearest[..., done:]], axis=-1) if pieces else nearest


def to_octaves(number: Any, xp: Any) -> Any:
    """log2, but linear between powers of 2. It is exact, so NumPy and JAX agree on each point."""
    fraction, exponent = xp.frexp(number)
    return exponent.astype(fraction.dtype) + (2 * fraction - 2)


def from_octaves(x: Any, xp: Any) -> Any:
    return (1 + (x - xp.floor(x))) * xp.power(2.0, xp.floor(x))


def _places(keys: Any, xp: Any) -> Any:
    """Ties go to the lower index."""
    n = keys.shape[-1]
    if xp is np or n > _ALL_PAIRS:
        return xp.argsort(xp.argsort(keys, stable=True))
    own, others = materialize(xp.nan_to_num(keys))[..., None, :], xp.nan_to_num(keys)[..., None]
    is_ahead = xp.where(np.tri(n, k=-1, dtype=bool).T, others <= own, others < own)
    return materialize(is_ahead.sum(axis=-2, dtype=np.int32))
