"""What may stand in a space beside its entries, and what may not stand inside one."""

import dataclasses

import numpy as np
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


@pytest.mark.parametrize(
    ("options", "is_ordered"),
    [([1, 2.5, 4], True), (["a", "b"], False), ([None, 1, 2], False), ([(1,), (1, 2)], False)],
)
def test_only_numbers_are_ordered_by_default(options, is_ordered):
    assert Choice(options) == Choice(options, ordered=is_ordered)
    assert Choice(options) != Choice(options, ordered=not is_ordered)


def test_equal_options_of_one_type_count_once():
    listed = ["a", 1, "a", 1.0, True, [1, 2], [1, 2], 1, {"k": 0}, {"k": 0}]
    assert repr(Choice(listed).options) == repr(("a", 1, 1.0, True, [1, 2], {"k": 0}))
    first, other = np.zeros(2000), np.eye(2000)[1000]  # they print alike
    assert len(Choice([first, first.copy(), other]).options) == 2
