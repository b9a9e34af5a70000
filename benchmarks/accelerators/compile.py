"""Compile jaxpso for an H100 and a TPU v5e, with neither at hand, and count what they would do.

make accelerators
make accelerators ARGS="--variants pso clpso --cells reference --devices h100"

Nothing is run, so nothing is timed. The programs are those of `run`. A device whose compiler is not
installed is left out.
"""

import argparse
import contextlib
import functools
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

# Without these, libtpu asks a cloud's metadata server which TPU it has.
os.environ |= {
    "JAX_PLATFORMS": "cpu",
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_ID": "0",
    "TPU_WORKER_HOSTNAMES": "localhost",
}

import jax
import numpy as np
from jax.experimental import topologies

import jaxpso
from benchmarks.accelerators import counts, plans, problems
from benchmarks.accelerators.plans import Kind
from benchmarks.harness import general_variants, print_table
from jaxpso._compile.internals import on_one_device
from jaxpso._core.job import Job
from jaxpso._evaluate.traced import trace_objective
from jaxpso._util import memory, platforms
from jaxpso.driver import loop
from jaxpso.driver.plans import placement
from jaxpso.driver.plans.devices import DeviceMesh
from jaxpso.driver.plans.modes import sizes_of
from jaxpso.driver.plans.plan import seen_by_optimizer
from jaxpso.functions.catalog import by_name, transformed
from jaxpso.variants import REGISTRY


class Device(NamedTuple):
    title: str
    platform: str
    compiler: str  # the package that holds it


DEVICES = {
    "h100": Device("H100", "gpu", "jax-cuda13-pjrt"),
    "tpu": Device("TPU v5e", "tpu", "libtpu"),
}
GENERAL = tuple(general_variants())
MAIN = ("pso", "auto")
FOR_FRONTS = tuple(name for name, make in REGISTRY.items() if make().traits.several_objectives)
LARGE_DIM = 100_000
# At that D, these would not fit a device as they are.
LARGEST_DIM = {"cma_es": 2000}
SIZE_AT_LARGE_DIM = {"cso": 200, "lshade": 200, "lsrtde": 200}


class Cell(NamedTuple):
    """A problem, and the variants that are compiled for it."""

    title: str
    problem: Callable[[], jaxpso.Problem] | None  # None is Sphere at LARGE_DIM
    variants: tuple[str, ...] = MAIN
    runs: int = 30
    in_float64: bool = False
    on_mesh: bool = False


def rotated_rastrigin() -> jaxpso.Problem:
    return transformed(by_name("rastrigin", 30), 0, False, True)


CELLS = {
    "reference": Cell("Sphere at D = 30", functools.partial(problems.sphere, 30), GENERAL),
    "large": Cell("Sphere at D = 100,000", None, GENERAL, runs=4),
    "mesh": Cell("Sphere at D = 100,000 on a 2 x 2 mesh", None, GENERAL, 4, on_mesh=True),
    "constrained": Cell("a constraint", problems.constrained),
    "fit": Cell("a fit", problems.fit, (*MAIN, "levenberg")),
    "front": Cell("DTLZ2", functools.partial(jaxpso.functions.dtlz, 2, 12, 3), FOR_FRONTS),
    "discrete": Cell("a mixed space", problems.discrete),
    "noisy": Cell("noise", problems.noisy),
    "float64": Cell("rotated Rastrigin in float64", rotated_rastrigin, in_float64=True),
    "float64-cec": Cell(
        "CEC 2013's F28 in float64", functools.partial(by_name, "cec2013_f28", 30), in_float64=True
    ),
}
GRADIENT = "gradient"  # a cell that is compiled as the caller's program, and not counted
HEADER = ["Variant", "Stride", "Kernels and copies", "Library calls", "Collectives", "Waits"]
HEADER += ["Peak MB", "State MB"]


@functools.cache
def devices(kind: str, count: int) -> list[jax.Device]:
    if kind == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices[:count]
    description = Path(__file__).with_name("h100.txtpb").read_text()
    options = {"target_config": description, "topology": f"1x1x{count}"}
    return topologies.get_topology_desc("h100", "cuda", **options).devices


def job_of(name: str, cell: Cell) -> Job:
    variant = REGISTRY[name]()
    if cell.problem is not None:
        return Job.of(variant, cell.problem(), 0, 100_000)
    if name in SIZE_AT_LARGE_DIM:
        variant = variant.resized(SIZE_AT_LARGE_DIM[name])
    return Job.of(variant, problems.sphere(LARGEST_DIM.get(name, LARGE_DIM)), 0, 100_000)


def lowered_loop(job: Job, kind: str, cell: Cell) -> tuple[jax.stages.Lowered, int, int]:
    """The loop, its stride and the bytes of its state. The first swarm's program is compiled."""
    traces = trace_objective(job.problem)
    traits, _ = job.variant.workload(job.problem)
    hardware = placement.Hardware(False, 1, np.inf, 2 if cell.on_mesh else 1, is_accelerator=True)
    stride = placement.place("fused", traits, sizes_of(job, traces, cell.runs), hardware).stride
    job = seen_by_optimizer(job, traces.objective(job.variant.traits.gradients))

    begin = loop.begin
    advance = functools.partial(loop.advance, stride=stride)
    shared = on_one_device(devices(kind, 1)[0])
    describe = functools.partial(_placed, shared)
    if cell.on_mesh:
        mesh = jax.sharding.Mesh(np.reshape(devices(kind, 4), (2, 2)), ("runs", "coordinates"))
        where = DeviceMesh(job, mesh)
        begin = where.spread(begin)
        advance = where.spread(advance)
        describe = where.describe
        shared = jax.NamedSharding(where.mesh, jax.P())

    job, count = jax.tree.map(functools.partial(_placed, shared), (job, np.int32(0)))
    first = jax.jit(begin).trace(job, describe(np.arange(cell.runs, dtype=np.int32)), count)
    first.lower().compile()
    runs = jax.tree.map(describe, first.out_info)
    lowered = jax.jit(advance, donate_argnums=1).trace(job, runs, count).lower()
    return lowered, stride, memory.bytes_of(runs)


def _placed(sharding: jax.sharding.Sharding, leaf: Any) -> jax.ShapeDtypeStruct:
    like = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(like.shape, like.dtype, sharding=sharding, weak_type=like.weak_type)


def counted_row(name: str, kind: str, cell: Cell, dump: Path) -> list[str]:
    """A variant's row of the table. The compiler's texts go to the folder `dump`."""
    jax.config.update("jax_enable_x64", cell.in_float64)
    lowered, stride, state = lowered_loop(job_of(name, cell), kind, cell)
    if kind == "tpu":
        compiled = lowered.compile()
        (dump / "compiled.txt").write_text(compiled.as_text())
        plan = plans.of_tpu(compiled.as_text())
    else:
        compiled = lowered.compile({"xla_dump_to": str(dump), "xla_dump_hlo_as_text": True})
        plan = plans.of_gpu(dump)
    generation = counts.of_loop(plan, stride)

    def span(counted: Kind | str) -> str:
        ends = sorted({round(each[counted], 2) for each in generation})
        return " to ".join(f"{end:.3g}" if end < 100 else f"{end:,.0f}" for end in ends)

    report = compiled.memory_analysis()
    peak = report.argument_size_in_bytes + report.temp_size_in_bytes
    peak += report.output_size_in_bytes - report.alias_size_in_bytes
    waits = "" if kind == "tpu" else span(counts.WAIT)  # a TPU makes its tests by itself
    steps = map(span, (Kind.KERNEL, Kind.LIBRARY_CALL, Kind.COLLECTIVE))
    megabytes = (f"{size / 1e6:,.{int(size < 1e8)}f}" for size in (peak, state))
    return [str(stride), *steps, waits, *megabytes]


def gradient_row(name: str, kind: str) -> list[str]:
    jax.config.update("jax_enable_x64", False)
    slope = jax.grad(functools.partial(problems.least_of_tilted_bowl, variant=name))
    tilt = _placed(on_one_device(devices(kind, 1)[0]), np.float32(0))
    # Under the caller's jit, the loop is chosen for the default device, which here is the CPU.
    with mock.patch.object(platforms, "FORCED", DEVICES[kind].platform):
        jax.jit(slope).lower(tilt).compile()
    return ["compiled"]


@contextlib.contextmanager
def dump_folder(root: Path | None, name: str) -> Iterator[Path]:
    """An empty folder, which is kept only if it has a `root`."""
    if root is None:
        with tempfile.TemporaryDirectory() as folder:
            yield Path(folder)
    else:
        root.mkdir(parents=True, exist_ok=True)
        yield Path(tempfile.mkdtemp(prefix=f"{name}-", dir=root))


def installed_version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    at_hand = [kind for kind, device in DEVICES.items() if installed_version(device.compiler)]
    cells = [*CELLS, GRADIENT]
    parser.add_argument("--variants", nargs="+", choices=REGISTRY, help="in place of each cell's")
    parser.add_argument("--devices", nargs="+", choices=at_hand, default=at_hand)
    parser.add_argument("--cells", nargs="+", choices=cells, default=cells)
    parser.add_argument("--dump", type=Path, help="a folder for the compilers' texts")
    arguments = parser.parse_args()
    if not at_hand:
        parser.error("no accelerator's compiler is installed; use make accelerators")
    failures = []

    def row(name: str, kind: str, cell: str) -> list[str]:
        try:
            if cell == GRADIENT:
                return [f"`{name}`", *gradient_row(name, kind)]
            with dump_folder(arguments.dump, f"{name}-{kind}-{cell}") as dump:
                return [f"`{name}`", *counted_row(name, kind, CELLS[cell], dump)]
        except Exception as error:  # the other programs are still worth compiling
            failures.append(f"{name}, {kind}, {cell}: {error!r:.300}")
            return [f"`{name}`", "failed"]

    print(f"JAX {jax.__version__}")
    for device in DEVICES.values():
        print(f"{device.compiler} {installed_version(device.compiler) or 'is not installed'}")
    for kind in arguments.devices:
        for cell in arguments.cells:
            if cell == GRADIENT:
                title, header, names = "jax.grad through run", ["Variant", "Outcome"], MAIN
            else:
                title = f"{CELLS[cell].runs} runs with {CELLS[cell].title}"
                header, names = HEADER, CELLS[cell].variants
            print(f"\n{DEVICES[kind].title}, {title}")
            print_table(header, (row(name, kind, cell) for name in arguments.variants or names))
    sys.exit("\n".join(failures) or 0)


if __name__ == "__main__":
    main()
