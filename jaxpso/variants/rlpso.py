"""RLPSO: reverse learning and local learning."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxpso.parts import ProblemView, Score, Swarm, Variant, is_small, options, select, state, when
from jaxpso.parts.bounds import CONFINING, BoundRule
from jaxpso.parts.options import Coefficient


@state
class RLPSOState(Swarm):
    worst: Array  # each particle's worst position
    f_worst: Score
    worst_set: Array
    shrink: Array  # d_t / d_0
    clock: Array  # generations since reverse learning last began


class RLPSO(Variant):
    """Reverse and local learning. Its best results need the optimum at the centre of the box.

    Xia, Liu, Gao, Li and Zeng, Chinese Journal of Computers, 2015,
    doi:10.11897/SP.J.1016.2015.01397. Inertia PSO, plus one trial near the best point in every
    generation (eq. 4 to 6). When g stalls, most particles flee from bad positions for a while
    (eq. 7). They are clipped to a wall, from where four steps of W/8 land exactly on the centre.
    With g1 and g2 the two best personal bests, u the particle's worst position and m a member of
    the worst set,

        usual:      v <- w v + c1 r1 (p - x) + c2 r2 (g - x),    x <- x + v
        reversing:  v <- w v + c3 r3 (x - u) + c4 r4 (x - m),    x <- x + v
        the trial:  g1 + r d (g1 - g2),    r ~ U(-1, 1),    d <- d (1 - t / T)

    Readings: a generation has one move, although the pseudocode lists two. The printed radius is
    the box's diagonal, which no two points exceed, so `radius` is a share of it. r3 and r4 are
    separate numbers. Eq. 2 prints the old velocity, and we move by the new one. The paper gives no
    bound rule. Particles move all at once.

    Args:
        n_particles, inertia, c1, c2, vmax, bounds: As in `pso`.
        scale: d. A number is d_0 and shrinks by eq. 5; a schedule such as (40, 0) gives the
            linear decay of the paper's prose.
        reverse: False turns reverse learning off: the paper's LPSO.
        attract: Move towards the bad positions, as the prose says; eq. 7 moves away from them.
        c3, c4: The weights of the particle's own worst and of the worst set.
        reverse_vmax: The speed limit of a reversing particle, in box widths.
        reverse_share: The share of the particles that reverse.
        reverse_after, reverse_for: The generations without a better g that start reverse
            learning, and the generations that it lasts.
        radius: The least distance within the worst set, as a share of the box's diagonal.
    """

    n_particles: int = options.size(20, least=2)
    inertia: Coefficient = options.coefficient((0.9, 0.4))
    c1: Coefficient = options.coefficient(1.85)
    c2: Coefficient = options.coefficient(2.0)
    vmax: float = options.number(1 / 8)
    bounds: BoundRule = options.part("clip", CONFINING)
    scale: Coefficient = options.coefficient(40.0)
    reverse: bool = options.flag(True)
    attract: bool = options.flag(False)
    c3: Coefficient = options.coefficient(0.7)
    c4: Coefficient = options.coefficient(0.3)
    reverse_vmax: float = options.number(1 / 4)
    reverse_share: float = options.number(0.8, most=1)
    reverse_after: int = options.count(20)
    reverse_for: int = options.count(20)
    radius: float = options.number(0.4, most=1)

    def prepare(self, swarm: Swarm, problem: ProblemView) -> RLPSOState:
        return swarm.extend(
            RLPSOState,
            worst=swarm.x,
            f_worst=swarm.fx,
            worst_set=self._worst_set(swarm, problem),
            shrink=jnp.ones((), swarm.x.dtype),
            clock=jnp.asarray(self.reverse_for, jnp.int32),
        )

    def generation(self, swarm: RLPSOState, problem: ProblemView) -> RLPSOState:
        v = swarm.velocity(self.inertia, self.c1, self.c2, guide=swarm.g)  # eq. 1
        vmax = jnp.full((self.n_particles, 1), self.vmax, v.dtype)
        if self.reverse:
            # Only generations since the last reversal ended count towards the next.
            waited = jnp.minimum(swarm.stall, swarm.clock - self.reverse_for)
            clock = jnp.where(waited >= self.reverse_after, 0, swarm.clock)
            reverses = clock < self.reverse_for
            v, vmax = when(
                reverses, lambda usual: self._reverse(swarm, *usual), (v, vmax), cheap=is_small(v)
            )
            swarm = replace(swarm, clock=clock + 1)
        swarm = swarm.move(problem, v, vmax, self.bounds)  # eq. 2
        is_worse = swarm.f_worst < swarm.fx
        worst, f_worst = select(is_worse, (swarm.x, swarm.fx), (swarm.worst, swarm.f_worst))
        return self._learn_locally(replace(swarm, worst=worst, f_worst=f_worst), problem)

    def _reverse(self, swarm: RLPSOState, v: Array, vmax: Array) -> tuple[Array, Array]:
        n, x = self.n_particles, swarm.x
        r3, r4 = swarm.rng.pair("r3 r4", x.shape)
        member = swarm.worst_set[swarm.rng.integers("member", (n,), len(swarm.worst_set))]
        away = swarm.now(self.c3) * r3 * (x - swarm.worst) + swarm.now(self.c4) * r4 * (x - member)
        reversed_v = swarm.now(self.inertia) * swarm.v + (-away if self.attract else away)  # eq. 7
        reversing = jnp.arange(n) < jnp.round(self.reverse_share * n)
        return select(reversing, (reversed_v, jnp.full_like(vmax, self.reverse_vmax)), (v, vmax))

    def _learn_locally(self, swarm: RLPSOState, problem: ProblemView) -> RLPSOState:
        first = swarm.fp.argmin()
        second = select(jnp.arange(self.n_particles) == first, swarm.fp.worst(), swarm.fp).argmin()
        g1, g2 = swarm.p[first], swarm.p[second]
        scheduled = isinstance(self.scale, tuple) or callable(self.scale)
        d = swarm.now(self.scale) * (1 if scheduled else swarm.shrink)
        trial = problem.box.clip(g1 + swarm.rng.signed("r") * d * (g1 - g2))  # eq. 4
        shrink = swarm.shrink * (1 - swarm.progress)  # eq. 5
        ledger, f_trial = swarm.ledger.evaluate_one(problem, trial)
        return replace(swarm, ledger=ledger, shrink=shrink).offer(first, trial, f_trial)  # eq. 6

    def _worst_set(self, swarm: Swarm, problem: ProblemView) -> Array:
        """Algorithm 1, with N random attempts; when those fail, the farthest candidate is taken."""
        box = problem.box
        attempts = box.at(swarm.rng.uniform("attempts", swarm.x.shape))
        candidates = jnp.concatenate([swarm.x[swarm.fx.argsort()[::-1]], attempts])
        radius = self.radius * jnp.linalg.norm(box.width)

        def admit(gap: Array, _: None) -> tuple[Array, Array]:
            far_enough = gap > radius
            member = candidates[jnp.where(far_enough.any(), far_enough.argmax(), gap.argmax())]
            return jnp.minimum(gap, jnp.linalg.norm(candidates - member, axis=1)), member

        gap = jnp.full(len(candidates), jnp.inf, candidates.dtype)
        return lax.scan(admit, gap, length=max(1, self.n_particles // 4))[1]
