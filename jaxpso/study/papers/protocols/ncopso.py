"""NCOPSO: Zhou, Ding, Peng and Qiang (2017)."""

from functools import partial

from jaxpso import listed
from jaxpso.parts import Variant
from jaxpso.study._cells import Function
from jaxpso.study.papers import judges
from jaxpso.study.papers.outline import (
    Cause,
    Claim,
    Doubt,
    Exhibit,
    Grid,
    Paper,
    Reading,
    first,
    numbered,
)
from jaxpso.variants import REGISTRY


def paper() -> Paper:
    names = "sphere step rosenbrock quartic rastrigin ackley griewank normalized_schwefel".split()
    names += [f"cec2013_f{number}" for number in range(1, 29)]
    functions = numbered("f", list(map(Function, names)))
    labels = {"NCOPSO": "ncopso", "PSO": "pso", "SPSO": "spso2011", "OPSO": "opso"}
    labels |= {"GOPSO": "gopso", "FIPS": "fips", "CLPSO": "clpso"}
    algorithms = {label: REGISTRY[name]() for label, name in labels.items()}
    main = Grid(algorithms, functions, 30, 25, 100_000)

    def beside(**others: Variant) -> list[Grid]:
        return [main.of(NCOPSO=listed.ncopso(), **others)._replace(functions=first(28, functions))]

    labels["DNLPSO"] = "dnlpso"
    on_radar = {k: REGISTRY[name](n_particles=50) for k, name in labels.items() if k != "PSO"}
    radar = Grid(on_radar, {"radar": Function("radar_report")}, 10, 25, 10_000)
    tests = {"PSO": ("27/7/2", 0.000), "SPSO": ("13/13/10", 0.694), "OPSO": ("23/6/7", 0.201)}
    tests |= {"GOPSO": ("23/6/7", 0.140), "FIPS": ("26/5/5", 0.002), "CLPSO": ("19/7/10", 0.824)}
    ring, square = listed.ncopso(topology="ring"), listed.ncopso(topology="von_neumann")
    centroids = beside(COPSO=listed.ncopso(centroid="swarm"))
    centroid_ranks = {"NCOPSO": 1.32, "COPSO": 1.68}
    topologies = beside(NCOPSO_Ring=ring, NCOPSO_Square=square)
    topology_ranks = {"NCOPSO": 1.88, "NCOPSO_Ring": 2.23, "NCOPSO_Square": 1.89}
    exhibits = {
        "1": Exhibit("36 functions at D = 30", [main], "marked errors"),
        "2": Exhibit("Wilcoxon tests on Table 1", [main], "wilcoxon", tests),
        "3": Exhibit("the whole swarm's centroid", centroids, "ranked errors", centroid_ranks),
        "4": Exhibit("topologies", topologies, "ranked errors", topology_ranks),
        "5": Exhibit("radar polyphase code design", [radar]),
    }
    shown = main.only("f1", "f4", "f5", "f6", "f9", "f15")
    exhibits["F2"] = Exhibit("convergence", [shown], "curves", is_figure=True)
    ends = {"f1 to f4": (0, 4), "f5 to f8": (4, 8), "f9 to f13": (8, 13), "f14 to f28": (13, 28)}
    ends |= {"f29 to f36": (28, 36), "all": (0, 36)}
    groups = {name: list(functions)[start:end] for name, (start, end) in ends.items()}
    exhibits["F3"] = Exhibit("Friedman ranks by group", [main], "groups", groups, is_figure=True)
    ranks_first = partial(judges.ranks_first, ["NCOPSO"])
    wins = "Over all 36 functions it is significantly better than PSO and FIPS."
    lowest = "It has the lowest mean on the radar problem."
    rebuilt = Doubt(Cause.CHOICE, ["OPSO", "GOPSO"], "Two of its rivals are our reconstructions.")
    claims = [
        Claim("It has the best mean rank of the seven over all 36 functions.", "1", ranks_first),
        Claim(wins, "1", partial(judges.is_significantly_ahead, "NCOPSO", ["PSO", "FIPS"])),
        Claim("A neighbourhood's centroid ranks ahead of the whole swarm's.", "3", ranks_first),
        Claim("The random topology ranks ahead of the ring and the grid.", "4", ranks_first),
        Claim(lowest, "5", partial(judges.is_lowest, "NCOPSO", None), rebuilt),
    ]
    departures = [
        "The paper prints no inertia, coefficients, guide or bound rule for NCOPSO. We chose ours "
        "to match Table 1, so agreement with that table is no independent evidence.",
        "The paper gives no boxes for f1 to f8. We use the usual ones of Yao, Liu and Lin.",
        "Equation 10 prints the second half of the radar's terms as the negatives of the even "
        "ones, which runs out of range. We negate the whole first half, as CEC 2011's report does.",
        "OPSO and GOPSO are reconstructions.",
        "Figure 2 shows one run in the paper, and the median of all runs here.",
    ]
    schwefel = {"f8": Function("normalized_schwefel", keywords={"start_lower": -250})}
    off_centre = main.varied("FIPS")._replace(functions=schwefel)
    clipped = main.varied("PSO", bounds="clip")
    official = radar._replace(functions={"radar": Function("radar")})
    readings = [
        Reading("a start in [-250, 500]", "1", off_centre, is_against_text=True),
        Reading("the bound rule clip", "1", clipped),
        Reading("the objective of CEC 2011's code", "5", official, is_against_text=True),
    ]
    others = {"Figure 1": "It is a sketch of the two kinds of centroid."}
    title = "NCOPSO (Zhou et al., 2017)"
    about = (
        "f1 to f8 are Sphere, Step, Rosenbrock, noisy Quartic, Rastrigin, Ackley, Griewank and "
        "normalised Schwefel. f9 to f36 are F1 to F28 of CEC 2013, whose optima are off centre."
    )
    return Paper(title, about, ("NCOPSO",), exhibits, claims, departures, readings, others)
