"""Where the runs go: blocks of them on CPU cores or one accelerator, or all of them on a mesh."""

import functools
import math
import os
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from jaxpso._compile.graph import trace
from jaxpso._compile.options import Tuning
from jaxpso._compile.program import default_device
from jaxpso._core.objective import measure_in_jax
from jaxpso._core.problem import Problem
from jaxpso._core.variant import Variant
from jaxpso._evaluate.traced import Objective
from jaxpso._util import checks
from jaxpso._util.memory import free_bytes
from jaxpso._util.trees import PyTree
from jaxpso.driver import loop
from jaxpso.driver.loop import Job, Run
from jaxpso.variants.alsqe import ALSQE
from jaxpso.variants.auto import Auto
from jaxpso.variants.ncopso import NCOPSO

_BLOCK_NUMBERS = 10_000  # runs x particles x D that keep a block's swarm in a core's L2 cache
_ALONE_NUMBERS = 500  # particles x D from which one run gives a kernel enough to do
_MANY_GENERATIONS = 200  # beside which a slow first one, or a few spare last ones, do not count
_FEW_NUMBERS = 100_000  # smaller arrays go to the device together, in one call
_SWARM_AXES = ("coordinates", "particles")

# Apart from the objective, a generation costs some calls from Python, which threads cannot share.
_CALLS_WORK = 400_000  # the numbers that a core could touch in that time
_OPTIMIZER_WORK = 30  # the numbers that an optimizer touches for each coordinate of a point

_STRIDE = 16
_GPU_WAITS_WORK = (
    1e8  # the numbers in a generation above which a wait for the host should not count
)


class Blocks:
    """Equal blocks of runs that share their compiled programs.

    One vmapped program uses CPU cores poorly, so each core gets blocks of its own. An accelerator
    gets a single block, unless memory is short.
    """

    shards = 1  # the devices over which a block is spread
    apart = False  # the optimizer is compiled apart from the objective
    tuning = Tuning.USUAL
    begin_tuning: Tuning | None = None  # where it differs

    def __init__(self, job: Job, objective: Objective, n_runs: int, short: bool) -> None:
        self.device = default_device()
        self._on_device = jax.sharding.make_single_device_sharding(self.device)
        self.begin: Callable[..., Run] = loop.begin
        self.advance: Callable[..., Run] = loop.advance
        on_cpu, dim = self.device.platform == "cpu", job.problem.dim
        self.apart = job.problem.on_host or (short and on_cpu)
        n = job.variant.swarm_size(dim)
        if job.problem.on_host or not on_cpu:
            # A Python objective is called from one thread, as it may not be safe in several.
            self.workers, self.size = 1, _block_size(n_runs, 1, _room(self.device, n * dim, n_runs))
            if not self.apart:
                self.advance = _strided(job, objective, self.size, self.device)
        elif self.apart:
            work = n * (objective.work + _OPTIMIZER_WORK * dim)
            self.workers = int(np.clip(n_runs * work // _CALLS_WORK, 1, min(cores(), n_runs)))
            self.size = _block_size(n_runs, self.workers, max(1, 8 * _BLOCK_NUMBERS // (n * dim)))
            # Padding is next to free here, and lets similar numbers of runs share their programs.
            if (rounded := 1 << (n_runs - 1).bit_length()) * work < _CALLS_WORK:
                self.size = rounded
        else:
            self._fit_cpu_loop(job, objective, n_runs)
        if self.apart or (isinstance(job.variant, Auto) and objective.is_small):
            self.tuning = Tuning.QUICK

    def _fit_cpu_loop(self, job: Job, objective: Objective, n_runs: int) -> None:
        """The blocks and the programs for a loop that has the objective in it."""
        dim = job.problem.dim
        n = job.variant.swarm_size(dim)
        # An arithmetic objective is one kernel, which leaves the cache to the swarm.
        room = 2 * _BLOCK_NUMBERS if objective.is_arithmetic else _BLOCK_NUMBERS
        self.workers, self.size = cores(), 1
        if n * dim < _ALONE_NUMBERS or not _is_better_alone(job.variant, objective):
            self.size = _block_size(n_runs, self.workers, max(1, room // (n * dim)))
        if _has_short_rows(n, dim) and not isinstance(job.variant, Auto):
            self.advance = functools.partial(loop.advance, particles_innermost=True)
        if n * dim <= room and objective.is_arithmetic:
            self.tuning = Tuning.ARITHMETIC
        if n * dim <= room and objective.is_small and job.max_evals >= _MANY_GENERATIONS * n:
            self.begin_tuning = Tuning.ONCE

    def put_job(self, job: Job) -> Job:
        return jax.device_put(job, self.device)

    def put(self, runs: PyTree) -> PyTree:
        return jax.device_put(runs, self.device)

    def describe(self, leaf: Any) -> jax.ShapeDtypeStruct:
        """An array of a block as the programs will get it."""
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=self._sharding(leaf))

    def _sharding(self, leaf: Any) -> jax.sharding.Sharding:
        return self._on_device

    def join(self, blocks: list[PyTree], n_runs: int) -> PyTree:
        """One result from its blocks, without the padding. The list is emptied."""
        structure, first = jax.tree.structure(blocks[0]), jax.tree.leaves(blocks[0])[0]
        if len(blocks) == 1 and len(first) == n_runs and _is_addressable(blocks):
            return blocks.pop()
        # A result that an accelerator had no room to compute at once stays on the host.
        stays = len(blocks) > 1 and self.device.platform != "cpu"
        columns = list(zip(*map(jax.tree.leaves, blocks), strict=True))[::-1]
        blocks.clear()  # so that each block's array is freed as soon as it is copied
        joined = []
        while columns:
            # NumPy, because jnp.concatenate would compile a program for each shape.
            array = np.concatenate(self.fetch(list(columns.pop())))[:n_runs]
            joined.append(array if stays or array.size < _FEW_NUMBERS else self._keep(array))
        return jax.tree.unflatten(structure, joined if stays else self._keep(joined))

    def _keep(self, tree: PyTree) -> PyTree:
        """Arrays of a joined result, on the devices."""
        return jax.device_put(tree)

    def fetch(self, tree: PyTree) -> PyTree:
        """The whole of a block's arrays, as NumPy."""
        return jax.tree.map(np.asarray, tree)

    def agree(self, numbers: np.ndarray) -> np.ndarray:
        """The first process's numbers, so that all processes take the same decisions."""
        return numbers


class Sharded(Blocks):
    """One block on a mesh, unless memory is short. It is padded to a multiple of the first axis."""

    workers = 1

    def __init__(self, job: Job, objective: Objective, n_runs: int, mesh: Any) -> None:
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
        each = math.ceil(n_runs / len(devices))
        numbers = job.variant.swarm_size(job.problem.dim) * job.problem.dim / devices.shape[1]
        sharing = len(self.mesh.local_devices) if self.device.platform == "cpu" else 1
        room = _room(self.device, sharing * numbers, each)
        if not checks.is_under_jit():
            room = int(self.agree(np.int32(room)))  # type: ignore[arg-type]
        self.size = _block_size(each, 1, room) * len(devices)
        self._split = (1 if by_particle else -1, length)
        self.begin = functools.partial(_on_mesh, loop.begin, self.mesh, self._split)
        advance = _strided(job, objective, each, self.device)
        self.advance = functools.partial(_on_mesh, advance, self.mesh, self._split)
        padded = each * len(devices)
        self.complete = functools.partial(_complete, self.begin, self.advance, padded, n_runs)

    def put_job(self, job: Job) -> Job:
        return self._spread(job, lambda _: NamedSharding(self.mesh, P()))

    def put(self, runs: PyTree) -> PyTree:
        return self._spread(runs, self._sharding)

    def _sharding(self, leaf: Any) -> NamedSharding:
        return _sharding(self.mesh, self._split, leaf)

    def _keep(self, tree: PyTree) -> PyTree:
        """JAX divides an axis only evenly. Where the runs do not divide, another axis is used."""
        if self.mesh.is_multi_process:  # every process gets the whole
            return jax.device_put(tree)

        def keep(leaf: Any) -> Any:
            count, is_small = self.mesh.shape["runs"], leaf.size < _FEW_NUMBERS
            axes = list(self._sharding(leaf).spec) or [None] * leaf.ndim
            axes[0] = None
            fits = [i for i, n in enumerate(leaf.shape) if n and n % count == 0 and axes[i] is None]
            if fits:
                axes[fits[0]] = "runs"
            # A copy on every device would take more room than the runs had.
            return (
                jax.device_put(leaf, NamedSharding(self.mesh, P(*axes)))
                if fits or is_small
                else leaf
            )

        return jax.tree.map(keep, tree)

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

    def _spread(self, tree: PyTree, sharding: Callable[[Any], NamedSharding]) -> PyTree:
        def spread(leaf: Any) -> jax.Array:
            if not self.mesh.is_multi_process:
                return jax.device_put(leaf, sharding(leaf))
            if jax.dtypes.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key):
                words = spread(jax.random.key_data(leaf))
                return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
            # Every process holds the whole value, and takes its own part.
            leaf = np.asarray(jax.numpy.asarray(leaf))
            return jax.make_array_from_callback(leaf.shape, sharding(leaf), leaf.__getitem__)

        return jax.tree.map(spread, tree)


def place(job: Job, objective: Objective, n_runs: int, mesh: Any, *, short: bool) -> Blocks:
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
        return Blocks(job, objective, n_runs, short)
    sharded = Sharded(job, objective, n_runs, mesh)
    crowded = sharded.device.platform == "cpu" and sharded.shards >= max(cores(), 2)
    if crowded and not sharded.mesh.is_multi_process and _batches_lapack(objective.problem):
        warnings.warn(
            "mesh is not used: f calls LAPACK, which can deadlock with a CPU device on every core",
            stacklevel=4,
        )
        return Blocks(job, objective, n_runs, short)
    return sharded


def stride(job: Job, objective: Objective, n_runs: int, device: Any) -> int:
    """The generations between two tests of the loop. At each test, a GPU waits for its host."""
    if device.platform != "gpu" or checks.is_traced(job.max_evals):
        return 1
    n = job.variant.swarm_size(job.problem.dim)
    quick = n_runs * n * (objective.work + _OPTIMIZER_WORK * job.problem.dim) < _GPU_WAITS_WORK
    return _STRIDE if quick and job.max_evals >= _MANY_GENERATIONS * n else 1


def _strided(job: Job, objective: Objective, n_runs: int, device: Any) -> Callable[..., Run]:
    return functools.partial(loop.advance, stride=stride(job, objective, n_runs, device))


def _room(device: Any, numbers: float, most: int) -> int:
    """How many runs, of so many particles x coordinates, a block on this device may have."""
    return max(1, int(min(most, free_bytes(device) / (16 * 8 * numbers))))


def _is_addressable(tree: PyTree) -> bool:
    return all(getattr(leaf, "is_fully_addressable", False) for leaf in jax.tree.leaves(tree))


def _is_better_alone(variant: Variant, objective: Objective) -> bool:
    """Whether its runs take different branches so often that a batch would pay for them all.

    XLA has fast cosines and the like only for arrays as large as a batch's, which counts for more
    with all variants but `auto`. JAX 0.10 calls each small kernel apart, which costs ALSQE more
    than its branches do.
    """
    branching = (NCOPSO,) if jax.__version_info__ < (0, 11) else (NCOPSO, ALSQE)
    return isinstance(variant, Auto) or (isinstance(variant, branching) and objective.is_arithmetic)


def _has_short_rows(n: int, dim: int) -> bool:
    """Whether a loop over particles fills the vectors better than one over coordinates.

    LLVM unrolls a loop of fewer than 24 passes, or a sum of at most 32 terms, before it vectorises.
    """
    return n >= 24 and 1 < dim <= min(n - 1, 32)


def _batches_lapack(problem: Problem) -> bool:
    def measure() -> Any:
        points = problem.decode(jax.numpy.zeros((2, problem.dim)))
        return measure_in_jax(problem, points, jax.random.key(0) if problem.noisy else None)

    return trace(measure).graph.lapack_axes > 2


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
    if 0 in leaf.shape:  # XLA returns an empty array undivided, whatever is asked for
        return NamedSharding(mesh, P())
    if mesh.shape["swarm"] > 1 and leaf.ndim > 1 and leaf.shape[axis] == length:
        axes[axis] = "swarm"
    return NamedSharding(mesh, P(*axes))


def _on_mesh(program: Callable[..., Run], mesh: Mesh, split: tuple[int, int], *args: Any) -> Run:
    if mesh.shape["swarm"] == 1:  # each device loops on its own, with no collective at all
        specs = (P(), P("runs"), P())
        return jax.shard_map(
            program, mesh=mesh, in_specs=specs, out_specs=P("runs"), check_vma=False
        )(*args)
    # The compiler divides the program to fit the state's layout.
    runs = program(*args)
    layout = jax.tree.map(functools.partial(_sharding, mesh, split), runs)
    return jax.lax.with_sharding_constraint(runs, layout)


def _complete(begin: Any, advance: Any, size: int, n_runs: int, job: Job) -> Run:
    """All runs from start to end, for use under a caller's transformation."""
    runs = begin(job, np.arange(size, dtype=np.int32), np.int32(n_runs))
    return jax.tree.map(lambda leaf: leaf[:n_runs], advance(job, runs, None))
