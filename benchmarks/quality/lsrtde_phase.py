"""`auto` with the code of `lsrtde` in the place of L-SHADE, on the same schedule of sizes."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

import jaxpso
from jaxpso.parts import Box, Score, Swarm, select
from jaxpso.variants import lshade, lsrtde
from jaxpso.variants.auto.evolution import Evolution, Proposal, _Population
from jaxpso.variants.auto.state import AutoState


class Rest(NamedTuple):
    """Of a `Ring`, whose points take the place of v. It takes that of L-SHADE's history."""

    fx: Score
    success: Array
    memory: Array
    pointer: Array


def ring_of(swarm: Any, size: Array) -> lsrtde.Ring:
    fields = {field.name: getattr(swarm, field.name) for field in dataclasses.fields(Swarm)}
    fields |= swarm.successes._asdict() | {"x": swarm.v, "size": size}
    fields["fx"] = select(jnp.arange(len(swarm.v)) < size, fields["fx"], fields["fx"].worst())
    return lsrtde.Ring(**fields)


class RingEvolution(Evolution):
    def _trials(self, swarm: AutoState, box: Box, size: Array) -> lshade.Trials:
        x, parent, share = ring_of(swarm, size).trials(box)
        return lshade.Trials(x, parent.astype(share.dtype), share)

    def _select(self, swarm: AutoState, trials: Proposal) -> tuple[Any, Array]:
        tried = lsrtde.Trials(swarm.x, trials.weight.astype(jnp.int32), trials.rate)
        size = self._phase_size(swarm)
        ring = ring_of(swarm, trials.size).selected(tried, swarm.fx, size)
        all_equal = ~(ring.fp[0] < ring.fp[size - 1]) & (ring.fp.f[0] < jnp.inf)
        rest: Any = Rest(ring.fx, ring.success, ring.memory, ring.pointer)
        over = all_equal | (swarm.n_evals >= swarm.phase_end)
        return _Population(ring.p, ring.fp, ring.x, rest), over


class AutoWithLSRTDE(jaxpso.auto):
    _evolution = RingEvolution()

    def _state(self, *args: Any) -> Any:
        swarm: Any = super()._state(*args)
        dtype = swarm.p.dtype
        rest = Rest(swarm.fp, jnp.asarray(0.5, dtype), jnp.ones(5, dtype), jnp.int32(0))
        return dataclasses.replace(swarm, v=swarm.p, successes=rest)
