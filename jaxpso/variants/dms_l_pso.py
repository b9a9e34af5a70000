"""Dynamic multi-swarm PSO with local search."""

import functools
import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpso.local import GRADIENTS, Gradient, bfgs, finite, refine
from jaxpso.parts import ProblemView, Swarm, Traits, Variant, options, rarely, repeat, select, state
from jaxpso.parts.bounds import RULES, BoundRule
from jaxpso.parts.options import Coefficient
from jaxpso.parts.topologies import best_in_group, shuffle

_LAST_PHASE = 0.95  # of the budget


@state
class DMSLPSOState(Swarm):
    group: Array
    merged: Array  # the last search has run, and all particles are one group


class DMSLPSO(Variant):
    """Small groups that are often reshuffled, with BFGS from the best of them.

    Liang and Suganthan (2005) and Zhao et al. (2008), following their code. Each particle follows
    its group's best, but each coordinate returns to p with chance 1/2. At intervals BFGS starts
    from the leaders of the best quarter of the groups. At 95% of the budget it starts from the best
    of all, and global-best PSO spends what is left. Unlike the code's, this BFGS stays in the box,
    and particles move all at once. With l the group's best,

        v <- w v + c1 r1 (p - x) + c2 r2 (l - x),    x <- x + v or p, by a coin for each coordinate.

    Args:
        n_particles, inertia, c1, c2, vmax, bounds: As in `pso`.
        group_size: The particles in a group; the last group may be smaller.
        regroup_every, search_every: R and L, in generations.
        search_evals: L_FEs, the most that one of the periodic searches may spend.
        gradient: "finite", as published, or "autodiff".
    """

    name = "dms_l_pso"

    n_particles: int = options.size(60)
    inertia: Coefficient = options.coefficient(0.729)
    c1: Coefficient = options.coefficient(1.49445)
    c2: Coefficient = options.coefficient(1.49445)
    vmax: float | None = options.speed_limit(0.2)
    bounds: BoundRule = options.part("fly", RULES)
    group_size: int = options.size(3)
    regroup_every: int = options.count(10)
    search_every: int = options.count(100)
    search_evals: int = options.count(200)
    gradient: Gradient = options.part("finite", GRADIENTS)

    @property
    def traits(self) -> Traits:
        return Traits(local_search=True, gradients=self.gradient is not finite, inner_loops=True)

    def prepare(self, swarm: Swarm, problem: ProblemView) -> DMSLPSOState:
        group = jnp.arange(self.n_particles, dtype=jnp.int32) // self.group_size
        return swarm.extend(DMSLPSOState, group=group, merged=jnp.zeros((), bool))

    def generation(self, swarm: DMSLPSOState, problem: ProblemView) -> DMSLPSOState:
        rng = swarm.rng
        group = jnp.where(swarm.merged, 0, swarm.group)
        v = swarm.velocity(self.inertia, self.c1, self.c2, swarm.p[best_in_group(group, swarm.fp)])
        x, v = swarm.stepped(problem, v, self.vmax, self.bounds)
        returns = (rng.uniform("returns", v.shape) < 0.5) & ~swarm.merged
        x = swarm.limit_outside(problem, jnp.where(returns, swarm.p, x))
        swarm = self._search(replace(swarm, v=v).visit(problem, x), problem, group)
        shuffled = shuffle(rng, self.n_particles) // self.group_size
        return replace(swarm, group=jnp.where(rng.every(self.regroup_every), shuffled, swarm.group))

    def _search(self, swarm: DMSLPSOState, problem: ProblemView, group: Array) -> DMSLPSOState:
        last = swarm.progress >= _LAST_PHASE
        count = jnp.where(last, 1, math.ceil(self.n_particles / self.group_size / 4))
        allowance = jnp.where(last, swarm.ledger.max_evals // 20, self.search_evals)

        def from_leaders(start: Any) -> Any:
            leads = best_in_group(group, swarm.fp) == jnp.arange(self.n_particles)
            leaders = select(leads, swarm.fp, swarm.fp.worst()).argsort()

            def from_one(carry: Any) -> Any:
                done, ledger, p, fp = carry
                i = leaders[done]
                start = ledger, p[i], fp[i]
                ledger, x, fx = refine(bfgs, start, problem, allowance, self.gradient)
                better = select(fx < fp[i], (x, fx), (p[i], fp[i]))
                put = functools.partial(lax.dynamic_update_index_in_dim, index=i, axis=0)
                p, fp = jax.tree.map(put, (p, fp), better)
                return done + 1, ledger, p, fp

            return repeat(lambda carry: carry[0] < count, from_one, (jnp.int32(0), *start))[1:]

        due = (last | swarm.rng.every(self.search_every)) & ~swarm.merged
        ledger, p, fp = rarely(due, from_leaders, (swarm.ledger, swarm.p, swarm.fp))
        return replace(swarm, ledger=ledger, p=p, fp=fp, merged=last)
