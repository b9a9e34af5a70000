"""SciPy's ways to give bounds, arguments, seeds and first populations, in jaxpso's terms."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from scipy import optimize

from jaxpso._core.dimensions import Dimension, Integer, Real
from jaxpso._core.problem import Problem
from jaxpso._core.space import Space
from jaxpso._core.variant import Variant
from jaxpso._util import checks

_POPSIZE = 15  # SciPy's default
_LEAST_MEMBERS = 5
_SAMPLERS = {"latinhypercube": "LatinHypercube", "sobol": "Sobol", "halton": "Halton"}


def box(func: Any, bounds: Any, integrality: Any, x0: Any) -> Problem:
    """The problem as far as the bounds say."""
    if integrality is not None and np.size(integrality) == 1:
        integrality = np.ravel(integrality)[0]
    if isinstance(bounds, optimize.Bounds):
        length = np.shape(x0)[-1:] if bounds.lb.size == 1 else ()
        shape = np.broadcast_shapes(bounds.lb.shape, length)
        lower, upper = (np.broadcast_to(end, shape) for end in (bounds.lb, bounds.ub))
        return _finite(func, lower, upper, integrality)
    if isinstance(bounds, Mapping):
        raise TypeError("bounds must be a sequence; for a dict of dimensions, use run(space=...)")
    # Iterating over a table would give its columns.
    entries = np.asanyarray(bounds) if hasattr(bounds, "__array__") else bounds
    entries = list(entries) if np.iterable(entries) else []
    for each in filter(lambda each: isinstance(each, Dimension) and each.shape, entries):
        raise TypeError(f"bounds has an entry for each coordinate; for {each}, use run(space=...)")
    pairs = _pairs([each.ends if isinstance(each, Dimension) else each for each in entries], bounds)
    plain = _finite(func, pairs[:, 0], pairs[:, 1], integrality)
    if not any(isinstance(each, Dimension) for each in entries):
        return plain
    whole = np.zeros(plain.dim) if plain.integrality is None else plain.integrality
    return Problem(func, space=Space(None, tuple(map(_dimension, entries, pairs, whole))))


def _finite(func: Any, lower: np.ndarray, upper: np.ndarray, integrality: Any) -> Problem:
    if (d := checks.first(np.isinf(lower) | np.isinf(upper))) is not None:
        raise ValueError(
            f"the bounds must be finite, but coordinate {d} has ({lower[d]}, {upper[d]}); to "
            "search without a box, use jaxpso.run with x0= and scale="
        )
    return Problem(func, lower, upper, integrality=integrality)


def _pairs(entries: list[Any], bounds: Any) -> np.ndarray:
    try:
        pairs: np.ndarray = np.ma.array(entries, float).filled(np.nan)
    except (TypeError, ValueError):
        pairs = np.empty(0)
    if pairs.shape[1:] != (2,):
        raise ValueError(
            "bounds must be a (lower, upper) pair, a Real, an Integer or a Choice for each "
            f"coordinate, or else a Bounds; got {bounds!r}"
        )
    return pairs


def _dimension(entry: Any, ends: np.ndarray, whole: Any) -> Dimension:
    if whole and isinstance(entry, Real):
        raise ValueError(f"integrality marks {entry!r}; give an Integer there")
    if isinstance(entry, Dimension):
        return entry
    return Integer(math.ceil(ends[0]), math.floor(ends[1])) if whole else Real(*ends)


def extra_arguments(func: Callable[..., Any], args: Any) -> tuple[Any, ...]:
    """Anything but a tuple is one argument. Only where `func` cannot take that is it unpacked."""
    if isinstance(args, tuple):
        return args
    if checks.accepts(func, 2) or not (args is None or np.iterable(args)):
        return (args,)
    return () if args is None else tuple(args)


def key(rng: Any, seed: Any) -> jax.Array:
    if rng is not None and seed is not None:
        raise TypeError("seed is the older name of rng, so give only one of them")
    name, rng = ("rng", rng) if seed is None else ("seed", seed)
    if isinstance(rng, np.random.RandomState) or rng is np.random:
        return checks.as_key(int(rng.randint(2**31)))
    if isinstance(rng, jax.Array) or (isinstance(rng, int | np.integer) and 0 <= rng < 2**32):
        return checks.as_key(rng)
    try:
        return checks.as_key(int(np.random.default_rng(rng).integers(2**31)))
    except (TypeError, ValueError):
        kinds = "an int, a NumPy generator or a JAX key"
        raise TypeError(f"{name} must be {kinds}; got {rng!r}") from None


def members(problem: Problem, popsize: Any, init: Any) -> int:
    """The size of SciPy's population, which is also the evaluations of one of its iterations."""
    if init is not None and not isinstance(init, str):
        return len(_given_rows(problem, init))
    popsize = _POPSIZE if popsize is None else checks.whole("popsize", popsize)
    free = int(np.count_nonzero(problem.lower != problem.upper))
    count = max(_LEAST_MEMBERS, popsize * max(free, 1))
    return _next_power_of_2(count) if init == "sobol" else count


def resized(variant: Variant, n_particles: int) -> Variant:
    try:
        return variant.resized(n_particles)
    except ValueError as error:
        checks.add_note(error, f"popsize or init asked for {n_particles} particles")
        raise


def starts(problem: Problem, x0: Any, init: Any, n_particles: int, key: jax.Array) -> Any:
    """The `x0` of `run`. As in SciPy, `x0` takes the first place in the population of `init`."""
    if x0 is not None and problem.space is None:
        x0 = _rounded(problem, x0)
    if isinstance(init, str) and checks.one_of("init", init, [*_SAMPLERS, "random"]) != "random":
        rows = _sampled_rows(problem, _SAMPLERS[init], n_particles, key)
    elif init is None or isinstance(init, str):
        return x0
    else:
        rows = _given_rows(problem, init)
    rows = rows if problem.space is None else problem.space.in_python(rows)
    if x0 is None:
        return rows
    if np.shape(x0) != (problem.dim,):
        raise ValueError(f"with init, x0 must be one point of {problem.dim} values; got {x0!r}")
    rows[0] = x0
    return rows


def _rounded(problem: Problem, x0: Any) -> Any:
    """`run` reports whatever else is wrong with it."""
    x0 = np.asanyarray(x0) if hasattr(x0, "__array__") else x0
    if problem.integrality is None or np.shape(x0)[-1:] != (problem.dim,):
        return x0
    points = checks.as_reals(x0)
    return x0 if points is None else np.where(problem.integrality, np.rint(points), points)


def _given_rows(problem: Problem, init: Any) -> np.ndarray:
    if problem.space is not None:
        return problem.space.coordinates("init", init)
    rows = checks.as_reals(init)
    if rows is None or rows.shape[1:] != (problem.dim,) or not len(rows) or np.isnan(rows).any():
        raise ValueError(
            f"init must be {', '.join(map(repr, _SAMPLERS))}, 'random' or an array of numbers "
            f"with shape (S, {problem.dim}); got {init!r}"
        )
    return points_at(problem, rows)


def _sampled_rows(problem: Problem, sampler: str, count: int, key: jax.Array) -> np.ndarray:
    from scipy.stats import qmc  # slow to import

    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    drawn = _next_power_of_2(count) if sampler == "Sobol" else count
    shares = getattr(qmc, sampler)(problem.dim, rng=rng).random(drawn)[:count]
    lower, upper = problem.flat_box(problem.lower, problem.upper, np)
    return points_at(problem, lower + shares * (upper - lower))


def points_at(problem: Problem, positions: np.ndarray) -> np.ndarray:
    """The nearest points that the function may get."""
    return problem.rounded(np.clip(np.asarray(positions, float), problem.lower, problem.upper), np)


def _next_power_of_2(count: int) -> int:
    return 1 << (count - 1).bit_length()


def workers(given: Any, processes: bool | None) -> tuple[Any, bool]:
    """The `workers` and `processes` of `from_python`. To SciPy, a number means processes."""
    if given == 1 and not processes:
        return None, False
    if processes is None:
        return given, isinstance(given, int | np.integer)
    return given, processes
