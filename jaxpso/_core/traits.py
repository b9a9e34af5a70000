"""What a variant declares about itself."""

from typing import NamedTuple


class Traits(NamedTuple):
    """The facts from which the driver decides how to compile a variant and to place its runs.

    Args:
        sequential: It evaluates one point at a time.
        local_search: It now and then evaluates a few points at a time, as a line search does.
        staged: It is several methods in turn. It has many small kernels, takes long to compile,
            and its runs are seldom in the same stage.
        branching: Its runs take different branches in most generations.
        gradients: It may ask for derivatives.
    """

    sequential: bool = False
    local_search: bool = False
    staged: bool = False
    branching: bool = False
    gradients: bool = False
