"""A function compiled for some arguments, from the caches if it can be."""

import functools
import re
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpso._compile import background, cache, disk, fingerprint, internals, meshes, names, options
from jaxpso._compile.fingerprint import Fingerprint
from jaxpso._compile.graph import trace
from jaxpso._compile.routines import Question, Running, Segment
from jaxpso._compile.segments import Splitter
from jaxpso._util.trees import PyTree, Static, jax_setting

# JAX may prepare a library's routine only when it lowers a call, which a stored program skips. We
# can do that for LAPACK, and the others here need nothing: CUDA's, and those built into XLA.
_STORABLE = re.compile(r"lapack_|cu_|cusolver_|\w+hlo\.|[A-Z]")
_CALL = re.compile(r'custom_call @"?([\w.$]+).*? : \((?:tensor<((?:\d+x)*))?')


_Compiling = tuple[Future[Any], set[tuple[str, int]]]  # a segment's code, and its library calls


class _Code(NamedTuple):
    """What is cached. Once compiled it holds no jaxpr, and so nothing that was closed over."""

    routine: Any  # a Routine or a Cycle
    questions: list[Question]
    calls: set[tuple[str, int]]  # as from `library_calls`
    scratch: int | Future[int]  # a future while it compiles
    # For our own functions, also what tracing them would tell:
    constants: Any = None
    shapes: PyTree = None


class Program:
    """`function(*args)` on flat lists of arrays. Making one traces it, unless it is in a cache.

    Args:
        args: They may hold ShapeDtypeStructs. The program runs where they are committed.
        donate: The number of an argument whose arrays the program may overwrite.
        tuning: The kind of program, which decides the compiler's options.
        is_repeated: Whether each result becomes the last argument of the next call. The result's
            leaves may then be followed by a head start on that call, as in `cycles.py`.
        shares_segments: Whether each `segments.shared` function is compiled once for all.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *args: Any,
        donate: int | None = None,
        tuning: options.Tuning = options.Tuning.USUAL,
        is_repeated: bool = False,
        shares_segments: bool = False,
    ) -> None:
        leaves = list(map(jax.tree.leaves, args))
        self._shardings = [_sharding(leaf) for each in leaves for leaf in each]
        given = set(filter(None, self._shardings))
        devices = [device for sharding in given for device in sharding.addressable_devices]
        self._device = devices[0] if devices else default_device()
        self._is_spread = any(map(is_spread, given))
        self._donated = [i == donate for i, each in enumerate(leaves) for _ in each]
        self._options = options.wanted(self._device, tuning)
        how = fingerprint.combine(
            self._placement(), self._donated, self._options, is_repeated, shares_segments
        )
        name = names.of(Static(function), *args)
        self._name = name and cache.key(leaves, name, how)
        self._pending: Splitter | None = None  # until it is handed to the compiler
        self._is_ready = False

        self._code: Any = self._name and self._find(self._name)
        if self._code:
            self.constants = self._code.constants
            self.shapes = self._code.shapes
            return
        graph, constants, self.shapes, _ = trace(function, *args)
        graph, constants = meshes.off_mesh(graph, constants)
        self.constants = list(map(self._moved, constants))
        # A name that cannot be stored may still trace to a program that can.
        lasting = self._name and not self._name.objects
        self._key = None if lasting else cache.key((), graph.fingerprint, how)
        self._code = self._key and self._find(self._key)
        if self._code is None:
            self._pending = Splitter(graph, is_repeated, shares_segments)
        elif self._name:
            cache.COMPILED.put(self._name, self._named(self._code))

    @property
    def questions(self) -> list[Question]:
        """The shapes of all that it may ask."""
        return (self._pending or self._code).questions

    @property
    def batches_lapack(self) -> bool:
        self.compile()
        return batches_lapack(self._code.calls)

    def compile(self) -> None:
        """Begin to, in the background. JAX's settings are local to a thread, so this one lowers."""
        if (splitter := self._pending) is None:
            return
        calls: set[tuple[str, int]] = set()
        compiling = []
        for segment in splitter.segments:
            if segment.is_shared:
                future, its_calls = self._compile_shared(segment)
            else:
                is_whole = segment.function is splitter.graph
                future, its_calls = self._compile_segment(segment, self._options, is_whole)
            compiling.append(future)
            calls |= its_calls
        code = _Code(splitter.routine, splitter.questions, calls, 0)
        known_by = (self._key, code), (self._name, self._named(code))
        entries = {key: entry for key, entry in known_by if key}
        is_storable = all(_STORABLE.match(name) for name, _ in calls)
        lasting = [key for key in entries if is_storable and not key.objects]
        files = [(disk.place(key.digest, self._device), entries[key]) for key in lasting]
        finish = functools.partial(_finish, splitter.segments, compiling, files)
        scratch = background.after(compiling, finish)
        for key, entry in entries.items():
            cache.COMPILED.put(key, entry._replace(scratch=scratch))
        self._code = code._replace(scratch=scratch)
        self._pending = None

    def wait(self) -> int:
        """Until it is compiled. Returns the bytes that it needs beside its inputs and results."""
        self.compile()
        scratch = self._code.scratch
        scratch = scratch.result() if isinstance(scratch, Future) else scratch
        if not self._is_ready and not self._is_spread:  # or each call would copy them there
            self.constants = jax.device_put(
                self.constants, self._device if any(self._shardings) else None
            )
        self._is_ready = True
        return scratch

    def start(self, leaves: Sequence[Any]) -> Running:
        """A generator that yields the program's questions, and returns the result's leaves."""
        if not self._is_ready:
            self.wait()
        return self._code.routine.run([*self.constants, *leaves])

    def __call__(self, leaves: Sequence[Any]) -> list[Any]:
        """The result's leaves, for a program that never pauses."""
        if not self._is_ready:
            self.wait()
        return self._code.routine.steps[0].action(*self.constants, *leaves)

    def _compile_segment(
        self, segment: Segment, chosen: dict[str, Any], is_whole: bool
    ) -> _Compiling:
        """Lower a segment, and hand it to the compiler with the `chosen` options."""
        lowered = self._lower(segment, is_whole)
        calls = library_calls(lowered)
        return background.submit(options.compiled, lowered, chosen), calls

    def _compile_shared(self, segment: Segment) -> _Compiling:
        """Compile a shared segment, unless another program has. It is always optimised."""
        chosen = options.wanted(self._device, options.Tuning.QUICK)
        key = cache.key((), "shared", segment.function.fingerprint, self._placement(), chosen)
        kept = cache.COMPILED.get(key)
        if kept is None or background.has_failed(kept[0]):
            kept = self._compile_segment(segment, chosen, is_whole=False)
            cache.COMPILED.put(key, kept)
        return kept

    def _placement(self) -> Fingerprint:
        if self._is_spread:
            return Fingerprint("spread", (Static(tuple(self._shardings)),))
        return fingerprint.combine(self._device.platform, self._device.id, any(self._shardings))

    def _moved(self, constant: Any) -> Any:
        """An array that the function closed over may be committed to another device."""
        if _sharding(constant) is None:
            return constant
        if self._is_spread:
            return jax.device_get(constant)
        return jax.device_put(constant, self._device)

    def _find(self, key: Fingerprint) -> _Code | None:
        if kept := cache.COMPILED.get(key):
            return None if background.has_failed(kept.scratch) else kept
        if found := not key.objects and disk.load(key.digest, self._device):
            if any(name.startswith("lapack_") for name, _ in found.calls):
                _load_lapack()
            cache.COMPILED.put(key, found)
        return found or None

    def _named(self, code: _Code) -> _Code:
        return code._replace(constants=self.constants, shapes=self.shapes)

    def _lower(self, segment: Segment, is_whole: bool) -> jax.stages.Lowered:
        one = internals.on_one_device(self._device) if any(self._shardings) else None
        shardings = [one] * len(segment.inputs)
        n = len(self.constants)
        if is_whole and self._is_spread:
            shardings = [*[None] * n, *self._shardings]
        specs = [
            jax.ShapeDtypeStruct(like.shape, like.dtype, sharding=place, weak_type=like.weak_type)
            for like, place in zip(segment.inputs, shardings, strict=True)
        ]
        donated = [n + i for i, given in enumerate(self._donated) if given and is_whole]
        keywords: dict[str, Any] = {"donate_argnums": donated}
        if one is not None and not self._is_spread:
            keywords["out_shardings"] = one
        with jax.default_device(self._device):
            return jax.jit(_as_function(segment.function), **keywords).lower(*specs)


def _finish(
    segments: list[Segment], compiling: list[Future[Any]], files: list[tuple[Path | None, _Code]]
) -> int:
    """Store the compiled segments. Returns the most scratch memory that one needs on a device."""
    for segment, future in zip(segments, compiling, strict=True):
        segment.take_code(future.result())
    reports = [future.result().memory_analysis() for future in compiling]
    scratch = max((getattr(report, "temp_size_in_bytes", 0) for report in reports), default=0)
    for path, code in files:
        disk.store(path, code._replace(scratch=scratch))
    return scratch


def call_jitted(function: Callable[..., Any], args: tuple[Any, ...], *also: Fingerprint) -> PyTree:
    """`jax.jit(function)(*args)`, for use under a transformation, keyed by what it traces to.

    `also` is for the batching rules that the transformation will apply.
    """
    name = names.of(Static(function), *args)
    key = name and cache.key(args, "jitted", name, *also)
    if key and (found := cache.COMPILED.get(key)):
        jitted, constants, shapes = found
    else:
        graph, constants, shapes, _ = trace(function, *args)
        key = key or cache.key((), "jitted", graph.fingerprint, *also)
        if found := cache.COMPILED.get(key):
            jitted = found[0]
        else:
            jitted = jax.jit(_as_function(graph))
            # Without a name, the constants are the user's.
            cache.COMPILED.put(key, (jitted, constants, shapes) if name else (jitted,))
    leaves = jitted(*constants, *jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def library_calls(lowered: jax.stages.Lowered) -> set[tuple[str, int]]:
    """The routines outside XLA that a program calls, each with the axes of its first operand."""
    return {(name, sizes.count("x")) for name, sizes in _CALL.findall(lowered.as_text())}


def batches_lapack(calls: set[tuple[str, int]]) -> bool:
    """Such a call holds one of XLA's threads while it waits for the others, which can deadlock."""
    return any(name.startswith("lapack_") and axes > 2 for name, axes in calls)


def is_spread(sharding: Any) -> bool:
    """Whether it refers to a mesh, even one of a single device."""
    device, *others = sharding.device_set
    alone = internals.on_one_device(device, memory_kind=sharding.memory_kind)
    return bool(others) or sharding != alone


def default_device() -> Any:
    device = jax_setting("jax_default_device") or jax.local_devices()[0]
    return jax.local_devices(backend=device)[0] if isinstance(device, str) else device


def _as_function(function: Callable[..., list[Any]]) -> Callable[..., list[Any]]:
    def program(*arguments: Any) -> list[Any]:  # the name that profiles show
        return function(*arguments)

    return program


def _sharding(leaf: Any) -> Any:
    placed = isinstance(leaf, jax.ShapeDtypeStruct) or getattr(leaf, "committed", False)
    return leaf.sharding if placed else None


@functools.cache
def _load_lapack() -> None:
    with jax.default_device("cpu"):
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
