"""`auto` with one piece switched off or exchanged. Each entry takes the option `gradient`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jaxpso
from jaxpso import recipes
from jaxpso.parts import ProblemView, Variant


def ablated(change: Callable[..., Variant]) -> Callable[[str | None], Variant]:
    """`auto` whose recipe is `change(recipe, descent, search)`, up to D = 128 and without noise."""

    class Ablated(jaxpso.auto):
        def recipe(self, problem: ProblemView) -> Variant:
            whole: Any = super().recipe(problem)
            return change(whole, *whole.members[:2])

    return lambda gradient: Ablated(gradient=gradient)


def without_later_descents(recipe: Any, descent: Any, search: Any) -> Variant:
    return replace(recipe, unbeaten=0, late=0)


def without_kept_coordinates(recipe: Any, descent: Any, search: Any) -> Variant:
    return replace(recipe, members=(replace(descent, keeps=False), *recipe.members[1:]))


def without_lshade(recipe: Any, descent: Any, search: Any) -> Variant:
    return replace(recipe, members=(descent, search.members[0], *recipe.members[2:]))


def with_lsrtde(recipe: Any, descent: Any, search: Any) -> Variant:
    strategy = search.members[0]
    phase = jaxpso.lsrtde(n_particles=strategy.n_particles)
    search = recipes.with_phase(strategy, phase)
    return replace(recipe, members=(descent, search, *recipe.members[2:]))


ABLATIONS: dict[str, Callable[[str | None], Any]] = {
    "auto": lambda gradient: jaxpso.auto(gradient=gradient),
    "no descents": lambda _: jaxpso.auto(gradient="off"),
    "no later descents": ablated(without_later_descents),
    "no kept coordinates": ablated(without_kept_coordinates),
    "no L-SHADE": ablated(without_lshade),
    "L-SRTDE for L-SHADE": ablated(with_lsrtde),
}
