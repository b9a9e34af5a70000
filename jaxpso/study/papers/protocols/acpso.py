"""ACPSO: Ren and Wang (2011)."""

import math
from functools import partial

from jaxpso import listed
from jaxpso.parts import Variant
from jaxpso.study._cells import Function
from jaxpso.study.papers import judges
from jaxpso.study.papers.outline import Claim, Exhibit, Grid, Paper, Reading


def paper() -> Paper:
    functions = {name: Function(name) for name in ("sphere", "rosenbrock", "griewank", "rastrigin")}

    def figure(title: str, algorithms: dict[str, Variant], generations: int) -> Exhibit:
        grid = Grid(algorithms, functions, 30, 30, 50 * (1 + generations))
        return Exhibit(title, [grid], "curves", is_figure=True, floor=1e-300)

    plain = {"n_particles": 50, "c1": 1.454, "c2": 1.454}
    field = {
        "ACPSO": listed.acpso(),
        "BPSO": listed.pso(inertia=0.729, **plain),
        "LDPSO": listed.pso(inertia=(0.729, 0.2), **plain),
        "CPSO": listed.constriction(n_particles=50),
        "MTPSO": listed.mtpso(global_edges=True),
    }
    operators = {name: listed.acpso(operator=name, exponent=1) for name in ("sin", "tan", "cos")}
    angles = {f"alpha < pi/{k}": listed.acpso(max_angle=math.pi / k, exponent=1) for k in (8, 6, 4)}
    exponents = {f"beta = {k}": listed.acpso(exponent=k) for k in range(1, 6)}
    exhibits = {
        "1": figure("the operator", operators, 200),
        "2": figure("the range of alpha", angles, 200),
        "3": figure("the exponent", exponents, 100),
        "4": figure("against other variants", field, 1000),
    }

    def fastest(label: str, *only: str) -> partial[judges.Finding]:
        return partial(judges.is_fastest, label, list(only) or None)

    levels_off = partial(judges.levels_off, "beta = 1", "beta = 3", "beta = 5")
    overall = "It converges faster than the four others on Sphere, Griewank and Rastrigin."
    claims = [
        Claim("The sine converges faster than the tangent and the cosine.", "1", fastest("sin")),
        Claim("An angle of up to pi/8 converges the fastest.", "2", fastest("alpha < pi/8")),
        Claim("A larger exponent converges faster, but gains little beyond 3.", "3", levels_off),
        Claim(overall, "4", fastest("ACPSO", "sphere", "griewank", "rastrigin")),
    ]
    departures = [
        "The paper gives 1,000 generations for Figure 4. The 200, 200 and 100 of Figures 1 to 3 "
        "are ours, and so are the 30 runs.",
        "The paper gives no bound rule, and Figure 4 mixes each variant's own: clip for ACPSO, "
        "reflect for BPSO and LDPSO, fly for CPSO and absorb for MTPSO.",
        "Equation 17 counts the generations in which the best value rises, which it cannot. We "
        "count those in which it does not fall.",
        "MTPSO is a reconstruction.",
    ]
    usual = exhibits["4"].grids[0].varied("LDPSO", c1=2, c2=2)
    readings = [Reading("c1 = c2 = 2", "4", usual, is_against_text=True)]
    others = {"Table 1": "It lists the functions."}
    title = "ACPSO (Ren and Wang, 2011)"
    about = (
        "The paper has curves but no table of results, so only its claims can be checked. The "
        "first three cover all four functions. For the last, the paper itself excepts Rosenbrock."
    )
    return Paper(title, about, ("ACPSO",), exhibits, claims, departures, readings, others)
