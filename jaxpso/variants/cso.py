"""The competitive swarm optimizer."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxpso.parts import Coefficient, ProblemView, Swarm, Variant, options
from jaxpso.parts.bounds import CONFINING, BoundRule
from jaxpso.parts.kernels import lookup, materialize

# The authors' N and phi, from each D upwards.
_SETTINGS = {5000: (1500, 0.2), 2000: (1000, 0.2), 1000: (500, 0.1), 500: (250, 0.05), 0: (100, 0)}


def _settings(dim: int) -> tuple[int, float]:
    return next(settings for least, settings in _SETTINGS.items() if dim >= least)


class CSO(Variant):
    """The competitive swarm: for a large D with many minima, and 1,000 D evaluations or more.

    Cheng and Jin (2015). The particles meet in random pairs. Each winner stays, and is not
    evaluated again. With r1, r2 and r3 drawn for every coordinate, each loser takes

        v <- r1 v + r2 (winner - x) + phi r3 (mean - x),    x <- x + v,

    where the mean is the whole swarm's. There are no personal bests.

    Args:
        n_particles: None is 100, and 250, 500, 1000 and 1500 from D = 500, 1000, 2000 and 5000.
        phi: The pull to the mean. None is 0, and 0.05, 0.1 and 0.2 from D = 500, 1000 and 2000.
        bounds: The bound rule.
    """

    n_particles: int = options.size(None, least=2)
    phi: Coefficient | None = options.coefficient(None)
    bounds: BoundRule = options.part("clip", CONFINING)

    def swarm_size(self, dim: int) -> int:
        return self.n_particles or _settings(dim)[0]

    def start_speed(self) -> float:
        return 0.0

    def prepare(self, swarm: Swarm, problem: ProblemView) -> Swarm:
        return swarm.without("p", "fp")

    def generation(self, swarm: Swarm, problem: ProblemView) -> Swarm:
        rng, (n, dim) = swarm.rng, swarm.x.shape
        order = jnp.argsort(rng.bits("pairs", (n,))).astype(jnp.int32)
        a, b = order[: n // 2], order[n // 2 : n // 2 * 2]
        a_wins = swarm.fx[a] < swarm.fx[b]
        winners, losers = materialize((jnp.where(a_wins, a, b), jnp.where(a_wins, b, a)))

        x, mean = lookup(swarm.x, losers), materialize(swarm.x.mean(axis=0))
        (r1, r2), r3 = rng.pair("r1 r2", x.shape), rng.uniform("r3", x.shape)
        phi = swarm.now(_settings(dim)[1] if self.phi is None else self.phi)
        v = r1 * lookup(swarm.v, losers) + r2 * (lookup(swarm.x, winners) - x)
        x, v = materialize(self.bounds(x, v + phi * r3 * (mean - x), problem.box, rng))
        ledger, fx = swarm.ledger.evaluate(problem, x, inside=True)

        x, v, fx = jax.tree.map(
            lambda whole, new: whole.at[losers].set(new, unique_indices=True),
            (swarm.x, swarm.v, swarm.fx),
            (x, v, fx),
        )
        return replace(swarm, x=x, v=v, fx=fx, ledger=ledger)
