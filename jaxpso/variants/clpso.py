"""CLPSO: comprehensive learning."""

from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxpso.parts import Coefficient, ProblemView, Swarm, Variant, exemplars, options, select, state
from jaxpso.parts.bounds import RULES, BoundRule


@state
class CLPSOState(Swarm):
    exemplars: Array  # particle i learns coordinate d from particle exemplars[i, d]
    failures: Array


State = TypeVar("State", bound=CLPSOState)


class _Preset(NamedTuple):
    inertia: tuple[float, float]
    gap: int
    chances: tuple[float, float, float]  # the first Pc, the last, and their growth
    rule: exemplars.Exemplars
    success_resets: bool


_PRESETS = {
    "code": _Preset((0.9, 0.2), 5, (0.0, 0.5, 5), exemplars.tournament, False),
    "paper": _Preset((0.9, 0.4), 7, (0.05, 0.5, 10), exemplars.tournament_of_others, True),
}


class CLPSO(Variant):
    """Comprehensive learning: each coordinate follows another particle's best.

    Liang, Qin, Suganthan and Baskar (2006). With no pull towards g,

        v_d <- w v_d + c r (p[e(i, d), d] - x_d),

    and a particle draws new exemplars e after `gap` failures. The authors' text and their code
    differ in Pc, w, the gap, the tournament and whether a success resets the count. The paper's
    vmax is not known; this is the code's. Particles move all at once, where the code takes turns.

    Args:
        n_particles, vmax, bounds: As in `pso`.
        preset: "code" or "paper".
        inertia: w; None takes the preset's.
        c: The pull towards the exemplars.
        gap: The refreshing gap m; None takes the preset's.
    """

    n_particles: int = options.size(40, least=3)
    preset: str = options.choice("code", "paper")
    inertia: Coefficient | None = options.coefficient(None)
    c: Coefficient = options.coefficient(1.49445)
    gap: int | None = options.count(None)
    vmax: float | None = options.speed_limit(0.2)
    bounds: BoundRule = options.part("fly", RULES)

    def prepare(self, swarm: Swarm, problem: ProblemView) -> CLPSOState:
        # Every particle is due, so the first generation draws all exemplars.
        failures = jnp.full(self.n_particles, self._gap, jnp.int32)
        unset = jnp.zeros(swarm.x.shape, jnp.int32)
        return swarm.extend(CLPSOState, exemplars=unset, failures=failures)

    def generation(self, swarm: State, problem: ProblemView) -> State:
        preset, due = _PRESETS[self.preset], swarm.failures >= self._gap
        pc = exemplars.learning_chances(self.n_particles, *preset.chances)
        e = select(due, preset.rule(swarm.rng, swarm.fp, pc, problem.dim), swarm.exemplars)

        w = swarm.now(preset.inertia if self.inertia is None else self.inertia)
        r = swarm.rng.uniform("r", swarm.x.shape)
        v = w * swarm.v + swarm.now(self.c) * r * (exemplars.guide(swarm.p, e) - swarm.x)
        moved = swarm.move(problem, v, self.vmax, self.bounds)

        improved = moved.fp < swarm.fp
        failures = jnp.where(due | (improved & preset.success_resets), 0, swarm.failures)
        failures += ~improved & problem.box.contains(moved.x)
        return replace(moved, exemplars=e, failures=failures)

    @property
    def _gap(self) -> int:
        return _PRESETS[self.preset].gap if self.gap is None else self.gap
