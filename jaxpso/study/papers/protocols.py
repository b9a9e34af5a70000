"""The five papers' experiments, under the papers' own labels."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from jaxpso.parts import Variant
from jaxpso.study._cells import Function
from jaxpso.variants import REGISTRY


class Grid(NamedTuple):
    """Algorithms across and functions down, in one dimension. The proposed algorithm is first."""

    algorithms: dict[str, Variant]
    functions: dict[str, Function]
    dim: int
    runs: int
    max_evals: int | dict[str, int]
    record: str | None = None


class Exhibit(NamedTuple):
    """A table or figure. `kind` says what it shows; `published` holds a derived table's figures."""

    title: str
    grids: list[Grid]
    kind: str = "errors"  # or ttest, wilcoxon, ranks, curves, entropy
    published: dict[str, Any] | None = None


class Paper(NamedTuple):
    title: str
    proposed: tuple[str, ...]  # the labels of the paper's own algorithms start with one of these
    exhibits: dict[str, Exhibit]


def _of(name: str, **options: Any) -> Variant:
    return REGISTRY[name](**options)


def first(count: int, entries: dict[str, Any]) -> dict[str, Any]:
    return dict(list(entries.items())[:count])


def _numbered(letter: str, functions: list[Function]) -> dict[str, Function]:
    return {f"{letter}{i}": function for i, function in enumerate(functions, start=1)}


def _rlpso() -> Paper:
    names = "ackley alpine rastrigin schwefel griewank salomon sphere rosenbrock schwefel_2_22"
    functions = _numbered("F", list(map(Function, [*names.split(), "different_powers"])))

    def field(n: int) -> dict[str, Variant]:
        return {
            "RLPSO": _of("rlpso", n_particles=n),
            "FDR": _of("fdr", n_particles=n),
            "CPSO": _of("cpso", n_particles=n, c1=1.4945, c2=1.4945),
            "wFIPS": _of("fips", n_particles=n, weighted=True),
            "CLPSO": _of("clpso", n_particles=n, preset="paper"),
            "SPSO": _of("spso2007", n_particles=n),
            "DEPSO": _of("depso", n_particles=n),
            "RCPSO": _of("rcpso", n_particles=n),
        }

    large = Grid(field(30), functions, 100, 30, 200_000)
    pair = {
        "RLPSO": _of("rlpso", n_particles=30),
        "LPSO": _of("rlpso", n_particles=30, reverse=False),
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
    return Paper("RLPSO (Xia et al., 2015)", ("RLPSO",), exhibits)


def _ncopso() -> Paper:
    names = [
        "sphere",
        "step",
        "rosenbrock",
        "quartic",
        "rastrigin",
        "ackley",
        "griewank",
        "normalized_schwefel",
    ]
    names += [f"cec2013_f{number}" for number in range(1, 29)]
    functions = _numbered("f", list(map(Function, names)))
    labels = {"NCOPSO": "ncopso", "PSO": "pso", "SPSO": "spso2011", "OPSO": "opso"}
    labels |= {"GOPSO": "gopso", "FIPS": "fips", "CLPSO": "clpso"}
    main = Grid({label: _of(name) for label, name in labels.items()}, functions, 30, 25, 100_000)

    def beside(**others: Variant) -> list[Grid]:
        algorithms = {"NCOPSO": _of("ncopso")} | others
        return [main._replace(algorithms=algorithms, functions=first(28, functions))]

    on_radar = {
        k: _of(v, n_particles=50) for k, v in (labels | {"DNLPSO": "dnlpso"}).items() if k != "PSO"
    }
    radar = Grid(on_radar, {"radar": Function("radar_report")}, 10, 25, 10_000)
    tests = {
        "PSO": ("27/7/2", 0.000),
        "SPSO": ("13/13/10", 0.694),
        "OPSO": ("23/6/7", 0.201),
        "GOPSO": ("23/6/7", 0.140),
        "FIPS": ("26/5/5", 0.002),
        "CLPSO": ("19/7/10", 0.824),
    }
    ring, square = _of("ncopso", topology="ring"), _of("ncopso", topology="von_neumann")
    exhibits = {
        "1": Exhibit("36 functions at D = 30", [main]),
        "2": Exhibit("Wilcoxon tests on Table 1", [main], "wilcoxon", tests),
        "3": Exhibit("the whole swarm's centroid", beside(COPSO=_of("ncopso", centroid="swarm"))),
        "4": Exhibit("topologies", beside(NCOPSO_Ring=ring, NCOPSO_Square=square)),
        "5": Exhibit("radar polyphase code design", [radar]),
    }
    return Paper("NCOPSO (Zhou et al., 2017)", ("NCOPSO",), exhibits)


def _swpso() -> Paper:
    starts = {"sphere": 50, "ackley": 16, "rastrigin": 2.56}
    functions = {name: Function(name, keywords={"start_lower": x}) for name, x in starts.items()}
    for name in ("ackley", "rastrigin"):
        functions[f"rotated_{name}"] = replace(functions[name], rotated="salomon")
    algorithms = {
        "SwPSO": _of("swpso"),
        "SPSO": _of("constriction", n_particles=50, topology="ring", vmax=1),
        "UPSO": _of("upso", n_particles=50, vmax=1),
        "FDRPSO": _of("fdr", n_particles=50, vmax=1),
        "FIPS": _of("fips", n_particles=50, vmax=1),
        "CPSO-H": _of("cpso", n_particles=50),
        "CLPSO": _of("clpso", n_particles=50, vmax=1),
        "SLPSO": _of("swpso", stepwise_evaluation=False),
        "SEPSO": _of("swpso", stepwise_learning=False),
    }
    table = Exhibit("off-centre starts at D = 30", [Grid(algorithms, functions, 30, 30, 300_000)])
    return Paper("SwPSO (Hu et al., 2009)", ("SwPSO",), {"2": table})


def _alsqe() -> Paper:
    def started(name: str, upper: float) -> Function:
        return Function(name, keywords={"start_upper": upper})

    functions = _numbered(
        "F",
        [
            started("griewank", 200),
            started("rastrigin", 2),
            started("noncontinuous_rastrigin", 2),
            Function("schwefel"),
            started("weierstrass", 0.2),
            Function("noncontinuous_rastrigin", shifted=[-0.4, 0.4]),
            Function("schwefel", shifted=[-0.5, 0.0]),
            Function("cf1"),
        ],
    )
    thousands = {10: (55, 35, 40, 20, 50, 40, 20, 50), 20: (130, 160, 180, 100, 200, 180, 100, 160)}

    def grid(dim: int, algorithms: dict[str, Variant]) -> Grid:
        budgets = {label: 1000 * k for label, k in zip(functions, thousands[dim], strict=True)}
        return Grid(algorithms, functions, dim, 25, budgets)

    def hybrid(dim: int, **options: Any) -> Variant:
        return _of("alsqe", n_particles=4 * dim, gradient="finite", **options)

    def family(dim: int) -> Grid:
        searches = {"ACLdfp": "dfp", "ACLsd": "steepest", "ACLnelder": "nelder_mead"}
        pair = {"ACLbfgs": hybrid(dim), "CLPSO": _of("clpso", n_particles=4 * dim)}
        return grid(
            dim, pair | {label: hybrid(dim, local=name) for label, name in searches.items()}
        )

    def field(dim: int) -> Grid:
        own = {label: family(dim).algorithms[label] for label in ("ACLbfgs", "CLPSO", "ACLsd")}
        own["DMS-L-PSO"] = _of("dms_l_pso", n_particles=4 * dim // 3 * 3)
        others = {"DNLPSO": "dnlpso", "HCLPSO": "hclpso", "SRPSO": "srpso", "UPSO": "upso"}
        others["FDR-PSO"] = "fdr"
        return grid(
            dim, own | {label: _of(name, n_particles=4 * dim) for label, name in others.items()}
        )

    lambdas = {f"ACLbfgs[lambda={k / 100}]": hybrid(10, threshold=k / 100) for k in range(92, 98)}
    betas = {f"ACLbfgs[beta=1/{k}]": hybrid(10, elite_share=1 / k) for k in (5, 4, 3, 2)}
    family_ranks = {
        "CLPSO": 4.625,
        "ACLbfgs": 2.25,
        "ACLdfp": 2.5,
        "ACLsd": 2.188,
        "ACLnelder": 3.0,
    }
    field_ranks = {"CLPSO": 3.875, "ACLbfgs": 2.313, "ACLsd": 2.25, "DMS-L-PSO": 3.938}
    field_ranks |= {"DNLPSO": 8.625, "HCLPSO": 3.875, "SRPSO": 7.188, "UPSO": 6.063, "FDR-PSO": 6.5}
    # At lambda = 0 the search waits for the end, so the curve is that of CLPSO alone.
    watched = {"CLPSO, watched": hybrid(10, threshold=0, search_evals=1)}
    entropy = Grid(watched, {"F2": functions["F2"]}, 10, 25, 35_000, record="diversity")
    exhibits = {
        "1": Exhibit("quasi-entropy on Rastrigin", [entropy], "entropy"),
        "2": Exhibit("D = 10", [family(10)]),
        "3": Exhibit("the threshold lambda", [grid(10, lambdas)]),
        "4": Exhibit("the share beta", [grid(10, betas)]),
        "5": Exhibit("D = 20", [family(20)]),
        "6": Exhibit("ranks in Tables 2 and 5", [family(10), family(20)], "ranks", family_ranks),
        "7": Exhibit("against other variants", [field(10), field(20)]),
        "8": Exhibit("ranks in Table 7", [field(10), field(20)], "ranks", field_ranks),
    }
    return Paper("ALSQE-HPSO (Cao et al., 2018)", ("ACL",), exhibits)


def _acpso() -> Paper:
    functions = {name: Function(name) for name in ("sphere", "rosenbrock", "griewank", "rastrigin")}

    def figure(title: str, algorithms: dict[str, Variant], generations: int) -> Exhibit:
        return Exhibit(
            title, [Grid(algorithms, functions, 30, 30, 50 * (1 + generations))], "curves"
        )

    plain = {"n_particles": 50, "c1": 1.454, "c2": 1.454}
    field = {
        "ACPSO": _of("acpso"),
        "BPSO": _of("pso", inertia=0.729, **plain),
        "LDPSO": _of("pso", inertia=(0.729, 0.2), **plain),
        "CPSO": _of("constriction", n_particles=50),
        "MTPSO": _of("mtpso", global_edges=True),
    }
    operators = {name: _of("acpso", operator=name, exponent=1) for name in ("sin", "tan", "cos")}
    angles = {f"alpha < pi/{k}": _of("acpso", max_angle=math.pi / k, exponent=1) for k in (8, 6, 4)}
    exponents = {f"beta = {k}": _of("acpso", exponent=k) for k in range(1, 6)}
    exhibits = {
        "1": figure("the operator", operators, 200),
        "2": figure("the range of alpha", angles, 200),
        "3": figure("the exponent", exponents, 100),
        "4": figure("against other variants", field, 1000),
    }
    return Paper("ACPSO (Ren and Wang, 2011)", ("ACPSO",), exhibits)


PAPERS = {"rlpso": _rlpso, "ncopso": _ncopso, "swpso": _swpso, "alsqe": _alsqe, "acpso": _acpso}
