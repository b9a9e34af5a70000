"""The devices of a job, one or a mesh of them, and moving blocks of runs to and from them."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from jaxpso._compile import internals
from jaxpso._compile.background import cores
from jaxpso._compile.program import batches_lapack, default_device, library_calls
from jaxpso._core.job import Job
from jaxpso._evaluate.traced import Traces
from jaxpso._util import checks, memory
from jaxpso._util.platforms import platform_of
from jaxpso._util.trees import PyTree, jax_setting
from jaxpso.driver.plans.placement import Hardware

_FEW_NUMBERS = 100_000  # smaller arrays go to the device together, in one call
_SWARM_AXES = ("coordinates", "particles")


class OneDevice:
    """JAX's default device, or the CPU for a Python function, which may need the GPU for itself."""

    count = 1

    def __init__(self, in_python: bool) -> None:
        self.device = checks.cpu() if in_python else default_device()
        self._home = self.device if in_python else None  # of a joined result

    def hardware(self) -> Hardware:
        is_cpu = platform_of(self.device) == "cpu"
        return Hardware(is_cpu, cores(), memory.free_bytes(self.device), is_accelerator=not is_cpu)

    def spread(self, program: Callable[..., Any]) -> Callable[..., Any]:
        """A program of the loop, as it runs on these devices."""
        return program

    def put_job(self, job: Job) -> Job:
        return jax.device_put(job, self.device)

    def put(self, runs: PyTree) -> PyTree:
        return jax.device_put(runs, self.device)

    def describe(self, leaf: Any) -> jax.ShapeDtypeStruct:
        """An array of a block as the programs will get it."""
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if leaf.weak_type else leaf

    def join(self, blocks: list[PyTree], n_runs: int) -> PyTree:
        """One result from its blocks, without the padding. The list is emptied."""
        structure: Any = jax.tree.structure(blocks[0])
        is_whole = len(blocks) == 1 and len(jax.tree.leaves(blocks[0])[0]) == n_runs
        is_local = all(getattr(a, "is_fully_addressable", True) for a in jax.tree.leaves(blocks))
        if is_whole and is_local:
            leaves = jax.tree.leaves(blocks.pop())
            moved = iter(self._keep([leaf for leaf in leaves if isinstance(leaf, np.ndarray)]))
            return structure.unflatten(
                next(moved) if isinstance(a, np.ndarray) else a for a in leaves
            )
        # A result that an accelerator had no room to compute at once stays on the host.
        stays = len(blocks) > 1 and self.device.platform != "cpu"
        columns = list(zip(*map(jax.tree.leaves, blocks), strict=True))[::-1]
        blocks.clear()  # so that each block's array is freed as soon as it is copied
        joined = []
        while columns:
            # NumPy, because jnp.concatenate would compile a program for each shape.
            array = np.concatenate(list(map(self.fetch, columns.pop())))[:n_runs]
            joined.append(array if stays or array.size < _FEW_NUMBERS else self._keep(array))
        return jax.tree.unflatten(structure, joined if stays else self._keep(joined))

    def fetch(self, leaf: Any) -> np.ndarray:
        """The whole of a block's array, on every host."""
        if getattr(leaf, "is_fully_addressable", True):
            return np.asarray(leaf)
        return internals.multihost().process_allgather(leaf, tiled=True)

    def agree(self, numbers: tuple[Any, ...]) -> Any:
        """The first process's whole numbers, so that all processes take the same decisions."""
        return numbers

    def _keep(self, tree: PyTree) -> PyTree:
        """Arrays of a joined result, on the devices."""
        return jax.device_put(tree, self._home)


class DeviceMesh(OneDevice):
    """A mesh whose first axis divides the runs, and whose second divides each swarm."""

    def __init__(self, job: Job, mesh: Any) -> None:
        if not isinstance(mesh, Mesh) or len(mesh.axis_names) > 2:
            raise TypeError(
                "mesh must be a Mesh with one or two axes, such as "
                f'jax.make_mesh((4, 2), ("runs", "coordinates")); got {mesh!r}'
            )
        if job.problem.in_python:
            raise ValueError("a from_python function runs on one host: use workers=, not mesh=")
        devices = mesh.devices.reshape(len(mesh.devices), -1)
        is_turned = mesh.axis_names[0] in _SWARM_AXES
        devices = devices.T if is_turned else devices
        by_particle = mesh.axis_names[0 if is_turned else -1] == "particles"
        length = job.variant.swarm_size(job.problem.dim) if by_particle else job.problem.dim
        if length % devices.shape[1]:
            raise ValueError(
                f"{'n_particles' if by_particle else 'dim'} is {length}, which the mesh's second "
                f"axis of {devices.shape[1]} devices does not divide; choose another mesh shape"
            )
        self.mesh = Mesh(devices, ("runs", "swarm"))
        self.count = devices.size
        self.device = self.mesh.local_devices[0]
        self._split = (1 if by_particle else -1, length)

    def hardware(self) -> Hardware:
        sharing = len(self.mesh.local_devices) if self.device.platform == "cpu" else 1
        free = memory.free_bytes(self.device) * self.mesh.shape["swarm"] / sharing
        (megabytes,) = self.agree((min(free / 2**20, checks.MAX_COUNT),))
        is_accelerator = platform_of(self.device) != "cpu"
        return Hardware(False, 1, megabytes * 2**20, self.mesh.shape["runs"], is_accelerator)

    def spread(self, program: Callable[..., Any]) -> Callable[..., Any]:
        return functools.partial(_on_mesh, program, self.mesh, self._split)

    def put_job(self, job: Job) -> Job:
        return self._put(job, lambda _: NamedSharding(self.mesh, P()))

    def put(self, runs: PyTree) -> PyTree:
        return self._put(runs, self._sharding)

    def describe(self, leaf: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=self._sharding(leaf))

    def agree(self, numbers: tuple[Any, ...]) -> Any:
        if not self.mesh.is_multi_process:
            return numbers
        return internals.multihost().broadcast_one_to_all(np.array(numbers, np.int32)).tolist()

    def _sharding(self, leaf: Any) -> NamedSharding:
        return _sharding(self.mesh, self._split, leaf)

    def _keep(self, tree: PyTree) -> PyTree:
        """JAX divides an axis only evenly. Where the runs do not divide, another axis is used."""
        if self.mesh.is_multi_process:  # every process gets the whole
            return jax.device_put(tree)

        def keep(leaf: Any) -> Any:
            count = self.mesh.shape["runs"]
            axes = list(self._sharding(leaf).spec) or [None] * leaf.ndim
            axes[0] = None
            fits = [i for i, n in enumerate(leaf.shape) if n and n % count == 0 and axes[i] is None]
            if fits:
                axes[fits[0]] = "runs"
            elif leaf.size >= _FEW_NUMBERS:
                return leaf  # a copy on every device would take more room than the runs had
            return jax.device_put(leaf, NamedSharding(self.mesh, P(*axes)))

        return jax.tree.map(keep, tree)

    def _put(self, tree: PyTree, sharding: Callable[[Any], NamedSharding]) -> PyTree:
        def put(leaf: Any) -> jax.Array:
            if not self.mesh.is_multi_process:
                return jax.device_put(leaf, sharding(leaf))
            if jax.dtypes.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key):
                words = put(jax.random.key_data(leaf))
                return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
            # Every process holds the whole value, and takes its own part.
            leaf = np.asarray(jax.numpy.asarray(leaf))
            return jax.make_array_from_callback(leaf.shape, sharding(leaf), leaf.__getitem__)

        return jax.tree.map(put, tree)


def choose_devices(job: Job, traces: Traces, n_runs: int, mesh: Any) -> OneDevice:
    """By default, all local accelerators share the runs."""
    if mesh is None and not job.problem.in_python and not jax_setting("jax_default_device"):
        local = jax.local_devices()[:n_runs]
        if len(local) > 1 and local[0].platform != "cpu":
            mesh = Mesh(np.array(local), ("runs",))
    if mesh is None:
        return OneDevice(job.problem.in_python)
    devices = DeviceMesh(job, mesh)
    is_crowded = devices.device.platform == "cpu" and devices.count >= max(cores(), 2)
    if is_crowded and not mesh.is_multi_process and _batches_lapack(job, traces):
        reason = "f calls LAPACK, which can deadlock with a CPU device on every core"
        warnings.warn(f"mesh is not used: {reason}", stacklevel=4)
        return OneDevice(in_python=False)
    return devices


def _batches_lapack(job: Job, traces: Traces) -> bool:
    keys: Any = np.zeros((2, 2), np.uint32) if job.problem.noisy else None
    values = jax.jit(lambda points: traces.objective().values(points, keys))
    return batches_lapack(library_calls(values.lower(np.zeros((2, job.problem.dim)))))


def _sharding(mesh: Mesh, split: tuple[int, int], leaf: Any) -> NamedSharding:
    axes: list[str | None] = ["runs"] + [None] * (leaf.ndim - 1)
    axis, length = split
    if 0 in leaf.shape:  # XLA returns an empty array undivided, whatever is asked for
        return NamedSharding(mesh, P())
    if mesh.shape["swarm"] > 1 and leaf.ndim > 1 and leaf.shape[axis] == length:
        axes[axis] = "swarm"
    return NamedSharding(mesh, P(*axes))


def _on_mesh(program: Callable[..., Any], mesh: Mesh, split: tuple[int, int], *args: Any) -> Any:
    if mesh.shape["swarm"] == 1:  # each device loops on its own, with no collective at all
        specs: Any = {"in_specs": (P(), P("runs"), P()), "out_specs": P("runs")}
        return jax.shard_map(program, mesh=mesh, check_vma=False, **specs)(*args)
    # The compiler divides the program to fit the state's layout.
    runs = program(*args)
    layout = jax.tree.map(functools.partial(_sharding, mesh, split), runs)
    return jax.lax.with_sharding_constraint(runs, layout)
