"""Moving the particles all at once, or in turn."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
from jax import Array, lax

from jaxpso._core.swarm import S

_OWN = ("x", "v", "fx", "p", "fp")


def update(swarm: S, move: Callable[[S, S, Any], S], *, sequential: bool) -> S:
    """Apply `move(movers, swarm, rows)`, which returns the movers, the particles `rows` of swarm.

    The movers are all particles at once, or else one at a time, each seeing what the last found.
    """
    if not sequential:
        return move(swarm, swarm, slice(None))

    def turn(i: Array, swarm: S) -> S:
        everyone = {name: getattr(swarm, name) for name in _OWN}
        own = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, i, 1), everyone)
        moved = move(replace(swarm, rng=swarm.rng.fold(i), **own), swarm, i[None])
        everyone = jax.tree.map(
            lambda leaf, row: lax.dynamic_update_slice_in_dim(leaf, row, i, 0),
            everyone,
            {name: getattr(moved, name) for name in _OWN},
        )
        return replace(swarm, ledger=moved.ledger, **everyone)

    return lax.fori_loop(0, len(swarm.x), turn, swarm)
