"""Test problems by name, for the command and for studies."""

from typing import Any

import jax

from jaxpso._core.problem import Problem
from jaxpso._util import checks
from jaxpso.functions import cec_later, designs, fronts, transforms
from jaxpso.functions.cec import cec2013
from jaxpso.functions.classic import CLASSIC, Factory
from jaxpso.functions.composition import cf1
from jaxpso.functions.polyphase import radar


def _cec(suite: Any, number: int) -> Factory:
    def build(dim: int) -> Problem:
        return suite(number, dim)

    build.__doc__ = f"CEC {suite.__name__.removeprefix('cec')} F{number}."
    return build


def _radar_report(dim: int) -> Problem:
    """The radar problem with the objective of the competition's report."""
    return radar(dim, "report")


def _numbered(suite: Any, number: int) -> Factory:
    def build(dim: int, **keywords: Any) -> Problem:
        return suite(number, dim, **keywords)

    count = "two" if suite is fronts.zdt else "three"
    build.__doc__ = f"{suite.__name__.upper()}{number}, with {count} objectives."
    return build


def _design(make: Any) -> Factory:
    def build(dim: int) -> Problem:
        if (problem := make()).dim != dim:
            raise ValueError(f"{make.__name__} has {problem.dim} coordinates, but dim is {dim}")
        return problem

    build.__doc__ = make.__doc__
    return build


ZDT = {f"zdt{number}": _numbered(fronts.zdt, number) for number in fronts.ZDT}
DTLZ = {f"dtlz{number}": _numbered(fronts.dtlz, number) for number in fronts.DTLZ}
DESIGNS = {
    each.__name__: each
    for each in (designs.welded_beam, designs.two_bar_truss, designs.car_side_impact)
}
CEC2013 = {f"cec2013_f{number}": _cec(cec2013, number) for number in range(1, 29)}
CEC2017 = {f"cec2017_f{number}": _cec(cec_later.cec2017, number) for number in range(1, 31)}
CEC2022 = {f"cec2022_f{number}": _cec(cec_later.cec2022, number) for number in range(1, 13)}
CATALOG: dict[str, Factory] = CLASSIC | {"cf1": cf1, "radar": radar, "radar_report": _radar_report}
CATALOG |= CEC2013 | CEC2017 | CEC2022
CATALOG |= ZDT | DTLZ | {name: _design(make) for name, make in DESIGNS.items()}
SUITES = {"classic": list(CLASSIC), "cec2013": list(CEC2013)}
SUITES["cec2017"] = [name for name in CEC2017 if name != "cec2017_f2"]  # which was withdrawn
SUITES["cec2022"] = list(CEC2022)
SUITES |= {"zdt": list(ZDT), "dtlz": list(DTLZ), "designs": list(DESIGNS)}


def by_name(name: str, dim: int, **keywords: Any) -> Problem:
    """`keywords` are those of `Problem`."""
    name = checks.one_of("function", name, CATALOG)
    sizes = {key: keywords[key] for key in keywords.keys() & {"n_objectives"} if name in DTLZ}
    problem = CATALOG[name](dim, **sizes)
    return problem.replace(**keywords) if keywords else problem


def competition(name: str) -> int | None:
    """The year of the one whose official rules a study follows for this function."""
    return 2017 if name in CEC2017 else 2022 if name in CEC2022 else None


def official_budget(name: str, dim: int) -> int | None:
    year = competition(name)
    return None if year is None else cec_later.SUITES[year].budgets.get(dim)


def own_dim(name: str) -> int | None:
    """That of a function which has only one."""
    return DESIGNS[name]().dim if name in DESIGNS else None


def transformed(problem: Problem, seed: int, shifted: Any, rotated: Any) -> Problem:
    """`shifted` is a flag or a (least, most) pair, and `rotated` is a flag or a method."""
    # Run i takes the key folded with i, so these two keys are out of every run's reach.
    if rotated:
        key = jax.random.fold_in(checks.as_key(seed), 2**31)
        problem = transforms.rotated(problem, key, method="uniform" if rotated is True else rotated)
    if shifted:
        key = jax.random.fold_in(checks.as_key(seed), 2**31 + 1)
        span = {} if shifted is True else {"least": shifted[0], "most": shifted[1]}
        problem = transforms.shifted(problem, key, **span)
    return problem
