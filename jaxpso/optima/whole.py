"""The neighbours of a point in its whole numbers, choices, bits and orders, and a walk on them."""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxpso._core.encoding import from_octaves, to_octaves
from jaxpso.optima.budget import Budget
from jaxpso.optima.points import Geometry, Points

_BATCH = 16  # neighbours that are tried before the best of them is taken

Move = dict[int, float]  # the new values of some coordinates


def neighbours(geometry: Geometry, x: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """The neighbours of one point, in batches, in a random order.

    A neighbour has one whole number changed by 1, another option of one choice, one bit flipped,
    or two items of an order swapped.
    """
    moves = list(_moves(geometry, x))
    order = rng.permutation(len(moves))
    for start in range(0, len(moves), _BATCH):
        chosen = order[start : start + _BATCH]
        batch = np.tile(x, (len(chosen), 1))
        for row, index in zip(batch, chosen, strict=True):
            row[list(moves[index])] = list(moves[index].values())
        batch = geometry.valid(batch)
        yield batch[(batch != x).any(axis=1)]  # a move across a bound has come back


def walk_down(
    geometry: Geometry, budget: Budget, point: Points, rng: np.random.Generator
) -> Points:
    """Move one point to better neighbours, until it has none. Its real coordinates stay."""
    while True:
        batches = map(budget.evaluate, neighbours(geometry, point.x[0], rng))
        bests = (batch[batch.best_first()[:1]] for batch in batches if len(batch))
        better = next((best for best in bests if best.are_better_than(point).all()), None)
        if better is None:
            return point
        point = _extrapolated(geometry, budget, point, better)


def _extrapolated(geometry: Geometry, budget: Budget, before: Points, after: Points) -> Points:
    """Double a good step for as long as that helps, as an integer may have far to go."""
    step = after.x - before.x
    if np.count_nonzero(step) > 1 or step[:, geometry.is_unordered].any():
        return after
    while True:
        step = 2 * step
        further = budget.evaluate(geometry.valid(after.x + step))
        if not further.are_better_than(after).all():
            return after
        after = further


def _moves(geometry: Geometry, x: np.ndarray) -> Iterator[Move]:
    encoding = geometry.encoding
    is_plain = geometry.is_whole.copy()
    for start, stop in encoding.orders:
        is_plain[start:stop] = False
        for first, second in itertools.combinations(range(start, stop), 2):
            yield {first: x[second], second: x[first]}
    for d in encoding.choices:
        is_plain[d] = False
        yield from (
            {d: float(option)} for option in range(round(geometry.width[d])) if option != x[d]
        )
    for start, stop in encoding.masks:
        is_plain[start:stop] = False
        yield from ({d: 1 - x[d]} for d in range(start, stop))
    for d, lowest, _ in encoding.logs:
        is_plain[d] = False
        number = np.round(from_octaves(x[d], np))
        yield {d: to_octaves(max(number - 1, np.float64(lowest)), np)}
        yield {d: to_octaves(number + 1, np)}
    for d in np.flatnonzero(is_plain).tolist():
        yield {d: x[d] - 1}
        yield {d: x[d] + 1}
