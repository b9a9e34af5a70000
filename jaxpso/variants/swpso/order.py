"""Moving the particles all at once, or in turn."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
from jax import Array, lax

from jaxpso.parts import Swarm

_OWN = ("x", "v", "fx", "p", "fp")


def update(swarm: Swarm, move: Callable[..., Swarm], *, sequential: bool) -> Any:
    """Apply `move(movers, swarm, rows)`, which returns the movers, the particles `rows` of swarm.

    The movers are all particles at once, or else one at a time, each seeing what the last found.
    """
    if not sequential:
        return move(swarm, swarm, slice(None))

    def turn(i: Array, swarm: Swarm) -> Swarm:
        everyone = {name: getattr(swarm, name) for name in _OWN}
        own = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, i, 1), everyone)
        moved = move(replace(swarm, rng=swarm.rng.fold(i), **own), swarm, i[None])
        rows = {name: getattr(moved, name) for name in _OWN}
        update = partial(lax.dynamic_update_slice_in_dim, start_index=i, axis=0)
        everyone = jax.tree.map(update, everyone, rows)
        return replace(swarm, ledger=moved.ledger, **everyone)

    return lax.fori_loop(0, len(swarm.x), turn, swarm)
