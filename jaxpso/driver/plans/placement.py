"""How a job is compiled and how its runs are divided: pure functions of traits and sizes.

The mode depends on the call's arguments alone, so that the same call gives the same bits.
"""

import math
from typing import NamedTuple

import jax

from jaxpso._compile.options import Tuning
from jaxpso._core.archive import chunk_size
from jaxpso._core.variant import Traits
from jaxpso._util import kernels

MODES = ("apart", "fused", "plain")

# Apart, each batch of points costs some calls from Python, and each number an extra trip through
# memory. Beyond these limits that is a good share of the time to compile the loop anew.
_MAX_BATCHES = 2000
_MAX_NUMBERS = 5e7
_STAGED_COMPILES_LONGER = 5
_LOCAL_SEARCH_BATCH = 5  # a line search asks for single points
_CALLS_WORK = 400_000  # the numbers that a core could touch during a generation's calls from Python
_OPTIMIZER_WORK = 30  # the numbers that an optimizer touches for each coordinate of a point
_MODERATE_WORK = 4 * _OPTIMIZER_WORK
_PASSES = 10  # over the pairs of a front, in a generation

_RUNS_OF_A_VMAP = 4  # a staged generation under vmap takes about as long as so many without
_FEW_RUNS = 16
_TINY_NUMBERS = 1000  # particles x D on which even unoptimised code is faster than its call
_FEW_PAIRS = 30_000  # of a front's points, which unoptimised code still compares quickly
_SHORT_FRONT_EVALS = 50_000
_BLOCK_NUMBERS = 10_000  # runs x particles x D that keep a block's swarm in a core's L2 cache
_ALONE_NUMBERS = 500  # particles x D from which one run gives a kernel enough to do
_SMALL_WORK = 4000  # an objective that touches fewer numbers has no long sums
_SCRATCH_NUMBERS = 2**22  # of a block's runs together
_MANY_GENERATIONS = 200  # beside which a slow first one does not count
_BYTES_PER_NUMBER = 16 * 8  # a generous bound on a program's memory, for each number of a swarm
_BYTES_PER_TEMPORARY = 2 * 8  # for each number of the objective's largest array, and of its input

_STRIDE = 32
_QUICK_GENERATION = 1e8  # numbers, which take an accelerator a few times as long as a wait


class Sizes(NamedTuple):
    """The job and its objective."""

    runs: int
    particles: int
    dim: int
    max_evals: int
    work: float = 0  # the numbers that the evaluation of one point touches
    is_transcendental: bool = False
    in_python: bool = False
    is_cached: bool = False  # the host repays known points, and so changes the state each time
    constrained: bool = False
    has_callback: bool = False
    is_fit: bool = False
    jacobian: int = 0  # the numbers in that of its residuals, where they are known
    front: int = 0  # the points in a run's archive
    largest_array: int = 0  # the numbers in the largest array that one point's evaluation makes
    has_open_loop: bool = False  # the objective has a loop whose length is not known
    is_watched: bool = False  # a callback or `record` looks at every generation

    @property
    def pairs(self) -> int:
        """The most pairs of points that are compared when a batch is offered to a run's archive."""
        if not self.front:
            return 0
        rows = min(self.particles, chunk_size(self.front))
        return math.ceil(self.particles / rows) * (self.front + rows) ** 2


class Hardware(NamedTuple):
    """What the runs may use."""

    is_cpu: bool  # one CPU device, as opposed to an accelerator or a mesh
    cores: int
    free_bytes: float  # for the runs of one shard
    shards: int = 1  # among which a mesh divides the runs
    is_accelerator: bool = False


class Placement(NamedTuple):
    """The runs go in blocks of `size`, which share their programs and are advanced by `threads`."""

    size: int
    threads: int = 1
    tuning: Tuning = Tuning.USUAL
    first_tuning: Tuning | None = None  # for the program of the first swarm, where it differs
    by_columns: bool = False  # the loop stores its arrays with the particles innermost
    by_stage: bool = False  # each run goes through the code of its own stage, without vmap
    joins_calls: bool = False  # one call learns a batch and proposes the next
    shares_front: bool = False  # the stages leave the update of the front to one program
    looks_ahead: bool = False  # a generation is begun before the last one's stage is known
    rows: int = 0  # to which small requests are padded
    stride: int = 1  # the generations between two tests for the loop's end


def choose_mode(traits: Traits, sizes: Sizes, hardware: Hardware) -> str:
    """Apart, unless the job is long enough to repay compiling its objective into the loop."""
    batch: float = sizes.particles
    if traits.staged:
        batch *= _STAGED_COMPILES_LONGER / min(sizes.runs, _RUNS_OF_A_VMAP)
    elif traits.light:
        batch /= sizes.runs
    elif traits.sequential:
        batch = 1
    elif traits.local_search:
        batch = min(batch, _LOCAL_SEARCH_BATCH)
    numbers = sizes.runs * sizes.max_evals * sizes.dim
    is_short = sizes.max_evals <= _MAX_BATCHES * batch and numbers <= _MAX_NUMBERS
    return "apart" if sizes.in_python or (is_short and hardware.is_cpu) else "fused"


def place(mode: str, traits: Traits, sizes: Sizes, hardware: Hardware) -> Placement:
    """One vmapped program uses CPU cores poorly, so each core gets blocks of its own.

    Anything else gets a single block, unless memory is short. So does a Python function, which may
    not be safe in several threads.
    """
    if mode == "plain" or sizes.in_python or not hardware.is_cpu:
        each = math.ceil(sizes.runs / hardware.shards)
        per_point = _BYTES_PER_NUMBER * sizes.dim + _BYTES_PER_TEMPORARY * sizes.largest_array
        room = hardware.free_bytes / (sizes.particles * per_point)
        found = Placement(hardware.shards * block_size(each, 1, int(min(each, room))))
    elif mode == "apart":
        found = _apart_on_cpu(sizes, hardware.cores)
    else:
        found = _fused_on_cpu(traits, sizes, hardware.cores)
    scratch = sizes.jacobian + sizes.pairs
    if hardware.is_cpu and not sizes.in_python and found.size * scratch > _SCRATCH_NUMBERS:
        largest = _SCRATCH_NUMBERS // scratch
        found = found._replace(size=block_size(sizes.runs, found.threads, largest))
    if mode == "apart":
        return _tuned_apart(found, traits, sizes)
    if mode == "fused" and hardware.is_accelerator:
        found = found._replace(stride=stride(traits, sizes, found.size // hardware.shards))
    is_quick = traits.staged and sizes.work <= _SMALL_WORK
    return found._replace(tuning=Tuning.QUICK) if is_quick else found


def stride(traits: Traits, sizes: Sizes, runs: int) -> int:
    """The generations between two tests for the end, on an accelerator with so many `runs`.

    Strides compile the generation several times, and the last one is computed twice. That pays
    only where the wait at the test is a good share of a generation.
    """
    numbers = runs * sizes.particles * (sizes.work + _OPTIMIZER_WORK * sizes.dim)
    is_slow = numbers > _QUICK_GENERATION or traits.sequential
    # The members of a recipe are branches, which the host takes if they have a loop or a library.
    has_open_branch = traits.staged and (sizes.constrained or kernels.needs_library(sizes.dim))
    waits_anyway = has_open_branch or sizes.front or sizes.has_open_loop or sizes.is_watched
    calls_the_host = sizes.in_python or sizes.has_callback
    # A fit by descents alone ends within a few strides.
    is_brief = sizes.is_fit and traits.gradients and not traits.staged
    return 1 if is_slow or waits_anyway or calls_the_host or is_brief else _STRIDE


def shrunk(placed: Placement, share: float, sizes: Sizes, hardware: Hardware) -> Placement | None:
    """A placement with at most `share` of the runs that `placed` has at work, or None for one."""
    each = placed.size // hardware.shards
    if each == 1 and placed.threads == 1:
        return None
    at_work = int(each * placed.threads * min(share, 0.5))  # halving bounds the compilations
    threads = max(1, min(placed.threads, at_work))
    each = block_size(math.ceil(sizes.runs / hardware.shards), threads, at_work // threads)
    return placed._replace(size=each * hardware.shards, threads=threads)


def _tuned_apart(blocks: Placement, traits: Traits, sizes: Sizes) -> Placement:
    """A few runs of a staged variant do without vmap, which takes seconds longer to compile."""
    extra_batches = (sizes.runs - _RUNS_OF_A_VMAP) * sizes.max_evals / sizes.particles
    are_few = sizes.runs <= _FEW_RUNS and extra_batches <= _MAX_BATCHES / 2
    numbers = sizes.particles * sizes.dim + sizes.pairs
    blocks = blocks._replace(tuning=Tuning.QUICK)
    if blocks.size > 1 and not (traits.staged and are_few):
        is_tiny = sizes.is_fit and not sizes.constrained and blocks.size * numbers <= _TINY_NUMBERS
        # A front's few large kernels repay a full optimisation. JAX 0.10 fails at their loops.
        if sizes.front and not traits.staged and jax.__version_info__ >= (0, 11):
            return blocks._replace(tuning=Tuning.ARITHMETIC)
        return blocks._replace(tuning=Tuning.HASTY) if is_tiny else blocks
    is_tiny = numbers <= _TINY_NUMBERS and not sizes.constrained
    shares_front = traits.staged and sizes.front > 0
    if shares_front:  # the dearest part of a generation is then optimised in any case
        is_tiny = _is_short_front(sizes)
    alone = blocks._replace(
        by_stage=True,
        joins_calls=not sizes.is_cached,
        shares_front=shares_front,
        tuning=Tuning.HASTY if is_tiny else Tuning.QUICK,
        first_tuning=Tuning.HASTY if is_tiny or numbers <= _BLOCK_NUMBERS else None,
    )
    if not _is_cheap(sizes):
        return alone
    # An objective this cheap gains nothing from a batch of several runs.
    is_quick = numbers <= _BLOCK_NUMBERS and not sizes.has_callback
    rows = sizes.particles if is_quick else 0
    return alone._replace(
        size=1, threads=1 if is_quick else blocks.threads, rows=rows, looks_ahead=is_quick
    )


def _is_short_front(sizes: Sizes) -> bool:
    """Whether a search for a front would end before the optimisation of its stages had paid off."""
    is_small = sizes.particles * sizes.dim <= _TINY_NUMBERS and sizes.pairs <= _FEW_PAIRS
    return is_small and sizes.runs * sizes.max_evals <= _SHORT_FRONT_EVALS


def _is_cheap(sizes: Sizes) -> bool:
    """Whether the objective costs no more than the optimizer."""
    return not sizes.in_python and sizes.work <= max(_SMALL_WORK, _OPTIMIZER_WORK * sizes.dim)


def _repays_copies(sizes: Sizes) -> bool:
    """Whether a program for each stage is worth a compiled copy of the objective in each.

    One program for all stages fills a batch for each of them, which takes long at a large D.
    """
    is_large = sizes.particles * sizes.dim > _BLOCK_NUMBERS
    is_moderate = sizes.work <= _MODERATE_WORK * sizes.dim
    return _is_cheap(sizes) or (is_large and is_moderate)


def _apart_on_cpu(sizes: Sizes, cores: int) -> Placement:
    """Threads cannot share the calls from Python, so only much work gets several."""
    work = sizes.particles * (sizes.work + _OPTIMIZER_WORK * sizes.dim) + _PASSES * sizes.pairs
    # Padding is next to free here, and lets similar numbers of runs share their programs.
    if (rounded := 1 << (sizes.runs - 1).bit_length()) * work < _CALLS_WORK:
        return Placement(rounded, rows=sizes.particles)
    threads = max(1, min(int(sizes.runs * work // _CALLS_WORK), cores, sizes.runs))
    largest = 8 * _BLOCK_NUMBERS // (sizes.particles * sizes.dim)
    return Placement(block_size(sizes.runs, threads, largest), threads)


def _fused_on_cpu(traits: Traits, sizes: Sizes, cores: int) -> Placement:
    n = sizes.particles
    numbers = n * sizes.dim
    is_small = sizes.work <= _SMALL_WORK
    # An arithmetic objective is one kernel, which leaves the cache to the swarm.
    is_arithmetic = is_small and not sizes.is_transcendental
    room = 2 * _BLOCK_NUMBERS if is_arithmetic else _BLOCK_NUMBERS
    # A batch pays for the branches of all its runs. But XLA has fast cosines and the like only for
    # arrays as large as a batch's. JAX 0.10 calls each small kernel of a local search apart.
    has_slow_search = traits.local_search and jax.__version_info__ < (0, 11)
    is_alone = traits.staged or (traits.branching and is_arithmetic and not has_slow_search)
    is_long = sizes.max_evals >= _MANY_GENERATIONS * n
    is_alone = is_alone and numbers >= _ALONE_NUMBERS
    return Placement(
        size=1 if is_alone else block_size(sizes.runs, cores, room // numbers),
        threads=cores,
        tuning=Tuning.ARITHMETIC if numbers <= room and is_arithmetic else Tuning.USUAL,
        first_tuning=Tuning.HASTY if numbers <= room and is_small and is_long else None,
        by_stage=is_alone and traits.staged and _repays_copies(sizes),
        # LLVM unrolls a loop of fewer than 24 passes, or a sum of at most 32 terms, before it
        # vectorises. Then a loop over particles fills the vectors better than one over coordinates.
        by_columns=not (traits.staged or sizes.front)
        and n >= 24
        and 1 < sizes.dim <= min(n - 1, 32),
    )


def block_size(n_runs: int, threads: int, largest: int) -> int:
    """Each thread gets the fewest blocks that it can, or one more if that saves padding."""
    fewest = math.ceil(n_runs / (threads * max(largest, 1)))
    sizes = {count: math.ceil(n_runs / (threads * count)) for count in (fewest, fewest + 1)}
    return sizes[min(sizes, key=lambda count: count * sizes[count])]
