"""The file of `Result.save`: a NumPy archive of arrays, with a JSON outline of their tree."""

import os
from dataclasses import replace
from typing import Any

from jaxpso._core.space import Space
from jaxpso._core.swarm import Swarm
from jaxpso._util.files import Arrays, read_archive, write_archive
from jaxpso._util.trees import DATACLASSES
from jaxpso.store import migrations, outlines
from jaxpso.store.trials import Trials

FORMAT = 6


def write(path: str | os.PathLike[str], result: Any, trials: Trials | None) -> None:
    """Write a `Result` and its trials to one file."""
    arrays: Arrays = {}
    tree = outlines.outline(result, arrays)
    del tree["fields"]["_order"]  # best_x shows it
    header = {"format": FORMAT, "tree": tree}
    if trials is not None:
        header["trial_values"] = outlines.outline(trials.without_code().values, arrays)
        arrays |= trials.arrays(even_if_empty=True)
    write_archive(path, header, arrays)


def read(path: str | os.PathLike[str]) -> tuple[Any, Trials | None]:
    """The `Result` and the trials in a file that `write` has made, in NumPy's arrays."""
    found = read_archive(path, FORMAT)
    if found is None or "tree" not in found[0]:
        raise ValueError(f"{path} is not a whole file from Result.save")
    header, arrays = found
    states = {kind.__name__: kind for kind in outlines.subclasses(Swarm)}
    classes = DATACLASSES | states | migrations.EARLIER_STATES
    result = outlines.rebuild(migrations.of_outline(header["tree"]), arrays, classes)
    trials = Trials.from_arrays(arrays)
    if trials is not None:
        trials = replace(trials, values=outlines.rebuild(header["trial_values"], arrays, {}))
    return result, trials


def space_of(result: Any, given: Space, path: object) -> Space:
    """The `given` space as a loaded result was made in it. It raises if that was another one."""
    if result.coordinates is None:
        raise ValueError(f"{path} was made without a space; leave space= out")

    def matched(space: Space) -> Space:
        if not space.holds(result.coordinates):
            raise migrations.StoredWorkMismatch(f"the points of {path} do not lie in this space")
        if change := space.change_from(result.coordinates, result.best_x):
            raise migrations.StoredWorkMismatch(f"{path} was made with another space: {change}")
        return space

    return migrations.in_either_form(matched, given, migrations.earlier_space)
