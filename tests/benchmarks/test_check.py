"""The check of an accelerator notices wrong answers, and goes on after a failed part."""

import os

import numpy as np
import pytest

from benchmarks.accelerators import agreement, check, problems, timing, workloads
from benchmarks.accelerators.processes import Failure, Launcher
from benchmarks.accelerators.solutions import BUDGET

POINTS = np.random.default_rng(0).uniform(-3, 4, (16, 8))
CURVES = problems.bowl(POINTS)[:, None] * np.linspace(3, 1, 101)
SOUND = {
    "dtype": "float64",
    "x": POINTS,
    "curves": CURVES,
    "repeated curves": CURVES,
    "evaluations": [BUDGET] * 16,
}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dtype": "float32"}, "in float32"),
        ({"evaluations": [BUDGET] * 15 + [BUDGET + 1]}, "budget"),
        ({"x": POINTS + 7}, "outside the box"),
        ({"x": POINTS[::-1]}, "not the objective's value"),
        ({"curves": np.where(np.arange(101) == 50, 0, CURVES)}, "got worse"),
        ({"repeated curves": np.nextafter(CURVES, 0)}, "other numbers"),
    ],
)
def test_a_broken_rule_is_named(change, message):
    agreement.check_rules(SOUND, "float64")
    with pytest.raises(Failure, match=message):
        agreement.check_rules(SOUND | change, "float64")


def test_histories_may_differ_only_by_rounding():
    assert agreement.compare_curves(CURVES * (1 + 1e-6), CURVES) == pytest.approx(1e-6)
    with pytest.raises(Failure, match="early values"):
        agreement.compare_curves(np.roll(CURVES, 1, axis=1), CURVES)
    with pytest.raises(Failure, match="early values"):
        agreement.compare_curves(CURVES * np.nan, CURVES)
    with pytest.raises(Failure, match="last values"):
        agreement.compare_curves(CURVES * np.where(np.arange(101) > 50, 0.01, 1), CURVES)


def test_a_process_that_crashes_or_overruns_is_a_failure():
    with pytest.raises(Failure, match="ended with code 3"):
        Launcher.within(60).call(os._exit, 3)
    with pytest.raises(Failure, match="time ran out"):
        Launcher.within(0.2).call(workloads.machine)
    with pytest.raises(Failure, match="time was up"):
        Launcher.within(0).call(os.getpid)


def test_it_goes_on_after_a_failure_and_writes_the_table(monkeypatch, capsys, tmp_path):
    def call(launcher, function, *arguments):
        if function is workloads.machine:
            return {"platform": "gpu", "description": "A card", "bandwidth": 1.8e12}
        if function is not workloads.timings:
            raise Failure("no answer")
        if "WHILE" in launcher.environment.get("XLA_FLAGS", ""):
            raise Failure("a crash")
        if launcher.environment.get("JAX_PLATFORMS") == "cpu":
            return {"jaxpso": {"cold": 1, "warm": 0.3}}
        return {"jaxpso": {"cold": 4, "warm": 0.1}, "evosax": {"cold": 2, "warm": 0.25}}

    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    monkeypatch.setattr(Launcher, "call", call)
    page = tmp_path / "page.md"
    page.write_text(check.MANUAL.read_text("utf-8"), "utf-8")
    assert check.main(["--parts", "pso", "runs-1000", "--write", str(page)]) == 1

    assert "FAILED  pso: no answer" in capsys.readouterr().out
    # The CPU has a tenth of the runs. The floor is 1e8 points x 30 x 5 x 4 bytes, or 1/30 s.
    row = "| 4.0 | 100.0 | failed | 30, scaled | 2.5 | 0.5 | 0.33 |"
    written = page.read_text("utf-8")
    assert row in written and "A card. The device's measured bandwidth is 1,800 GB/s" in written
    assert written.endswith(check.MANUAL.read_text("utf-8").partition("end of timings")[2])

    page.write_text("Notes")
    with pytest.raises(Failure, match="no section"):
        timing.write_into(page, "A table")
    assert page.read_text() == "Notes"
