"""Problems on masks and orders, made from a seed. Each function runs in NumPy and in JAX."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxpso


class Task(NamedTuple):
    space: jaxpso.Binary | jaxpso.Permutation
    f: Callable[[Any], Any]  # of a point, or in NumPy also of rows
    budget: int
    constraints: Callable[[Any], Any] | None = None
    in_python: bool = False


def _xp(x: Any) -> Any:
    return jnp if isinstance(x, jax.Array) else np


def features(kind: str, n: int, budget: int, seed: int) -> Task:
    """The error of a model by cross-validation, and a small price for each feature."""
    from sklearn.datasets import make_classification, make_regression
    from sklearn.linear_model import Ridge
    from sklearn.naive_bayes import GaussianNB
    from sklearn.neighbors import KNeighborsClassifier

    if kind == "ridge":
        x, y = make_regression(150, n, n_informative=n // 5, noise=60, random_state=seed)
    else:
        x, y = make_classification(400, n, n_informative=n // 5, n_redundant=4, random_state=seed)
    model = {"ridge": Ridge, "bayes": GaussianNB, "neighbours": KNeighborsClassifier}[kind]
    halves = np.arange(len(y)) % 2 == 0

    def error(mask: np.ndarray) -> float:
        if not mask.any():
            return 2.0
        kept = x[:, mask]
        fits = [(model().fit(kept[part], y[part]), ~part) for part in (halves, ~halves)]
        return (
            1 - np.mean([fit.score(kept[rest], y[rest]) for fit, rest in fits]) + mask.mean() / 100
        )

    return Task(jaxpso.Binary(n), error, budget, in_python=True)


def knapsack(n: int, limits: int, correlation: float, budget: int, seed: int) -> Task:
    """Each limit is 30% of all weights."""
    rng = np.random.default_rng(seed)
    weights = rng.integers(1, 101, (n, limits)).astype(float)
    values = np.round(correlation * weights.mean(1) + (1 - correlation) * rng.integers(1, 101, n))
    room = np.round(0.3 * weights.sum(0))
    return Task(jaxpso.Binary(n), lambda x: -(x @ values), budget, lambda x: x @ weights - room)


def max_sat(n: int, clauses: int, budget: int, seed: int) -> Task:
    """The number of false clauses, each of three literals."""
    rng = np.random.default_rng(seed)
    variables = np.array([rng.choice(n, 3, replace=False) for _ in range(clauses)]).T
    signs = rng.random((3, clauses)) < 0.5

    def f(x: Any) -> Any:
        a, b, c = (x[..., each] != sign for each, sign in zip(variables, signs, strict=True))
        return (a & b & c).sum(axis=-1)

    return Task(jaxpso.Binary(n), f, budget)


def nk(n: int, k: int, budget: int, seed: int) -> Task:
    """Kauffman's landscape, with random neighbours."""
    rng = np.random.default_rng(seed)
    others = [rng.choice(np.delete(np.arange(n), i), k, replace=False) for i in range(n)]
    reads, table = np.vstack([np.arange(n), np.transpose(others)]), rng.random(n << (k + 1))
    powers, starts = 2 ** np.arange(k + 1)[:, None], np.arange(n) << (k + 1)

    def f(x: Any) -> Any:
        return -_xp(x).asarray(table)[starts + (x[..., reads] * powers).sum(axis=-2)].mean(axis=-1)

    return Task(jaxpso.Binary(n), f, budget)


def tour(n: int, budget: int, seed: int) -> Task:
    """Through random cities in the unit square."""
    cities = np.random.default_rng(seed).random((n, 2))
    distances = np.linalg.norm(cities[:, None] - cities, axis=2)

    def length(order: Any) -> Any:
        xp = _xp(order)
        return xp.asarray(distances)[order, xp.roll(order, 1, axis=-1)].sum(axis=-1)

    return Task(jaxpso.Permutation(n), length, budget)


def flow_shop(jobs: int, machines: int, budget: int, seed: int) -> Task:
    """The makespan, with times from 1 to 99."""
    times = np.random.default_rng(seed).integers(1, 100, (jobs, machines)).astype(float)

    def makespan(order: Any) -> Any:
        xp = _xp(order)

        def after(ends: Any, own: Any) -> Any:
            done = [ends[0] + own[..., 0]]
            for m in range(1, machines):
                done.append(xp.maximum(ends[m], done[-1]) + own[..., m])
            return done

        rows, start = xp.moveaxis(xp.asarray(times)[order], -2, 0), [xp.zeros(())] * machines
        if xp is np:
            return functools.reduce(after, rows, start)[-1]
        return jax.lax.scan(lambda ends, own: (after(ends, own), None), start, rows)[0][-1]

    return Task(jaxpso.Permutation(jobs), makespan, budget)


def assignment(n: int, density: float, budget: int, seed: int) -> Task:
    """Quadratic: the flows between facilities, times the distances between their sites."""
    rng = np.random.default_rng(seed)
    sites = rng.random((n, 2))
    distances = np.linalg.norm(sites[:, None] - sites, axis=2)
    flows = rng.integers(1, 10, (n, n)) * (rng.random((n, n)) < density)
    i, j = np.nonzero(np.triu(flows, 1))

    def cost(site: Any) -> Any:
        return (_xp(site).asarray(distances)[site[..., i], site[..., j]] * flows[i, j]).sum(axis=-1)

    return Task(jaxpso.Permutation(n), cost, budget)


# Each takes the seed of an instance.
TASKS = {
    "Features for ridge, 60": functools.partial(features, "ridge", 60, 1500),
    "Features for naive Bayes, 100": functools.partial(features, "bayes", 100, 1500),
    "Features for neighbours, 40": functools.partial(features, "neighbours", 40, 600),
    "Knapsack, 100": functools.partial(knapsack, 100, 1, 0.0, 3000),
    "Knapsack, 250, correlated": functools.partial(knapsack, 250, 1, 0.8, 20_000),
    "Knapsack, 100, 5 limits": functools.partial(knapsack, 100, 5, 0.5, 20_000),
    "MAX-SAT, 50": functools.partial(max_sat, 50, 300, 2000),
    "MAX-SAT, 150": functools.partial(max_sat, 150, 640, 20_000),
    "NK, 50, K = 2": functools.partial(nk, 50, 2, 3000),
    "NK, 100, K = 4": functools.partial(nk, 100, 4, 20_000),
    "NK, 40, K = 8": functools.partial(nk, 40, 8, 20_000),
    "Tour, 20": functools.partial(tour, 20, 3000),
    "Tour, 50": functools.partial(tour, 50, 20_000),
    "Tour, 100": functools.partial(tour, 100, 20_000),
    "Flow shop, 20 x 5": functools.partial(flow_shop, 20, 5, 3000),
    "Flow shop, 20 x 10": functools.partial(flow_shop, 20, 10, 20_000),
    "Flow shop, 50 x 10": functools.partial(flow_shop, 50, 10, 20_000),
    "Assignment, 15": functools.partial(assignment, 15, 1.0, 3000),
    "Assignment, 30, sparse": functools.partial(assignment, 30, 0.2, 20_000),
    "Assignment, 40": functools.partial(assignment, 40, 0.6, 20_000),
}
