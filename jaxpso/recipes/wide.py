"""The recipes of `auto` for a wide batch, in which many searches take every generation together."""

import math
from collections.abc import Sequence
from typing import Any

from jaxpso._evaluate.conditions import capacity
from jaxpso.methods import annealing, fronts, gradients, levenberg
from jaxpso.methods.adam import Adam
from jaxpso.methods.annealing import SimulatedAnnealing
from jaxpso.methods.coordinate_search import CoordinateSearch
from jaxpso.methods.elastic import ElasticCMAES
from jaxpso.methods.levenberg import LevenbergMarquardt
from jaxpso.methods.mutations import Mutations
from jaxpso.methods.noisy import NoisyCMAES
from jaxpso.methods.sized import LARGE, WIDE_SIGMA, CentredLMMAES, large_sigma
from jaxpso.methods.sqp import SQP, curvature
from jaxpso.parts import Derivatives, ProblemView, Variant
from jaxpso.parts.method import FEWEST_POINTS
from jaxpso.parts.strategies import usual_size
from jaxpso.recipes.audits import audited
from jaxpso.recipes.crowd import crowd
from jaxpso.recipes.packed import packed
from jaxpso.recipes.restarts import restarts

LEAST_WIDTH = 64
# The options of `sqp` where many descents are affordable.
HOPPING: dict[str, Any] = {"hops": 0.6, "gives_up": 3e-4, "stiff": 0.5}

_ROOM = 1.5  # the rows that a member can take while it gains, over those of its share
_MOST_NUMBERS = 2**24  # in the states of one crowd
_CONSTRAINED_COST = 4  # a step under constraints takes many solves, so there are fewer descents
_SMALL_POPULATIONS_FROM = 256  # rows
_ANNEALING_BATCH = 8

# A variant with its share of the rows.
Member = tuple[Variant, float]


def wide_recipe(problem: ProblemView, width: int, gradient: str | None) -> Variant:
    """The recipe that fills `width` rows. `gradient` is the option of `auto`."""
    if problem.n_objectives > 1:
        members = _for_front(problem, width, gradient)
    elif problem.noisy:
        strategy = NoisyCMAES(n_particles=width, sigma=WIDE_SIGMA, fills=True)
        return audited(strategy, fills=True)
    elif annealing.suits(problem):
        members = _for_discrete_space(problem, width, gradient)
    elif problem.dim > LARGE:
        mutations = Mutations(n_particles=width), 0.3
        members = [*_on_fixed_rows(problem, width), *_descents(problem, width, gradient), mutations]
    else:
        members = [*_descents(problem, width, gradient), *_global_search(problem, width)]
    return _packed(members, width)


def method_at_kinks(problem: ProblemView, gradient: str | None) -> Variant | None:
    """`adam`, where it has autodiff and no constraints to slow it down."""
    adam = Adam(gradient=gradient, fallback=False)
    return adam if adam.uses_autodiff(problem) and not problem.constrained else None


def _descents(problem: ProblemView, width: int, gradient: str | None) -> list[Member]:
    """Crowds of `levenberg` for a fit, and otherwise of `sqp`."""
    if gradient == "off":
        return []
    members: list[Member] = []
    if levenberg.suits(problem):
        # Python would get a batch for each copy, one after another.
        copies = 1 if problem.in_python else _copies(problem, 0.3 * width, problem.dim + 1)
        fitter = LevenbergMarquardt(n_particles=problem.dim + 1, gradient=gradient)
        members.append((crowd(fitter, copies, follows=0.5), 0.0))
        if not problem.in_python:
            return members
    if (at_kinks := method_at_kinks(problem, gradient)) is not None:
        members.append((at_kinks, 0.0))
    if gradients.derivatives_for(gradient, problem) == Derivatives.NONE:
        share = 0.15
        rows = price = _stencil_rows(problem, width)
    else:
        share = 0.35
        rows = FEWEST_POINTS
        price = 2  # a value and its gradient
    descent = SQP(n_particles=rows, gradient=gradient, looks_ahead=True, **HOPPING)
    copies = _copies(problem, _ROOM * share * width, price)
    return [*members, (crowd(descent, copies, follows=0.5), share)]


def _global_search(problem: ProblemView, width: int) -> list[Member]:
    """Mutations of the best point, some small Gaussians, and a large one on all other rows."""
    members: list[Member] = [(Mutations(n_particles=width // 3), 0.15)]
    if width >= _SMALL_POPULATIONS_FROM:
        size = max(usual_size(problem.dim), width // 128)
        small = ElasticCMAES(n_particles=size, sigma=WIDE_SIGMA)
        members.append((crowd(small, _copies(problem, _ROOM * 0.05 * width, size)), 0.05))
    return [*members, (ElasticCMAES(n_particles=width, sigma=WIDE_SIGMA), 0.65)]


def _on_fixed_rows(problem: ProblemView, width: int) -> list[Member]:
    """For a large D: LM-MA-ES and coordinate search, which cannot change their sizes."""
    sigma = large_sigma(problem)
    strategy = restarts(CentredLMMAES(n_particles=width // 3, sigma=sigma), radius=1e-3)
    sweeps = CoordinateSearch(n_particles=min(2 * problem.dim + 1, width // 5), jumps=0)
    return [(strategy, 0.33), (sweeps, 0.2)]


def _for_discrete_space(problem: ProblemView, width: int, gradient: str | None) -> list[Member]:
    chain = SimulatedAnnealing(n_particles=_ANNEALING_BATCH, gradient=gradient)
    chains = crowd(chain, _copies(problem, 0.75 * width, _ANNEALING_BATCH))
    return [(chains, 0.6), (Mutations(n_particles=width), 0.4)]


def _for_front(problem: ProblemView, width: int, gradient: str | None) -> list[Member]:
    members: list[Member] = []
    sweep_rows = min(2 * problem.dim + 1, width // 8)
    members.append((fronts.FrontCoordinateSearch(n_particles=max(sweep_rows, FEWEST_POINTS)), 0.1))
    has_reals = problem.encoding is None or bool(problem.encoding.reals)
    if has_reals and problem.dim <= LARGE:
        members.append((fronts.FrontCMAES(n_particles=width // 4), 0.2))
    if has_reals and gradient != "off":
        rows = _stencil_rows(problem, width)
        descent = fronts.FrontSQP(n_particles=rows, gradient=gradient)
        members.append((crowd(descent, _copies(problem, 0.3 * width, rows)), 0.2))
    return [*members, (fronts.Breeding(n_particles=width), 0.5)]


def _stencil_rows(problem: ProblemView, width: int) -> int:
    """The rows of a descent on finite differences: a whole gradient, if that leaves enough room."""
    return max(min(problem.dim + 1, width // 4), FEWEST_POINTS)


def _copies(problem: ProblemView, rows: float, price: int) -> int:
    """The copies that take so many `rows` at `price` each, as far as memory allows."""
    dim = problem.dim
    vectors = dim if dim <= curvature.DENSE_LIMIT else 2 * curvature.memory(dim)
    if problem.residuals:
        vectors = dim
    if problem.constrained:
        vectors += capacity(dim)
        rows /= _CONSTRAINED_COST
    return max(min(math.ceil(rows / price), _MOST_NUMBERS // (vectors * dim)), 1)


def _packed(members: Sequence[Member], width: int) -> Variant:
    variants, shares = zip(*members, strict=True)
    return packed(*variants, shares=shares, n_particles=width)
