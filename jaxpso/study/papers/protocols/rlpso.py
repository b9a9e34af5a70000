"""RLPSO: Xia, Liu, Gao, Li and Zeng (2015)."""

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


def paper() -> Paper:
    names = "ackley alpine rastrigin schwefel griewank salomon sphere rosenbrock schwefel_2_22"
    functions = numbered("F", list(map(Function, [*names.split(), "different_powers"])))

    def field(n: int) -> dict[str, Variant]:
        return {
            "RLPSO": listed.rlpso(n_particles=n),
            "FDR": listed.fdr(n_particles=n),
            "CPSO": listed.cpso(n_particles=n, c1=1.4945, c2=1.4945),
            "wFIPS": listed.fips(n_particles=n, weighted=True),
            "CLPSO": listed.clpso(n_particles=n, preset="paper"),
            "SPSO": listed.spso2007(n_particles=n),
            "DEPSO": listed.depso(n_particles=n),
            "RCPSO": listed.rcpso(n_particles=n),
        }

    large = Grid(field(30), functions, 100, 30, 200_000)
    pair = {"RLPSO": listed.rlpso(n_particles=30)}
    pair["LPSO"] = listed.rlpso(n_particles=30, reverse=False)
    without = Grid(pair, first(4, functions), 20, 30, 100_000)
    outcomes = ["10/0/0", "4/3/3", "8/1/1", "8/0/2", "10/0/0", "8/1/1", "10/0/0"]
    t_tests = dict(zip(list(large.algorithms)[1:], outcomes, strict=True))
    exhibits = {
        "3": Exhibit("D = 30, N = 20", [Grid(field(20), functions, 30, 30, 100_000)]),
        "4": Exhibit("D = 100, N = 30", [large]),
        "5": Exhibit("t-tests on Table 4", [large], "ttest", t_tests),
        "6": Exhibit("without reverse learning", [without], impossible=(("LPSO", "F4"),)),
    }
    exhibits["F1"] = Exhibit("convergence at D = 100", [large], "curves", is_figure=True)
    exhibits["F2"] = Exhibit("the particles in reverse learning", [], "reversal", is_figure=True)
    lowest = "At D = 30 it has the lowest mean error on F1, F2, F7 and F9."
    wins = "At D = 100 it wins more t-tests than it loses, against each of the seven others."
    fastest = "At D = 100 it converges the fastest, or nearly so, on all functions but F3."
    reverse = "Reverse learning lowers the mean error on each of F1 to F4."
    all_but_f3 = [name for name in functions if name != "F3"]
    fourth = "Its Table 4 has it fourth on F4, at 20 times the error of CPSO."
    beyond = "Its Table 6 gives LPSO a deviation on F4 that no points in the box can have."
    behind, misprint = (Doubt(Cause.FIGURES, ["F4"], text) for text in (fourth, beyond))
    claims = [
        Claim(lowest, "3", partial(judges.is_lowest, "RLPSO", ["F1", "F2", "F7", "F9"])),
        Claim(wins, "4", partial(judges.wins_more, "RLPSO", "ttest")),
        Claim(fastest, "F1", partial(judges.is_fastest, "RLPSO", all_but_f3, places=2), behind),
        Claim(reverse, "6", partial(judges.beats, ["RLPSO"], "LPSO", None), misprint),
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
    readings = []
    for key, rule in (("3", "absorb"), ("4", "absorb"), ("3", "reflect")):
        (grid,) = exhibits[key].grids
        readings.append(Reading(f"the bound rule {rule}", key, grid.varied("RLPSO", bounds=rule)))
    for key in ("3", "4"):
        (grid,) = exhibits[key].grids
        grid = grid.varied("wFIPS")._replace(functions=schwefel)
        readings.append(Reading("a start in [-250, 500]", key, grid, is_against_text=True))
    others = {"Table 1": "It lists the baselines' settings.", "Table 2": "It lists the functions."}
    title = "RLPSO (Xia et al., 2015)"
    about = (
        "F1 to F10 are Ackley, Alpine, Rastrigin, Schwefel, Griewank, Salomon, Sphere, "
        "Rosenbrock, Schwefel 2.22 and the sum of different powers."
    )
    return Paper(title, about, ("RLPSO",), exhibits, claims, departures, readings, others)
