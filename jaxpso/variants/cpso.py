"""Cooperative PSO."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.parts import ProblemView, Score, Swarm, Variant, options, repeat, select, state
from jaxpso.parts.bounds import CONFINING, BoundRule
from jaxpso.parts.options import Coefficient


@state
class CPSOState(Swarm):
    """x, v and p hold the blocks' swarms side by side."""

    f_pieces: Score  # (K, N): the personal scores in each block's swarm
    context: Array
    f_context: Score
    whole: dict[str, Any] | None  # x, v, p and fp of the hybrid's full-dimensional swarm

    def known_points(self) -> list[tuple[Array, Score]]:
        """A row of p is made of pieces, and has never been evaluated as a whole."""
        if self.whole is None:
            return [(self.p, self.fp.worst())]
        return [(self.whole["p"], self.whole["fp"])]


class CPSO(Variant):
    """Cooperative PSO: one swarm for each block of coordinates, scored inside a shared point.

    Van den Bergh and Engelbrecht (2004), with the settings of the CLPSO authors' code. In a
    generation the blocks take turns: each particle's piece is evaluated inside the context b, and
    the best enters b if it is better. Personal scores are not refreshed when b changes. The hybrid
    also runs a full-dimensional swarm, first evaluated in the first generation, and the two hand
    each other their best points. Every swarm moves by

        v <- w v + c1 r1 (p - x) + c2 r2 (b - x),    x <- x + v.

    Args:
        n_particles: The size of each swarm.
        inertia, c1, c2, vmax, bounds: As in `pso`.
        n_blocks: K. None gives each coordinate its own swarm.
        hybrid: True is CPSO-H_K; False is CPSO-S_K, or CPSO-S when K = D.
    """

    n_particles: int = options.size(20, least=2)
    n_blocks: int | None = options.size(None)
    hybrid: bool = options.flag(True)
    inertia: Coefficient = options.coefficient((0.9, 0.4))
    c1: Coefficient = options.coefficient(1.49)
    c2: Coefficient = options.coefficient(1.49)
    vmax: float | None = options.speed_limit(1.0)
    bounds: BoundRule = options.part("clip", CONFINING)

    def start_speed(self) -> float:
        return 0.0

    def prepare(self, swarm: Swarm, problem: ProblemView) -> CPSOState:
        shape = (self._blocks(problem.dim)[0], self.n_particles)
        x = problem.start_box.at(swarm.rng.uniform("whole", swarm.x.shape))
        return swarm.extend(
            CPSOState,
            f_pieces=jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape), swarm.fp),
            context=swarm.g,
            f_context=swarm.ledger.fg,
            whole={"x": x, "v": swarm.v, "p": x, "fp": swarm.fp.worst()} if self.hybrid else None,
        )

    def generation(self, swarm: CPSOState, problem: ProblemView) -> CPSOState:
        n_blocks, block = self._blocks(problem.dim)

        def turn(carry: Any) -> Any:
            j, ledger, b, fb, scores = carry
            trials = jnp.where(block == j, swarm.x, b)
            ledger, f = ledger.evaluate(problem, trials, inside=True)
            best = f.argmin()
            b, fb = select(f[best] < fb, (trials[best], f[best]), (b, fb))
            return j + 1, ledger, b, fb, jax.tree.map(lambda s, row: s.at[j].set(row), scores, f)

        start = (jnp.int32(0), swarm.ledger, swarm.context, swarm.f_context, swarm.f_pieces.worst())
        _, ledger, b, fb, scores = repeat(
            lambda c: (c[0] < n_blocks) & (c[1].left > 0), turn, start
        )
        better = scores < swarm.f_pieces
        p = jnp.where(better[block].T, swarm.x, swarm.p)
        f_pieces = select(better, scores, swarm.f_pieces)
        swarm = replace(swarm, ledger=ledger, p=p, f_pieces=f_pieces, context=b, f_context=fb)
        swarm = self._move(swarm, problem, guide=b)
        return self._exchange(swarm, problem, block) if self.hybrid else swarm

    def _exchange(self, swarm: CPSOState, problem: ProblemView, block: np.ndarray) -> CPSOState:
        particle = jnp.arange(self.n_particles)[:, None]

        def other_than(holder: Array, name: str) -> Array:
            drawn = swarm.rng.integers(name, holder.shape, self.n_particles - 1)
            return drawn + (drawn >= holder)

        assert swarm.whole is not None
        whole = replace(swarm, rng=swarm.rng.fold(0), **swarm.whole)
        x = jnp.where(particle == other_than(whole.fp.argmin(), "taker"), swarm.context, whole.x)
        whole = whole.visit(problem, x, inside=True)
        best = whole.p[whole.fp.argmin()]
        whole = self._move(whole, problem, guide=best)
        x = jnp.where(
            particle == other_than(swarm.f_pieces.argmin(), "takers")[block], best, swarm.x
        )
        kept = {name: getattr(whole, name) for name in swarm.whole}
        return replace(swarm, x=x, ledger=whole.ledger, whole=kept)

    def _move(self, swarm: CPSOState, problem: ProblemView, guide: Array) -> CPSOState:
        v = swarm.velocity(self.inertia, self.c1, self.c2, guide)
        x, v = swarm.stepped(problem, v, self.vmax, self.bounds)
        return replace(swarm, x=problem.box.clip(x), v=v)

    def _blocks(self, dim: int) -> tuple[int, np.ndarray]:
        """K, and each coordinate's block. The first D mod K blocks are one longer."""
        k = min(self.n_blocks or dim, dim)
        return k, np.repeat(np.arange(k, dtype=np.int32), dim // k + (np.arange(k) < dim % k))
