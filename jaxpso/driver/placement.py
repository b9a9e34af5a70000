"""Where the runs go: blocks of them on CPU cores or one accelerator, or all of them on a mesh."""

import functools
import math
import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from jaxpso._util.memory import free_bytes
from jaxpso._util.trees import PyTree
from jaxpso.driver import loop
from jaxpso.driver.loop import Job, Run
from jaxpso.driver.needs import objective_runs_alone

_BLOCK_NUMBERS = 20_000  # runs x particles x D that keep a block's swarm in a core's L2 cache
_SWARM_AXES = ("coordinates", "particles")

# JAX 0.10 would drop the fences of `materialize` before it fuses kernels.
_CPU_OPTIONS: dict[str, Any] = {"xla_disable_hlo_passes": "cse_barrier_expander"}
# With 512-bit vectors JAX 0.10 gets arctan wrong, in the user's objective too. So they are only for
# the versions that have passed test_objectives_are_compiled_faithfully with them.
if jax.__version_info__[:2] == (0, 12):
    _CPU_OPTIONS["xla_cpu_prefer_vector_width"] = 512


class Blocks:
    """Equal blocks of runs that share one compiled program.

    One vmapped program uses CPU cores poorly, so each core gets blocks of its own. An accelerator
    gets a single block, unless memory is short.
    """

    shards = 1  # the devices over which a block is spread

    def __init__(self, job: Job, n_runs: int) -> None:
        self.device = jax.config.values["jax_default_device"] or jax.local_devices()[0]
        if isinstance(self.device, str):
            self.device = jax.local_devices(backend=self.device)[0]
        self._on_device = jax.device_put(np.int32(0), self.device).sharding
        on_cpu = self.device.platform == "cpu"
        # A Python objective is called from one thread, as it may not be safe in several.
        self.workers = cores() if on_cpu and not job.problem.on_host else 1
        numbers = job.variant.swarm_size(job.problem.dim) * job.problem.dim
        if on_cpu and not job.problem.on_host:
            largest: float = _BLOCK_NUMBERS // numbers
        else:
            largest = min(n_runs, free_bytes(self.device) / (16 * 8 * numbers))
        self.size = _block_size(n_runs, self.workers, max(1, int(largest)))
        self.begin, self.advance = _programs(on_cpu)

    def put_job(self, job: Job) -> Job:
        return jax.device_put(job, self.device)

    def put(self, runs: PyTree) -> PyTree:
        return jax.device_put(runs, self.device)

    def describe(self, leaf: Any) -> jax.ShapeDtypeStruct:
        """An array of a block as the programs will get it."""
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=self._sharding(leaf))

    def _sharding(self, leaf: Any) -> jax.sharding.Sharding:
        return self._on_device

    def join(self, pieces: Sequence[Any], n_runs: int) -> Any:
        """One array of the result from its blocks, without the padding."""
        (first, *rest), whole = pieces, getattr(pieces[0], "is_fully_addressable", False)
        if whole and not rest and len(first) == n_runs:
            return first
        # NumPy, because jnp.concatenate would compile a program for each shape.
        joined = np.concatenate(self.fetch(list(pieces)))[:n_runs]
        # A result that an accelerator had no room to compute at once stays on the host.
        return joined if rest and self.device.platform != "cpu" else jax.device_put(joined)

    def fetch(self, tree: PyTree) -> PyTree:
        """The whole of a block's arrays, as NumPy."""
        return jax.tree.map(np.asarray, tree)

    def agree(self, numbers: np.ndarray) -> np.ndarray:
        """The first process's numbers, so that all processes take the same decisions."""
        return numbers


class Sharded(Blocks):
    """One block on a mesh. Runs are padded to a multiple of its first axis."""

    workers = 1

    def __init__(self, job: Job, n_runs: int, mesh: Any) -> None:
        if not isinstance(mesh, Mesh) or len(mesh.axis_names) > 2:
            raise TypeError(
                "mesh must be a Mesh with one or two axes, such as "
                f'jax.make_mesh((4, 2), ("runs", "coordinates")); got {mesh!r}'
            )
        if job.problem.on_host:
            raise ValueError("a from_python function runs on one host: use workers=, not mesh=")
        devices, names = mesh.devices, mesh.axis_names
        if names[0] in _SWARM_AXES:
            devices, names = devices.reshape(devices.shape[0], -1).T, (None, names[0])
        devices = devices.reshape(devices.shape[0], -1)
        by_particle = names[-1] == "particles"
        what = "n_particles" if by_particle else "dim"
        length = job.variant.swarm_size(job.problem.dim) if by_particle else job.problem.dim
        if length % devices.shape[1]:
            raise ValueError(
                f"{what} is {length}, which the mesh's second axis of {devices.shape[1]} devices "
                "does not divide; choose another mesh shape"
            )
        self.mesh, self.shards = Mesh(devices, ("runs", "swarm")), devices.size
        self.device = self.mesh.local_devices[0]
        self.size = math.ceil(n_runs / len(devices)) * len(devices)
        self._split = (1 if by_particle else -1, length)
        self.begin, self.advance = _sharded_programs(self.mesh, self._split)

    def put_job(self, job: Job) -> Job:
        key = jax.random.key_data(job.key)
        placed = self._spread(job._replace(key=key), lambda _: NamedSharding(self.mesh, P()))
        impl = jax.random.key_impl(job.key)
        return placed._replace(key=jax.random.wrap_key_data(placed.key, impl=impl))

    def put(self, runs: PyTree) -> PyTree:
        return self._spread(runs, self._sharding)

    def _sharding(self, leaf: Any) -> NamedSharding:
        return _sharding(self.mesh, self._split, leaf)

    def fetch(self, tree: PyTree) -> PyTree:
        def whole(leaf: Any) -> np.ndarray:
            if getattr(leaf, "is_fully_addressable", True):
                return np.asarray(leaf)
            return multihost_utils.process_allgather(leaf, tiled=True)

        return jax.tree.map(whole, tree)

    def agree(self, numbers: np.ndarray) -> np.ndarray:
        return (
            multihost_utils.broadcast_one_to_all(numbers) if self.mesh.is_multi_process else numbers
        )

    def complete(self, job: Job, n_runs: int) -> Run:
        """All runs from start to end, for use under a caller's transformation."""
        # Compiler options are allowed only on the outermost jit.
        begin, advance = (jax.jit(program.__wrapped__) for program in (self.begin, self.advance))
        runs = begin(job, np.arange(self.size, dtype=np.int32), np.int32(n_runs))
        return jax.tree.map(lambda leaf: leaf[:n_runs], advance(job, runs, None))

    def _spread(self, tree: PyTree, sharding: Callable[[Any], NamedSharding]) -> PyTree:
        def spread(leaf: Any) -> jax.Array:
            if not self.mesh.is_multi_process:
                return jax.device_put(leaf, sharding(leaf))
            # Every process holds the whole value, and takes its own part.
            leaf = np.asarray(jax.numpy.asarray(leaf))
            return jax.make_array_from_callback(leaf.shape, sharding(leaf), leaf.__getitem__)

        return jax.tree.map(spread, tree)


def place(job: Job, n_runs: int, mesh: Any) -> Blocks:
    """By default, all local accelerators share the runs."""
    devices = jax.local_devices()[:n_runs]
    several = len(devices) > 1 and devices[0].platform != "cpu"
    if (
        mesh is None
        and several
        and not job.problem.on_host
        and not jax.config.values["jax_default_device"]
    ):
        mesh = Mesh(np.array(devices), ("runs",))
    if mesh is None:
        return Blocks(job, n_runs)
    sharded = Sharded(job, n_runs, mesh)
    crowded = sharded.device.platform == "cpu" and sharded.shards >= max(cores(), 2)
    if crowded and not sharded.mesh.is_multi_process and objective_runs_alone(job.problem):
        warnings.warn(
            "mesh is not used: f calls LAPACK, which can deadlock with a CPU device on every core",
            stacklevel=4,
        )
        return Blocks(job, n_runs)
    return sharded


def forget_programs() -> None:
    """Free the compiled programs."""
    _programs.cache_clear()
    _sharded_programs.cache_clear()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _block_size(n_runs: int, workers: int, largest: int) -> int:
    """Each worker gets the fewest blocks that it can, or one more if that saves padding."""
    fewest = math.ceil(n_runs / (workers * largest))
    sizes = {count: math.ceil(n_runs / (workers * count)) for count in (fewest, fewest + 1)}
    return sizes[min(sizes, key=lambda count: count * sizes[count])]


def _sharding(mesh: Mesh, split: tuple[int, int], leaf: Any) -> NamedSharding:
    axes: list[str | None] = ["runs"] + [None] * (leaf.ndim - 1)
    axis, length = split
    if mesh.shape["swarm"] > 1 and leaf.ndim > 1 and leaf.shape[axis] == length:
        axes[axis] = "swarm"
    return NamedSharding(mesh, P(*axes))


@functools.cache
def _programs(on_cpu: bool) -> tuple[Any, Any]:
    # New function objects, so that JAX's caches of them die with this one.
    return _jit(functools.partial(loop.begin), functools.partial(loop.advance), on_cpu)


@functools.cache
def _sharded_programs(mesh: Mesh, split: tuple[int, int]) -> tuple[Any, Any]:
    def over_runs(program: Callable[..., Run]) -> Callable[..., Run]:
        """Each device loops on its own, with no collective at all."""
        specs = (P(), P("runs"), P())
        return jax.shard_map(
            program, mesh=mesh, in_specs=specs, out_specs=P("runs"), check_vma=False
        )

    def over_swarms(program: Callable[..., Run]) -> Callable[..., Run]:
        """The compiler divides the program to fit the state's layout."""

        def laid_out(*args: Any) -> Run:
            runs = program(*args)
            layout = jax.tree.map(functools.partial(_sharding, mesh, split), runs)
            return jax.lax.with_sharding_constraint(runs, layout)

        return laid_out

    spread = over_runs if mesh.shape["swarm"] == 1 else over_swarms
    return _jit(spread(loop.begin), spread(loop.advance), mesh.devices.flat[0].platform == "cpu")


def _jit(begin: Any, advance: Any, on_cpu: bool) -> tuple[Any, Any]:
    options = _cpu_options() if on_cpu else {}
    return (
        jax.jit(begin, compiler_options=options),
        jax.jit(advance, donate_argnums=1, compiler_options=options),
    )


@functools.cache
def _cpu_options() -> dict[str, Any]:
    """The options only add speed, and XLA does not promise them, so they are tried first."""
    try:
        jax.jit(lambda: None).lower().compile(_CPU_OPTIONS)
    except jax.errors.JaxRuntimeError:
        return {}
    return _CPU_OPTIONS
