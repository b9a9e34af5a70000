"""A proposal picks a scale at random, fits a model there, and ranks candidates by that model."""

import enum

import numpy as np

from jaxpso.methods.extra.model import MOST_CORRELATED, Frame, Model
from jaxpso.methods.extra.pool import FEWEST, NUMBERS, Pool, Region, distances
from jaxpso.parts import Seen

_CANDIDATES = 100
_MOST_FITS = 16  # for one request; a larger one takes several points from each
_BLIND_TRIES = 20  # after which a discrete space counts as used up
_MOST_CALLS = 150  # in a local model
_SEPARABLE = 0.35  # the share of the models
_BY_COORDINATES = 0.4  # the share of the local proposals
_CROWDED = 0.1  # in steps: so near to a known point, a candidate comes last


class Scope(enum.Enum):
    """The values are the shares of the proposals."""

    FINE = 0.25  # around the best point, with all calls but finite differences
    COARSE = 0.45  # the same, with the calls that are well apart
    ELSEWHERE = 0.12  # around a good point that is far from any better one
    TREND = 0.15  # a smooth model of all calls
    ANYWHERE = 0.03


def points(seen: Seen, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` points, or fewer if a discrete space has no more."""
    region, problem = Region(seen.problem), seen.problem
    known = [seen.x, seen.pending] if region.cell.any() else [seen.pending]
    taken = {row.tobytes() for row in np.vstack(known) + 0.0}
    found: list[np.ndarray] = []
    for attempt in range(2 * _MOST_FITS + _BLIND_TRIES):
        if len(found) == count:
            break
        is_blind = attempt >= 2 * _MOST_FITS
        end = count if is_blind else min(len(found) - (-count // _MOST_FITS), count)
        n = max(int(np.clip(NUMBERS // 8 // problem.dim, 4, _CANDIDATES)), 2 * (end - len(found)))
        pending = region.unit(np.vstack([seen.pending, *found]))
        ranked = None if is_blind else _ranked(seen, region, pending, n, rng)
        for x in region.point(region.anywhere(n, rng) if ranked is None else ranked):
            if len(found) < end and (problem.noisy or x.tobytes() not in taken):
                taken.add(x.tobytes())
                found.append(x)
    return np.array(found).reshape(-1, problem.dim)


def _ranked(
    seen: Seen, region: Region, pending: np.ndarray, n: int, rng: np.random.Generator
) -> np.ndarray | None:
    """Candidates, best first, unless a random point is due."""
    scope = list(Scope)[rng.choice(len(Scope), p=[each.value for each in Scope])]
    if scope == Scope.ANYWHERE or (every := Pool.of(seen, region, rng)) is None:
        return None
    pool = every.thinned(10 ** rng.uniform(*((-6, -3) if scope == Scope.FINE else (-2.5, -0.8))))
    if len(pool.u) < FEWEST and len((pool := every.thinned(1e-6)).u) < FEWEST:
        return None
    dim = seen.problem.dim
    separable = dim > MOST_CORRELATED or rng.random() < _SEPARABLE
    frame = Frame.of(*_centre_and_elite(pool, scope, rng), region.cell, separable)
    z, smooth = frame.z(pool.u), scope == Scope.TREND or seen.problem.noisy
    n_calls = len(z) if smooth else min((dim + 1) * (dim + 2) + 4, _MOST_CALLS)
    near = np.argsort((z * z).sum(axis=1))[:n_calls]
    model = Model(z[near], pool.values[near], smooth, separable)

    step = 0.15 * 10 ** rng.random()  # in the frame's deviations
    if scope != Scope.TREND and rng.random() < _BY_COORDINATES:
        spread = step * frame.deviations if scope == Scope.FINE else 10 ** rng.uniform(-1.5, -0.4)
        u = _along_coordinates(frame.centre, np.maximum(spread, region.cell), region, n, rng)
        u = u[: int(n ** rng.random()) + 1]  # with a wide choice, a local model never jumps
    else:
        u = _towards_minimum(pool, frame, model, region, step, n, rng)
    u = u[pool.order(model(frame.z(u)))]
    nearest = distances(frame.z(u), frame.z(np.vstack([every.u, pending]))).min(axis=1)
    return u[np.argsort(nearest < _CROWDED * step * dim**0.5, kind="stable")]


def _centre_and_elite(
    pool: Pool, scope: Scope, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    u, (n, dim) = pool.u, pool.u.shape
    size = min(max(4 * dim, 6), max(n // 2, 3))
    if scope != Scope.ELSEWHERE:
        return u[0], u[1 : size + 1]
    centre = u[rng.choice(np.argsort(-pool.apart[: max(n // 3, 2)])[1:4])]
    return centre, u[np.argsort(((u - centre) ** 2).sum(axis=1))[1 : size + 1]]


def _along_coordinates(
    centre: np.ndarray, spread: np.ndarray, region: Region, n: int, rng: np.random.Generator
) -> np.ndarray:
    """Each moves one coordinate or a few. An unordered choice is drawn anew."""
    dim = len(centre)
    moved = rng.random((n, dim)) < rng.uniform(0, 1 / dim)
    moved[np.arange(n), rng.choice(np.flatnonzero(region.moves), n)] = True
    steps = spread * rng.normal(size=(n, dim))
    steps[:, region.choices] = rng.random((n, len(region.choices))) - centre[region.choices]
    return region.inside(centre + moved * steps)


def _towards_minimum(
    pool: Pool,
    frame: Frame,
    model: Model,
    region: Region,
    step: float,
    n: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Newton's steps, and three rounds of the cross-entropy method, which heeds the constraints."""
    mean, dim = frame.centre, len(frame.centre)
    newton = model.newton_points(pool.weights, 2 * step * dim**0.5)
    rounds = [region.inside(mean + frame.steps(newton))]
    for size in (step, step / 2, step / 4):
        rounds.append(u := region.inside(mean + frame.steps(size * rng.normal(size=(n, dim)))))
        mean = u[pool.order(model(frame.z(u)))[: max(n // 10, 1)]].mean(axis=0)
    return np.vstack(rounds)
