"""What a jaxpr computes, as a key for its compiled program."""

import dataclasses
import enum
import functools
import hashlib
import sys
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpso._compile import internals
from jaxpso._util.trees import Static

# Parameters that the compiled program does not depend on. A custom rule matters only to a later
# transformation, so whoever transforms a jaxpr must fingerprint the outcome too.
_IGNORED = {
    "jit": {"name"},
    "reduce": {"computation"},
    "remat2": {"policy"},
    "custom_jvp_call": {"jvp_jaxpr_fun"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"},
    "custom_vmap_call": {"rule", "in_tree", "out_tree"},
}


class Fingerprint(NamedTuple):
    """Equal fingerprints mean equal programs. Only one without `objects` outlasts the process."""

    digest: str
    objects: tuple[Static, ...] = ()  # what has no lasting description, such as a callback


class Description:
    """Collects words and objects into a Fingerprint."""

    def __init__(self) -> None:
        self._words: list[str] = []
        self._objects: list[Static] = []

    def say(self, *words: Any) -> None:
        self._words += map(str, words)

    def hold(self, value: Any) -> None:
        self.say("object")
        self._objects.append(Static(value))

    def include(self, other: Fingerprint) -> None:
        self.say(other.digest)
        self._objects += other.objects

    def structure(self, structure: Any) -> None:
        if is_plain(structure):
            self.say(structure)
        else:
            self.hold(structure)

    def finish(self) -> Fingerprint:
        text = "\0".join(self._words).encode(errors="backslashreplace")
        return Fingerprint(hashlib.sha256(text).hexdigest(), tuple(self._objects))


def combine(*parts: Any) -> Fingerprint:
    """One fingerprint for some others, and for values that `str` describes in full."""
    description = Description()
    for part in parts:
        if isinstance(part, Fingerprint):
            description.include(part)
        else:
            description.say(part)
    return description.finish()


def of(value: Any) -> Fingerprint:
    """The fingerprint of a jaxpr, an array's contents, or a list of those."""
    description = Description()
    _value(description, value)
    return description.finish()


def of_calls(jaxpr: Any) -> Fingerprint | None:
    """As `of`, but a jitted function is known by identity. None if a rule stands outside those."""
    _jaxpr(description := _Calls(), jaxpr)
    return None if description.has_rules else description.finish()


class _Calls(Description):
    has_rules = False


def _jaxpr(out: Description, jaxpr: Any) -> None:
    numbers: dict[Any, int] = {}

    def read(atom: Any) -> None:
        if isinstance(atom, internals.Literal):
            out.say(atom.aval, getattr(atom.aval, "weak_type", None))
            out.say(of_array(atom.val))
        else:
            out.say(numbers[atom])

    for variable in (*jaxpr.constvars, *jaxpr.invars):
        numbers[variable] = len(numbers)
        out.say(variable.aval, getattr(variable.aval, "weak_type", None))
    context = None
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        out.say("=", name)
        if name == "ffi_call" or not is_jaxs_own(equation.primitive):
            out.hold(equation.primitive)  # its code may change under the same name
        if equation.ctx is not context:
            context = equation.ctx
            out.say(context)
        for atom in equation.invars:
            read(atom)
        ignored = _IGNORED.get(name, set())
        if isinstance(out, _Calls):
            out.has_rules |= name.startswith("custom_") or name == "remat2"
            if name == "jit":
                out.hold(equation.params["jaxpr"])
                ignored = ignored | {"jaxpr"}
        for key in sorted(equation.params.keys() - ignored):
            out.say(key)
            _value(out, equation.params[key])
        for variable in equation.outvars:
            numbers[variable] = len(numbers)
    out.say("return")
    for atom in jaxpr.outvars:
        read(atom)


def _value(out: Description, value: Any) -> None:
    if value is None or isinstance(value, bool | int | float | str | enum.Enum | np.dtype):
        out.say(repr(value))
    elif isinstance(value, internals.ClosedJaxpr):
        _value(out, value.consts)
        _jaxpr(out, value.jaxpr)
    elif isinstance(value, internals.Jaxpr):
        _jaxpr(out, value)
    elif isinstance(value, jax.core.Tracer):
        out.hold(object())  # it has no value, so nothing can equal it
    elif isinstance(value, jax.Array) or hasattr(value, "__array__"):
        out.say(of_array(value))
    elif type(value).__name__ == "PRNGImpl" and value.seed.__module__.startswith("jax."):
        out.say(value.name)
    elif isinstance(value, tuple | list):
        out.say(type(value).__name__, len(value))
        for item in value:
            _value(out, item)
    elif isinstance(value, jax.tree_util.PyTreeDef):
        out.structure(value)
    elif _repr_suffices(value):
        out.say(repr(value))
    else:
        out.hold(value)


def of_array(value: Any) -> str:
    """The type and the contents of an array, which may be a key."""
    kind = getattr(value, "dtype", None)
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(kind, jax.dtypes.prng_key):
        with jax.core.eval_context():
            return f"{kind} {of_array(jax.random.key_data(value))}"
    array = np.asarray(value)
    return f"{array.dtype} {array.shape} {hashlib.sha256(array.tobytes()).hexdigest()}"


def _repr_suffices(value: Any) -> bool:
    """For JAX's own small records, unless they hold devices or something of the user's."""
    if isinstance(value, jax.sharding.Mesh):
        return value.empty
    if callable(value) or not type(value).__module__.startswith(("jax.", "jaxlib.")):
        return False
    mesh = getattr(value, "mesh", None)
    if isinstance(mesh, jax.sharding.Mesh) and not mesh.empty:
        return False
    if dataclasses.is_dataclass(value):
        fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
        if of(fields).objects:
            return False
    return " at 0x" not in repr(value) and "..." not in repr(value)


def is_plain(structure: Any) -> bool:
    """Whether a PyTree has only Python's own containers, which its text describes in full."""
    kind, keys = structure.node_data() or (None, ())
    if kind is dict:
        plain = all(type(key) in (str, int) for key in keys)
    else:
        plain = kind in (None, type(None), list, tuple)
    return plain and all(map(is_plain, structure.children()))


def is_jaxs_own(primitive: Any) -> bool:
    return primitive.name.startswith("jaxpso_") or primitive in _jaxs_primitives()


@functools.cache
def _jaxs_primitives() -> frozenset[Any]:
    modules = [module for name, module in sys.modules.copy().items() if name.startswith("jax.")]
    members = [member for module in modules for member in list(vars(module).values())]
    return frozenset(member for member in members if issubclass(type(member), internals.Primitive))
