"""Checkpoints: a folder with `jaxpso.json`, which says whose runs these are, and numbered steps.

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
from jaxpso._evaluate.batch import Outcome
from jaxpso._util import checks
from jaxpso._util.files import (
    Arrays,
    check_version,
    local_path,
    read_archive,
    write_archive,
    write_text,
)
from jaxpso._util.folders import Folder
from jaxpso._util.trees import thaw
from jaxpso.store import unfinished
from jaxpso.store.descriptions import describe
from jaxpso.store.events import Event, EventLog
from jaxpso.store.journal import Tally
from jaxpso.store.provenance import Provenance
from jaxpso.store.recheck import Bests
from jaxpso.store.result import Result
from jaxpso.store.trials import Trials
from jaxpso.store.witnesses import Witnesses

FORMAT = 4
_MANIFEST = "jaxpso.json"
_STEP = "jaxpso-step-"
_ARCHIVE = ".npz"  # up to format 3, a step is a folder that Orbax has written
_LOG = "jaxpso-after-{}.jsonl"
_JOURNAL = "jaxpso-journal.npz"  # up to format 2, in place of the log
_JOURNAL_OF_FORMAT_1 = "journal.npz"
_JOURNAL_FORMAT = 1
_LATER_SETTINGS = ("tol", "space", "cache", "resume")  # they were off where a manifest lacks them
_SECONDS_BETWEEN = 1.0  # steps, at least; and saving takes at most a tenth of the time
_SECONDS_WITH_LOG = 10.0  # there a step only shortens the replay, and workers wait for it


class Checkpoint:
    """All runs as whole arrays, so that any number of devices can resume them.

    Making one locks the folder, and refuses it if it belongs to another call.
    """

    def __init__(
        self, folder: Any, job: Job, n_runs: int, earlier: Result | None, mesh: Any
    ) -> None:
        self._folder = Folder(folder, "checkpoint", mesh)
        self.path = self._folder.path
        settings = _settings(job, n_runs, earlier)
        self._provenance = Provenance(job.variant, job.problem, thaw(job.record), **settings)
        self._provenance.code()
        self._has_manifest = False  # of this call
        self._least_seconds = _SECONDS_WITH_LOG if job.problem.in_python else _SECONDS_BETWEEN
        self._next_step = 0.0  # the time at which it is due
        self._journal = self.path / _JOURNAL
        with contextlib.ExitStack() as stack:
            stack.enter_context(self._folder)
            self._log = self._latest_log()
            stack.callback(lambda: self._log.close())
            self._found = self._adopt(job)
            self._held = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._next_step

    def take(self) -> tuple[Arrays, list[Event]]:
        """The arrays of the latest whole step, if there is one, and the events since."""
        found, self._found = self._found, ({}, [])
        return found

    def save(self, arrays: Arrays) -> None:
        """Without `arrays`, it only notes what the functions have changed by running."""
        started = time.monotonic()
        self._folder.write(self._write, arrays)
        self._next_step = started + max(self._least_seconds, 10 * (time.monotonic() - started))

    def log(self, events: list[Event]) -> None:
        if not self._has_manifest:
            self._folder.write(self._write, {})
        if self._has_manifest:
            self._folder.write(self._log.write, events)

    def _adopt(self, job: Job) -> tuple[Arrays, list[Event]]:
        path = self.path / _MANIFEST
        if not path.exists():
            if self._steps() or self._journal.exists() or self._log.path.exists():
                raise ValueError(f"checkpoint {self.path} holds other data; name a new folder")
            return {}, []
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
        arrays, events = self._read_step() | self._read_journal(), self._log.read()
        what = f"checkpoint {self.path}"
        refusal = "{} was written for another call: {}. Repeat that call, or name a new folder"
        bests = _bests(arrays, events, job.problem.n_objectives)
        verdict = self._provenance.compare(settings, code, bests)
        self._provenance.require(verdict, code, lambda why: refusal.format(what, why))
        if verdict.recheck and "status" in arrays:
            arrays = verdict.recheck.applied(arrays)
        return arrays, events

    def _read_step(self) -> Arrays:
        """The arrays of the latest step, if there is one."""
        if not (steps := self._steps()):
            return {}
        step = steps[max(steps)]
        found = _read_orbax_step(step) if step.is_dir() else read_archive(step, FORMAT)
        if found is None:
            raise ValueError(
                f"checkpoint {step} cannot be read; move it away to resume from the step before"
            )
        return found[1]

    def _read_journal(self) -> Arrays:
        found = read_archive(self._journal, _JOURNAL_FORMAT) if self._journal.exists() else None
        if found is None:  # under its old name it may be the user's
            self._journal = self.path / _JOURNAL
        return {} if found is None or found[0]["after"] != list(self._steps())[-1:] else found[1]

    def _write(self, arrays: Arrays) -> None:
        """In this order, a kill or a failure at any point leaves a folder that can be resumed."""
        if self._journal.name != _JOURNAL:
            self._journal = self._journal.replace(self.path / _JOURNAL)
        manifest = {"format": FORMAT, "settings": self._provenance.settings}
        manifest["identity"] = self._provenance.code()
        write_text(self.path / _MANIFEST, json.dumps(manifest, indent=1))
        self._has_manifest = True
        if not arrays:
            return
        self._write_step(arrays)
        self._log.close()
        self._log = self._latest_log()
        kept = [self.path / _LOG.format(number) for number in self._steps()][:-1]
        for outdated in {self._journal, *self.path.glob(_LOG.format("*"))} - {*kept}:
            outdated.unlink(missing_ok=True)

    def _latest_log(self) -> EventLog:
        return EventLog(self.path / _LOG.format(max(self._steps(), default="start")))

    def _write_step(self, arrays: Arrays) -> None:
        """A step is renamed into place once it is whole. The two latest are kept."""
        steps = self._steps()
        # First, so that two steps are all the room that it needs.
        drafts = self.path.glob(f".{_STEP}*.tmp")  # of a process that was killed
        for outdated in [*drafts, *list(steps.values())[:-1]]:
            if outdated.is_dir():
                shutil.rmtree(outdated)
            else:
                outdated.unlink()
        path = self.path / f"{_STEP}{max(steps, default=-1) + 1}{_ARCHIVE}"
        write_archive(path, {"format": FORMAT}, arrays, compressed=False)

    def _steps(self) -> dict[int, Path]:
        """By their numbers, in rising order."""
        found = {}
        for path in self.path.glob("*"):
            number = path.name
            if number.startswith(_STEP):
                number = number.removeprefix(_STEP).removesuffix(_ARCHIVE)
            if number.isdecimal() and (number != path.name or _is_step_of_format_1(path)):
                found[int(number)] = path
        return dict(sorted(found.items()))


def stored_precision(folder: Any) -> str | None:
    """The precision of the runs in a checkpoint's folder, or None if it shows none."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):  # `Checkpoint` says why
        manifest = json.loads((local_path("checkpoint", folder) / _MANIFEST).read_bytes())
        return manifest["settings"]["precision"]
    return None


def _read_orbax_step(path: Path) -> tuple[None, Arrays] | None:
    """As `read_archive` does, for a step of format 1 to 3."""
    orbax = checks.import_extra("orbax.checkpoint", "checkpoint")
    me = jax.process_index()  # each process reads alone
    alone = orbax.options.MultiprocessingOptions(me, {me}, f"jaxpso{me}")
    handler = orbax.PyTreeCheckpointHandler(multiprocessing_options=alone)
    with contextlib.closing(orbax.Checkpointer(handler, multiprocessing_options=alone)) as reader:
        try:
            return None, reader.restore(path)
        except Exception:  # Orbax and its storage layer raise many kinds
            return None


def _is_step_of_format_1(path: Path) -> bool:
    """Its name is only a number, as may be that of a simulator's folder or another Orbax step."""
    try:
        return b"state-ledger-g" in (path / "_METADATA").read_bytes()
    except OSError:
        return False


def _bests(arrays: Arrays, events: list[Event], n_objectives: int) -> Bests | None:
    if "status" in arrays:
        return Bests.of(arrays)._replace(witnesses=Witnesses.of_trials(Trials.from_arrays(arrays)))
    tally = unfinished.to_journal(arrays).total()
    if told := [each for each in events if each.outputs is not None]:
        points = np.array([each.x for each in told], jax.numpy.result_type(float))
        outcomes = [Outcome(each.outputs[:n_objectives], each.constraints) for each in told]
        tally = Tally.of(1, [0] * len(told), points, outcomes)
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
