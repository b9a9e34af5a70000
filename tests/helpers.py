"""What the tests share: counting compilations, and stepping a variant beside a NumPy reading."""

import contextlib
import importlib.util
import itertools
import sys
from dataclasses import replace

import jax
import numpy as np
import pytest
from jax import monitoring

import jaxpso
from jaxpso._compile import background

LOWER, UPPER = np.array([-5.0, -4.0, -3.0, -6.0]), np.array([5.0, 6.0, 2.0, 7.0])
WIDTH = UPPER - LOWER
CENTRE = np.array([1.0, -2.0, 1.5, 6.0])
BUDGET = 1000
# For shared code: one request in a generation, one for each particle, and several stages.
KINDS = ["pso", "swpso", "auto"]


def bowl(x):
    """A coupled bowl, for NumPy and JAX, on one point or rows of them."""
    return ((x - CENTRE) ** 2).sum(-1) + (x - CENTRE).sum(-1) ** 2 + 1


BOWL = jaxpso.Problem(bowl, LOWER, UPPER)


def as_fit_for_levenberg(variant, problem, residuals):
    """The problem itself, or for `levenberg`, which takes nothing else, the same as a fit."""
    name = getattr(variant, "name", variant)
    return problem.replace(f=residuals, residuals=True) if name == "levenberg" else problem


def import_unless_broken(name):
    """Import another package's module, or skip the test if that fails with the installed JAX.

    A package that is missing is a fault of the test's environment, and raises.
    """
    package = name.partition(".")[0]
    if importlib.util.find_spec(package) is None:
        raise ModuleNotFoundError(f"the tests need {package}")
    try:
        return importlib.import_module(name)
    except (ImportError, AttributeError) as error:
        pytest.skip(f"{name} is broken with JAX {jax.__version__}: {error}")


_COMPILED = []


@monitoring.register_event_duration_secs_listener
def _listen(event, seconds, fun_name=None, **_):
    if event.endswith("backend_compile_duration"):
        for seen in _COMPILED:
            seen.append(fun_name)


@contextlib.contextmanager
def compilations():
    """A list that gets an entry for each program that XLA compiles."""
    background.finish()
    _COMPILED.append(seen := [])
    try:
        yield seen
        background.finish()
    finally:
        _COMPILED.pop()


@contextlib.contextmanager
def calls_of(function):
    """A list that gets an entry for each call of a function, whose code and data stay unchanged."""
    seen = []

    def watch(frame, event, _):
        if event == "call" and frame.f_code is function.__code__:
            seen.append(event)

    sys.setprofile(watch)
    try:
        yield seen
    finally:
        sys.setprofile(None)


class Draws:
    """The random numbers of the generation after `state`, as NumPy arrays."""

    def __init__(self, rng):
        self._rng = rng

    def fold(self, index):
        return Draws(self._rng.fold(index))

    def __getattr__(self, kind):
        return lambda *args: jax.tree.map(np.array, getattr(self._rng, kind)(*args))


_init = jax.jit(lambda variant, problem, budget: variant.init(0, problem, budget))
_step = jax.jit(lambda variant, state, problem: variant.step(state, problem))


def node_state(state, kind):
    """The first state of that class in the state of a recipe."""
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind))
    return next(node for node in nodes if isinstance(node, kind))


def first_state(variant, problem=BOWL, budget=BUDGET):
    return jax.tree.map(np.array, _init(variant, problem, budget))


def steps(variant, count=12, problem=BOWL, budget=BUDGET, **overrides):
    """Yield (state, the next generation's random numbers, the next state), all in NumPy."""
    state = replace(first_state(variant, problem, budget), **overrides)
    for _ in itertools.repeat(None, count):
        after = jax.tree.map(np.array, _step(variant, state, problem))
        yield state, Draws(state.rng.next()), after
        state = after


def ramp(start, end, state, budget=BUDGET):
    return start + (end - start) * state.n_evals / budget


def clamp(v, vmax):
    return np.clip(v, -vmax * WIDTH, vmax * WIDTH)


def inside(x):
    return ((x >= LOWER) & (x <= UPPER)).all(-1)


def textbook(state, draws, w, c1, c2, guide):
    r1, r2 = draws.pair("r1 r2", state.x.shape)
    return w * state.v + c1 * r1 * (state.p - state.x) + c2 * r2 * (guide - state.x)


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-10, atol=1e-12)


def median_error(variant, problem, runs=10, max_evals=100_000):
    result = jaxpso.run(variant, problem, 0, runs, max_evals=max_evals)
    return float(np.median(result.best_f)) - problem.f_opt


def best_of(state, informants):
    """For each particle, the index of the best personal best in its list of informants."""
    return np.array([min(group, key=lambda j: state.fp.f[j]) for group in informants])


def informants(links):
    return [np.flatnonzero(row) for row in links]


def remembered(state, x):
    """The personal bests after evaluating those rows of `x` that lie in the box."""
    return np.where(((bowl(x) < state.fp.f) & inside(x))[:, None], x, state.p)


def check_flight(state, after, v):
    """The step `v` was taken under the "fly" rule."""
    close(after.v, v)
    close(after.x, state.x + v)
    close(after.p, remembered(state, state.x + v))
    assert after.n_evals == state.n_evals + inside(state.x + v).sum()


def at_walls(x, v, factor):
    """The end of a step that stops at a wall and multiplies that velocity by `factor`."""
    stopped = np.clip(x + v, LOWER, UPPER)
    return stopped, np.where(stopped == x + v, v, factor * v)
