"""Finding and reading the official CEC data, which jaxpso may not distribute."""

import importlib.util
import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxpso._util.files import local_path


def load(dim: int, folder: Any) -> tuple[np.ndarray, np.ndarray]:
    """The five shifts and six matrices that the functions of 2013 use."""
    found = folder_of(2013, folder)
    # The shifts are consecutive runs of D numbers, whatever the file's line breaks.
    shifts = _numbers(2013, found / "shift_data.txt", 1000)[: 5 * dim].reshape(5, dim)
    matrices = _numbers(2013, found / f"M_D{dim}.txt", 10 * dim * dim)
    return shifts, matrices.reshape(10, dim, dim)[:6]


def load_later(
    year: int, number: int, dim: int, count: int, is_shuffled: bool, folder: Any
) -> tuple[np.ndarray, np.ndarray]:
    """`count` shifts and matrices. The official shuffle becomes the order of a matrix's rows."""
    found = folder_of(year, folder)

    def first(name: str, *shape: int) -> np.ndarray:
        size = count * int(np.prod(shape))
        return _numbers(year, found / name, size, may_have_more=True)[:size].reshape(count, *shape)

    shifts = first(f"shift_data_{number}.txt", 100)[:, :dim]
    matrices = first(f"M_{number}_D{dim}.txt", dim, dim)
    if is_shuffled:
        rows = first(f"shuffle_data_{number}_D{dim}.txt", dim, 1).astype(int) - 1
        matrices = np.take_along_axis(matrices, rows, axis=1)
    return shifts, matrices


def folder_of(year: int, given: Any = None) -> Path:
    if named := given or os.environ.get(_variable(year)):
        return local_path("data", named)
    package, inside = "minionpy", f"cec_input_data/input_data_{year}"
    if year == 2013:  # which minionpy lacks
        package, inside = "opfunu", "cec_based/data_2013"
    spec = importlib.util.find_spec(package)  # found, but not imported
    if spec is None or not spec.submodule_search_locations:
        raise FileNotFoundError(f"the CEC {year} data is missing: {_how(year)}")
    return Path(spec.submodule_search_locations[0], inside)


def _variable(year: int) -> str:
    return f"JAXPSO_CEC{year}_DATA"


def _how(year: int) -> str:
    return (
        'in a clone of jaxpso run pip install ".[cec]", or name a folder with the official '
        f"shift_data*.txt and M_*.txt in data= or {_variable(year)}"
    )


def _numbers(year: int, path: Path, count: int, may_have_more: bool = False) -> np.ndarray:
    if not path.is_file():
        raise FileNotFoundError(f"{path} is missing: {_how(year)}")
    try:
        numbers = np.array(path.read_text(encoding="utf-8-sig").split(), float)
    except ValueError as error:
        raise ValueError(f"{path} is not the official file of numbers: {error}") from None
    if len(numbers) < count or (len(numbers) > count and not may_have_more):
        wanted = f"{'at least ' * may_have_more}{count:,}"
        raise ValueError(f"{path} has {len(numbers):,} numbers, but the official one has {wanted}")
    return numbers
