"""Checkpoints: a folder with `jaxpso.json`, which says whose runs these are, and Orbax's steps."""

import json
import os
import shutil
import time
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np

from jaxpso._util import checks
from jaxpso._util.files import check_version, read_archive, write_archive, write_text
from jaxpso._util.trees import thaw
from jaxpso.driver.journal import Journal
from jaxpso.driver.loop import Job, Run
from jaxpso.driver.result import Result
from jaxpso.driver.store import identity, migrations, unfinished

FORMAT = 1
_JOURNAL, _JOURNAL_FORMAT = "journal.npz", 1
_LATER_SETTINGS = ("tol", "space", "cache", "resume")  # they were off where a manifest lacks them
_SECONDS_BETWEEN = 2.0  # at least; and saving takes at most a tenth of the time


class Checkpoint:
    """All runs as whole arrays, so that any number of devices can resume them."""

    def __init__(self, folder: Any, job: Job, n_runs: int, earlier: Result | None) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a folder, got {folder!r}")
        self._orbax = orbax = checks.import_extra("orbax.checkpoint", "checkpoint")
        self._folder, self._writes = Path(folder).expanduser().absolute(), jax.process_index() == 0
        self._claim(_describe(job, n_runs, earlier))
        # Each process works alone, and only the first one writes.
        me = jax.process_index()
        alone = orbax.options.MultiprocessingOptions(me, {me}, f"jaxpso{me}")
        self._checkpointer = orbax.Checkpointer(
            orbax.PyTreeCheckpointHandler(multiprocessing_options=alone),
            multiprocessing_options=alone,
        )
        self._next_time = 0.0
        self.repeats: dict[str, Any] = {}  # the arrays of `Repeats` that `load` has found

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._checkpointer.close()

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next_time

    def load(self, like: Run) -> Run | None:
        """The latest whole step, if there is one."""
        if not (steps := self._steps()):
            return None
        try:
            arrays = self._checkpointer.restore(self._folder / str(steps[-1]))
            self.repeats = {name: arrays[name] for name in arrays if name.startswith("repeats-")}
            return unfinished.to_runs(arrays, like)
        except Exception as error:  # Orbax and its storage layer raise many kinds
            raise ValueError(
                f"checkpoint {self._folder / str(steps[-1])} cannot be read ({error}); "
                "move it away to resume from the step before"
            ) from error

    def save(self, runs: Run, repeats: dict[str, Any]) -> None:
        """Orbax renames a step into place once it is whole. The two latest are kept."""
        started = time.monotonic()
        if self._writes:
            steps = self._steps()
            arrays = unfinished.of_runs(runs) | repeats
            self._checkpointer.save(self._folder / str(steps[-1] + 1 if steps else 0), arrays)
            for step in steps[:-1]:
                shutil.rmtree(self._folder / str(step), ignore_errors=True)
        self._next_time = started + max(_SECONDS_BETWEEN, 10 * (time.monotonic() - started))

    def load_journal(self) -> Journal:
        """What a Python function had evaluated after the latest step."""
        path = self._folder / _JOURNAL
        found = read_archive(path, _JOURNAL_FORMAT) if path.exists() else None
        if found is None or found[0]["after"] != self._steps()[-1:]:
            return Journal()
        return unfinished.to_journal(found[1])

    def save_journal(self, journal: Journal) -> None:
        if self._writes and journal.current is None:
            (self._folder / _JOURNAL).unlink(missing_ok=True)
        elif self._writes:
            header = {"format": _JOURNAL_FORMAT, "after": self._steps()[-1:]}
            write_archive(self._folder / _JOURNAL, header, unfinished.of_journal(journal))

    def _steps(self) -> list[int]:
        return sorted(int(path.name) for path in self._folder.glob("*") if path.name.isdigit())

    def _claim(self, settings: dict[str, Any]) -> None:
        manifest = self._folder / "jaxpso.json"
        if self._folder.is_file():
            raise ValueError(f"checkpoint must be a folder, but {self._folder} is a file")
        if not manifest.exists():
            if self._steps():
                raise ValueError(f"checkpoint {self._folder} holds other data; name a new folder")
            self._write_manifest(manifest, settings)
            return
        try:
            stored = json.loads(manifest.read_text(encoding="utf-8"))
        except ValueError as error:
            raise ValueError(f"{manifest} is damaged ({error}); name a new folder") from None
        check_version(manifest, stored.get("format"), FORMAT)
        known = dict.fromkeys(_LATER_SETTINGS) | stored["settings"]
        is_raised = settings["max_evals"] > known["max_evals"]
        known["max_evals"] = max(known["max_evals"], settings["max_evals"])
        versions = (settings, migrations.with_first_revision(settings))
        differences = [identity.difference(known, each) for each in versions]
        if all(differences):
            difference = min(map(str, differences), key=lambda text: "revision was" in text)
            raise ValueError(
                f"checkpoint {self._folder} was written for another call: {difference}. "
                "Repeat that call, or name a new folder"
            )
        if is_raised:
            self._write_manifest(manifest, known)

    def _write_manifest(self, path: Path, settings: dict[str, Any]) -> None:
        if self._writes:
            write_text(path, json.dumps({"format": FORMAT, "settings": settings}, indent=1))


def _describe(job: Job, n_runs: int, earlier: Result | None) -> dict[str, Any]:
    start = earlier and [earlier.n_evals, earlier.state.ledger.g]
    return {
        "tol": identity.describe(job.tolerance and job.tolerance.relative),
        "space": identity.of_space(job.problem.space),
        "cache": job.problem.cache or None,
        "resume": identity.describe(start),
        "variant": identity.of_variant(job.variant),
        "problem": identity.of_problem(job.problem),
        "precision": jax.numpy.result_type(float).name,
        "key": np.asarray(jax.random.key_data(job.key)).tolist(),
        "n_runs": n_runs,
        "n_records": len(job.marks),
        "record": identity.describe(thaw(job.record)),
        **{
            name: identity.describe(getattr(job, name))
            for name in ("max_evals", "x0", "target", "patience")
        },
    }
