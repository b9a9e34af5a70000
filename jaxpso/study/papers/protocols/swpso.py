"""SwPSO: Hu, Li, Ou and Luo (2009)."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpso import listed
from jaxpso.parts import ProblemView, Swarm
from jaxpso.study._cells import Function
from jaxpso.study.papers import judges
from jaxpso.study.papers.outline import Cause, Claim, Doubt, Exhibit, Grid, Paper, Reading
from jaxpso.variants.swpso import SwPSO


class SkipsOutside(SwPSO):
    """Another reading of the paper's bound rule: a particle outside the box makes no trial."""

    def _evaluate(self, movers: Swarm, problem: ProblemView, separable: Array) -> Any:
        is_inside = problem.box.contains(movers.x)[:, None]
        offered = replace(movers, x=jnp.where(is_inside, movers.x, jnp.inf))
        return replace(super()._evaluate(offered, problem, separable), x=movers.x)


def paper() -> Paper:
    starts = {"sphere": 50, "ackley": 16, "rastrigin": 2.56}
    functions = {name: Function(name, keywords={"start_lower": x}) for name, x in starts.items()}
    for name in ("ackley", "rastrigin"):
        functions[f"rotated_{name}"] = replace(functions[name], rotated="planes")
    algorithms = {
        "SwPSO": listed.swpso(),
        "SPSO": listed.constriction(n_particles=50, topology="ring", vmax=1),
        "UPSO": listed.upso(n_particles=50, vmax=1),
        "FDRPSO": listed.fdr(n_particles=50, vmax=1),
        "FIPS": listed.fips(n_particles=50, vmax=1),
        "CPSO-H": listed.cpso(n_particles=50),
        "CLPSO": listed.clpso(n_particles=50, vmax=1),
        "SLPSO": listed.swpso(stepwise_evaluation=False),
        "SEPSO": listed.swpso(stepwise_learning=False),
    }
    table = Exhibit("off-centre starts at D = 30", [Grid(algorithms, functions, 30, 30, 300_000)])
    grid, multimodal = table.grids[0], list(functions)[1:]
    exhibits = {"2": table, "F1": Exhibit("convergence", [grid], "curves", is_figure=True)}
    lowest = "It has the lowest mean error of the nine on all functions but Sphere."
    learning = "Stepwise learning alone, SLPSO, beats SPSO on all five functions."
    evaluation = "Stepwise evaluation alone, SEPSO, beats SPSO on the four multimodal functions."
    text = (
        "There SwPSO misses its published figure only under our reading of the bound rule. Under "
        "the other it is still behind our CLPSO, which is better than the paper's."
    )
    behind = Doubt(Cause.UNKNOWN, ["rotated_rastrigin"], text)
    claims = [
        Claim(lowest, "2", partial(judges.is_lowest, "SwPSO", multimodal), behind),
        Claim(learning, "2", partial(judges.beats, ["SLPSO"], "SPSO", None)),
        Claim(evaluation, "2", partial(judges.beats, ["SEPSO"], "SPSO", multimodal)),
    ]
    departures = [
        "The paper lets every algorithm's particles leave the box. Our CPSO-H clips them.",
        "It does not evaluate a particle outside the box. We still make those of its stepwise "
        "trials that lie inside.",
        "The particles move all at once, where the paper moves them in turn.",
        "Salomon's name is used for two kinds of rotation. We take that of the CLPSO paper, which "
        "this one cites for its functions.",
        "Figure 1 shows some of the functions in the paper, and all five here.",
    ]
    rotated = {label: function for label, function in functions.items() if function.rotated}

    def with_other(**changes: Any) -> Grid:
        return grid._replace(functions={k: replace(f, **changes) for k, f in rotated.items()})

    skipping = grid.of(SwPSO=SkipsOutside(), SEPSO=SkipsOutside(stepwise_learning=False))
    reflecting = grid.varied("SwPSO", "SEPSO", bounds="reflect")
    anywhere = with_other(keywords={}).varied("CPSO-H")
    readings = [
        Reading("a dense rotation", "2", with_other(rotated="salomon")),
        Reading("no trials from outside the box", "2", skipping),
        Reading("the bound rule reflect", "2", reflecting, is_against_text=True),
        Reading("stay_coupled=True", "2", grid.varied("SwPSO", stay_coupled=True)),
        Reading("starts over the whole box", "2", anywhere, is_against_text=True),
    ]
    others = {"Table 1": "It lists the functions."}
    title = "SwPSO (Hu et al., 2009)"
    about = "The runs start in a corner of the box, away from the optimum."
    return Paper(title, about, ("SwPSO",), exhibits, claims, departures, readings, others)
