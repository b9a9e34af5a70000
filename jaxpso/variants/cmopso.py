"""The competitive multi-objective swarm."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso.parts import ProblemView, Rng, Score, Swarm, Traits, Variant, options, pareto
from jaxpso.parts.genetic import polynomial_mutation
from jaxpso.parts.kernels import inverse, lookup, materialize, places


class CMOPSO(Variant):
    """CMOPSO: a swarm for several objectives. Beware: it depends on their offsets and units.

    Zhang, Zheng, Cheng, Qiu and Jin (2018). The elite are the best by rank, and then by crowding
    distance. Each particle draws two of them, and the winner is the one whose objectives make the
    smaller angle with its own. With r1 and r2 drawn for every coordinate, it has a child at

        v <- r1 v + r2 (winner - x),    x <- x + v,

    which is clipped to the box and mutated. Of parents and children, the better half survives, by
    rank and then by the distance to the nearest other point. There are no personal bests.

    The angles are taken at the origin, so it suits objectives that are positive and of like size.

    Args:
        n_particles: The size of the swarm.
        elite: The size of the elite.
        mutation_index: The eta of the polynomial mutation.
    """

    n_particles: int = options.size(100, least=2)
    elite: int = options.count(10, least=2)
    mutation_index: float = options.number(20.0)

    @property
    def traits(self) -> Traits:
        return Traits(several_objectives=True)

    def start_speed(self) -> float:
        return 0.0

    def prepare(self, swarm: Swarm, problem: ProblemView) -> Swarm:
        return swarm.without("p", "fp")

    def generation(self, swarm: Swarm, problem: ProblemView) -> Swarm:
        rng, (n, dim), box = swarm.rng, swarm.x.shape, problem.box
        winners = lookup(swarm.x, self._winners(rng, swarm.fx))
        r1, r2 = rng.pair("r1 r2", (n, dim))
        v = materialize(r1 * swarm.v + r2 * (winners - swarm.x))
        x = polynomial_mutation(rng, box.clip(swarm.x + v), box, self.mutation_index, 1 / dim)
        ledger, fx = swarm.ledger.evaluate(problem, x, inside=True)

        parents = swarm.x, swarm.v, swarm.fx
        x, v, fx = jax.tree.map(lambda *both: jnp.concatenate(both), parents, (x, v, fx))
        rank = pareto.ranks(fx, n)
        safe, tied = pareto.cut(rank)
        f = pareto.normalised(fx.vector, tied, among=rank == 0)
        is_kept = safe | pareto.thinned(f, tied, n - pareto.count(safe), pareto.by_distance)
        rows = pareto.nth(is_kept, jnp.arange(n))
        x, v, fx = jax.tree.map(lambda leaf: lookup(leaf, rows), (x, v, fx))
        return replace(swarm, x=x, v=v, fx=fx, ledger=ledger)

    def _winners(self, rng: Rng, fx: Score) -> Array:
        f, n = fx.vector, len(fx.f)
        size = jnp.minimum(self.elite, n).astype(jnp.int32)
        rank = pareto.ranks(fx, size)
        by_merit = inverse(places(-pareto.crowding(f, rank), rank))
        first = rng.integers("first", (n,), size)
        second = (first + 1 + rng.integers("second", (n,), size - 1)) % size
        rivals = materialize(lookup(by_merit, jnp.stack([first, second])))
        units = materialize(f / jnp.linalg.norm(f, axis=1, keepdims=True))
        cosines = (lookup(units, rivals) * units).sum(axis=2)
        return materialize(jnp.where(cosines[1] > cosines[0], rivals[1], rivals[0]))
