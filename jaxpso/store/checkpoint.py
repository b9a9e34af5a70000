"""Checkpoints: a folder with `jaxpso.json`, which says whose runs these are, and Orbax's steps."""

import contextlib
import json
import os
import shutil
import time
from pathlib import Path
from typing import Any, Self

import jax

from jaxpso._core.job import Job
from jaxpso._util import checks
from jaxpso._util.files import Arrays, check_version, read_archive, write_archive, write_text
from jaxpso._util.folders import Folder
from jaxpso._util.trees import thaw
from jaxpso.store.descriptions import describe
from jaxpso.store.provenance import Bests, Provenance
from jaxpso.store.result import Result

FORMAT = 1
_MANIFEST = "jaxpso.json"
_JOURNAL = "journal.npz"
_JOURNAL_FORMAT = 1
_LATER_SETTINGS = ("tol", "space", "cache", "resume")  # they were off where a manifest lacks them
_SECONDS_BETWEEN = 2.0  # at least; and saving takes at most a tenth of the time


class Checkpoint:
    """All runs as whole arrays, so that any number of devices can resume them.

    Making one locks the folder, and refuses it if it belongs to another call.
    """

    def __init__(self, folder: Any, job: Job, n_runs: int, earlier: Result | None) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a folder, got {folder!r}")
        orbax = checks.import_extra("orbax.checkpoint", "checkpoint")
        self.path = Path(folder).expanduser().absolute()
        settings = _settings(job, n_runs, earlier)
        self._provenance = Provenance(job.variant, job.problem, thaw(job.record), **settings)
        self._provenance.code()
        self._next_time = 0.0
        with contextlib.ExitStack() as stack:
            self._folder = stack.enter_context(Folder(self.path, "checkpoint"))
            # Each process works alone, and only the first one writes.
            me = jax.process_index()
            alone = orbax.options.MultiprocessingOptions(me, {me}, f"jaxpso{me}")
            handler = orbax.PyTreeCheckpointHandler(multiprocessing_options=alone)
            self._checkpointer = orbax.Checkpointer(handler, multiprocessing_options=alone)
            stack.callback(self._checkpointer.close)
            self._arrays = self._adopt(job)
            self._held = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._next_time

    def take_arrays(self) -> Arrays:
        """Those of the latest whole step and of the journal since, as far as there are any."""
        arrays, self._arrays = self._arrays, {}
        return arrays

    def save(self, runs: Arrays, journal: Arrays) -> None:
        """`runs` is empty until the first swarms have been evaluated."""
        started = time.monotonic()
        self._folder.write(self._write, runs, journal)
        self._next_time = started + max(_SECONDS_BETWEEN, 10 * (time.monotonic() - started))

    def _adopt(self, job: Job) -> Arrays:
        path = self.path / _MANIFEST
        if not path.exists():
            if self._steps() or (self.path / _JOURNAL).exists():
                raise ValueError(f"checkpoint {self.path} holds other data; name a new folder")
            return {}
        try:
            manifest = json.loads(path.read_text(encoding="utf-8"))
        except ValueError as error:
            raise ValueError(f"{path} is damaged ({error}); name a new folder") from None
        check_version(path, manifest.get("format"), FORMAT)
        code = manifest.get("identity")
        settings = dict.fromkeys(_LATER_SETTINGS) | manifest["settings"]
        settings["max_evals"] = max(settings["max_evals"], job.max_evals)  # it may be raised
        if code is not None:
            del settings["record"]
        arrays = self._read_step()
        bests = None
        if arrays:
            x, f = arrays["state-ledger-g"], arrays["state-ledger-fg-f"]
            violation = arrays.get("state-ledger-fg-violation")
            bests = Bests(x, f, violation, arrays["history-best_f"][:, 0])
        what = f"checkpoint {self.path}"
        refusal = "{} was written for another call: {}. Repeat that call, or name a new folder"
        verdict = self._provenance.compare(settings, code, bests)
        self._provenance.require(verdict, code, what, lambda why: refusal.format(what, why), 5)
        return arrays | self._read_journal()

    def _read_step(self) -> Arrays:
        for step in self._steps()[-1:]:
            try:
                return self._checkpointer.restore(self.path / str(step))
            except Exception as error:  # Orbax and its storage layer raise many kinds
                raise ValueError(
                    f"checkpoint {self.path / str(step)} cannot be read ({error}); "
                    "move it away to resume from the step before"
                ) from error
        return {}

    def _read_journal(self) -> Arrays:
        path = self.path / _JOURNAL
        found = read_archive(path, _JOURNAL_FORMAT) if path.exists() else None
        return {} if found is None or found[0]["after"] != self._steps()[-1:] else found[1]

    def _write(self, runs: Arrays, journal: Arrays) -> None:
        """In this order, a kill or a failure at any point leaves a folder that can be resumed."""
        manifest = {"format": FORMAT, "settings": self._provenance.settings}
        manifest["identity"] = self._provenance.code()
        write_text(self.path / _MANIFEST, json.dumps(manifest, indent=1))
        if runs:
            self._write_step(runs)
        if journal:
            header = {"format": _JOURNAL_FORMAT, "after": self._steps()[-1:]}
            write_archive(self.path / _JOURNAL, header, journal)
        else:
            (self.path / _JOURNAL).unlink(missing_ok=True)

    def _write_step(self, arrays: Arrays) -> None:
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


def _settings(job: Job, n_runs: int, earlier: Result | None) -> dict[str, Any]:
    found = {name: getattr(job, name) for name in ("key", "max_evals", "x0", "target", "patience")}
    found |= {
        "precision": jax.numpy.result_type(float).name,
        "n_runs": n_runs,
        "record": thaw(job.record),
        "n_records": len(job.snapshots),
        "tol": None if job.tolerance is None else job.tolerance.relative,
        "resume": None if earlier is None else [earlier.n_evals, earlier.state.ledger.g],
    }
    return {name: describe(value) for name, value in found.items()}
