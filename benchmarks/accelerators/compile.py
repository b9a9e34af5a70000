"""Compile every variant for a TPU v5e and an H100, with neither at hand, and count what they do.

make accelerators
make accelerators ARGS="--variants pso clpso --cells reference"

Nothing is run, so nothing is timed. The programs are those of `run`, for Sphere in float32. The
cells with `float64` in their names are as the command line runs them. At a large D, `cma_es` is
held to 2,000 coordinates, and `cso` and `lshade` to 200 members, so that they fit a device.
"""

import argparse
import functools
import mmap
import os
import re
import sys
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

# Without these, libtpu asks a cloud's metadata server which TPU it has.
os.environ |= {
    "JAX_PLATFORMS": "cpu",
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_ID": "0",
    "TPU_WORKER_HOSTNAMES": "localhost",
}

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import jaxpso
from benchmarks.accelerators import hlo
from benchmarks.harness import print_table
from jaxpso._core.job import Job
from jaxpso._evaluate.traced import trace_objective
from jaxpso._util.precision import explain_tpu
from jaxpso.driver import loop
from jaxpso.driver.devices import DeviceMesh
from jaxpso.driver.plan import seen_by_optimizer
from jaxpso.functions.catalog import by_name, transformed
from jaxpso.variants import REGISTRY


class Cell(NamedTuple):
    dim: int
    runs: int
    on_mesh: bool
    title: str
    function: str = ""  # from the catalog, in float64
    rotated: bool = False
    n_objectives: int = 1  # more are those of DTLZ2


CELLS = {
    "reference": Cell(30, 30, False, "30 runs"),
    "large": Cell(100_000, 4, False, "4 runs"),
    "mesh": Cell(100_000, 4, True, "4 runs on a 2 x 2 mesh of runs and coordinates"),
    "front": Cell(12, 30, False, "30 runs on DTLZ2 with three objectives", n_objectives=3),
    "float64": Cell(30, 30, False, "Rotated Rastrigin in float64", "rastrigin", rotated=True),
    "float64-cec": Cell(30, 30, False, "CEC 2013's F28 in float64", "cec2013_f28"),
}
DEVICES = {"tpu": "TPU v5e", "h100": "H100"}
COMPILERS = {"tpu": "libtpu", "h100": "jax-cuda13-pjrt"}
LARGEST_DIM = {"cma_es": 2000}
SIZE_AT_LARGE_DIM = {"cso": 200, "lshade": 200}


@functools.cache
def devices(kind: str, count: int) -> list[Any]:
    if kind == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices[:count]
    options = {"target_config": h100_description(), "topology": f"1x1x{count}"}
    return topologies.get_topology_desc("h100", "cuda", **options).devices


def h100_description() -> str:
    """XLA's text about the card, which the CUDA plugin's library holds."""
    files = metadata.files("jax-cuda13-pjrt") or []
    library = next(file.locate() for file in files if file.name == "xla_cuda_plugin.so")
    with open(library, "rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as data:
        texts = re.findall(rb"gpu_device_info \{[^\0]*", data)
    return next(text for text in texts if b'"NVIDIA H100 80GB HBM3"' in text).decode()


def sphere(x: jax.Array) -> jax.Array:
    return jnp.sum(x**2)


def compile_loop(name: str, kind: str, cell: Cell) -> tuple[jax.stages.Compiled, int]:
    """The loop and the bytes of its state. The first swarm's must compile too."""
    jax.config.update("jax_enable_x64", bool(cell.function))
    problem, device = jaxpso.Problem(sphere, -5.12, 5.12, cell.dim), devices(kind, 1)[0]
    if cell.n_objectives > 1:
        problem = jaxpso.functions.dtlz(2, cell.dim, cell.n_objectives)
    if cell.function:
        problem = transformed(by_name(cell.function, cell.dim), 0, False, cell.rotated)
    if cell.rotated:  # the rotation is drawn on the device too
        key = _on(jax.sharding.make_single_device_sharding(device), jax.random.key(0))
        at_a_corner = jax.jit(lambda key: jaxpso.functions.rotated(problem, key)(problem.lower))
        at_a_corner.lower(key).compile()
    variant = REGISTRY[name]()
    if cell.dim > 1000 and name in SIZE_AT_LARGE_DIM:
        variant = REGISTRY[name](n_particles=SIZE_AT_LARGE_DIM[name])
    job = Job.of(variant, problem, 0, 100_000)
    objective = trace_objective(problem).objective(job.variant.traits.gradients)
    job = seen_by_optimizer(job, objective)
    begin, advance = loop.begin, loop.advance
    shared: Any = jax.sharding.make_single_device_sharding(device)
    describe = functools.partial(_on, shared)
    if cell.on_mesh:
        mesh = jax.sharding.Mesh(np.reshape(devices(kind, 4), (2, 2)), ("runs", "coordinates"))
        where = DeviceMesh(job, mesh)
        begin, advance, describe = where.spread(begin), where.spread(advance), where.describe
        shared = jax.NamedSharding(where.mesh, jax.P())
    job, count = jax.tree.map(functools.partial(_on, shared), (job, np.int32(0)))
    first = jax.jit(begin).trace(job, describe(np.arange(cell.runs, dtype=np.int32)), count)
    first.lower().compile()
    runs = jax.tree.map(describe, first.out_info)
    state = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(runs))
    lowered = jax.jit(advance, donate_argnums=1).trace(job, runs, count).lower()
    return lowered.compile(), state


def _on(sharding: Any, leaf: Any) -> jax.ShapeDtypeStruct:
    like = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(like.shape, like.dtype, sharding=sharding, weak_type=like.weak_type)


def row(name: str, kind: str, cell: Cell, folder: Path | None) -> list[Any]:
    cell = cell._replace(dim=min(cell.dim, LARGEST_DIM.get(name, cell.dim)))
    compiled, state = compile_loop(name, kind, cell)
    text, memory = compiled.as_text(), compiled.memory_analysis()
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
        label = f"{cell.function or cell.dim}{'-mesh' * cell.on_mesh}"
        (folder / f"{name}-{kind}-{label}.hlo").write_text(text)
    counts = hlo.generation(text)
    # The CUDA compiler gives no estimate without a card.
    touched = compiled.cost_analysis()["bytes accessed"] if kind == "tpu" else counts.bytes
    peak = memory.argument_size_in_bytes + memory.temp_size_in_bytes
    peak += memory.output_size_in_bytes - memory.alias_size_in_bytes
    megabytes = (f"{size / 1e6:,.{int(size < 1e8)}f}" for size in (touched, peak, state))
    return [f"`{name}`", *counts[:-1], *megabytes]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variants", nargs="+", choices=REGISTRY, default=list(REGISTRY))
    parser.add_argument("--devices", nargs="+", choices=DEVICES, default=list(DEVICES))
    parser.add_argument("--cells", nargs="+", choices=CELLS, default=list(CELLS))
    parser.add_argument("--dim", type=int, help="in place of each cell's own")
    parser.add_argument("--dump", type=Path, help="a folder for the compiled programs' text")
    arguments, failed = parser.parse_args(), []

    def attempt(name: str, kind: str, cell: Cell) -> list[Any]:
        try:
            try:
                return row(name, kind, cell, arguments.dump)
            except jax.errors.JaxRuntimeError as error:
                explain_tpu(error)
                raise
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            failed.append(f"{name}, {DEVICES[kind]}, {cell.title}: {str(error).splitlines()[0]}")
            return [f"`{name}`", "failed"]

    compilers = (COMPILERS[kind] for kind in arguments.devices)
    print(f"JAX {jax.__version__}", *(f"{c} {metadata.version(c)}" for c in compilers), sep=", ")
    header = ["Variant", "Kernels", "Copies", "Collectives", "Conditionals", "Loop tests"]
    header += ["MB touched", "Peak MB", "State MB"]
    for kind in arguments.devices:
        for cell in map(CELLS.get, arguments.cells):
            cell = cell._replace(dim=arguments.dim or cell.dim)
            print(f"\n{DEVICES[kind]}, {cell.title} at D = {cell.dim:,}")
            fitting = (n for n in arguments.variants if REGISTRY[n]().traits.several_objectives)
            names = fitting if cell.n_objectives > 1 else arguments.variants
            print_table(header, (attempt(name, kind, cell) for name in names))
    sys.exit("\n".join(failed) or 0)


if __name__ == "__main__":
    main()
