"""The parts of the check that time the device, and the manual's table of them."""

import re
from pathlib import Path
from typing import NamedTuple

from benchmarks.accelerators import workloads
from benchmarks.accelerators.processes import CAPTURE_LOOPS, Failure, Launcher
from benchmarks.accelerators.workloads import FITS, Workload


class Cell(NamedTuple):
    """A row of the table. Beside an accelerator, the CPU's time is scaled up from `on_cpu`."""

    on_accelerator: Workload
    on_cpu: Workload


def _cell(workload: Workload, **smaller: int) -> Cell:
    return Cell(workload, workload._replace(**smaller))


CELLS = {
    "reference": _cell(Workload()),
    "reference-rlpso": _cell(Workload("rlpso", particles=20)),
    "runs-1000": _cell(Workload(runs=1000), runs=100),
    "runs-10000": _cell(Workload(runs=10_000), runs=200),
    "particles-4096": _cell(Workload(runs=1, particles=4096, evals=4_096_000), evals=819_200),
    "particles-65536": _cell(Workload(runs=1, particles=65_536, evals=65_536_000), evals=1_310_720),
    "auto-1024": _cell(Workload("auto", runs=1, particles=1024, evals=204_800), evals=51_200),
    "auto-65536": _cell(Workload("auto", 1, particles=65_536, evals=13_107_200), evals=327_680),
    "dim-100000": _cell(Workload(runs=4, dim=100_000, evals=40_000), evals=400),
    "fits": _cell(Workload(FITS, runs=10_000, dim=3, evals=200), runs=1000),
}
HEADER = ["Job", "Cold s", "Warm ms", "Loops captured", "CPU", "evosax", "evosax, cold", "Floor"]
_SECTION = re.compile(r"(<!-- timings -->\n).*?(<!-- end of timings -->)", re.DOTALL)


class Machine(NamedTuple):
    platform: str
    description: str
    bandwidth: float  # bytes per second


def row(cell: Cell, machine: Machine, launcher: Launcher) -> list[str]:
    """Time a cell. Each figure after the first two is a time over the device's own."""
    workload = cell.on_cpu if machine.platform == "cpu" else cell.on_accelerator
    found = launcher.call(workloads.timings, workload, True)
    cold, warm = found["jaxpso"]["cold"], found["jaxpso"]["warm"]

    captured = ""
    if machine.platform == "gpu":
        try:
            captured = _ratio(_warm_seconds(launcher.with_flags(CAPTURE_LOOPS), workload), warm)
        except Failure as failure:  # users do not get this option, so the check goes on
            print(f"With {CAPTURE_LOOPS}, {failure}", flush=True)
            captured = "failed"

    scale = workload.runs * workload.evals / (cell.on_cpu.runs * cell.on_cpu.evals)
    on_cpu = _ratio(scale * _warm_seconds(launcher.on_cpu(), cell.on_cpu), warm)
    on_cpu += ", scaled" if scale > 1 else ""

    evosax = ["", ""]
    if "evosax" in found:
        evosax = [_ratio(found["evosax"]["warm"], warm), _ratio(found["evosax"]["cold"], cold)]
    if "remark" in found:
        print(found["remark"], flush=True)

    floor = _ratio(workload.least_bytes / machine.bandwidth, warm)
    return [
        workload.describe(),
        f"{cold:.1f}",
        f"{1e3 * warm:,.1f}",
        captured,
        on_cpu,
        *evosax,
        floor,
    ]


def table(rows: list[list[str]], machine: Machine) -> str:
    """The rows in Markdown, below a line on the hardware and the versions."""
    lines = [HEADER, ["---"] * len(HEADER), *rows]
    bandwidth = f"The device's measured bandwidth is {machine.bandwidth / 1e9:,.0f} GB/s."
    heading = f"{machine.description}. {bandwidth}"
    if machine.platform == "cpu":
        heading += " The device is a CPU with a GPU's forms forced, which says nothing of a GPU."
    return "\n".join([heading, "", *(f"| {' | '.join(line)} |" for line in lines)])


def write_into(page: Path, text: str) -> None:
    """Replace the timings of a page of the manual, which stand between two comments."""
    new, count = _SECTION.subn(lambda ends: f"{ends[1]}{text}\n{ends[2]}", page.read_text("utf-8"))
    if count != 1:
        raise Failure(f"{page} has no section between <!-- timings --> and <!-- end of timings -->")
    page.write_text(new, "utf-8")


def _warm_seconds(launcher: Launcher, workload: Workload) -> float:
    return launcher.call(workloads.timings, workload, False)["jaxpso"]["warm"]


def _ratio(seconds: float, ours: float) -> str:
    ratio = seconds / ours
    return f"{ratio:.2g}" if ratio < 10 else f"{ratio:,.0f}"
