"""The progress bar, for a terminal or a notebook."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from tqdm import TqdmWarning

from jaxpso._util import ticking

with warnings.catch_warnings():
    # A notebook without ipywidgets gets the text bar, which is no reason to warn on import.
    warnings.simplefilter("ignore", TqdmWarning)
    from tqdm.auto import tqdm

__all__ = ["compiling", "of_evaluations", "tqdm"]

_SECONDS_BETWEEN_DRAWINGS = 0.5


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """A clock, as nobody can tell what share of a compilation is done."""
    clock = tqdm(bar_format="compiling: {elapsed}", leave=False)
    with clock, ticking.every(_SECONDS_BETWEEN_DRAWINGS, clock.refresh):
        yield


@contextlib.contextmanager
def of_evaluations(total: int, is_compiling: Callable[[], bool]) -> Iterator[Any]:
    """Its clock goes on while the count waits for a compiler or a slow function."""
    bar = tqdm(total=total, unit="eval", unit_scale=True, leave=False)

    def draw() -> None:
        bar.set_postfix_str("compiling" if is_compiling() else "")

    with bar, ticking.every(_SECONDS_BETWEEN_DRAWINGS, draw):
        yield bar
