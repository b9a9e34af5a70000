"""A checkpoint's `jaxpso.json`, which ties its runs to one call."""

import json
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxpso._util.files import check_version, write_text
from jaxpso._util.trees import thaw
from jaxpso.driver.loop import Job
from jaxpso.store import descriptions, migrations
from jaxpso.store.descriptions import describe
from jaxpso.store.identity import Identity, doubt_message
from jaxpso.store.result import Result

FORMAT = 1
_LATER_SETTINGS = ("tol", "space", "cache", "resume")  # they were off where a manifest lacks them


class Manifest:
    """Making one refuses a folder that belongs to another call."""

    def __init__(
        self, folder: Path, job: Job, n_runs: int, earlier: Result | None, holds_runs: bool
    ) -> None:
        self._folder, self._path = folder, folder / "jaxpso.json"
        self._identity = Identity(job.variant, job.problem, thaw(job.record))
        self._settings, self._record = _settings(job, n_runs, earlier), self._identity.record
        self.is_indirect = False  # the stored runs are not known by the objective's trace
        if self._path.exists():
            self._adopt(self._read(), job)
        elif holds_runs:
            raise ValueError(f"checkpoint {folder} holds other data; name a new folder")

    def write(self) -> None:
        self._record = self._identity.settle(self._record)
        content = {"format": FORMAT, "settings": self._settings, "identity": self._record}
        write_text(self._path, json.dumps(content, indent=1))

    def refusal(self, difference: str, advice: str = "") -> ValueError:
        return ValueError(
            f"checkpoint {self._folder} was written for another call: {difference}. "
            f"Repeat that call, or name a new folder{advice}"
        )

    def _read(self) -> dict[str, Any]:
        try:
            stored = json.loads(self._path.read_text(encoding="utf-8"))
        except ValueError as error:
            raise ValueError(f"{self._path} is damaged ({error}); name a new folder") from None
        check_version(self._path, stored.get("format"), FORMAT)
        return stored

    def _adopt(self, stored: dict[str, Any], job: Job) -> None:
        known = dict.fromkeys(_LATER_SETTINGS) | stored["settings"]
        known["max_evals"] = max(known["max_evals"], job.max_evals)
        if known["variant"]["name"] == job.variant.name:
            known["variant"] = descriptions.with_added_options(known["variant"], job.variant)
        if "identity" in stored:
            known["problem"] = descriptions.without_functions(known["problem"])
            del known["record"]
        versions = (self._settings, migrations.with_first_revision(self._settings))
        differences = [descriptions.difference(known, each) for each in versions]
        if all(differences):
            raise self.refusal(min(map(str, differences), key=lambda text: "revision was" in text))
        if "identity" not in stored:
            self.is_indirect = True
            return
        self._record = stored["identity"]
        verdict, name = self._identity.compare(self._record), self._record["version"]
        if verdict.difference:
            advice = f". If that does not change the values, give the problem version={name!r}"
            raise self.refusal(verdict.difference, advice if verdict.is_of_problem else "")
        if verdict.doubts:
            message = doubt_message(f"checkpoint {self._folder}", verdict.doubts)
            warnings.warn(f"{message}. If it is, give the problem version={name!r}", stacklevel=6)
        self.is_indirect = verdict.is_indirect


def _settings(job: Job, n_runs: int, earlier: Result | None) -> dict[str, Any]:
    names = ("max_evals", "x0", "target", "patience")
    return {
        "variant": descriptions.of_variant(job.variant),
        "problem": descriptions.of_problem(job.problem),
        **descriptions.of_modes(job.problem),
        "precision": jax.numpy.result_type(float).name,
        "key": np.asarray(jax.random.key_data(job.key)).tolist(),
        "n_runs": n_runs,
        "n_records": len(job.marks),
        "record": describe(thaw(job.record)),
        "tol": describe(job.tolerance and job.tolerance.relative),
        "resume": describe(earlier and [earlier.n_evals, earlier.state.ledger.g]),
        **{name: describe(getattr(job, name)) for name in names},
    }
