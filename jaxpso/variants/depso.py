"""A hybrid of PSO and differential evolution."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxpso.parts import ProblemView, Swarm, Variant, bounds, options, select, state
from jaxpso.parts.differences import crossover, partners
from jaxpso.parts.topologies import best_informant, von_neumann
from jaxpso.variants.constriction import constriction_factor


@state
class DEPSOState(Swarm):
    pso_share: Array
    uses: Array  # of PSO and of DE, in this learning period
    successes: Array


class DEPSO(Variant):
    """Each particle picks a PSO or a DE move, by their recent success. Reconstructed.

    Xin, Chen, Peng et al. (2010), from its abstract and the RLPSO paper. The PSO move is
    `constriction` on a von Neumann grid. The DE move is rand/1/bin among the personal bests, and is
    kept only if it beats p. After each learning period, PSO's share becomes its success rate over
    the sum of both rates. The grid, F, CR, the bound rules and the share's limits are our choices.

        PSO:  v <- chi (v + phi/2 r1 (p - x) + phi/2 r2 (l - x)),    x <- x + v
        DE:   u = p_a + F (p_b - p_c),    crossed with p at the rate CR

    Args:
        n_particles, phi, vmax: As in `constriction`.
        weight, crossover_rate: DE's F and CR.
        period: The learning period, in generations.
    """

    n_particles: int = options.size(40, least=4)
    phi: float = options.number(4.1, least=4)
    vmax: float | None = options.speed_limit(0.5)
    weight: float = options.number(0.5)
    crossover_rate: float = options.number(0.9, most=1)
    period: int = options.count(10)

    def prepare(self, swarm: Swarm, problem: ProblemView) -> DEPSOState:
        none = jnp.zeros(2, swarm.x.dtype)
        return swarm.extend(DEPSOState, pso_share=none[0] + 0.5, uses=none, successes=none)

    def generation(self, swarm: DEPSOState, problem: ProblemView) -> DEPSOState:
        rng, box, p, n = swarm.rng, problem.box, swarm.p, self.n_particles
        chi = constriction_factor(self.phi)
        guide = p[best_informant(von_neumann(rng, n), swarm.fp)]
        v = swarm.velocity(chi, chi * self.phi / 2, chi * self.phi / 2, guide)
        flown, v = swarm.stepped(problem, v, self.vmax, bounds.absorb)

        a, b, c = partners(rng, n, 3)
        mutant, _ = bounds.redraw(p[a], self.weight * (p[b] - p[c]), box, rng)
        trial = jnp.where(crossover(rng, (n, problem.dim), self.crossover_rate), mutant, p)

        flies = rng.uniform("method", (n,)) < swarm.pso_share
        tried = swarm.visit(problem, select(flies, flown, trial), inside=True)
        success = tried.fp < swarm.fp
        x, fx = select(flies | success, (tried.x, tried.fx), (swarm.x, swarm.fx))
        swarm = replace(tried, x=x, fx=fx, v=select(flies, v, swarm.v))
        return self._learn(swarm, jnp.stack([flies, ~flies]), success)

    def _learn(self, swarm: DEPSOState, used: Array, success: Array) -> DEPSOState:
        uses = swarm.uses + used.sum(axis=1)
        successes = swarm.successes + (used & success).sum(axis=1)
        rate, over = successes / jnp.maximum(uses, 1), swarm.rng.every(self.period)
        share = jnp.clip(rate[0] / rate.sum(), 0.05, 0.95)  # at 0, a method would never return
        return replace(
            swarm,
            pso_share=jnp.where(over & (rate.sum() > 0), share, swarm.pso_share),
            uses=jnp.where(over, 0, uses),
            successes=jnp.where(over, 0, successes),
        )
