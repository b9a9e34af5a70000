"""Checkpoints: a folder with `jaxpso.json`, which says whose runs these are, and Orbax's steps.

The user may keep other files there, so the names of all of ours begin with "jaxpso".
"""

import contextlib
import json
import shutil
import time
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np

from jaxpso._core.job import Job
from jaxpso._util import checks
from jaxpso._util.files import Arrays, check_version, read_archive, write_archive, write_text
from jaxpso._util.folders import Folder
from jaxpso._util.trees import thaw
from jaxpso.store import unfinished
from jaxpso.store.descriptions import describe
from jaxpso.store.provenance import Provenance
from jaxpso.store.recheck import Bests
from jaxpso.store.result import Result

FORMAT = 2
_MANIFEST = "jaxpso.json"
_STEP = "jaxpso-step-"
_JOURNAL = "jaxpso-journal.npz"
_JOURNAL_OF_FORMAT_1 = "journal.npz"
_JOURNAL_FORMAT = 1
_DRAFT = ".orbax-checkpoint-tmp"
_LATER_SETTINGS = ("tol", "space", "cache", "resume")  # they were off where a manifest lacks them
_SECONDS_BETWEEN = 1.0  # at least; and saving takes at most a tenth of the time


class Checkpoint:
    """All runs as whole arrays, so that any number of devices can resume them.

    Making one locks the folder, and refuses it if it belongs to another call.
    """

    def __init__(
        self, folder: Any, job: Job, n_runs: int, earlier: Result | None, mesh: Any
    ) -> None:
        self._folder = Folder(folder, "checkpoint", mesh)
        self.path = self._folder.path
        orbax = checks.import_extra("orbax.checkpoint", "checkpoint")
        settings = _settings(job, n_runs, earlier)
        self._provenance = Provenance(job.variant, job.problem, thaw(job.record), **settings)
        # Now, as a save may come on another thread, which lacks the caller's settings of JAX.
        self._manifest = {"format": FORMAT, "settings": self._provenance.settings}
        self._provenance.code()
        self._next_step = self._next_journal = 0.0  # the times at which they are due
        self._journal = self.path / _JOURNAL
        with contextlib.ExitStack() as stack:
            stack.enter_context(self._folder)
            # Each process works alone.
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
        return time.monotonic() >= self._next_step

    @property
    def is_journal_due(self) -> bool:
        """A journal alone is quick to save."""
        return time.monotonic() >= self._next_journal

    def take_arrays(self) -> Arrays:
        """Those of the latest whole step and of the journal since, as far as there are any."""
        arrays, self._arrays = self._arrays, {}
        return arrays

    def save(self, runs: Arrays, journal: Arrays) -> bool:
        """`runs` is empty if there are none yet, or if those saved last still hold."""
        started = time.monotonic()
        is_saved = self._folder.write(self._write, runs, journal)
        later = started + max(_SECONDS_BETWEEN, 10 * (time.monotonic() - started))
        if runs:
            self._next_step = later
        else:
            self._next_journal = later
        return is_saved

    def _adopt(self, job: Job) -> Arrays:
        path = self.path / _MANIFEST
        if not path.exists():
            if self._steps() or self._journal.exists():
                raise ValueError(f"checkpoint {self.path} holds other data; name a new folder")
            return {}
        try:
            manifest = json.loads(path.read_text(encoding="utf-8"))
        except ValueError as error:
            raise ValueError(f"{path} is damaged ({error}); name a new folder") from None
        if not isinstance(manifest, dict) or "format" not in manifest:
            raise ValueError(f"{path} is not a checkpoint's; name a new folder")
        check_version(path, manifest["format"], FORMAT)
        if manifest["format"] == 1 and not self._journal.exists():
            self._journal = self.path / _JOURNAL_OF_FORMAT_1
        code = manifest.get("identity")
        settings = dict.fromkeys(_LATER_SETTINGS) | manifest["settings"]
        settings["max_evals"] = max(settings["max_evals"], job.max_evals)  # it may be raised
        if code is not None:
            del settings["record"]
        arrays = self._read_step() | self._read_journal()
        what = f"checkpoint {self.path}"
        refusal = "{} was written for another call: {}. Repeat that call, or name a new folder"
        verdict = self._provenance.compare(settings, code, _bests(arrays))
        self._provenance.require(verdict, code, what, lambda why: refusal.format(what, why))
        return verdict.recheck.applied(arrays) if verdict.recheck and "status" in arrays else arrays

    def _read_step(self) -> Arrays:
        for step in list(self._steps().values())[-1:]:
            try:
                return self._checkpointer.restore(step)
            except Exception as error:  # Orbax and its storage layer raise many kinds
                raise ValueError(
                    f"checkpoint {step} cannot be read ({error}); "
                    "move it away to resume from the step before"
                ) from error
        return {}

    def _read_journal(self) -> Arrays:
        found = read_archive(self._journal, _JOURNAL_FORMAT) if self._journal.exists() else None
        if found is None:  # under its old name it may be the user's
            self._journal = self.path / _JOURNAL
        return {} if found is None or found[0]["after"] != list(self._steps())[-1:] else found[1]

    def _write(self, runs: Arrays, journal: Arrays) -> None:
        """In this order, a kill or a failure at any point leaves a folder that can be resumed."""
        if self._journal.name != _JOURNAL:
            self._journal = self._journal.replace(self.path / _JOURNAL)
        manifest = self._manifest | {"identity": self._provenance.code()}
        write_text(self.path / _MANIFEST, json.dumps(manifest, indent=1))
        if runs:
            self._write_step(runs)
        if journal:
            header = {"format": _JOURNAL_FORMAT, "after": list(self._steps())[-1:]}
            write_archive(self._journal, header, journal)
        else:
            self._journal.unlink(missing_ok=True)

    def _write_step(self, arrays: Arrays) -> None:
        """Orbax renames a step into place once it is whole. The two latest are kept."""
        steps = self._steps()
        for number in list(steps)[:-1]:  # first, so that two steps are all the room that it needs
            outdated = steps[number].replace(self.path / f"{_STEP}{number}{_DRAFT}")
            shutil.rmtree(outdated, ignore_errors=True)
        try:
            self._checkpointer.save(self.path / f"{_STEP}{max(steps, default=-1) + 1}", arrays)
        except Exception as error:  # its storage layer reports a full disk as a ValueError
            raise OSError(str(error).partition(" [")[0]) from error
        finally:
            for draft in self.path.glob(f"{_STEP}*{_DRAFT}*"):
                shutil.rmtree(draft, ignore_errors=True)

    def _steps(self) -> dict[int, Path]:
        """By their numbers, in rising order."""
        found = {}
        for path in self.path.glob("*"):
            number = path.name.removeprefix(_STEP)
            if number.isdecimal() and (number != path.name or _is_step_of_format_1(path)):
                found[int(number)] = path
        return dict(sorted(found.items()))


def _is_step_of_format_1(path: Path) -> bool:
    """Its name is only a number, as may be that of a simulator's folder or another Orbax step."""
    try:
        return b"state-ledger-g" in (path / "_METADATA").read_bytes()
    except OSError:
        return False


def _bests(arrays: Arrays) -> Bests | None:
    if "status" in arrays:
        return Bests.of(arrays)
    tally = unfinished.to_journal(arrays).total()
    if tally and len(tally.offers):
        _, x, f = np.split(tally.offers.astype(tally.x.dtype), [1, 1 + tally.x.shape[1]], axis=1)
        return Bests.of_fronts(x[None], f[None])
    return tally and Bests(tally.x, tally.f, tally.violation, tally.f)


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
