"""Finding the coordinates that can be improved alone (SwPSO's eq. 10), and improving them."""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxpso.parts import Box, Ledger, ProblemView, Rng, Swarm, repeat_at_most

_CHUNK = 10  # the coordinates tested in one batch of evaluations


def detect(
    ledger: Ledger,
    problem: ProblemView,
    rng: Rng,
    region: Box,
    separable: Array,
    first: Array,
    count: Array,
    trials: int,
) -> tuple[Ledger, Array]:
    """Test `count` coordinates from `first` on, at 4 evaluations for each trial of each.

    A trial makes the same change to the coordinate in two random points of `region`. The coordinate
    passes if f rises in both or falls in both, so equal values count against it.
    """
    dim, chunk = problem.dim, min(_CHUNK, problem.dim)

    def test(carry: Any) -> Any:
        done, ledger, separable = carry
        draws, number = rng.fold(done), done + jnp.arange(chunk, dtype=jnp.int32)
        coordinate = (first + number) % dim
        # Axes: the coordinate's value, the context, the trial, the coordinate under test.
        contexts = draws.uniform("contexts", (1, 2, trials, chunk, dim))
        values = draws.uniform("values", (2, 1, trials, chunk, 1))
        shares = jnp.where(jnp.arange(dim) == coordinate[:, None], values, contexts)
        wanted = jnp.tile(number < count, 4 * trials)
        points = region.at(shares).reshape(-1, dim)
        ledger, f = ledger.evaluate(problem, points, wanted, inside=True)
        f = f[jnp.arange(len(wanted)).reshape(2, 2, trials, chunk)]
        falls, rises = f[1] < f[0], f[0] < f[1]
        passes = (falls.all(axis=0) | rises.all(axis=0)).all(axis=0)  # eq. 10
        verdict = jnp.where(number < count, passes, separable[coordinate])
        return done + chunk, ledger, separable.at[coordinate].set(verdict)

    def goes_on(carry: Any) -> Array:
        done, ledger, _ = carry
        return (done < count) & (ledger.left > 0)

    start = (jnp.int32(0), ledger, separable)
    return repeat_at_most(math.ceil(dim / chunk), goes_on, test, start)[1:]


def evaluate_stepwise(swarm: Swarm, problem: ProblemView, separable: Array) -> Any:
    """Try each separable coordinate of x alone inside p, in turn; then the others together.

    The loop has one pass for each separable coordinate, so a coupled problem pays for none.
    """
    count = separable.sum(dtype=jnp.int32)
    coordinates = jnp.arange(problem.dim, dtype=jnp.int32)
    # p is in the box, so a trial is outside only by the coordinates that it takes from x.
    x = problem.box.clip(swarm.x)
    fits = x == swarm.x
    coupled_fit = (fits | separable).all(axis=1)

    def attempt(carry: Any) -> Any:
        done, last, ledger, p, fp = carry
        # A cumulative sum would number them, but is a long loop where a mesh divides them.
        current = lax.argmax(separable & (coordinates > last), 0, jnp.int32)
        taken = jnp.where(done < count, coordinates == current, ~separable)
        trial = jnp.where(taken, x, p)
        inside = jnp.where(done < count, fits[:, current], coupled_fit)
        ledger, f = ledger.evaluate(problem, trial, inside=inside)
        better = replace(swarm, p=p, fp=fp).remember(trial, f)
        return done + 1, current, ledger, better.p, better.fp

    def goes_on(carry: Any) -> Array:
        done, _, ledger, _, _ = carry
        passes = count + (count < problem.dim)
        return (done < passes) & (ledger.left > 0)

    start = jnp.int32(0), jnp.int32(-1), swarm.ledger, swarm.p, swarm.fp
    _, _, ledger, p, fp = repeat_at_most(problem.dim, goes_on, attempt, start)
    return replace(swarm, ledger=ledger, p=p, fp=fp)
