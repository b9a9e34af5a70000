"""ALSQE-HPSO: CLPSO with a local search that quasi-entropy starts."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import entr

from jaxpso.local import GRADIENTS, SEARCHES, Found, Gradient, LocalSearch, finite, refine
from jaxpso.parts import ProblemView, Score, Swarm, Traits, options, rarely, select, state, when
from jaxpso.variants.clpso import CLPSO, CLPSOState


@state
class ALSQEState(CLPSOState):
    diversity: Array  # QE, or with invariant=True the spread of the best values
    first_diversity: Array
    f_searched: Score  # g's score after the last search
    n_searches: Array


class ALSQE(CLPSO):
    """CLPSO, then a local search. Its trigger needs the least value to be near 0.

    Cao, Li and Zhang, Acta Electronica Sinica, 2018, doi:10.3969/j.issn.0372-2112.2018.01.016.
    After each generation of CLPSO, the best personal values are normalised to sum to 1 (eq. 7).
    Once their entropy QE (eq. 6) has fallen far enough (eq. 10), a local search starts from g.

        P_i = f(p_i) / sum_j f(p_j),    QE = -sum_i P_i log P_i,    search if QE <= lambda QE_first

    Readings: the pseudocode searches in every such generation and the prose only once; this
    searches again whenever g has changed. The search also starts when the budget left just covers
    it, as QE may never fall: on f + 1000 it does not. Eq. 7 takes the values' magnitudes, which is
    the same wherever they share a sign.

    Args:
        n_particles, preset, inertia, c, gap, vmax, bounds: As in `clpso`.
        local: "bfgs", "dfp", "steepest" or "nelder_mead".
        gradient: "autodiff", charged one evaluation each, or "finite", charged D.
        search_evals: The most that one search may spend. None is 200 D, or a tenth of the budget
            if that is less.
        threshold: lambda, the share of its first value to which QE must fall.
        elite_share: beta, the share of the particles that enter QE.
        invariant: Use the spread of those particles' values, which no offset or scale of f changes.
        spread_threshold: The share of its first value to which that spread must fall.
    """

    local: LocalSearch = options.part("bfgs", SEARCHES)
    gradient: Gradient = options.part("autodiff", GRADIENTS)
    search_evals: int | None = options.count(None)
    threshold: float = options.number(0.95, most=1)
    elite_share: float = options.number(1 / 3, most=1)
    invariant: bool = options.flag(False)
    spread_threshold: float = options.number(1e-3, most=1)

    @property
    def traits(self) -> Traits:
        gradients = self.gradient is not finite
        return Traits(local_search=True, branching=True, gradients=gradients, inner_loops=True)

    def prepare(self, swarm: Swarm, problem: ProblemView) -> ALSQEState:
        diversity = self._diversity(swarm.fp)
        return (super().prepare(swarm, problem)).extend(
            ALSQEState,
            diversity=diversity,
            first_diversity=diversity,
            f_searched=swarm.ledger.fg.worst(),
            n_searches=jnp.int32(0),
        )

    def generation(self, swarm: Any, problem: ProblemView) -> Any:
        swarm = super().generation(swarm, problem)
        ledger, diversity = swarm.ledger, self._diversity(swarm.fp)
        share = self.spread_threshold if self.invariant else self.threshold
        gathered = diversity <= share * swarm.first_diversity  # eq. 10

        allowance: Any = self.search_evals
        if allowance is None:
            allowance = jnp.minimum(ledger.max_evals // 10, min(200 * problem.dim, 2**31 - 1))
        last_chance = ledger.left - self.n_particles < allowance
        due = (gathered | last_chance) & (ledger.fg < swarm.f_searched) & (ledger.left > 0)

        def search(start: Found) -> Found:
            return refine(self.local, start, problem, allowance, self.gradient)

        def search_and_share(now: ALSQEState) -> ALSQEState:
            spent, _, _ = when(due, search, (now.ledger, now.g, now.ledger.fg))
            return replace(now, ledger=spent).offer(now.fp.argmin(), spent.g, spent.fg)

        # Without a search, only a point that the user has told can make g better than every p.
        is_unshared = (ledger.fg < swarm.fp).all()
        swarm = rarely(due | is_unshared, search_and_share, swarm)
        f_searched = select(due, swarm.ledger.fg, swarm.f_searched)
        n_searches = swarm.n_searches + due
        return replace(swarm, diversity=diversity, f_searched=f_searched, n_searches=n_searches)

    def _diversity(self, fp: Score) -> Array:
        elite = fp.rank() < jnp.maximum(jnp.round(self.elite_share * self.n_particles), 2)
        if self.invariant:
            return jnp.where(elite, fp.merit() - fp.merit().min(), 0).max()
        return quasi_entropy(fp.merit(), elite)


def quasi_entropy(values: Array, among: Array) -> Array:
    """Eq. 6 and 7. Values that are all 0 count as equal ones."""
    size = jnp.where(among, jnp.abs(values), 0)
    size = jnp.where(size.max() > 0, size / size.max(), among)
    return entr(size / size.sum()).sum()
