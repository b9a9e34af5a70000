"""What may stand in a space beside its entries, and what may not stand inside one."""

import dataclasses

import pytest

import jaxpso
from jaxpso import Choice, Integer, Real


@dataclasses.dataclass
class Model:
    depth: object


@pytest.mark.parametrize(
    "option", [Real(0, 1), {"size": Integer(1, 9)}, ("tree", [Choice([1, 2])]), Model(Real(0, 1))]
)
def test_an_entry_inside_a_choice_is_refused(option):
    with pytest.raises(TypeError, match=r"Choice hands over its options.*OptunaSampler"):
        Choice(["plain", option])


def test_a_plain_number_fixes_a_parameter():
    space = {"rate": Real(0, 1), "layers": 3, "decay": 0.1, "bias": True}
    points = jaxpso.Search("pso", 0, space=space, max_evals=40).ask()
    fixed = {tuple((p[k], type(p[k])) for k in ("layers", "decay", "bias")) for p in points}
    assert fixed == {((3, int), (0.1, float), (True, bool))}
    assert len({p["rate"] for p in points}) == 40


@pytest.mark.parametrize("entry", [(0, 1), [1, 2, 4]])
def test_a_list_of_numbers_is_not_taken_for_fixed_ones(entry):
    with pytest.raises(TypeError, match=r"space\['k'\] is .*Real\(low, high\) or Choice"):
        jaxpso.Problem(sum, space={"k": entry, "r": Real(0, 1)})
