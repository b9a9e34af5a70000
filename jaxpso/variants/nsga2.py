"""NSGA-II, and NSGA-III from three objectives up."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso.parts import ProblemView, Rng, Score, Swarm, Traits, Variant, options, pareto, state
from jaxpso.parts.genetic import polynomial_mutation, simulated_binary
from jaxpso.parts.kernels import lookup, materialize, places
from jaxpso.parts.niching import Hyperplane, niched


@state
class NSGAState(Swarm):
    """x is the population. There are no velocities and no personal bests."""

    crowding: Array | None = None  # up to two objectives
    plane: Hyperplane | None = None  # from three


class NSGA2(Variant):
    """NSGA-II: the usual genetic algorithm for several objectives.

    Deb, Pratap, Agarwal and Meyarivan (2002), with pymoo's settings. Parents win tournaments of
    two, by domination and then by crowding distance. Their children come from simulated binary
    crossover and polynomial mutation. Of parents and children, the better half survives, by rank
    and then by crowding distance. A child that equals its parent is not evaluated.

    From three objectives up it is NSGA-III (Deb and Jain, 2014). Only constraints then decide a
    tournament, and reference directions take the place of crowding.

    Args:
        n_particles: The population.
        crossover: The chance that a pair is crossed. None is 0.9, or 1 from three objectives up.
        crossover_index: Its eta. None is 15, or 30 from three objectives up.
        mutation: The chance that a child mutates, in each coordinate with chance 1 / D.
        mutation_index: Its eta.
    """

    n_particles: int = options.size(100, least=2)
    crossover: float | None = options.number(None, most=1)
    crossover_index: float | None = options.number(None)
    mutation: float = options.number(0.9, most=1)
    mutation_index: float = options.number(20.0)

    @property
    def traits(self) -> Traits:
        return Traits(several_objectives=True)

    def prepare(self, swarm: Swarm, problem: ProblemView) -> NSGAState:
        swarm, f = swarm.without("v", "p", "fp"), swarm.fx.vector
        if problem.n_objectives > 2:
            return swarm.extend(NSGAState, plane=Hyperplane.unknown(f))
        return swarm.extend(NSGAState, crowding=pareto.crowding(f, pareto.ranks(swarm.fx)))

    def generation(self, swarm: NSGAState, problem: ProblemView) -> NSGAState:
        rng, (n, dim), box = swarm.rng, swarm.x.shape, problem.box
        chance, eta = (0.9, 15.0) if swarm.plane is None else (1.0, 30.0)
        chance = chance if self.crossover is None else self.crossover
        eta = eta if self.crossover_index is None else self.crossover_index

        pairs = (n + 1) // 2
        parents = lookup(swarm.x, _winners(rng, swarm.fx, swarm.crowding, 2 * pairs))
        crossed = jnp.concatenate(simulated_binary(rng, parents[:pairs], parents[pairs:], box, eta))
        is_crossed = jnp.tile(rng.uniform("pairs", (pairs, 1)) < chance, (2, 1))
        x = materialize(jnp.where(is_crossed, crossed, parents)[:n])
        rates = (rng.uniform("children", (n, 1)) < self.mutation) * min(0.5, 1 / dim)
        x = polynomial_mutation(rng, x, box, self.mutation_index, rates)
        is_new = pareto.count(x != parents[:n], axis=1) > 0
        ledger, fx = swarm.ledger.evaluate(problem, x, is_new | ~is_new.any(), inside=True)

        x, fx = jax.tree.map(lambda *both: jnp.concatenate(both), (swarm.x, swarm.fx), (x, fx))
        rank = pareto.ranks(fx, n)
        crowding = plane = None
        if swarm.plane is None:
            crowding = pareto.crowding(fx.vector, rank)
            is_kept = places(-crowding, rank) < n
        else:
            safe, tied = pareto.cut(rank)
            plane = swarm.plane.learnt(fx.vector, fx.is_sound, rank == 0)
            is_kept = safe | niched(rng, plane.normalised(fx.vector, rank == 0), safe, tied, n)
        rows = pareto.nth(is_kept, jnp.arange(n))
        x, fx, crowding = jax.tree.map(lambda leaf: lookup(leaf, rows), (x, fx, crowding))
        return replace(swarm, x=x, fx=fx, crowding=crowding, plane=plane, ledger=ledger)


def _winners(rng: Rng, fx: Score, crowding: Array | None, count: int) -> Array:
    """Of `count` tournaments, in which each member takes part twice."""
    n = len(fx.f)
    a, b = (jnp.resize(places(lots), (count,)) for lots in rng.uniform("rivals", (2, n)))
    if crowding is None:
        return materialize(jnp.where(_violation(fx[b]) < _violation(fx[a]), b, a))
    is_sparser = lookup(crowding, b) > lookup(crowding, a)
    b_wins = pareto.dominates(fx[b], fx[a]) | (~pareto.dominates(fx[a], fx[b]) & is_sparser)
    return materialize(jnp.where(b_wins, b, a))


def _violation(score: Score) -> Array:
    return ~score.is_sound if score.violation is None else score.violation
