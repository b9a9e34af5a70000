"""Iterated local search, which learns which moves pay, with descents on the real coordinates."""

import os
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso import parts
from jaxpso.parts import ProblemView, Score, Swarm, if_any, select, state, when
from jaxpso.parts.kernels import lookup, materialize
from jaxpso.variants.auto.discrete.descents import Descents, Reals
from jaxpso.variants.auto.discrete.moves import Family, Moves
from jaxpso.variants.auto.discrete.odds import Odds

P = dict(c=0.01, cap=0.1, end=0.9, shape=1.5, eta=0.3, roam=0.3, tie=0.3, least=2, first=6, fewest=2, cross=0.5, per=100)
P.update(eval(os.environ.get("P", "{}")))

BATCH = 8


def suits(problem: ProblemView) -> bool:
    """With noise, a search that keeps its best point would keep a lucky one."""
    return problem.encoding is not None and not problem.noisy


@state
class DiscreteState(Swarm):
    """x and fx are the last batch. p and fp are the best local optima."""

    current: Array  # rounded
    score: Score
    merged: Array  # with the gain of the last batch's second best too, or else equal to current
    odds: Odds
    rate: Array  # of a mutation
    temperature: Array  # in the units of f; 0 until a worse neighbour has been seen
    kicks: Array  # the random moves that are left of a perturbation
    strength: Array  # their number in the last one
    origin: Score  # of the point that it began at
    descents: Descents | None

    def after_extra_points(self, spent: Any, has_gained: Any) -> Self:
        """It goes on from a better point."""
        new = self.g, self.g, self.ledger.fg, 0 * self.kicks, self.odds.renewed()
        old = self.current, self.merged, self.score, self.kicks, self.odds
        takes = has_gained & (True if self.descents is None else ~self.descents.descent.active)
        found = jax.tree.map(lambda a, b: np.where(takes, a.T, b.T).T, new, old)
        names = "current", "merged", "score", "kicks", "odds"
        return replace(self, **dict(zip(names, found, strict=True)))


class IteratedSearch:
    """The generations on one problem. `derivatives` is None if there are to be no descents."""

    def __init__(self, problem: ProblemView, derivatives: parts.Derivatives | None) -> None:
        self.problem, self.moves = problem, Moves(problem)
        self.reals = Reals.of(problem, derivatives)

    def first_state(self, swarm: Swarm, n: int) -> DiscreteState:
        """For batches of `n` points."""
        best, start = swarm.fx.argsort()[:n], self.problem.rounded(swarm.g)
        x, fx = self.problem.rounded(lookup(swarm.x, best)), swarm.fx[best]
        return replace(swarm.without("v"), x=x, fx=fx, p=x, fp=fx).extend(
            DiscreteState,
            current=start,
            score=swarm.ledger.fg,
            merged=start,
            odds=Odds.first(self.moves, swarm.rng, x.dtype),
            rate=jnp.asarray(self._rates[1] / 2, x.dtype),
            temperature=jnp.zeros((), x.dtype),
            kicks=jnp.int32(0),
            strength=jnp.int32(P["least"]),
            origin=swarm.ledger.fg.worst(),
            descents=self.reals and self.reals.first(start, swarm.ledger),
        )

    def generation(self, swarm: Any) -> DiscreteState:
        # Runs in a descent choose their points apart, and all evaluate them together.
        problem, reals, rng, n = self.problem, self.reals, swarm.rng, len(swarm.x)
        row, is_kicked = jnp.arange(n), swarm.kicks > 0
        chosen, numbers = swarm.odds.draw(self.moves, rng, n, is_kicked)
        rates = swarm.rate * jnp.where(rng.uniform("rates", (n, 1)) < 0.5, 0.5, 2)
        mates = lookup(swarm.p, rng.integers("mates", (n,), n))
        family = Family(swarm.current[None], mates, numbers[:, None], rates, rng)
        x = self.moves.children(chosen, family)
        is_merged = (row == 0) & (swarm.merged != swarm.current).any()
        size = jnp.where(is_kicked, 1, jnp.clip(swarm.ledger.max_evals // P["per"], P["fewest"], n))
        batch = jnp.where(is_merged[:, None], swarm.merged, x), row < size

        descends, asked = False, ()
        if reals is not None:
            descends = swarm.descents.descent.active & (swarm.ledger.left > 0)
            points = if_any(descends, lambda: reals.propose(swarm.descents, swarm.current, n), batch)
            batch = select(descends, points, batch)
            asked = reals.derivatives, descends & swarm.descents.descent.differentiates
        x, wanted = materialize(batch)
        ledger, fx, found = swarm.ledger.evaluate_leading(problem, x, wanted, *asked)
        before, swarm = swarm, replace(swarm, x=x, fx=fx, ledger=ledger)

        tried = wanted & ~is_merged & ~is_kicked & ~jnp.asarray(descends)
        wins = tried & (fx < swarm.score)
        swarm, climbs = self._anneal(swarm, tried)
        swarm, has_gained, has_drifted = self._select(swarm, is_kicked & ~jnp.asarray(descends), climbs)
        odds = swarm.odds.learnt(self.moves, chosen, tried, wins, jnp.where(has_drifted, P["tie"], 1))
        swarm = replace(
            swarm,
            odds=select(has_gained | is_kicked, odds.renewed(), odds),
            rate=self._adapted(swarm.rate, rates[:, 0], self.moves.are(chosen, "mutation"), tried, wins),
            kicks=jnp.maximum(swarm.kicks - 1, 0),
        )
        is_stuck = swarm.odds.is_stuck(self.moves)
        if reals is not None:
            descents = when(descends, lambda d: reals.learnt(d, found, swarm), swarm.descents)
            ties = tried & self.moves.are(chosen, "real_step") & (fx.f == before.score.f)
            ties &= (x != before.current).any(axis=1) & (fx.f < jnp.inf)
            descents = reals.planned(descents, swarm, is_stuck, ties.any(), is_kicked)
            swarm = replace(swarm, descents=descents)
            is_stuck &= ~descents.descent.active
        return when(is_stuck, self._perturb, swarm)

    @property
    def _rates(self) -> tuple[float, float]:
        """The least and the greatest of a mutation."""
        n = max(self.moves.n_bits, 1)
        return 1 / n, max(1 / n, 0.25)

    def _adapted(self, rate: Array, own: Array, mutates: Array, tried: Array, wins: Array) -> Array:
        """Towards the rates that have won, and down after failures."""
        logs = jnp.where(wins, jnp.log(own / rate) + 0.4, -0.1)
        return jnp.clip(rate * jnp.exp(logs.sum(where=mutates & tried)), *self._rates)

    def _anneal(self, swarm: Any, tried: Array) -> tuple[DiscreteState, Array]:
        fx, score, ledger = swarm.fx, swarm.score, swarm.ledger
        rise = fx.f - score.f
        rises = tried & fx.is_sound & score.is_sound & (rise > 0) & (rise < jnp.inf)
        size = swarm.odds.size(self.moves)
        share = jnp.minimum(P["c"] * ledger.max_evals * self.problem.dim / size**2, P["cap"])
        share *= jnp.maximum(1 - swarm.progress / P["end"], 0) ** P["shape"]
        t = swarm.temperature
        climbs = rises & (rise < -t * jnp.log(swarm.rng.uniform("climbs", rise.shape))) & (share > 0)
        t *= jnp.exp(P["eta"] * (share - climbs).sum(where=rises))
        t = jnp.where((t > 0) | ~rises.any(), t, share * rise.min(where=rises, initial=jnp.inf))
        return replace(swarm, temperature=t), climbs

    def _select(self, swarm: Any, is_forced: Array, climbs: Array) -> tuple[DiscreteState, Array, Array]:
        """Also returns whether it has moved to a better point, and whether to an equal one."""
        x, fx, old = swarm.x, swarm.fx, swarm.current
        differs = (x != old).any(axis=1)
        fx = select(differs | is_forced, fx, fx.worst())
        first = fx.argmin()
        second = select(jnp.arange(len(x)) == first, fx.worst(), fx).argmin()
        best, other = materialize((self.problem.rounded(lookup(x, first)), lookup(x, second)))
        has_gained, takes = fx[first] < swarm.score, is_forced | ~(swarm.score < fx[first]) | climbs.any()
        current, score = select(takes, (best, fx[first]), (old, swarm.score))
        merges = ~is_forced & (fx[second] < swarm.score) & ~((best != old) & (other != old)).any()
        merged = jnp.where(merges & (other != old), other, current)
        swarm = replace(swarm, current=current, score=score, merged=merged)
        return swarm, has_gained | climbs.any(), takes & ~has_gained

    def _perturb(self, swarm: Any) -> DiscreteState:
        """Keep the local optimum. The next starts near the best point, or now and then near this.

        The perturbation grows while the search comes back to where it began.
        """
        score, n = swarm.score, len(swarm.p)
        worst = swarm.fp.argmax()
        swarm = swarm.offer(worst, swarm.current, score)
        has_returned = ~(score < swarm.origin) & ~(swarm.origin < score)
        strength = jnp.clip(swarm.strength + jnp.where(has_returned, 1, -1), P["least"], self.problem.dim + 2)
        stays = ~(swarm.ledger.fg < score) | (swarm.rng.uniform("roams") < P["roam"])
        best = self.problem.rounded(swarm.g), swarm.ledger.fg
        current, origin = select(stays, (swarm.current, score), best)
        swarm = replace(swarm, current=current, merged=current, score=origin, origin=origin)
        return replace(swarm, kicks=strength, strength=strength, odds=swarm.odds.renewed())
