"""Multi-ring PSO."""

import math
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.parts import ProblemView, Swarm, Variant, options, state
from jaxpso.parts.bounds import RULES, BoundRule
from jaxpso.parts.kernels import lookup
from jaxpso.parts.topologies import best_among, best_in_group
from jaxpso.variants.constriction import constriction_factor


@state
class MTPSOState(Swarm):
    slot: Array  # each particle's place on its ring
    ring_stall: Array  # for each particle, the generations since its ring's best improved


class MTPSO(Variant):
    """A stack of rings, where a ring that stalls turns by half. Reconstructed.

    Bastos-Filho, Caraciolo, Miranda and Carvalho (2008), from its abstract and the ACPSO paper. A
    particle sees its two neighbours on the ring and those in its slot on the rings above and
    below, and moves as in `constriction`. The numbers are our choices, and the "dispersed" form's
    fitness grade is left out. With l the best p that a particle sees,

        v <- chi (v + phi/2 r1 (p - x) + phi/2 r2 (l - x)),    x <- x + v.

    Args:
        n_particles, phi, vmax, bounds: As in `constriction`.
        n_rings: The rings; the last may be shorter.
        turn_after: The generations without a better best after which a ring turns.
        global_edges: Let the first and last rings follow g with w = 0.729 and c = 1.454, which is
            how we read the ACPSO paper's version.
    """

    n_particles: int = options.size(50)
    phi: float = options.number(4.1, least=4)
    vmax: float | None = options.speed_limit(0.5)
    bounds: BoundRule = options.part("absorb", RULES)
    n_rings: int = options.size(5)
    turn_after: int = options.count(20)
    global_edges: bool = options.flag(False)

    def prepare(self, swarm: Swarm, problem: ProblemView) -> MTPSOState:
        slot = jnp.asarray(self._seats()[1])
        return swarm.extend(MTPSOState, slot=slot, ring_stall=jnp.zeros_like(slot))

    def generation(self, swarm: MTPSOState, problem: ProblemView) -> MTPSOState:
        ring = self._seats()[0]
        size = np.bincount(ring)[ring].astype(np.int32)
        informant = best_among(self._informants(swarm.slot), swarm.fp)
        edge = self.global_edges & ((ring == 0) | (ring == ring[-1]))
        if self.global_edges:
            informant = jnp.where(edge, swarm.fp.argmin(), informant)

        chi = constriction_factor(self.phi)
        w = jnp.where(edge[:, None], 0.729, chi)
        c = jnp.where(edge[:, None], 1.454, chi * self.phi / 2)
        v = swarm.velocity(w, c, c, swarm.p[informant])
        moved = swarm.move(problem, v, self.vmax, self.bounds)

        before, after = (s.fp[best_in_group(ring, s.fp)] for s in (swarm, moved))
        stall = jnp.where(after < before, 0, swarm.ring_stall + 1)
        turns = stall >= self.turn_after
        slot = jnp.where(turns, (swarm.slot + size // 2) % size, swarm.slot)
        return replace(moved, slot=slot, ring_stall=jnp.where(turns, 0, stall))

    def _informants(self, slot: Array) -> Array:
        """A column for each particle: itself, and its neighbours beside, below and above it.

        The particle stands in for a neighbour that it lacks.
        """
        ring, first_slot = self._seats()
        sizes = np.bincount(ring).astype(np.int32)
        index = np.arange(self.n_particles, dtype=np.int32)
        beside = [index - first_slot + (first_slot + step) % sizes[ring] for step in (-1, 0, 1)]

        next_rings = np.clip([ring - 1, ring + 1], 0, ring[-1])
        start = next_rings * sizes[0]
        size = sizes[next_rings]
        # A ring turns as a whole, so the slot of its first particle is how far it has turned.
        seat = slot - lookup(slot, jnp.asarray(start))
        in_slot = start + jnp.where(seat < 0, seat + size, seat)
        return jnp.concatenate([np.stack(beside), jnp.where(slot < size, in_slot, index)])

    def _seats(self) -> tuple[np.ndarray, np.ndarray]:
        """Each particle's ring and first slot."""
        index = np.arange(self.n_particles, dtype=np.int32)
        return np.divmod(index, math.ceil(self.n_particles / self.n_rings))
