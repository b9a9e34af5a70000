"""What the methods for several objectives have in common."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpso.methods.fronts.aims import Aim
from jaxpso.methods.fronts.frame import Frame
from jaxpso.parts import ProblemView, Traits, options
from jaxpso.parts.kernels import lookup
from jaxpso.parts.method import FEWEST_POINTS, Context, Method

BATCH = 32  # points, unless the user has chosen another number
_LAST_PART = 0.3  # of the budget, which only spreads and refines the front that there is


class FrontMethod(Method):
    """A member of a portfolio with several objectives.

    Args:
        n_particles: The most points in a generation.
    """

    n_particles: int = options.size(BATCH, least=FEWEST_POINTS)

    adopts = False  # it reads the archive
    counts_stall = False

    @property
    def traits(self) -> Traits:
        return Traits(several_objectives=True)

    def check_problem(self, problem: ProblemView) -> None:
        if problem.n_objectives == 1:
            raise ValueError(f"{self.name} needs several objectives, but n_objectives is 1")


def frame_of(context: Context) -> Frame:
    """The units of the front so far."""
    archive: Any = context.run.archive
    fallback = jnp.ones_like(archive.f[0]) if context.spread is None else context.spread
    return Frame.of(archive, fallback)


def best_for(aim: Aim, context: Context) -> Array:
    """The archive's best point for an aim. Until one is feasible, the least infeasible point."""
    archive: Any = context.run.archive
    row = jnp.where(archive.live, aim.value(archive.f), jnp.inf).argmin()
    return jnp.where(archive.live.any(), lookup(archive.x, row), context.run.g)


def is_early(left: Array, context: Context) -> Array:
    """Whether, with so many evaluations `left`, there is still time to look for a better front."""
    return left > _LAST_PART * context.budget
