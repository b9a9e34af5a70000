"""All that a Python function reaches of the user's code and data, as named parts with digests."""

import contextlib
import copyreg
import dataclasses
import enum
import functools
import inspect
import os
import platform
import sys
import types
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxpso._compile import disk
from jaxpso._core.problem import Problem
from jaxpso._core.variant import Variant
from jaxpso._evaluate.python_function import PythonFunction
from jaxpso._util import sources
from jaxpso.store.parts import Part, Survey

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, type(...))
_MOST_NAMED = 32  # items of a container that get parts of their own
_ATTRIBUTE = "{}.{}"
_DEEPEST, _MOST_VISITS = 60, 200_000
_NEVER_OWN = {"jax", "jaxlib", "jaxpso", "numpy", "scipy", "optax", "chex", "equinox", "flax"}
# A dataclass or a named tuple gets these from Python, whose versions write them differently.
_GENERATED = """
    __init__ __new__ __repr__ __eq__ __hash__ __setattr__ __delattr__ __replace__ __getstate__
    __setstate__ __getnewargs__ __lt__ __le__ __gt__ __ge__ __annotate_func__
    _make _replace _asdict
""".split()


def survey(roots: Mapping[str, Any]) -> Survey:
    walk = _Walk()
    for name, value in roots.items():
        walk.visit(value, name, None)
    return dataclasses.replace(walk.found, parts=walk.parts | walk.code_parts)


def functions_of(problem: Problem, name: str = "constraints") -> dict[str, Any]:
    """The roots of a problem's parts. Its conditions go under `name`."""
    conditions: Any = problem.constraints
    if problem.equalities is not None:
        conditions = {"constraints": conditions, "equalities": problem.equalities}
        conditions["tolerance"] = problem.equality_tolerance
    loss = {"loss": problem.loss} if callable(problem.loss) else {}
    return {"f": problem.f, "args": problem.args, name: conditions} | loss


class _Walk:
    def __init__(self) -> None:
        self.parts: dict[str, Part] = {}
        self.code_parts: dict[str, Part] = {}  # named after the code, wherever it was met
        self.found = Survey()
        self._met: dict[Any, str] = {}
        self._ancestors: list[int] = []
        self._visits = 0
        self._home: str | None = None  # the first package met, which may be an installed one

    def visit(self, value: Any, path: str, under: str | None, used: Any = None) -> None:
        """`used` has the attribute names in the code that holds the value."""
        self._visits += 1
        if type(value) in (int, list):
            self.found.counts[path] = value if type(value) is int else len(value)
        if type(value) in _PLAIN:
            self._add(path, value, under)
        elif id(value) in self._ancestors and not isinstance(value, types.FunctionType | type):
            self._add(path, "itself", under)
        elif self._visits > _MOST_VISITS or len(self._ancestors) > _DEEPEST:
            self.parts[path] = Part(None)
        else:
            self._ancestors.append(id(value))
            try:
                self._by_kind(value, path, under, used)
            except Exception:  # such as a lock, a connection, or a class that refuses pickle
                self.parts[path] = Part(None)
            self._ancestors.pop()

    def _by_kind(self, value: Any, path: str, under: str | None, used: Any) -> None:
        if (content := _content(value)) is not value:
            self.visit(content, path, under, used)
        elif isinstance(value, np.ndarray) and value.dtype != object:
            self._add(path, (value.dtype.str, value.shape, sources.digest(value.tobytes())), under)
        elif type(value) in (list, tuple):
            self._items(dict(enumerate(value)), path, under, "{}[{}]")
        elif type(value) is dict and all(type(key) in _PLAIN for key in value):
            self._items(dict(sorted(value.items(), key=lambda item: repr(item[0]))), path, under)
        elif type(value) in (set, frozenset, dict):
            items = value.items() if isinstance(value, dict) else value
            self._summary([self._apart(item, under) for item in items], path, is_ordered=False)
        elif isinstance(value, types.ModuleType):
            self._module(value, path, used)
        elif isinstance(value, types.FunctionType | type):
            self._code(value, path)
        elif isinstance(value, Variant):  # an option that a later release adds is no change
            self.visit(type(value), f"{path}'s class", under)
            for field in dataclasses.fields(value):
                self.visit(getattr(value, field.name), f"{path}.{field.name}", under)
        else:
            self._object(value, path, under)

    def _add(self, path: str, description: Any, under: str | None) -> None:
        self.parts[path] = Part(sources.digest(description), under)

    def _items(
        self, items: dict[Any, Any], path: str, under: str | None, form: str = "{}[{!r}]"
    ) -> None:
        if len(items) <= _MOST_NAMED or form == _ATTRIBUTE:
            self._add(path, list(items), under)
            for key, item in items.items():
                self.visit(item, form.format(path, key), under)
        elif all(type(item) in _PLAIN for item in items.values()):
            self._add(path, items, under)
        else:
            self._summary([self._apart(item, under) for item in items.items()], path)

    def _apart(self, value: Any, under: str | None) -> list[Part]:
        outer, self.parts = self.parts, {}
        self.visit(value, "", under)
        inner, self.parts = self.parts, outer
        return list(inner.values())

    def _summary(self, items: list[list[Part]], path: str, is_ordered: bool = True) -> None:
        digests = [sources.digest([part.digest for part in parts]) for parts in items]
        software = sorted({part.under for parts in items for part in parts if part.under})
        self._add(path, digests if is_ordered else sorted(digests), ", ".join(software) or None)
        if any(part.digest is None for parts in items for part in parts):
            self.parts[f"an item of {path}"] = Part(None)

    def _module(self, module: types.ModuleType, path: str, used: Any) -> None:
        self._add(path, "a module", None)
        if not self._is_own(module.__name__, module):
            self._add(path, module.__name__, "a library")
            return
        for name, value in sorted(vars(module).items()):
            if not name.startswith("__") and (used is None or name in used):
                self.visit(value, f"{path}.{name}", None, used)

    def _code(self, code: Any, path: str) -> None:
        is_class = isinstance(code, type)
        names = {"__name__": code.__module__} if is_class else code.__globals__
        if not self._is_own(names.get("__name__"), file=names.get("__file__")):
            under = _software(names.get("__name__"))
            self._add(path, code.__qualname__, under)
            if not is_class and self._ancestors.count(id(code)) == 1:
                self._reached(_closure(code), path, under, None)
            return
        if code not in self._met:
            name = code.__qualname__ if is_class else code.__code__.co_qualname
            name = name.split("<locals>.")[-1]
            alike = sum(met.partition(" #")[0] == name for met in self._met.values())
            self._met[code] = f"{name} #{alike + 1}" if alike else name
            outer, self.parts = self.parts, self.code_parts
            try:
                (self._class if is_class else self._function)(code, self._met[code])
            finally:
                self.parts = outer
        self._add(path, self._met[code], None)

    def _function(self, function: Any, name: str) -> None:
        code, names = function.__code__, function.__globals__
        python = f"Python {platform.python_version()}"
        own = Part(sources.of_bytecode(code), python, sources.of_source(code))
        self.parts[f"the code of {name}"] = own
        self._imports(code, name, names.get("__package__"))
        loaded = sources.operands(code, "LOAD_GLOBAL", "LOAD_NAME")
        reached = {each: names[each] for each in loaded if each in names} | _closure(function)
        last = reversed(code.co_varnames[: code.co_argcount])
        reached |= dict(zip(last, reversed(function.__defaults__ or ()), strict=False))
        reached |= (function.__kwdefaults__ or {}) | vars(function)
        used = sources.operands(code, "LOAD_ATTR", "LOAD_METHOD")
        self.found.names.update(loaded, used)
        self.found.attributes |= {f"{k} in {name}": k for k in vars(function) if k[:2] != "__"}
        self._reached(reached, name, None, used)

    def _reached(self, values: dict[str, Any], holder: str, under: str | None, used: Any) -> None:
        for name, value in sorted(values.items()):
            self.visit(value, f"{name} in {holder}", under, used)

    def _imports(self, code: types.CodeType, path: str, package: str | None) -> None:
        """An import inside a function may not have run yet, so its files stand for it."""
        for name in sources.operands(code, "IMPORT_NAME"):
            top = name.partition(".")[0]
            found = top and sources.of_package(top)
            if not found and package and top not in sys.modules:  # it is relative
                found = sources.of_package(package.partition(".")[0])
            if found:
                self._add(f"the import of {name} in {path}", found, None)

    def _class(self, kind: type, name: str) -> None:
        own = [base for base in kind.__mro__ if self._is_own(base.__module__)]
        generated = _GENERATED if dataclasses.is_dataclass(kind) or issubclass(kind, tuple) else ()
        members = {
            key if base is kind else f"{base.__name__}.{key}": member
            for base in own
            for key, member in sorted(vars(base).items())
            if key not in generated and _is_written(key, member)
        }
        self._items(members, f"the class {name}", None, _ATTRIBUTE)
        library = next(base for base in kind.__mro__ if base not in own)
        self.visit(library, f"the base of {name}", None)

    def _object(self, value: Any, path: str, under: str | None) -> None:
        """By what pickle would store of it."""
        kind = type(value)
        under = under if self._is_own(kind.__module__) else _software(kind.__module__)
        if self._is_own(kind.__module__) and hasattr(value, "__dict__") and _is_simple(kind):
            reduced: Any = None, (), vars(value)  # its __getstate__ may drop what matters
            if all(self._is_own(base.__module__) for base in kind.__mro__[:-1]):
                self.found.objects.add(path)
        else:
            reducer = copyreg.dispatch_table.get(kind)
            reduced = reducer(value) if reducer else value.__reduce_ex__(4)
        if isinstance(reduced, str):  # it is known by name
            self._add(path, reduced, under)
            return
        _, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
        fields = state if type(state) is dict else {"state": state}
        rest = {"arguments": arguments, "items": list(items or ()), "pairs": dict(pairs or ())}
        self.visit(kind, f"{path}'s class", under)
        named = {name: each for name, each in rest.items() if each} | fields
        self._items(dict(sorted(named.items())), path, under, _ATTRIBUTE)

    def _is_own(self, name: str | None, module: Any = None, file: str | None = None) -> bool:
        top = (name or "__main__").partition(".")[0]
        file = file or getattr(module or sys.modules.get(name or ""), "__file__", None)
        if top in _NEVER_OWN or (top in sys.stdlib_module_names and not _is_users_file(file)):
            return False
        if module is None:
            self._home = self._home or top
        return top == self._home or not sources.is_installed(file)


def _closure(function: Any) -> dict[str, Any]:
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    found = {}
    for name, cell in cells:
        with contextlib.suppress(ValueError):  # it is not assigned yet
            found[name] = cell.cell_contents
    return found


def _is_users_file(file: str | None) -> bool:
    return file is not None and not sources.is_installed(file)


def _is_simple(kind: type) -> bool:
    """Whether all of an instance is in its `__dict__`."""
    return kind.__new__ is object.__new__ and not getattr(kind, "__slots__", ())


def _is_written(name: str, member: Any) -> bool:
    """Whether a member of a class is its author's method or constant, and not Python's record."""
    if isinstance(member, types.FunctionType | staticmethod | classmethod | property):
        function = getattr(member, "__func__", member)
        file = getattr(function, "__globals__", {}).get("__file__")
        return not sources.is_installed(file) or not name.startswith("_")
    is_record = name.startswith(("__", "_abc_")) or (name[0] == name[-1] == "_")
    is_data = not hasattr(type(member), "__get__")
    return not is_record and (is_data or isinstance(member, functools.cached_property))


def _content(value: Any) -> Any:
    """What matters of a wrapper or of a library's data, in terms that outlast its version."""
    if isinstance(value, PythonFunction):
        return value.fn
    if isinstance(value, Problem):
        return functions_of(value, "conditions") | {"box": (value.lower, value.upper)}
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, staticmethod | classmethod):
        return value.__func__
    if isinstance(value, property | functools.cached_property):
        return value.fget if isinstance(value, property) else value.func
    if isinstance(value, jax.Array):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        return np.asarray(jax.random.key_data(value) if is_key else value)
    if isinstance(value, np.ma.MaskedArray):
        return [np.asarray(value.filled(0)), np.ma.getmaskarray(value)]
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.dtype == object):
        return value.tolist() if value.dtype == object else np.asarray(value)
    if isinstance(value, enum.Enum):
        return [value.name, value.value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, types.MappingProxyType):
        return dict(value)
    return _of_library(value)


def _of_library(value: Any) -> Any:
    package = type(value).__module__
    if package.startswith("scipy.sparse") and hasattr(value, "tocoo"):
        entries = value.tocoo(copy=True)
        entries.sum_duplicates()
        return [value.shape, np.array(entries.coords, np.int64), entries.data]
    if package.startswith("pandas") and hasattr(value, "to_numpy") and hasattr(value, "axes"):
        return [value.to_numpy(), *(axis.to_numpy() for axis in value.axes)]
    is_code = isinstance(value, types.FunctionType | type)
    if callable(value) and not is_code and inspect.getattr_static(value, "__wrapped__", None):
        return value.__wrapped__  # as by jax.jit or functools.cache
    return value


def _software(module: str | None) -> str:
    top = (module or "builtins").partition(".")[0]
    if top in sys.stdlib_module_names:
        return f"Python {platform.python_version()}"
    if top == "jaxpso":
        return f"jaxpso {disk.SOURCE[:8]}"
    return f"{top} {getattr(sys.modules.get(top), '__version__', '')}"
