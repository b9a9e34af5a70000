"""ALSQE-HPSO: Cao, Li and Zhang (2018)."""

from functools import partial
from typing import Any

from jaxpso import listed
from jaxpso.local import finite
from jaxpso.parts import Variant
from jaxpso.study._cells import Function
from jaxpso.study.papers import judges
from jaxpso.study.papers.outline import Claim, Exhibit, Grid, Paper, Reading, numbered
from jaxpso.variants import REGISTRY


def paper() -> Paper:
    def started(name: str, upper: float) -> Function:
        return Function(name, keywords={"start_upper": upper})

    problems = [started("griewank", 200), started("rastrigin", 2)]
    problems += [started("noncontinuous_rastrigin", 2), Function("schwefel")]
    problems += [started("weierstrass", 0.2), Function("noncontinuous_rastrigin", [-0.4, 0.4])]
    problems += [Function("schwefel", shifted=[-0.5, 0.0]), Function("cf1")]
    functions = numbered("F", problems)
    thousands = {10: (55, 35, 40, 20, 50, 40, 20, 50), 20: (130, 160, 180, 100, 200, 180, 100, 160)}

    def grid(dim: int, algorithms: dict[str, Variant]) -> Grid:
        budgets = {label: 1000 * k for label, k in zip(functions, thousands[dim], strict=True)}
        return Grid(algorithms, functions, dim, 25, budgets)

    def hybrid(dim: int, **options: Any) -> Variant:
        return listed.alsqe(n_particles=4 * dim, gradient="finite", **options)

    def family(dim: int) -> Grid:
        searches = {"ACLdfp": "dfp", "ACLsd": "steepest", "ACLnelder": "nelder_mead"}
        pair = {"ACLbfgs": hybrid(dim), "CLPSO": listed.clpso(n_particles=4 * dim)}
        others = {label: hybrid(dim, local=name) for label, name in searches.items()}
        return grid(dim, pair | others)

    def field(dim: int) -> Grid:
        own = {label: family(dim).algorithms[label] for label in ("ACLbfgs", "CLPSO", "ACLsd")}
        own["DMS-L-PSO"] = listed.dms_l_pso(n_particles=4 * dim // 3 * 3)
        others = {"DNLPSO": "dnlpso", "HCLPSO": "hclpso", "SRPSO": "srpso", "UPSO": "upso"}
        others["FDR-PSO"] = "fdr"
        own |= {label: REGISTRY[name](n_particles=4 * dim) for label, name in others.items()}
        return grid(dim, own)

    lambdas = {f"ACLbfgs[lambda={k / 100}]": hybrid(10, threshold=k / 100) for k in range(92, 98)}
    betas = {f"ACLbfgs[beta=1/{k}]": hybrid(10, elite_share=1 / k) for k in (5, 4, 3, 2)}
    family_ranks = {"CLPSO": 4.625, "ACLbfgs": 2.25, "ACLdfp": 2.5}
    family_ranks |= {"ACLsd": 2.188, "ACLnelder": 3.0}
    field_ranks = {"CLPSO": 3.875, "ACLbfgs": 2.313, "ACLsd": 2.25, "DMS-L-PSO": 3.938}
    field_ranks |= {"DNLPSO": 8.625, "HCLPSO": 3.875, "SRPSO": 7.188, "UPSO": 6.063, "FDR-PSO": 6.5}
    # At lambda = 0 the search waits for the end, so the curve is that of CLPSO alone.
    watched = {"CLPSO, watched": hybrid(10, threshold=0, search_evals=1)}
    entropy = Grid(watched, {"F2": functions["F2"]}, 10, 25, 35_000, record="diversity")
    exhibits = {
        "1": Exhibit("quasi-entropy on Rastrigin", [entropy], "entropy", is_figure=True),
        "2": Exhibit("D = 10", [family(10)], "errors and savings"),
        "3": Exhibit("the threshold lambda", [grid(10, lambdas)]),
        "4": Exhibit("the share beta", [grid(10, betas)]),
        "5": Exhibit("D = 20", [family(20)], "errors and savings"),
        "6": Exhibit("ranks in Tables 2 and 5", [family(10), family(20)], "ranks", family_ranks),
        "7": Exhibit("against other variants", [field(10), field(20)]),
        "8": Exhibit("ranks in Table 7", [field(10), field(20)], "ranks", field_ranks),
    }
    exhibits["F2"] = Exhibit("F7 at D = 20", [field(20).only("F7")], "curves", is_figure=True)
    hybrids = ["ACLbfgs", "ACLdfp", "ACLsd", "ACLnelder"]
    lower = "At D = 10, all four hybrids have a lower mean error than CLPSO on all functions."
    early = "At D = 10 it is orders of magnitude ahead of CLPSO with fewer evaluations."
    ranks = "ACLsd and ACLbfgs have the two best mean ranks of the nine."
    claims = [
        Claim(lower, "2", partial(judges.beats, hybrids, "CLPSO", None)),
        Claim(early, "2", partial(judges.is_ahead_early, "ACLbfgs", "CLPSO")),
        Claim("The threshold lambda hardly matters.", "3", judges.are_alike),
        Claim("The share beta hardly matters.", "4", judges.are_alike),
        Claim(ranks, "7", partial(judges.ranks_first, ["ACLsd", "ACLbfgs"])),
    ]
    departures = [
        "The paper does not give the shifts of F6 and F7, so they are ours.",
        "The paper's runs may end after their local search. Ours spend the whole budget, and "
        "search again whenever the best point has changed.",
        "If the entropy never falls, ours searches once when the budget left just covers that.",
        "Gradients are counted finite differences. The paper does not say how it takes them.",
    ]
    outward = family(10).varied(*hybrids[:3], gradient=partial(finite, outward=True))
    readings = [Reading("the usual difference step", "2", outward)]
    others = {"Table 1": "It lists the functions."}
    title = "ALSQE-HPSO (Cao et al., 2018)"
    about = (
        "F1 to F8 are Griewank, Rastrigin, non-continuous Rastrigin, Schwefel, Weierstrass, moved "
        "non-continuous Rastrigin, moved Schwefel and the composition CF1."
    )
    return Paper(title, about, ("ACL",), exhibits, claims, departures, readings, others)
