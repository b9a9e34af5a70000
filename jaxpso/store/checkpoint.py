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

from jaxpso._core.job import Job
from jaxpso._evaluate.batch import Outcome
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
from jaxpso.store import calls, migrations
from jaxpso.store.calls import Call
from jaxpso.store.descriptions import describe
from jaxpso.store.events import Event, EventLog
from jaxpso.store.provenance import Provenance
from jaxpso.store.recheck import Bests
from jaxpso.store.trials import Trials
from jaxpso.store.witnesses import Witnesses

FORMAT = 5
_MANIFEST = "jaxpso.json"
_STEP = "jaxpso-step-"
_ARCHIVE = ".npz"
_LOG = "jaxpso-after-{}.jsonl"
_SECONDS_BETWEEN = 1.0  # steps, at least; and saving takes at most a tenth of the time
_SECONDS_WITH_LOG = 10.0  # there a step only shortens the replay, and workers wait for it


class Checkpoint:
    """All runs as whole arrays, so that any number of devices can resume them.

    Making one locks the folder, and refuses it if it belongs to another call.
    """

    def __init__(self, folder: Any, job: Job, n_runs: int, earlier: Any, mesh: Any) -> None:
        self._folder = Folder(folder, "checkpoint", mesh)
        self.path = self._folder.path
        settings = _settings(job, n_runs, earlier)
        self._provenance = Provenance(job.variant, job.problem, thaw(job.record), **settings)
        self._provenance.code()
        self._has_manifest = False  # of this call
        self._least_seconds = _SECONDS_WITH_LOG if job.problem.in_python else _SECONDS_BETWEEN
        self._next_step = 0.0  # the time at which it is due
        self._journal = migrations.EarlierJournal(self.path)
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
            if self._steps() or self._journal.path.exists() or self._log.path.exists():
                raise ValueError(f"checkpoint {self.path} holds other data; name a new folder")
            return {}, []
        try:
            manifest = json.loads(path.read_text(encoding="utf-8"))
        except ValueError as error:
            raise ValueError(f"{path} is damaged ({error}); name a new folder") from None
        if not isinstance(manifest, dict) or "format" not in manifest:
            raise ValueError(f"{path} is not a checkpoint's; name a new folder")
        check_version(path, manifest["format"], FORMAT)
        code = manifest.get("identity")
        settings = migrations.of_checkpoint_settings(manifest["settings"])
        settings["max_evals"] = max(settings["max_evals"], job.max_evals)  # it may be raised
        if code is not None:
            del settings["record"]
        journal = self._journal.read(manifest["format"], max(self._steps(), default=None))
        arrays = migrations.of_calls(self._read_step() | journal)
        events = self._log.read()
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
        if step.is_dir():
            arrays = migrations.read_orbax_step(step)
        else:
            _, arrays = read_archive(step, FORMAT) or (None, None)
        if arrays is None:
            raise ValueError(
                f"checkpoint {step} cannot be read; move it away to resume from the step before"
            )
        return arrays

    def _write(self, arrays: Arrays) -> None:
        """In this order, a kill or a failure at any point leaves a folder that can be resumed."""
        self._journal.take_later_name()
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
        for outdated in {self._journal.path, *self.path.glob(_LOG.format("*"))} - {*kept}:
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
        """The folder's steps by their numbers, in rising order."""
        found = migrations.steps_of_format_1(self.path)
        for path in self.path.glob(f"{_STEP}*"):
            number = path.name.removeprefix(_STEP).removesuffix(_ARCHIVE)
            if number.isdecimal():
                found[int(number)] = path
        return dict(sorted(found.items()))


def stored_precision(folder: Any) -> str | None:
    """The precision of the runs in a checkpoint's folder, or None if it shows none."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):  # `Checkpoint` says why
        manifest = json.loads((local_path("checkpoint", folder) / _MANIFEST).read_bytes())
        return manifest["settings"]["precision"]
    return None


def _bests(arrays: Arrays, events: list[Event], n_objectives: int) -> Bests | None:
    """The stored points to evaluate again: those of the last step, or else of the first calls."""
    if "status" in arrays:
        return Bests.of(arrays)._replace(witnesses=Witnesses.of_trials(Trials.from_arrays(arrays)))
    ended = calls.from_arrays("rows", arrays) + calls.from_arrays("extras", arrays)
    for event in events:
        if event.outputs is not None:
            outcome = Outcome(event.outputs, event.constraints)
            ended.append(Call(len(ended), event.run, event.x, outcome=outcome))
    return Bests.of_calls(ended, n_objectives)


def _settings(job: Job, n_runs: int, earlier: Any) -> dict[str, Any]:
    """A call's settings, for the manifest. `earlier` is the result that it resumes, or None."""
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
