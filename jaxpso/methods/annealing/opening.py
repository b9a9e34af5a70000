"""The opening on a space of single entries, as in tuning a model: blends of the best points.

It keeps several regions alive, where a local search on a small budget would stay in the first.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso.methods.annealing.moves import encoding_of
from jaxpso.parts import ProblemView, Swarm, select
from jaxpso.parts.kernels import are_few, lookup, lookup_by_column

_LENGTH = 50  # evaluations for each coordinate
_WIDE, _NARROW = 0.25, 0.04  # the first and the last deviation, in box widths
_MIXED = 0.4  # the chance that an entry comes from another parent
_FRESH = 0.08  # that it is drawn anew, or twice that for an unordered choice


def exists(problem: ProblemView) -> bool:
    """Whether the search on this problem has an opening: it has neither masks nor orders."""
    encoding = encoding_of(problem)
    return not (encoding.masks or encoding.orders)


def length(problem: ProblemView, swarm: Swarm) -> Array:
    return jnp.minimum(_LENGTH * problem.dim, swarm.ledger.max_evals)


def blends(problem: ProblemView, swarm: Swarm) -> Array:
    """A child for each row of p, which is in order. The better rows are parents more often."""
    rng, box, (n, dim) = swarm.rng, problem.box, swarm.p.shape
    own, mixes, renews, anywhere = rng.uniform("blends", (4, n, dim))
    lots = jnp.where(mixes < _MIXED, own, rng.uniform("parents", (n, 1)))
    rows = (lots**2 * (swarm.fp.f < jnp.inf).sum()).astype(jnp.int32)
    x = lookup_by_column(swarm.p, jnp.minimum(rows, n - 1))

    is_choice = np.isin(np.arange(dim), encoding_of(problem).choices)
    deviation = _WIDE * (_NARROW / _WIDE) ** (swarm.n_evals / length(problem, swarm))
    x = box.clip(x + ~is_choice * deviation * box.width * rng.normal("blurs", x.shape))
    is_fresh = (renews < _FRESH * (1 + is_choice)) | (swarm.fp.f[0] == jnp.inf)
    return problem.rounded(jnp.where(is_fresh, box.at(anywhere), x))


def with_best(swarm: Any) -> Any:
    """p takes in the last batch, without the points that it has already."""
    is_known = _are_among(swarm.x, swarm.p)
    new = swarm.x, select(is_known, swarm.fx.worst(), swarm.fx)
    x, fx = jax.tree.map(lambda *both: jnp.concatenate(both), (swarm.p, swarm.fp), new)
    best = fx.argsort()[: len(swarm.p)]
    return replace(swarm, p=lookup(x, best), fp=fx[best])


def _are_among(x: Array, known: Array) -> Array:
    """Which rows of `x` are rows of `known`."""
    if are_few(len(known)):
        return (x[:, None] == known).all(axis=2).any(axis=1)
    # Equal rows have the same weighted sum, and others next to never do.
    weights = np.random.default_rng(0).uniform(1, 2, x.shape[1]).astype(x.dtype)
    sums, known_sums = jnp.split((jnp.concatenate([x, known]) * weights).sum(axis=1), [len(x)])
    order = jnp.argsort(known_sums)
    places = jnp.searchsorted(known_sums[order], sums, method="sort").clip(max=len(known) - 1)
    return (x == known[order[places]]).all(axis=1)
