"""The files of checkpoints up to format 3, which the next save replaces.

Their steps are folders that Orbax has written, and up to format 2 a journal stands for the log.
"""

import contextlib
from pathlib import Path

import jax

from jaxpso._util import checks
from jaxpso._util.files import Arrays, read_archive

_JOURNAL = "jaxpso-journal.npz"
_JOURNAL_OF_FORMAT_1 = "journal.npz"
_JOURNAL_FORMAT = 1


class EarlierJournal:
    """The journal that a checkpoint's `folder` may have, of the generation after its last step."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / _JOURNAL

    def read(self, version: int, last_step: int | None) -> Arrays:
        """The journal's arrays, or nothing if it is missing or is of another step.

        If it is found under its name of format 1, that becomes its `path`.
        """
        path = self.path
        if version == 1 and not path.exists():
            path = path.with_name(_JOURNAL_OF_FORMAT_1)
        found = read_archive(path, _JOURNAL_FORMAT) if path.exists() else None
        if found is None:  # under its old name it may be the user's
            return {}
        self.path = path
        header, arrays = found
        return arrays if header["after"] == ([] if last_step is None else [last_step]) else {}

    def take_later_name(self) -> None:
        """Rename a journal of format 1, which a folder of a later format would not be read with."""
        if self.path.name != _JOURNAL:
            self.path = self.path.replace(self.path.with_name(_JOURNAL))


def steps_of_format_1(folder: Path) -> dict[int, Path]:
    """The steps that are named by their numbers alone, as a simulator's folders may be too."""
    steps = {}
    for path in folder.glob("*"):
        with contextlib.suppress(OSError):
            if path.name.isdecimal() and b"state-ledger-g" in (path / "_METADATA").read_bytes():
                steps[int(path.name)] = path
    return steps


def read_orbax_step(path: Path) -> Arrays | None:
    """The arrays of a step that is a folder, or None if it cannot be read."""
    orbax = checks.import_extra("orbax.checkpoint", "checkpoint")
    me = jax.process_index()  # each process reads alone
    alone = orbax.options.MultiprocessingOptions(me, {me}, f"jaxpso{me}")
    handler = orbax.PyTreeCheckpointHandler(multiprocessing_options=alone)
    with contextlib.closing(orbax.Checkpointer(handler, multiprocessing_options=alone)) as reader:
        try:
            return reader.restore(path)
        except Exception:  # Orbax and its storage layer raise many kinds
            return None
