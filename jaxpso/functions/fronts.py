"""ZDT and DTLZ: test problems with several objectives, whose fronts are known.

The first M - 1 coordinates place a point along the front. The others set g, its distance from it.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._core.box import Box
from jaxpso._core.problem import Problem
from jaxpso._util import checks, indicators
from jaxpso.functions._kernels import cos_turns, root, sin, total

ZDT = (1, 2, 3, 4, 6)
DTLZ = (1, 2, 3, 4, 5, 6, 7)
_FRONT_POINTS = 3000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class KnownFront:
    """The objectives of one of these problems. g is 0 where its coordinates are at `optimum`."""

    optimum: Any
    rotation: Any  # of the offsets from it, or None
    name: str = dataclasses.field(metadata={"static": True})
    n_objectives: int = dataclasses.field(metadata={"static": True})

    @property
    def __name__(self) -> str:
        return self.name

    def __call__(self, x: Array) -> Array:
        place, offsets = x[: self.n_objectives - 1], x[self.n_objectives - 1 :] - self.optimum
        if self.rotation is not None:
            offsets = jnp.matmul(offsets, self.rotation.T, precision="highest")
        distance, objectives = _PARTS[self.name]
        return objectives(place, distance(offsets))

    def shifted(self, box: Box, share: Array) -> "KnownFront":
        """With the optimum in the middle half of the box, as many of these have it on a wall."""
        return dataclasses.replace(self, optimum=box.at(0.25 + share / 2)[self.n_objectives - 1 :])

    def rotated(self, draw: Callable[[int], Array]) -> "KnownFront":
        matrix = draw(len(self.optimum))
        return dataclasses.replace(
            self, rotation=matrix if self.rotation is None else self.rotation @ matrix
        )

    def points(self) -> np.ndarray:
        """The objectives of some thousands of points of the true front."""
        m = self.n_objectives
        places = np.random.default_rng(0).uniform(size=(_FRONT_POINTS, m - 1))
        # Half of the points are on edges or corners, if there are any.
        places = np.where(
            np.arange(_FRONT_POINTS)[:, None] % 2, places, np.clip(2 * places - 0.5, 0, 1)
        )
        places = np.linspace(0, 1, _FRONT_POINTS)[:, None] if m == 2 else places
        objectives = _PARTS["dtlz2" if self.name == "dtlz4" else self.name][1]
        f = np.asarray(jax.vmap(objectives, (0, None))(jnp.asarray(places), 0.0), float)
        return f[indicators.nondominated(f)]


def zdt(number: int, dim: int | None = None) -> Problem:
    """ZDT1, 2, 3, 4 or 6, with two objectives (Zitzler, Deb and Thiele, 2000).

    Their fronts are convex (1), concave (2) and broken (3). ZDT4 has many local fronts, and ZDT6 is
    biased. `dim` is 30 by default, and 10 for the last two.
    """
    number = _one_of(number, ZDT)
    dim = checks.whole("dim", (30 if number < 4 else 10) if dim is None else dim, 2)
    lower, upper = np.zeros(dim), np.ones(dim)
    if number == 4:
        lower[1:], upper[1:] = -5, 5
    return Problem(
        KnownFront(np.zeros(dim - 1), None, f"zdt{number}", 2), lower, upper, n_objectives=2
    )


def dtlz(number: int, dim: int | None = None, n_objectives: int = 3) -> Problem:
    """DTLZ1 to 7, for any number of objectives (Deb, Thiele, Laumanns and Zitzler, 2005).

    The front is a plane (1), a sphere (2 to 4), a curve (5, 6) or in pieces (7). DTLZ1 and 3 have
    many local fronts, and 4 and 6 are biased. By default g has 10 coordinates, but 5 in DTLZ1
    and 20 in DTLZ7.
    """
    number, m = _one_of(number, DTLZ), checks.whole("n_objectives", n_objectives, 2)
    dim = m - 1 + {1: 5, 7: 20}.get(number, 10) if dim is None else checks.whole("dim", dim, m)
    optimum = np.full(dim - m + 1, 0.5 if number < 6 else 0.0)
    return Problem(KnownFront(optimum, None, f"dtlz{number}", m), 0, 1, dim, n_objectives=m)


def true_front(problem: Problem) -> np.ndarray:
    """The objectives of some thousands of points on the front of a ZDT or DTLZ problem."""
    if not isinstance(problem, Problem) or (points := known_front(problem)) is None:
        raise ValueError(f"only the fronts of zdt and dtlz problems are known, got {problem!r}")
    return points


def known_front(problem: Problem) -> np.ndarray | None:
    return problem.f.points() if isinstance(problem.f, KnownFront) else None


def _one_of(number: Any, known: tuple[int, ...]) -> int:
    if (number := checks.whole("number", number)) not in known:
        raise ValueError(f"number must be one of {', '.join(map(str, known))}; got {number}")
    return number


def _linear(y: Array) -> Array:
    return 9 * jnp.abs(y).mean()


def _zdt_ripples(y: Array) -> Array:
    return total(y**2 + 10 * (1 - cos_turns(2 * y)))


def _dtlz_ripples(y: Array) -> Array:
    return 100 * total(y**2 + (1 - cos_turns(10 * y)))


def _squares(y: Array) -> Array:
    return (y**2).sum()


def _zdt(
    shape: Callable[[Array, Array], Array], first: Callable[[Array], Array] = lambda x: x
) -> Any:
    """`shape` gives h from f1 / (1 + g) and f1."""

    def objectives(place: Array, g: Array) -> Array:
        f1 = first(place[0])
        return jnp.stack([f1, (1 + g) * shape(f1 / (1 + g), f1)])

    return objectives


def _convex(ratio: Array, f1: Array) -> Array:
    return 1 - root(ratio)


def _concave(ratio: Array, f1: Array) -> Array:
    return 1 - ratio**2


def _broken(ratio: Array, f1: Array) -> Array:
    return 1 - root(ratio) - ratio * sin(10 * np.pi * f1)


def _biased(x: Array) -> Array:
    return 1 - jnp.exp(-4 * x) * sin(6 * np.pi * x) ** 6


def _products(leading: Array, last: Array) -> Array:
    """Objective j has the first M - j `leading` factors, and then one of `last`."""
    return (jnp.append(1, jnp.cumprod(leading)) * jnp.append(last, 1))[::-1]


def _plane(place: Array, g: Array) -> Array:
    return (1 + g) / 2 * _products(place, 1 - place)


def _sphere(place: Array, g: Array) -> Array:
    return (1 + g) * _products(sin(np.pi / 2 * (1 - place)), sin(np.pi / 2 * place))


def _curve(place: Array, g: Array) -> Array:
    return _sphere(jnp.append(place[0], (1 + 2 * g * place[1:]) / (2 * (1 + g))), g)


def _pieces(place: Array, g: Array) -> Array:
    return jnp.append(
        place, (2 + g) * (len(place) + 1) - (place * (1 + sin(3 * np.pi * place))).sum()
    )


# For each: g from the offsets, and the objectives from the place and g.
_PARTS: dict[str, tuple[Any, Any]] = {
    "zdt1": (_linear, _zdt(_convex)),
    "zdt2": (_linear, _zdt(_concave)),
    "zdt3": (_linear, _zdt(_broken)),
    "zdt4": (_zdt_ripples, _zdt(_convex)),
    "zdt6": (lambda y: 9 * root(root(jnp.abs(y).mean())), _zdt(_concave, _biased)),
    "dtlz1": (_dtlz_ripples, _plane),
    "dtlz2": (_squares, _sphere),
    "dtlz3": (_dtlz_ripples, _sphere),
    "dtlz4": (_squares, lambda place, g: _sphere(place**100, g)),
    "dtlz5": (_squares, _curve),
    "dtlz6": (lambda y: total(jnp.abs(y) ** 0.1), _curve),
    "dtlz7": (_linear, _pieces),
}
