"""The code and the data of the user's that a Python function reaches, each under a readable path.

Stored runs keep digests of these where values cannot tell whether a function has changed, and
worker processes are given the caller's.
"""

import collections
import contextlib
import dataclasses
import functools
import inspect
import os
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpso._util import sources, tables

PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice)

_MOST_NAMED = 32  # plain items of a container that get paths of their own
_MOST_VISITS = 50_000  # within one global or variable
_DEEPEST = 60
_DEEPEST_IN_LIBRARY = 6  # levels within an object of a library
_NEVER_OWN = {"jax", "jaxlib", "jaxpso", "numpy", "scipy", "optax", "chex", "equinox", "flax"}
# The numbers in these packages' objects are clocks, counters and handles, and no data.
_MACHINERY = """
    _io asyncio concurrent distributed jax jaxlib jaxpso logging loky multiprocessing queue socket
    subprocess threading tqdm
""".split()
_READS_ANY_ATTRIBUTE = {"getattr", "vars", "__dict__"}
_METHODS = (types.FunctionType, staticmethod, classmethod, property, functools.cached_property)


class Binding(NamedTuple):
    """An attribute of a module, a class or a function, which `pickle` does not copy."""

    owner: Any
    name: str

    @property
    def value(self) -> Any:
        return getattr(self.owner, self.name)


@dataclasses.dataclass
class Reach:
    """What some functions reach."""

    # Code objects, plain values, arrays, and the names of functions and classes.
    leaves: dict[str, Any] = dataclasses.field(default_factory=dict)
    library_objects: dict[str, Any] = dataclasses.field(default_factory=dict)
    bindings: dict[str, Binding] = dataclasses.field(default_factory=dict)  # by their full names
    imports: dict[str, str] = dataclasses.field(default_factory=dict)  # modules, inside functions


def survey(roots: Mapping[str, Any], are_functions: bool = True) -> Reach:
    """Follow the `roots` through containers, objects, closures and the globals that code names.

    If they `are_functions`, their package counts as the user's own even if it is installed.
    """
    walk = _Walk(home=None if are_functions else "__main__")
    for name, value in roots.items():
        walk.visit(value, _Place(name))
    walk.visit_modules()
    return walk.found


class _Place(NamedTuple):
    """Where a value was met."""

    path: str
    depth: int = 0
    library_depth: int = 0  # above 0 inside an object of a library
    has_data: bool = True  # plain values count here

    def child(self, step: str) -> "_Place":
        library_depth = self.library_depth + (self.library_depth > 0)
        return _Place(self.path + step, self.depth + 1, library_depth, self.has_data)


class _Walk:
    """One survey in progress."""

    def __init__(self, home: str | None) -> None:
        self.found = Reach()
        self._seen: dict[int, Any] = {}  # it keeps the objects, so that no id is used twice
        self._code_names: dict[Any, str] = {}
        self._name_counts: collections.Counter[str] = collections.Counter()
        self._modules: dict[types.ModuleType, str] = {}  # the user's, with their first paths
        self._names: set[str] = set()  # of the globals and attributes that any code loads
        self._visits = 0
        self._home = home  # None stands for the first package that is met

    def visit(self, value: Any, place: _Place) -> None:
        self._visits += 1
        is_too_deep = place.depth > _DEEPEST or place.library_depth > _DEEPEST_IN_LIBRARY
        if is_too_deep or (self._visits > _MOST_VISITS and not callable(value)):
            return
        with contextlib.suppress(Exception):  # an object may refuse to be looked into
            self._visit_by_kind(_unwrapped(value), place)

    def visit_modules(self) -> None:
        """Visit what any code names in the modules that were met, until that leads to no more."""
        done: set[tuple[types.ModuleType, str]] = set()
        while due := [each for each in self._named_in_modules() if each not in done]:
            done.update(due)
            for module, name in due:
                self._bind(module, module.__name__, name)
                self._visits = 0
                self.visit(vars(module)[name], _Place(f"{self._modules[module]}.{name}"))

    def _named_in_modules(self) -> Iterator[tuple[types.ModuleType, str]]:
        reads_any = not self._names.isdisjoint(_READS_ANY_ATTRIBUTE)
        for module in self._modules:
            for name in sorted(vars(module)):
                if not name.startswith("__") and (reads_any or name in self._names):
                    yield module, name

    def _visit_by_kind(self, value: Any, place: _Place) -> None:
        if type(value) in PLAIN:
            self._add_plain(value, place)
        elif isinstance(value, np.ndarray):
            self.found.leaves[place.path] = value
        elif isinstance(value, types.ModuleType):
            if self._is_own(value.__name__, may_be_home=False):
                self._modules.setdefault(value, place.path)
        elif isinstance(value, types.FunctionType | type):
            self._visit_code(value, place)
        elif id(value) not in self._seen:
            self._seen[id(value)] = value
            if type(value) in (list, tuple):
                self._visit_items(dict(enumerate(value)), place)
            elif type(value) is dict:
                self._visit_items(dict(sorted(value.items(), key=lambda a: repr(a[0]))), place)
            elif isinstance(value, set | frozenset):
                self.visit(sorted(value, key=repr), place.child("'s items"))
            else:
                self._visit_object(value, place)

    def _add_plain(self, value: Any, place: _Place) -> None:
        if place.has_data:
            self.found.leaves[place.path] = value

    def _visit_items(self, items: dict[Any, Any], place: _Place) -> None:
        if not all(type(key) in PLAIN for key in items):
            self.visit(list(items.items()), place.child("'s items"))
            return
        if len(items) <= _MOST_NAMED:
            self._add_plain(list(items), place)
        elif all(type(item) in PLAIN for item in items.values()):
            self._add_plain(items, place)
            return
        for key, item in items.items():
            self.visit(item, place.child(f"[{key!r}]"))

    def _visit_object(self, value: Any, place: _Place) -> None:
        kind = type(value)
        if tables.is_pandas(value):
            arrays = tables.as_arrays(value)
            self.visit(dict(arrays) if value.ndim == 2 else arrays, place.child("'s values"))
            return
        if is_own := self._is_own(kind.__module__):
            place = _Place(place.path, place.depth)
            self.visit(kind, place.child("'s class"))
        else:
            self.found.library_objects[place.path] = value
            has_data = place.has_data and kind.__module__.partition(".")[0] not in _MACHINERY
            place = _Place(place.path, place.depth, max(place.library_depth, 1), has_data)
        if isinstance(value, dict | list | tuple):  # of a subclass, such as a named tuple
            items = dict(value) if isinstance(value, dict) else list(value)
            self.visit(items, place.child("'s items"))
        slots = getattr(kind, "__slots__", ())
        attributes = {name: getattr(value, name, None) for name in slots if name[:2] != "__"}
        attributes |= getattr(value, "__dict__", {})
        for name, attribute in sorted(attributes.items()):
            # A library's private attributes may change with its version.
            has_data = place.has_data and (is_own or not name.startswith("_"))
            self.visit(attribute, place.child(f".{name}")._replace(has_data=has_data))

    def _visit_code(self, code: Any, place: _Place) -> None:
        """A function or a class. Its parts are named after itself, wherever it was met."""
        is_class = isinstance(code, type)
        module = code.__module__ if is_class else code.__globals__.get("__name__")
        if not self._is_own(module):
            self._add_plain(code.__qualname__, place)
            if not is_class and id(code) not in self._seen:  # it may wrap a function of the user's
                self._seen[id(code)] = code
                self._visit_named(_closure(code), place.path, _Place("", place.depth, 1, False))
            return
        if code not in self._code_names:
            qualified = code.__qualname__ if is_class else code.__code__.co_qualname
            name = qualified.split("<locals>.")[-1]
            self._name_counts[name] += 1
            if self._name_counts[name] > 1:
                name = f"{name} #{self._name_counts[name]}"
            self._code_names[code] = name
            visit = self._visit_class if is_class else self._visit_function
            visit(code, name, _Place("", depth=place.depth))
        self.found.leaves[place.path] = self._code_names[code]

    def _visit_function(self, function: Any, name: str, place: _Place) -> None:
        code, module_globals = function.__code__, function.__globals__
        self.found.leaves[f"the code of {name}"] = code
        loaded = sources.operands(code, "LOAD_GLOBAL", "LOAD_NAME")
        named_globals = {each: module_globals[each] for each in loaded if each in module_globals}

        module = sys.modules.get(module_globals.get("__name__"))
        if module is not None and vars(module) is module_globals:
            for part in ("__code__", "__defaults__", "__kwdefaults__"):
                self._bind(function, f"{module.__name__}.{name}", part)
            for each in named_globals:
                self._bind(module, module.__name__, each)

        arguments = reversed(code.co_varnames[: code.co_argcount])
        defaults = dict(zip(arguments, reversed(function.__defaults__ or ()), strict=False))
        values = named_globals | _closure(function) | defaults | (function.__kwdefaults__ or {})
        for imported in sources.operands(code, "IMPORT_NAME"):
            imported = sources.absolute(imported, module_globals.get("__package__"))
            self.found.imports[f"the import of {imported} in {name}"] = imported
            if imported in sys.modules:
                values[f"the import of {imported}"] = sys.modules[imported]
        self._names.update(
            loaded, sources.operands(code, "LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM")
        )
        self._visit_named(values | vars(function), name, place)

    def _visit_named(self, values: dict[str, Any], holder: str, place: _Place) -> None:
        visits = self._visits
        for name, value in sorted(values.items()):
            self._visits = 0
            self.visit(value, place.child("")._replace(path=f"{name} in {holder}"))
        self._visits = visits

    def _visit_class(self, kind: type, name: str, place: _Place) -> None:
        for base in filter(lambda base: self._is_own(base.__module__), kind.__mro__):
            prefix = "" if base is kind else f"{base.__name__}."
            for key, member in sorted(vars(base).items()):
                if not _is_written(key, member):
                    continue
                if not isinstance(member, _METHODS):
                    self._bind(base, f"{base.__module__}.{base.__qualname__}", key)
                self.visit(member, place.child(f"the class {name}.{prefix}{key}"))

    def _bind(self, owner: Any, owner_name: str, name: str) -> None:
        self.found.bindings[f"{owner_name}.{name}"] = Binding(owner, name)

    def _is_own(self, module_name: str | None, may_be_home: bool = True) -> bool:
        """Whether a module is the user's: not installed, or else the package of the function."""
        package = (module_name or "__main__").partition(".")[0]
        file = getattr(sys.modules.get(module_name or ""), "__file__", None)
        is_standard = package in sys.stdlib_module_names and (
            not file or sources.is_installed(file)
        )
        if package in _NEVER_OWN or is_standard:
            return False
        if may_be_home and self._home is None:
            self._home = package
        return package in (self._home, "__main__") or not sources.is_installed(file)


def _closure(function: Any) -> dict[str, Any]:
    """The values that a function has captured, by their names."""
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # it is not assigned yet
            found[name] = cell.cell_contents
    return found


def _is_written(name: str, member: Any) -> bool:
    """Whether a member of a class is its author's method or constant, and not Python's record."""
    if isinstance(member, _METHODS):
        # A dataclass gets some methods from Python, whose versions write them differently.
        method: Any = member
        code = getattr(inspect.unwrap(method), "__code__", None)
        return code is None or not code.co_qualname.startswith("__create_fn__")
    is_record = name.startswith(("__", "_abc_")) or name[0] == name[-1] == "_"
    return not is_record and not hasattr(type(member), "__get__")


def _unwrapped(value: Any) -> Any:
    """What matters of a wrapper, in terms that outlast the version of its library."""
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, staticmethod | classmethod):
        return value.__func__
    if isinstance(value, property):
        return value.fget
    if isinstance(value, functools.cached_property):
        return value.func
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.ma.MaskedArray):
        return [np.asarray(value.filled(0)), np.ma.getmaskarray(value)]
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, jax.Array | np.generic):
        value = np.asarray(value)
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.tolist()
    return value
