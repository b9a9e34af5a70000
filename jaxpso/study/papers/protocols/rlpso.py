"""RLPSO: Xia, Liu, Gao, Li and Zeng (2015)."""

from functools import partial

from jaxpso.parts import Variant
from jaxpso.study._cells import Function
from jaxpso.study.papers import judges
from jaxpso.study.papers.outline import (
    Claim,
    Exhibit,
    Grid,
    Paper,
    Reading,
    first,
    numbered,
    variant,
)


def paper() -> Paper:
    names = "ackley alpine rastrigin schwefel griewank salomon sphere rosenbrock schwefel_2_22"
    functions = numbered("F", list(map(Function, [*names.split(), "different_powers"])))

    def field(n: int) -> dict[str, Variant]:
        return {
            "RLPSO": variant("rlpso", n_particles=n),
            "FDR": variant("fdr", n_particles=n),
            "CPSO": variant("cpso", n_particles=n, c1=1.4945, c2=1.4945),
            "wFIPS": variant("fips", n_particles=n, weighted=True),
            "CLPSO": variant("clpso", n_particles=n, preset="paper"),
            "SPSO": variant("spso2007", n_particles=n),
            "DEPSO": variant("depso", n_particles=n),
            "RCPSO": variant("rcpso", n_particles=n),
        }

    large = Grid(field(30), functions, 100, 30, 200_000)
    pair = {
        "RLPSO": variant("rlpso", n_particles=30),
        "LPSO": variant("rlpso", n_particles=30, reverse=False),
    }
    outcomes = ["10/0/0", "4/3/3", "8/1/1", "8/0/2", "10/0/0", "8/1/1", "10/0/0"]
    t_tests = dict(zip(list(large.algorithms)[1:], outcomes, strict=True))
    exhibits = {
        "3": Exhibit("D = 30, N = 20", [Grid(field(20), functions, 30, 30, 100_000)]),
        "4": Exhibit("D = 100, N = 30", [large]),
        "5": Exhibit("t-tests on Table 4", [large], "ttest", t_tests),
        "6": Exhibit(
            "without reverse learning", [Grid(pair, first(4, functions), 20, 30, 100_000)]
        ),
    }
    exhibits["F1"] = Exhibit("convergence at D = 100", [large], "curves", is_figure=True)
    exhibits["F2"] = Exhibit("the particles in reverse learning", [], "reversal", is_figure=True)
    claims = [
        Claim(
            "At D = 30 it has the lowest mean error on F1, F2, F7 and F9.",
            "3",
            partial(judges.is_lowest, "RLPSO", ["F1", "F2", "F7", "F9"]),
        ),
        Claim(
            "At D = 100 it wins more t-tests than it loses, against each of the seven others.",
            "4",
            partial(judges.wins_more, "RLPSO", "ttest"),
        ),
        Claim(
            "At D = 100 it converges the fastest, or nearly so, on all functions but F3.",
            "F1",
            partial(judges.is_fastest, "RLPSO", [f for f in functions if f != "F3"], places=2),
        ),
        Claim(
            "Reverse learning lowers the mean error on each of F1 to F4.",
            "6",
            partial(judges.beats, ["RLPSO"], "LPSO", None),
        ),
    ]
    departures = [
        "Equation 2 prints the old velocity in the move. We move by the new one, as PSO does.",
        "Equation 7 prints one random number for both of its terms. We draw two.",
        "The paper gives no bound rule. Ours is clip.",
        "The printed radius of the worst set is the box's diagonal, which no two points exceed. "
        "Ours is 0.4 of it.",
        "RCPSO is a stand-in, as we did not have its paper.",
    ]
    schwefel = {"F4": Function("schwefel", keywords={"start_lower": -250})}
    readings = [
        Reading(
            "the bound rule absorb",
            "4",
            large._replace(algorithms={"RLPSO": variant("rlpso", n_particles=30, bounds="absorb")}),
        ),
        *(
            Reading(
                "a start in [-250, 500]",
                key,
                grid._replace(algorithms={"wFIPS": grid.algorithms["wFIPS"]}, functions=schwefel),
            )
            for key in ("3", "4")
            for grid in exhibits[key].grids
        ),
    ]
    others = {"Table 1": "It lists the baselines' settings.", "Table 2": "It lists the functions."}
    title = "RLPSO (Xia et al., 2015)"
    about = (
        "F1 to F10 are Ackley, Alpine, Rastrigin, Schwefel, Griewank, Salomon, Sphere, "
        "Rosenbrock, Schwefel 2.22 and the sum of different powers."
    )
    return Paper(title, about, ("RLPSO",), exhibits, claims, departures, readings, others)
