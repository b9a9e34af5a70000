"""A function compiled for some arguments, from the caches if it can be."""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import make_single_device_sharding

from jaxpso._compile import cache, disk, fingerprint, names, options
from jaxpso._compile.fingerprint import Fingerprint
from jaxpso._compile.graph import Graph, trace
from jaxpso._compile.segments import Ask, Routine, Running, Splitter
from jaxpso._util.trees import PyTree, Static


class _Code(NamedTuple):
    """What is cached. It holds no jaxpr, and so nothing that the function closed over."""

    routine: Routine
    asks: set[Ask]
    scratch: int
    lapack_axes: int


class _Named(NamedTuple):
    """For our own functions, also what tracing them would tell."""

    code: _Code
    constants: list[Any]
    shapes: PyTree


class Program:
    """`function(*args)` on flat lists of arrays. Making one traces; `compile_all` finishes it.

    `args` may hold ShapeDtypeStructs. The arrays of argument number `donate` are given up.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *args: Any,
        donate: int | None = None,
        tuning: options.Tuning = options.Tuning.USUAL,
    ) -> None:
        self._shardings = list(map(_sharding, jax.tree.leaves(args)))
        self._device, self._spread = _placement(self._shardings)
        self._donated = [
            i == donate for i, arg in enumerate(args) for _ in range(len(jax.tree.leaves(arg)))
        ]
        self._options = options.wanted(self._device, tuning)
        how = fingerprint.combine(self._where(), self._donated, self._options)
        name = names.of((Static(function), args))
        self._name = name and cache.key(args, name, how)
        self._splitter: Splitter | None = None  # until it is compiled

        if self._name and (named := self._find(self._name)):
            self._code, self.constants, self.shapes = named
            return
        graph, self.constants, self.shapes, _ = trace(function, *args)
        # A name that cannot be stored may still trace to a program that can.
        lasting = self._name and not self._name.objects
        self._key = None if lasting else cache.key((), graph.fingerprint, how)
        self._code = self._key and self._find(self._key)
        if self._code is None:
            self._splitter = Splitter(graph)
        elif self._name:
            self._keep(self._name, _Named(self._code, self.constants, self.shapes))

    @property
    def asks(self) -> set[Ask]:
        return (self._splitter or self._code).asks

    @property
    def device(self) -> Any:
        """The device that its arguments are committed to, if they are."""
        return self._device if any(self._shardings) else None

    @property
    def scratch(self) -> int:
        """The bytes that it needs on one device beside its arguments and results."""
        return self._code.scratch

    @property
    def lapack_axes(self) -> int:
        return self._code.lapack_axes

    def start(self, leaves: Sequence[Any]) -> Running:
        """A generator that yields the program's requests, and returns the result's leaves."""
        if self._code is None:
            compile_all([self])
        return self._code.routine.run([*self.constants, *leaves])

    def __call__(self, leaves: Sequence[Any]) -> list[Any]:
        """The result's leaves, for a program that has no requests."""
        if self._code is None:
            compile_all([self])
        return self._code.routine.steps[0][0](*self.constants, *leaves)

    def _where(self) -> Fingerprint:
        if self._spread:
            return Fingerprint("spread", (Static(tuple(self._shardings)),))
        return fingerprint.combine(self._device.platform, self._device.id, any(self._shardings))

    def _find(self, key: Fingerprint) -> Any:
        if (kept := cache.COMPILED.get(key)) or key.objects:
            return kept
        if found := disk.load(key.digest, self._device):
            if (found.code if isinstance(found, _Named) else found).lapack_axes:
                _load_lapack()
            cache.COMPILED.put(key, found)
        return found

    def _keep(self, key: Fingerprint, value: Any) -> None:
        cache.COMPILED.put(key, value)
        if not key.objects:
            disk.store(key.digest, self._device, value)

    def _lower(self, graph: Graph, whole: bool) -> jax.stages.Lowered:
        one = make_single_device_sharding(self._device) if any(self._shardings) else None
        shardings, donated = [one] * len(graph.jaxpr.invars), []
        if whole:
            n = len(self.constants)
            shardings = [*[None] * n, *self._shardings] if self._spread else shardings
            donated = [n + i for i, given in enumerate(self._donated) if given]
        specs = [
            jax.ShapeDtypeStruct(aval.shape, aval.dtype, sharding=where, weak_type=aval.weak_type)
            for aval, where in zip((v.aval for v in graph.jaxpr.invars), shardings, strict=True)
        ]

        placed: dict[str, Any] = {} if self._spread or one is None else {"out_shardings": one}
        program, given = _as_function(graph), options.accepted(self._options)
        jitted = jax.jit(program, donate_argnums=donated, compiler_options=given, **placed)
        return jitted.lower(*specs)

    def _finish(self, splitter: Splitter) -> None:
        reports = [segment.compiled.memory_analysis() for segment in splitter.segments]
        scratch = max((getattr(report, "temp_size_in_bytes", 0) for report in reports), default=0)
        self._code = _Code(splitter.routine, splitter.asks, scratch, splitter.graph.lapack_axes)
        self._splitter = None
        if self._key:
            self._keep(self._key, self._code)
        if self._name:
            self._keep(self._name, _Named(self._code, self.constants, self.shapes))


def compile_all(programs: Sequence[Program]) -> None:
    """Compile on several threads. JAX's settings are local to a thread, so this one lowers."""
    due, compiling = {program: program._splitter for program in programs if program._splitter}, {}
    with ThreadPoolExecutor() as pool:
        for program, splitter in due.items():
            for segment in splitter.segments:
                if segment.compiled is None:
                    lowered = program._lower(segment.graph, whole=segment.graph is splitter.graph)
                    compiling[segment] = pool.submit(options.compiled, lowered, program._options)
    for segment, future in compiling.items():
        segment.compiled, segment.graph = future.result(), None
    for program, splitter in due.items():
        program._finish(splitter)


def call_jitted(function: Callable[..., Any], args: tuple[Any, ...], also: Fingerprint) -> PyTree:
    """`jax.jit(function)(*args)`, for use under a transformation, keyed by what it traces to."""
    name = names.of((Static(function), args))
    key = name and cache.key(args, "jitted", name, also)
    if key and (found := cache.COMPILED.get(key)):
        jitted, constants, shapes = found
    else:
        graph, constants, shapes, _ = trace(function, *args)
        key = key or cache.key((), "jitted", graph.fingerprint, also)
        if found := cache.COMPILED.get(key):
            jitted = found[0]
        else:
            jitted = jax.jit(_as_function(graph))
            # Without a name, the constants are the user's.
            cache.COMPILED.put(key, (jitted, constants, shapes) if name else (jitted,))
    leaves = jitted(*constants, *jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def _as_function(graph: Graph) -> Callable[..., list[Any]]:
    def program(*arguments: Any) -> list[Any]:  # the name that profiles show
        return graph(*arguments)

    return program


def _sharding(leaf: Any) -> Any:
    placed = isinstance(leaf, jax.ShapeDtypeStruct) or getattr(leaf, "committed", False)
    return leaf.sharding if placed else None


def _placement(shardings: Sequence[Any]) -> tuple[Any, bool]:
    """A device of the program, and whether it is spread over a mesh."""
    given = [sharding for sharding in shardings if sharding is not None]
    device = next(iter(given[0].addressable_devices)) if given else default_device()
    return device, any(map(is_spread, set(given)))


def is_spread(sharding: Any) -> bool:
    """Whether it refers to a mesh, even one of a single device."""
    device, *others = sharding.device_set
    plain = make_single_device_sharding(device, memory_kind=sharding.memory_kind)
    return bool(others) or sharding != plain


def default_device() -> Any:
    device = jax.config.values["jax_default_device"] or jax.local_devices()[0]
    return jax.local_devices(backend=device)[0] if isinstance(device, str) else device


@functools.cache
def _load_lapack() -> None:
    """JAX finds the LAPACK routines when it first lowers one. A stored program skips that step."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
