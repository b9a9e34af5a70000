"""The plain mode: `jax.jit` and `jax.pure_callback`, and nothing else.

It is the reference for the other modes, and serves where they cannot. It keeps nothing, so it
compiles at every call.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpso._compile import internals
from jaxpso._compile.routines import Question, Running
from jaxpso._util.kernels import full_precision
from jaxpso._util.trees import in_float64


def call_host(function: Callable[..., Any], arrays: Sequence[Any], replies: Sequence[Any]) -> Any:
    """Call `function(arrays)` from a traced program. It returns arrays shaped like `replies`.

    Both have the axes of the enclosing vmaps in front.
    """
    x64 = in_float64()
    dtypes = [array.dtype for array in arrays]

    # 64-bit numbers travel as pairs of words: the callback's thread may not share our x64 setting.
    def on_host(*given: Any) -> list[np.ndarray]:
        pairs = zip(map(np.array, given), dtypes, strict=True)
        with internals.enable_x64(x64):
            found = function([a if a.dtype == t else a.view(t)[..., 0] for a, t in pairs])
        found = [np.array(a, like.dtype) for a, like in zip(found, replies, strict=True)]
        return [a[..., None].view(np.uint32) if a.itemsize == 8 else a for a in found]

    def as_words(array: Any) -> Any:
        return lax.bitcast_convert_type(array, jnp.uint32) if array.dtype.itemsize == 8 else array

    shapes = [jax.eval_shape(as_words, like) for like in replies]
    found = jax.pure_callback(on_host, shapes, *map(as_words, arrays), vmap_method="broadcast_all")
    pairs = zip(found, replies, strict=True)
    return [a if a.dtype == r.dtype else lax.bitcast_convert_type(a, r.dtype) for a, r in pairs]


class Replay:
    """Pausing a program without cutting it.

    A callback cannot wait, as it would hold one of XLA's threads. So the program runs to its end on
    blank replies, and then from its start again, with one more true reply each time. The
    time grows as the square of the questions in one call.
    """

    def __init__(self) -> None:
        self.questions: list[Question] = []  # as traced, without the axes of vmaps
        self._replies: dict[Any, Sequence[Any]] = {}
        self._asked: Counter[Any] = Counter()
        self._unanswered: list[tuple[Any, Question]] = []

    def pause(self, tag: tuple[Any, ...], arrays: Sequence[Any], replies: Sequence[Any]) -> Any:
        """Hand `arrays` to the caller by a callback, for an answer shaped like `replies`."""
        specs = list(map(_spec, arrays))
        self.questions.append(Question(tag, specs))

        def reply(given: list[np.ndarray]) -> Sequence[Any]:
            # Not by their order, as XLA may swap two questions that do not depend on each other.
            content = tag, *(array.tobytes() for array in given)
            self._asked[content] += 1
            key = content, self._asked[content]
            if key in self._replies:
                return self._replies[key]
            self._unanswered = self._unanswered or [(key, Question(tag, given))]
            axes = given[0].shape[: given[0].ndim - specs[0].ndim]
            return [np.full(axes + like.shape, np.nan) for like in replies]

        return call_host(reply, arrays, replies)

    def run(self, call: Callable[[], list[Any]]) -> Running:
        replies: dict[Any, Sequence[Any]] = {}
        while True:
            self._replies = replies
            self._asked = Counter()
            self._unanswered = []
            results = jax.block_until_ready(call())
            if not self._unanswered:
                return results
            key, question = self._unanswered[0]
            replies[key] = yield question


class PlainProgram:
    """`jax.jit(function)` for `args`, with the interface of `Program`. It ignores its hints."""

    batches_lapack = False  # which matters only between threads

    def __init__(self, function: Any, *args: Any, replay: Replay | None = None, **_: Any) -> None:
        self._replay = replay or Replay()
        self.questions = self._replay.questions
        leaves, structure = jax.tree.flatten(args)
        with full_precision():
            # A new function, so that JAX traces the user's code as it is now.
            jitted = jax.jit(lambda *flat: function(*jax.tree.unflatten(structure, flat)))
            lowered = jitted.lower(*leaves)
        self._compiled = lowered.compile()
        self.shapes = jax.tree.map(_spec, lowered.out_info)

    def compile(self) -> None:
        """Do nothing, as a plain program is compiled when it is made."""

    def wait(self) -> int:
        return getattr(self._compiled.memory_analysis(), "temp_size_in_bytes", 0)

    def start(self, leaves: Sequence[Any]) -> Running:
        return self._replay.run(lambda: self(leaves))

    def __call__(self, leaves: Sequence[Any]) -> list[Any]:
        return jax.tree.leaves(self._compiled(*leaves))


def _spec(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype)
