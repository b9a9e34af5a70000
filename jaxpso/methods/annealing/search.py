"""Iterated local search, which learns which moves pay, with descents on the real coordinates."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.methods import settled
from jaxpso.methods.annealing import opening
from jaxpso.methods.annealing.descents import Descents, Reals
from jaxpso.methods.annealing.moves import Family, Moves
from jaxpso.methods.annealing.odds import Odds
from jaxpso.methods.annealing.temperature import Annealing
from jaxpso.parts import (
    Evidence,
    ProblemView,
    Score,
    Swarm,
    if_any,
    select,
    state,
    when,
)
from jaxpso.parts.kernels import lookup, materialize
from jaxpso.parts.method import (
    Feedback,
    Proposal,
)

_FEWEST_CHILDREN = 2
_GENERATIONS = 100  # that a small budget should have
_FEWEST_KICKS = 2
_ROAMS = 0.3  # the chance that a perturbation begins at a local optimum that is not the best
_DRIFT = 0.3  # the weight of failures while it moves among equal points
_FASTEST = 0.25  # rate of a mutation


@state
class DiscreteState(Swarm):
    """x and fx are the last batch. p and fp are the best local optima."""

    current: Array  # rounded
    score: Score
    merged: Array  # with the gain of the last batch's second best too, or else equal to current
    odds: Odds
    rate: Array  # of a mutation
    annealing: Annealing
    kicks: Array  # the random moves that are left of a perturbation
    strength: Array  # their number in the last one
    origin: Score  # of the point that it began at
    descents: Descents | None

    def has_settled(self, evidence: Evidence) -> Any:
        descents = self.descents
        has_descended = descents is not None and descents.descent.has_found_minimum(evidence)
        return settled.has_settled(evidence, has_descended)

    def moved(self, x: Array, score: Score) -> Self:
        """The state at another current point, without the perturbation or descent of the last."""
        descents = self.descents
        if descents is not None:
            ended = replace(descents.descent, active=jnp.zeros((), bool))
            descents = replace(descents, descent=ended)
        return replace(
            self,
            current=x,
            merged=x,
            score=score,
            kicks=jnp.zeros_like(self.kicks),
            odds=self.odds.renewed(),
            descents=descents,
        )

    def after_extra_points(self, spent: Any, has_gained: Any) -> Self:
        """The state that goes on from the best point, in the runs where extra points gained."""
        new = self.g, self.g, self.ledger.fg, 0 * self.kicks, self.odds.renewed()
        old = self.current, self.merged, self.score, self.kicks, self.odds
        takes = has_gained & (True if self.descents is None else ~self.descents.descent.active)
        found = jax.tree.map(lambda a, b: np.where(takes, a.T, b.T).T, new, old)
        names = "current", "merged", "score", "kicks", "odds"
        return replace(self, **dict(zip(names, found, strict=True)))


class _Offspring(NamedTuple):
    """How each child of a generation was made."""

    chosen: Array  # its move
    factors: Array  # of its mutation's rate
    counts: Array  # as a try of that move


class IteratedSearch:
    """The generations of `annealing` on one problem. `reals` is None if it makes no descents."""

    def __init__(self, problem: ProblemView, reals: Reals | None) -> None:
        self.problem = problem
        self.moves = Moves(problem)
        self.reals = reals

    def first_state(self, swarm: Swarm, n: int) -> DiscreteState:
        """The state after a first swarm, for batches of `n` points."""
        best = swarm.fx.argsort()[:n]
        x = self.problem.rounded(lookup(swarm.x, best))
        fx = swarm.fx[best]
        start = self.problem.rounded(swarm.g)
        return replace(swarm.without("v"), x=x, fx=fx, p=x, fp=fx).extend(
            DiscreteState,
            current=start,
            score=swarm.ledger.fg,
            merged=start,
            odds=Odds.first(self.moves, swarm.rng, x.dtype),
            rate=jnp.asarray(_FASTEST / 2, x.dtype),
            annealing=Annealing.first(x.dtype),
            kicks=jnp.int32(0),
            strength=jnp.int32(_FEWEST_KICKS),
            origin=swarm.ledger.fg.worst(),
            descents=self.reals and self.reals.first(swarm, opening.exists(self.problem)),
        )

    def propose(self, swarm: Any) -> Proposal:
        """Neighbours of the current point, the blends of the opening, or a descent's points."""
        batch, offspring = self._breed(swarm)
        opens: Any = False
        if opening.exists(self.problem):
            # On a small space its points may all be known, and would never end it.
            opens = swarm.n_evals < opening.length(self.problem, swarm)
            opens &= swarm.rng.generation < opening.length(self.problem, swarm)
            blends = if_any(opens, lambda: opening.blends(self.problem, swarm), batch[0])
            batch = jnp.where(opens, blends, batch[0]), batch[1]
            offspring = offspring._replace(counts=offspring.counts & ~opens)
        if self.reals is None:
            x, wanted = materialize(batch)
            return Proposal(x, wanted, notes=(offspring, opens, np.False_))
        descends = swarm.descents.descent.active & (swarm.ledger.left > 0)
        propose = functools.partial(self.reals.propose, swarm.descents, swarm.current, len(swarm.x))
        x, wanted = materialize(select(descends, if_any(descends, propose, batch), batch))
        return Proposal(
            x,
            wanted,
            notes=(offspring, opens, descends),
            differentiate=descends & swarm.descents.descent.differentiates,
            derivatives=self.reals.derivatives,
        )

    def learn(self, swarm: Any, proposal: Proposal, feedback: Feedback) -> DiscreteState:
        """Move on, let a descent go on or begin, and perturb the point if it is stuck."""
        reals = self.reals
        offspring, opens, descends = proposal.notes
        offspring = offspring._replace(counts=offspring.counts & ~descends)
        swarm = replace(swarm, x=proposal.x, fx=feedback.scores)
        is_kicked = (swarm.kicks > 0) & ~descends
        is_flat = reals is not None and reals.are_flat(swarm) & ~descends
        swarm = when(opening.exists(self.problem) and opens & ~descends, opening.with_best, swarm)
        swarm = self._move(swarm, offspring, is_kicked, descends)
        is_stuck = swarm.odds.is_stuck(self.moves)
        if reals is not None:
            learn = functools.partial(reals.learnt, found=feedback.found, swarm=swarm)
            descents = when(descends, learn, swarm.descents)
            descents = reals.planned(descents, swarm, is_stuck | is_kicked, is_flat)
            swarm = replace(swarm, descents=descents)
            is_stuck &= ~descents.descent.active
        return when(is_stuck, self._perturb, swarm)

    def _breed(self, swarm: Any) -> tuple[tuple[Array, Array], _Offspring]:
        """Neighbours of the current point, and which of them to evaluate."""
        rng, n = swarm.rng, len(swarm.x)
        row, is_kicked = jnp.arange(n), swarm.kicks > 0
        chosen, numbers = swarm.odds.draw(self.moves, rng, n, is_kicked)
        factors = jnp.where(rng.uniform("rates", (n,)) < 0.5, 0.5, 2).astype(swarm.rate.dtype)
        mates = lookup(swarm.p, rng.integers("mates", (n,), n))
        rates = swarm.rate * factors[:, None]
        x = self.moves.children(chosen, Family(swarm.current[None], mates, numbers, rates, rng))
        is_merged = (row == 0) & (swarm.merged != swarm.current).any()
        size = jnp.clip(swarm.ledger.max_evals // _GENERATIONS, _FEWEST_CHILDREN, n)
        wanted = row < jnp.where(is_kicked, 1, size)
        offspring = _Offspring(chosen, factors, wanted & ~is_merged & ~is_kicked)
        return (jnp.where(is_merged[:, None], swarm.merged, x), wanted), offspring

    def _move(
        self, swarm: Any, offspring: _Offspring, is_kicked: Array, descends: Array
    ) -> DiscreteState:
        """Move to the best child if that is allowed, and adapt to what has paid."""
        x, old, moves = swarm.x, swarm.current, self.moves
        annealing, climbs = swarm.annealing.learnt(swarm, offspring.counts, swarm.odds.size(moves))
        both = swarm.fx, swarm.score
        fx, own = select(descends, both, tuple(annealing.rated(each, swarm) for each in both))
        fx = select((x != old).any(axis=1) | is_kicked, fx, fx.worst())
        first, wins = fx.argmin(), fx < own
        second = select(jnp.arange(len(x)) == first, fx.worst(), fx).argmin()
        best, other = materialize((self.problem.rounded(lookup(x, first)), lookup(x, second)))
        is_new = is_kicked | climbs | wins.any()
        drifts = ~is_new & ~(own < fx[first])
        current, score = select(is_new | drifts, (best, swarm.fx[first]), (old, swarm.score))
        merges = wins[second] & ~descends & ~((best != old) & (other != old)).any()

        wins &= offspring.counts
        odds = swarm.odds.learnt(
            moves, offspring.chosen, offspring.counts, wins, jnp.where(drifts, _DRIFT, 1)
        )
        # The rate moves towards those that have won, and falls after failures.
        change = jnp.where(wins, jnp.log(offspring.factors) + 0.4, -0.1)
        rate = swarm.rate * jnp.exp(
            change.sum(where=offspring.counts & moves.are(offspring.chosen, "mutation"))
        )
        return replace(
            swarm,
            current=current,
            score=score,
            merged=jnp.where(merges & (other != old), other, current),
            odds=select(is_new, odds.renewed(), odds),
            rate=jnp.clip(rate, 1 / max(moves.n_bits, 1), _FASTEST),
            annealing=annealing,
            kicks=swarm.kicks - is_kicked,
        )

    def _perturb(self, swarm: Any) -> DiscreteState:
        """Keep the local optimum, and restart near the best point or near this one.

        The perturbation grows while the search comes back to where it began.
        """
        score = swarm.score
        swarm = swarm.offer(swarm.fp.argmax(), swarm.current, score)
        has_returned = ~(score < swarm.origin) & ~(swarm.origin < score)
        strength = swarm.strength + jnp.where(has_returned, jnp.int32(1), -1)
        strength = jnp.clip(strength, _FEWEST_KICKS, _FEWEST_KICKS + self.problem.dim)
        stays = ~(swarm.ledger.fg < score) | (swarm.rng.uniform("roams") < _ROAMS)
        best = self.problem.rounded(swarm.g), swarm.ledger.fg
        current, origin = select(stays, (swarm.current, score), best)
        swarm = replace(swarm, current=current, merged=current, score=origin, origin=origin)
        return replace(swarm, kicks=strength, strength=strength, odds=swarm.odds.renewed())
