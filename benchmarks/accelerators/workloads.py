"""The jobs that the check times. The public functions are called in processes of their own."""

import functools
import importlib.util
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxpso
from benchmarks import harness
from benchmarks.accelerators import problems
from benchmarks.speed import race

FITS = "fits"  # in place of a variant's name
_STARTS_OF_A_FIT = 2
_BYTES = 4  # of a float32
_PASSES = 5  # over a swarm's numbers in a generation: x, v and p are read, and x and v written
_WARM_SECONDS = 1.5  # after which no further round begins
_MOST_ROUNDS = 7


class Workload(NamedTuple):
    """Runs of a variant on Sphere, or `runs` fits of a decay. The default is the reference cell."""

    variant: str = "pso"
    runs: int = 30
    particles: int = 40
    dim: int = 30
    evals: int = 100_000

    @property
    def least_bytes(self) -> float:
        """What must at least pass through the device's memory, if none of it stays in a cache."""
        if self.variant == FITS:  # the data are read for each Jacobian
            jacobians = self.runs * _STARTS_OF_A_FIT * self.evals / (self.dim + 1)
            return jacobians * len(problems.TIMES) * _BYTES
        return self.runs * self.evals * self.dim * _PASSES * _BYTES

    def describe(self) -> str:
        if self.variant == FITS:
            return f"{self.runs:,} fits of {self.dim} parameters"
        runs = f"{self.runs:,} x {self.particles:,} x {self.dim:,}"
        return f"`{self.variant}`, {runs}, {self.evals:,} evaluations"


def machine() -> dict[str, Any]:
    """The platform, a line on the hardware and the versions, and the device's bytes per second."""
    device = jax.devices()[0]
    packages = ["jaxlib"] + ["evosax"] * _has_evosax()
    description = f"{harness.describe_machine(packages)}, jaxpso {jaxpso.__version__}"
    if device.platform != "cpu":
        description += f"; {' '.join(device.client.platform_version.split())}"
    return {"platform": device.platform, "description": description, "bandwidth": _bandwidth()}


def timings(fields: list[Any], with_evosax: bool) -> dict[str, Any]:
    """The cold and warm seconds of jaxpso on a `Workload`, and of evosax, which take turns."""
    workload = Workload(*fields)
    size = race.Size(workload.runs, workload.evals, workload.particles, workload.dim)
    contestants = {"jaxpso": _ours(workload, size)}
    seconds = {"jaxpso": [harness.seconds(contestants["jaxpso"])]}
    found: dict[str, Any] = {}
    if with_evosax and workload.variant == "pso" and _has_evosax():
        try:
            peer = race.evosax(race.sphere, size)
            seconds["evosax"] = [harness.seconds(peer)]
            contestants["evosax"] = peer
        except Exception as error:  # whatever fails in a peer is no failure of the check
            found["remark"] = f"evosax has failed: {error!r:.300}"

    for _ in range(_MOST_ROUNDS):
        for name, contestant in contestants.items():
            seconds[name].append(harness.seconds(contestant))
        if sum(sum(each[1:]) for each in seconds.values()) > _WARM_SECONDS:
            break
    if not np.isfinite(contestants["jaxpso"]()).all():
        raise ValueError("a run has ended without a finite value")
    return found | {
        name: {"cold": cold, "warm": statistics.median(warm)}
        for name, (cold, *warm) in seconds.items()
    }


def _ours(workload: Workload, size: race.Size) -> Callable[[], jax.Array]:
    if workload.variant == "pso":
        return race.ours(race.sphere, size)
    if workload.variant == FITS:
        return _fits(workload)
    variant = getattr(jaxpso, workload.variant)(n_particles=workload.particles)
    problem = problems.sphere(workload.dim)
    return lambda: jaxpso.run(variant, problem, 0, workload.runs, max_evals=workload.evals).best_f


def _fits(workload: Workload) -> Callable[[], jax.Array]:
    noise = np.random.default_rng(0).normal(0, 0.1, (workload.runs, len(problems.TIMES)))
    data = jnp.asarray(problems.decay(problems.DECAY, np) + noise)

    def fit_one(observed: jax.Array) -> tuple[jax.Array, jax.Array]:
        problem = problems.fit().replace(f=lambda x: problems.decay(x) - observed)
        fit = jaxpso.least_squares(problem, 0, _STARTS_OF_A_FIT, max_evals=workload.evals)
        return fit.fun, fit.stderr

    fit_all = jax.jit(jax.vmap(fit_one))
    return lambda: fit_all(data)[0]


def _bandwidth() -> float:
    """The bytes that are read and written in a second, by passes over an array beyond any cache."""
    passes = 10
    array = jnp.zeros(2**26 if jax.default_backend() == "cpu" else 2**28, jnp.float32)

    @functools.partial(jax.jit, donate_argnums=0)
    def raised(array: jax.Array) -> jax.Array:
        return array + 1

    def all_passes() -> jax.Array:
        nonlocal array
        for _ in range(passes):
            array = raised(array)
        return array

    return 2 * passes * array.nbytes / min(harness.seconds(all_passes) for _ in range(3))


def _has_evosax() -> bool:
    return importlib.util.find_spec("evosax") is not None
