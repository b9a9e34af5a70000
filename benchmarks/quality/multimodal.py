"""Functions with many known global minima, for `benchmarks.quality.optima`.

Each lives in the unit cube, and has the value 0 at its global minima. A seed places those anew.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.stats import ortho_group

Data = dict[str, np.ndarray]


class Instance(NamedTuple):
    """The function `f(x, data)`, with a row of `optima` for each global minimum."""

    f: Callable[[Array, Data], Array]
    data: Data
    optima: np.ndarray


def _warped(x: Array, data: Data) -> Array:
    z = data["counts"] * jnp.expm1(data["rates"] * x) / jnp.expm1(data["rates"]) - data["phases"]
    return jnp.sum((data["mixing"] @ jnp.sin(jnp.pi * z)) ** 2)


def warped(rng: np.random.Generator, counts: tuple[int, ...], ratio: float) -> Instance:
    """Coupled waves, whose period changes by the factor `ratio` along each coordinate."""
    dim = len(counts)
    rates = np.log(ratio) * rng.choice([-1, 1], dim)
    phases = rng.uniform(0.25, 0.75, dim)
    mixing = np.linspace(1, 2, dim)[:, None] * _rotation(rng, dim)
    whole = np.array(list(itertools.product(*map(range, counts))))
    optima = np.log1p((whole + phases) / counts * np.expm1(rates)) / rates
    data = {"counts": np.array(counts, float), "rates": rates, "phases": phases, "mixing": mixing}
    return Instance(_warped, data, optima)


def _lattice(x: Array, data: Data) -> Array:
    z = data["matrix"] @ (x - data["origin"])
    return jnp.sum(jnp.sin(jnp.pi * z) ** 2 + 0.4 * jnp.sin(4 * jnp.pi * z) ** 2)


def lattice(rng: np.random.Generator, dim: int, periods: float) -> Instance:
    """A rotated lattice, in which each global minimum has 4^D - 1 local ones around it."""
    matrix = periods * _rotation(rng, dim)
    origin = rng.uniform(0.2, 0.8, dim)
    reach = int(2 * periods)
    whole = np.array(list(itertools.product(range(-reach, reach + 1), repeat=dim)))
    points = origin + np.linalg.solve(matrix, whole.T).T
    optima = points[((points >= 0) & (points <= 1)).all(axis=1)]
    return Instance(_lattice, {"matrix": matrix, "origin": origin}, optima)


def _wells(shape: Callable[[Array], Array], x: Array, data: Data) -> Array:
    z = jnp.einsum("wij,wj->wi", data["matrices"], x - data["centres"])
    return jnp.min(data["floors"] + shape(z))


def _smooth(z: Array) -> Array:
    squares = jnp.sum(z**2, axis=1)
    return 2 * squares / (1 + squares)


def _kinked(z: Array) -> Array:
    return jnp.log1p(jnp.sum(jnp.abs(z), axis=1))


def _rippled(z: Array) -> Array:
    return jnp.log1p(jnp.sum(z**2 + 0.3 * jnp.sin(7 * z) ** 2, axis=1))


def _rippled_thrice(z: Array) -> Array:
    ripples = sum(0.3 / 3**k * jnp.sin(7 * 4.3**k * z) ** 2 for k in range(3))
    return jnp.log1p(jnp.sum(z**2 + ripples, axis=1))


_WELLS = {
    "smooth": functools.partial(_wells, _smooth),
    "kinked": functools.partial(_wells, _kinked),
    "rippled": functools.partial(_wells, _rippled),
    "rippled thrice": functools.partial(_wells, _rippled_thrice),
}


def wells(
    rng: np.random.Generator, shape: str, dim: int, count: int, decoys: int, ratio: float
) -> Instance:
    """Rotated wells whose radii span the factor `ratio`. The `decoys` are not quite as deep."""
    total = count + decoys
    centres = rng.uniform(0.05, 0.95, (1, dim))
    gap = 0.3 * total ** (-1 / dim)
    while len(centres) < total:
        centre = rng.uniform(0.05, 0.95, dim)
        if np.linalg.norm(centres - centre, axis=1).min() > gap:
            centres = np.vstack([centres, centre])
    radii = gap * np.concatenate([np.geomspace(1, 1 / ratio, n) for n in (count, decoys)])
    axes = np.linspace(1, 2, dim)[:, None]
    matrices = np.array([axes * _rotation(rng, dim) / radius for radius in radii])
    floors = np.concatenate([np.zeros(count), rng.uniform(0.05, 0.5, decoys)])
    data = {"matrices": matrices, "centres": centres, "floors": floors}
    return Instance(_WELLS[shape], data, centres[:count])


def _roots(x: Array, data: Data) -> Array:
    squares = jnp.sum((x - data["roots"]) ** 2, axis=1)
    return 1 / jnp.sum(1 / (squares + 1e-300)) * 1e4


def clusters(rng: np.random.Generator, dim: int, n_clusters: int, size: int) -> Instance:
    """The harmonic mean of the squared distances to points that lie in tight clusters."""
    centres = rng.uniform(0.15, 0.85, (n_clusters, 1, dim))
    spreads = np.geomspace(0.1, 0.01, n_clusters)[:, None, None]
    roots = (centres + spreads * rng.uniform(-1, 1, (n_clusters, size, dim))).reshape(-1, dim)
    return Instance(_roots, {"roots": roots}, roots)


def _peaks(x: Array, data: Data) -> Array:
    def signal(places: Array) -> Array:
        return jnp.sum(1 / (1 + (15 * (data["times"][:, None] - places)) ** 2), axis=1)

    return jnp.sum((signal(x) - signal(data["places"])) ** 2)


def peaks(rng: np.random.Generator, dim: int) -> Instance:
    """A fit of the places of equal peaks, which may come in any order."""
    places = (np.arange(dim) + rng.uniform(0.2, 0.8, dim)) / dim
    data = {"times": np.linspace(0, 1, 40), "places": places}
    return Instance(_peaks, data, np.array(list(itertools.permutations(places))))


def _rotation(rng: np.random.Generator, dim: int) -> np.ndarray:
    return ortho_group.rvs(dim, random_state=rng) if dim > 1 else np.ones((1, 1))


FUNCTIONS: dict[str, Callable[[np.random.Generator], Instance]] = {
    "warped-1": lambda rng: warped(rng, (40,), ratio=200),
    "warped-2": lambda rng: warped(rng, (10, 10), ratio=30),
    "warped-3": lambda rng: warped(rng, (8, 5, 5), ratio=20),
    "warped-7": lambda rng: warped(rng, (2, 2, 2, 2, 2, 2, 1), ratio=8),
    "lattice-2": lambda rng: lattice(rng, 2, periods=6),
    "lattice-3": lambda rng: lattice(rng, 3, periods=3),
    "clusters-2": lambda rng: clusters(rng, 2, n_clusters=5, size=6),
    "peaks-5": lambda rng: peaks(rng, 5),
    "wells-2": lambda rng: wells(rng, "smooth", 2, count=20, decoys=20, ratio=20),
    "wells-10": lambda rng: wells(rng, "smooth", 10, count=12, decoys=12, ratio=2),
    "kinked-4": lambda rng: wells(rng, "kinked", 4, count=8, decoys=8, ratio=3),
    "rugged-2": lambda rng: wells(rng, "rippled thrice", 2, count=8, decoys=4, ratio=3),
    "rugged-3": lambda rng: wells(rng, "rippled thrice", 3, count=6, decoys=2, ratio=2),
    "rugged-5": lambda rng: wells(rng, "rippled", 5, count=6, decoys=2, ratio=2),
    "rugged-10": lambda rng: wells(rng, "rippled", 10, count=4, decoys=0, ratio=1.5),
}
