"""The variant to pick when unsure. docs/auto.md describes it, with the evidence for each piece."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array

from jaxpso.methods import annealing, extra, fronts, gradients, levenberg
from jaxpso.methods.annealing import SimulatedAnnealing
from jaxpso.methods.coordinate_search import CoordinateSearch
from jaxpso.methods.fronts.base import BATCH
from jaxpso.methods.levenberg import LevenbergMarquardt
from jaxpso.methods.noisy import NoisyCMAES, PairedLMMAES
from jaxpso.methods.sized import (
    LARGE,
    WIDE_SIGMA,
    CentredLMMAES,
    SizedCMAES,
    SizedLSHADE,
    large_sigma,
)
from jaxpso.methods.sqp import SQP
from jaxpso.parts import ProblemView, Seen, Swarm, Traits, Variant, options
from jaxpso.parts.method import FEWEST_POINTS, usual_batch
from jaxpso.parts.strategies import usual_size
from jaxpso.recipes.audits import audited
from jaxpso.recipes.multistart import memetic
from jaxpso.recipes.node import NARROW
from jaxpso.recipes.phases import with_phase
from jaxpso.recipes.portfolio import portfolio
from jaxpso.recipes.restarts import restarts
from jaxpso.recipes.root import RecipeState
from jaxpso.recipes.wide import HOPPING, LEAST_WIDTH, method_at_kinks, wide_recipe

_HUGE = 10_000  # above this D, memory is too dear for a population or a second coordinate search


class Auto(Variant):
    """The one to pick when unsure: quasi-Newton descents, CMA-ES with restarts, and L-SHADE.

    It begins with descents, which solve a smooth problem in few evaluations. Then CMA-ES and
    L-SHADE search the whole box, and a descent refines what they find. With autodiff the descents
    also hop between basins, and `adam` takes over where they stall at a kink. With constraints, a
    descent is sequential quadratic programming, and in a fit it is Levenberg-Marquardt. On a noisy
    problem it makes no descents, and returns a recommended point with an estimate of its mean.

    Above D = 128 it is a portfolio of L-BFGS, coordinate search, LM-MA-ES and L-SHADE, which gives
    most of the budget to the one that is gaining fastest.

    With several objectives, descents, coordinate search and CMA-ES work on scalarisations of them,
    and take turns with children of the front's points.

    `auto().recipe(problem)` returns what it runs on a problem. It does not depend on the units of
    x, or on an offset or scale of f. Only a fit's starts depend on the origin. It may improve
    between releases.

    Args:
        n_particles: The most points in a generation. None is 16 + 6 D, up to 80, or up to 32
            with several objectives. A number from 64 up is the width of a GPU or of a pool of
            workers: the searches then run side by side, and fill it in every generation.
        gradient: None uses autodiff where that works, and finite differences elsewhere. "autodiff"
            is an error if JAX cannot differentiate the problem, "finite" never asks it to, and
            "off" makes no descents.
    """

    revision = 11  # raise it with any change of the algorithm, so that stored runs are not mixed

    n_particles: int = options.size(None, least=FEWEST_POINTS)
    gradient: str | None = options.choice(None, "autodiff", "finite", "off")

    def recipe(self, problem: ProblemView) -> Variant:
        """The variant that `auto` runs on this problem, which prints as the code that makes it."""
        if not isinstance(problem, ProblemView):
            raise TypeError(f"problem must be a jaxpso.Problem(f, lower, upper), got {problem!r}")
        n = self.swarm_size(problem.dim)
        is_large = problem.dim > LARGE
        if problem.noisy and is_large and problem.n_objectives == 1:
            return self._paired_search(problem)
        if self._is_wide:
            return wide_recipe(problem, n, self.gradient)
        if problem.n_objectives > 1:
            return self._front_search(problem)
        if annealing.suits(problem):
            return SimulatedAnnealing(n_particles=self.n_particles, gradient=self.gradient)
        if problem.noisy:
            return _noisy_search(n)
        if self.gradient != "off" and levenberg.suits(problem):
            search = self._large_search(problem, descent=None) if is_large else _global_search(n)
            descent = LevenbergMarquardt(gradient=self.gradient)
            return memetic(descent, search, least=450, unbeaten=0.5)
        sqp = None if self.gradient == "off" else SQP(n_particles=n, gradient=self.gradient)
        if is_large:
            return self._large_search(problem, sqp)
        if sqp is None:
            return _global_search(n)
        if not sqp.uses_autodiff(problem) or problem.constrained:
            return memetic(sqp, _global_search(n))
        at_kinks = method_at_kinks(problem, self.gradient)
        return memetic(replace(sqp, **HOPPING), _global_search(n), at_kinks)

    @property
    def _is_wide(self) -> bool:
        return self.n_particles is not None and self.n_particles >= LEAST_WIDTH

    def _large_search(self, problem: ProblemView, descent: Variant | None) -> Variant:
        """No one method suits all large problems, and a budget seldom lets several finish."""
        dim = problem.dim
        n = self.swarm_size(dim)
        # Twice the usual sample passes over more local minima. Smooth problems have the descents.
        sample = min(self.n_particles or 2 * usual_size(dim) + 1, n)
        sigma = large_sigma(problem)
        strategy = CentredLMMAES(n_particles=sample, sigma=sigma)
        restarted = restarts(strategy, radius=NARROW * (sigma or WIDE_SIGMA))
        at_kinks = None if descent is None else method_at_kinks(problem, self.gradient)
        # A global search shows no gain until it has caught up, so it needs a larger least share.
        if dim > _HUGE:
            sweeps = CoordinateSearch(n_particles=n, jumps=0.5)
            members = [(descent, 0.03), (at_kinks, 0.01), (sweeps, 0.06), (restarted, 0.15)]
        else:
            members = [
                (descent, 0.03),
                (at_kinks, 0.01),
                (CoordinateSearch(n_particles=n, jumps=0), 0.03),
                (restarted, 0.15),
                (CoordinateSearch(n_particles=n, jumps=1), 0.03),
                (SizedLSHADE(n_particles=n, least_budget=300), 0.05),
            ]
        return _portfolio_of(members, turn=2 * dim)

    def _front_search(self, problem: ProblemView) -> Variant:
        n = self.n_particles or min(BATCH, usual_batch(problem.dim))
        has_reals = problem.encoding is None or bool(problem.encoding.reals)
        has_strategy = has_reals and problem.dim <= LARGE
        descents = None
        if self.gradient != "off":
            descents = fronts.FrontSQP(n_particles=n, gradient=self.gradient)
        members = [
            (descents, 0.05),
            (fronts.Breeding(n_particles=n), 0.1),
            (fronts.FrontCoordinateSearch(n_particles=n), 0.05),
            (fronts.FrontCMAES(n_particles=n) if has_strategy else None, 0.25),
        ]
        return _portfolio_of(members, turn=4 * n)

    def _paired_search(self, problem: ProblemView) -> Variant:
        n = self.n_particles or usual_size(problem.dim) + 1
        strategy = PairedLMMAES(n_particles=n - n % 2, sigma=large_sigma(problem))
        return audited(strategy, period=50, local_from=0, paired=True)

    # All else is left to the recipe.

    @property
    def traits(self) -> Traits:
        has_autodiff = gradients.may_use_autodiff(self.gradient)
        return Traits(staged=True, gradients=has_autodiff, several_objectives=True)

    def swarm_size(self, dim: int) -> int:
        return self.n_particles or usual_batch(dim)

    def least_evals(self, dim: int) -> int:
        return FEWEST_POINTS

    def workload(self, problem: ProblemView) -> tuple[Traits, int]:
        return self.recipe(problem).workload(problem)

    def first_state(self, problem: ProblemView, key: Array, max_evals: Any, x0: Any) -> Any:
        return self.recipe(problem).first_state(problem, key, max_evals, x0)

    def prepare(self, swarm: Swarm, problem: ProblemView) -> Any:
        return self.recipe(problem).prepare(swarm, problem)

    def generation(self, swarm: Any, problem: ProblemView) -> Any:
        return self.recipe(problem).generation(swarm, problem)

    def variants_by_stage(self, problem: ProblemView) -> dict[int, Variant]:
        return self.recipe(problem).variants_by_stage(problem)

    def next_stage_of(self, swarm: Any) -> Any:
        return swarm.next_stage if isinstance(swarm, RecipeState) else 0

    def extra_points(self, seen: Seen, count: int, rng: np.random.Generator) -> np.ndarray:
        if self._is_wide:  # a fit then has two batches in a generation
            return self.recipe(seen.problem).extra_points(seen, count, rng)
        return extra.points(seen, count, rng)


def _global_search(n: int) -> Variant:
    """CMA-ES for rotated, ill-conditioned problems, and L-SHADE for separable, multimodal ones."""
    return with_phase(SizedCMAES(n_particles=n, sigma=WIDE_SIGMA), _shrinking_population(n))


def _noisy_search(n: int) -> Variant:
    """The global search for half of the budget, and then CMA-ES around the recommended point."""
    strategy = NoisyCMAES(n_particles=n, sigma=WIDE_SIGMA)
    return audited(with_phase(strategy, _shrinking_population(n), until=0.5), local_from=0.5)


def _shrinking_population(n: int) -> Variant:
    return SizedLSHADE(n_particles=n, elite=0.15, generations=15, last_share=0.15)


def _portfolio_of(members: Sequence[tuple[Variant | None, float]], turn: int) -> Variant:
    """The portfolio of those members that are not None, each with its least share."""
    present = [(member, share) for member, share in members if member is not None]
    variants, shares = zip(*present, strict=True)
    return portfolio(*variants, shares=shares, turn=turn)
