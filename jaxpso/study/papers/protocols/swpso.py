"""SwPSO: Hu, Li, Ou and Luo (2009)."""

from dataclasses import replace
from functools import partial

from jaxpso.study._cells import Function
from jaxpso.study.papers import judges
from jaxpso.study.papers.outline import Claim, Exhibit, Grid, Paper, Reading, variant


def paper() -> Paper:
    starts = {"sphere": 50, "ackley": 16, "rastrigin": 2.56}
    functions = {name: Function(name, keywords={"start_lower": x}) for name, x in starts.items()}
    for name in ("ackley", "rastrigin"):
        functions[f"rotated_{name}"] = replace(functions[name], rotated="salomon")
    algorithms = {
        "SwPSO": variant("swpso"),
        "SPSO": variant("constriction", n_particles=50, topology="ring", vmax=1),
        "UPSO": variant("upso", n_particles=50, vmax=1),
        "FDRPSO": variant("fdr", n_particles=50, vmax=1),
        "FIPS": variant("fips", n_particles=50, vmax=1),
        "CPSO-H": variant("cpso", n_particles=50),
        "CLPSO": variant("clpso", n_particles=50, vmax=1),
        "SLPSO": variant("swpso", stepwise_evaluation=False),
        "SEPSO": variant("swpso", stepwise_learning=False),
    }
    table = Exhibit("off-centre starts at D = 30", [Grid(algorithms, functions, 30, 30, 300_000)])
    grid, multimodal = table.grids[0], list(functions)[1:]
    exhibits = {"2": table, "F1": Exhibit("convergence", [grid], "curves", is_figure=True)}
    claims = [
        Claim(
            "It has the lowest mean error of the nine on all functions but Sphere.",
            "2",
            partial(judges.is_lowest, "SwPSO", multimodal),
        ),
        Claim(
            "Stepwise learning alone, SLPSO, beats SPSO on all five functions.",
            "2",
            partial(judges.beats, ["SLPSO"], "SPSO", None),
        ),
        Claim(
            "Stepwise evaluation alone, SEPSO, beats SPSO on the four multimodal functions.",
            "2",
            partial(judges.beats, ["SEPSO"], "SPSO", multimodal),
        ),
    ]
    departures = [
        "The paper lets every algorithm's particles leave the box. Our CPSO-H clips them.",
        "The particles move all at once, where the paper moves them in turn.",
        "Salomon's name is used for two kinds of rotation. We take the denser one.",
        "Figure 1 shows some of the functions in the paper, and all five here.",
    ]
    anywhere = {label: replace(function, keywords={}) for label, function in functions.items()}
    by_coordinates = {label: algorithms[label] for label in ("SEPSO", "CPSO-H")}
    keeping = {"SwPSO": variant("swpso", stay_coupled=True)}
    readings = [
        Reading("stay_coupled=True", "2", grid._replace(algorithms=keeping)),
        Reading(
            "starts over the whole box",
            "2",
            grid._replace(algorithms=by_coordinates, functions=anywhere),
        ),
    ]
    others = {"Table 1": "It lists the functions."}
    title = "SwPSO (Hu et al., 2009)"
    about = "The runs start in a corner of the box, away from the optimum."
    return Paper(title, about, ("SwPSO",), exhibits, claims, departures, readings, others)
