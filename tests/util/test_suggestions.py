"""An unknown name gets a suggestion only if it looks like a slip of the keys."""

import pytest

from jaxpso._util.checks import unknown
from jaxpso.functions.catalog import CATALOG, SUITES
from jaxpso.variants import REGISTRY

KNOWN = [*REGISTRY, *CATALOG, *SUITES]


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("rlsop", "rlpso"),
        ("rlpos", "rlpso"),
        ("cmaes", "cma_es"),
        ("Rosenbrok", "rosenbrock"),
        ("cec_2017", "cec2017"),
    ]
    + [(name, None) for name in ("cec2014", "cec2022_f13", "jso", "de", "bbob", "levy", "jade")],
)
def test_suggestions(typed, meant):
    hint = unknown("name", typed, KNOWN).partition(" Choose")[0].partition("did you mean ")[2]
    assert hint == (f"{meant!r}?" if meant else "")
