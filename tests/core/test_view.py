"""A variant gets a description of the problem, without its functions and data."""

import jax
import numpy as np

from tests.helpers import BOWL


def test_a_variants_view_holds_nothing_of_the_users():
    def view(problem):
        return jax.tree.structure(problem.view("outside"))

    other = BOWL.replace(f=lambda x, data: x @ data, args=np.ones(4), f_opt=3.0)
    assert view(BOWL) == view(other)
