"""`auto` with one piece switched off or exchanged. Each entry takes the option `gradient`."""

from collections.abc import Callable
from typing import Any

import jaxpso
from benchmarks.quality.lsrtde_phase import AutoWithLSRTDE
from jaxpso.variants.auto.evolution import Evolution
from jaxpso.variants.auto.multistart import Allowance


def ablated(**changes: float) -> Callable[[str | None], Any]:
    search = {name: changes.pop(name) for name in Evolution._fields if name in changes}

    class Ablated(jaxpso.auto):
        _evolution = Evolution(**search)
        _allowance = Allowance(**changes)

    return lambda gradient: Ablated(gradient=gradient)


ABLATIONS: dict[str, Callable[[str | None], Any]] = {
    "auto": lambda gradient: jaxpso.auto(gradient=gradient),
    "no descents": lambda _: jaxpso.auto(gradient="off"),
    "no later descents": ablated(unbeaten=0, late=0),
    "no kept coordinates": ablated(keeps=False),
    "no L-SHADE": ablated(cma_share=2),
    "L-SRTDE for L-SHADE": lambda gradient: AutoWithLSRTDE(gradient=gradient),
}
