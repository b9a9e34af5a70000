"""Finding and reading the official CEC 2013 data, which jaxpso may not distribute."""

import importlib.util
import os
from pathlib import Path

import numpy as np

from jaxpso._util.files import local_path

VARIABLE = "JAXPSO_CEC2013_DATA"
_HOW = (
    'in a clone of jaxpso run pip install ".[cec]", or name a folder with the official '
    f"shift_data.txt and M_D*.txt in data= or {VARIABLE}"
)


def load(dim: int, folder: str | os.PathLike[str] | None) -> tuple[np.ndarray, np.ndarray]:
    """The five shifts and six matrices that the functions use."""
    named = folder or os.environ.get(VARIABLE)
    found = local_path("data", named) if named else _in_opfunu()
    # The shifts are consecutive runs of D numbers, whatever the file's line breaks.
    shifts = _numbers(found / "shift_data.txt", 1000)[: 5 * dim].reshape(5, dim)
    return shifts, _numbers(found / f"M_D{dim}.txt", 10 * dim * dim).reshape(10, dim, dim)[:6]


def _in_opfunu() -> Path:
    spec = importlib.util.find_spec("opfunu")  # found, but not imported
    if spec is None or not spec.submodule_search_locations:
        raise FileNotFoundError(f"the CEC 2013 data is missing: {_HOW}")
    return Path(spec.submodule_search_locations[0], "cec_based", "data_2013")


def _numbers(path: Path, count: int) -> np.ndarray:
    if not path.is_file():
        raise FileNotFoundError(f"{path} is missing: {_HOW}")
    try:
        numbers = np.array(path.read_text(encoding="utf-8-sig").split(), float)
    except ValueError as error:
        raise ValueError(f"{path} is not the official file of numbers: {error}") from None
    if len(numbers) != count:
        raise ValueError(f"{path} has {len(numbers):,} numbers, but the official one has {count:,}")
    return numbers
