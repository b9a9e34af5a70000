"""Checkpoints: a folder with `jaxpso.json`, which says whose runs these are, and Orbax's steps."""

import contextlib
import os
import shutil
import time
from pathlib import Path
from typing import Any, Self

import jax

from jaxpso._util import checks
from jaxpso._util.files import read_archive, write_archive
from jaxpso._util.folders import Folder
from jaxpso.driver.loop import Job, Run
from jaxpso.store import unfinished
from jaxpso.store.journal import Journal
from jaxpso.store.manifest import Manifest
from jaxpso.store.result import Result

_JOURNAL, _JOURNAL_FORMAT = "journal.npz", 1
_SECONDS_BETWEEN = 2.0  # at least; and saving takes at most a tenth of the time


class Checkpoint:
    """All runs as whole arrays, so that any number of devices can resume them."""

    def __init__(self, folder: Any, job: Job, n_runs: int, earlier: Result | None) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a folder, got {folder!r}")
        orbax = checks.import_extra("orbax.checkpoint", "checkpoint")
        self.path = Path(folder).expanduser().absolute()
        with contextlib.ExitStack() as stack:
            self._folder = stack.enter_context(Folder(self.path, "checkpoint"))
            holds_runs = bool(self._steps()) or (self.path / _JOURNAL).exists()
            self.manifest = Manifest(self.path, job, n_runs, earlier, holds_runs)
            # Each process works alone, and only the first one writes.
            me = jax.process_index()
            alone = orbax.options.MultiprocessingOptions(me, {me}, f"jaxpso{me}")
            self._checkpointer = orbax.Checkpointer(
                orbax.PyTreeCheckpointHandler(multiprocessing_options=alone),
                multiprocessing_options=alone,
            )
            stack.callback(self._checkpointer.close)
            self._held = stack.pop_all()
        self._next_time = 0.0
        self.repeats: dict[str, Any] = {}  # the arrays of `Repeats` that `load` has found

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next_time

    def load(self, like: Run) -> Run | None:
        """The latest whole step, if there is one."""
        if not (steps := self._steps()):
            return None
        try:
            arrays = self._checkpointer.restore(self.path / str(steps[-1]))
            self.repeats = {name: arrays[name] for name in arrays if name.startswith("repeats-")}
            return unfinished.to_runs(arrays, like)
        except Exception as error:  # Orbax and its storage layer raise many kinds
            raise ValueError(
                f"checkpoint {self.path / str(steps[-1])} cannot be read ({error}); "
                "move it away to resume from the step before"
            ) from error

    def load_journal(self) -> Journal:
        """What a Python function had evaluated after the latest step."""
        path = self.path / _JOURNAL
        found = read_archive(path, _JOURNAL_FORMAT) if path.exists() else None
        if found is None or found[0]["after"] != self._steps()[-1:]:
            return Journal()
        return unfinished.to_journal(found[1])

    def save(self, runs: Run | None, repeats: dict[str, Any], journal: Journal) -> None:
        """`runs` is None until the first swarms have been evaluated."""
        started = time.monotonic()
        self._folder.write(self._write, runs and unfinished.of_runs(runs) | repeats, journal)
        self._next_time = started + max(_SECONDS_BETWEEN, 10 * (time.monotonic() - started))

    def _write(self, arrays: Any, journal: Journal) -> None:
        """In this order, a kill or a failure at any point leaves a folder that can be resumed."""
        self.manifest.write()
        if arrays is not None:
            self._write_step(arrays)
        if journal.current is None:
            (self.path / _JOURNAL).unlink(missing_ok=True)
        else:
            header = {"format": _JOURNAL_FORMAT, "after": self._steps()[-1:]}
            write_archive(self.path / _JOURNAL, header, unfinished.of_journal(journal))

    def _write_step(self, arrays: dict[str, Any]) -> None:
        """Orbax renames a step into place once it is whole. The two latest are kept."""
        steps = self._steps()
        for step in steps[:-1]:  # first, so that two steps are all the room that it needs
            outdated = (self.path / str(step)).replace(self.path / f"{step}.orbax-checkpoint-tmp")
            shutil.rmtree(outdated, ignore_errors=True)
        try:
            self._checkpointer.save(self.path / str(steps[-1] + 1 if steps else 0), arrays)
        except Exception as error:  # its storage layer reports a full disk as a ValueError
            raise OSError(str(error).partition(" [")[0]) from error
        finally:
            for draft in self.path.glob("*.orbax-checkpoint-tmp*"):
                shutil.rmtree(draft, ignore_errors=True)

    def _steps(self) -> list[int]:
        return sorted(int(path.name) for path in self.path.glob("*") if path.name.isdigit())
