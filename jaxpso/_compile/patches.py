"""Noticing that jaxpso's own code has been changed since its import, as by a test or a notebook.

Programs are cached under the name of the code that they came from. A patched function keeps its
name, so while there is any patch, names are not trusted.
"""

import contextlib
import inspect
import itertools
import operator
import re
import sys
from typing import Any

# The modules whose code ends up in programs.
_TRACED = re.compile(
    r"jaxpso\.(_core|_evaluate|parts|local|variants|methods|recipes|functions|_compile\.transposed"
    r"|driver\.(loop|generation|history|strides|stages|devices)"
    r"|_util\.(control|kernels|packing|platforms|trees))\b"
)
# Python keeps these up to date by itself.
_UNWATCHED = re.compile(r"__(builtins|warningregistry|slotnames|annotations.*)__")
_definition = operator.attrgetter("__code__", "__defaults__", "__kwdefaults__")


class _Original:
    """The members of those modules, and of their classes and tables."""

    def __init__(self) -> None:
        modules = [module for name, module in sys.modules.copy().items() if _TRACED.match(name)]
        members = [value for module in modules for value in _members(vars(module)).values()]
        ours = {id(each): each for each in members if _is_ours(each)}.values()
        classes = [each for each in ours if isinstance(each, type)]
        methods = [value for each in classes for value in vars(each).values()]
        self.tables = [*map(vars, modules + classes), *(m for m in members if type(m) is dict)]
        self.copies = list(map(_members, self.tables))
        self.functions = list(filter(inspect.isfunction, [*ours, *methods]))
        self.definitions = list(map(_definition, self.functions))
        self.jitted = [each for each in ours if hasattr(each, "clear_cache")]
        self.last_seen: list[Any] = []
        self.is_patched = False

    def look(self) -> None:
        """Mostly nothing at all has changed since the last look, which is quick to see."""
        definitions = list(map(_definition, self.functions))
        seen = [*itertools.chain.from_iterable(t.values() for t in self.tables), definitions]
        with contextlib.suppress(ValueError):  # from comparing an array with its replacement
            if seen == self.last_seen:
                return
        is_patched = definitions != self.definitions or any(map(_differs, self.tables, self.copies))
        for function in self.jitted if is_patched or self.is_patched else ():
            function.clear_cache()  # JAX would keep its trace of the former code
        self.is_patched = is_patched
        self.last_seen = seen


_original: _Original | None = None


def remember_original() -> None:
    """Call this once, when the package has been imported."""
    global _original
    _original = _original or _Original()


def look() -> None:
    """Compare all functions, classes, constants and tables with the originals. Each call does."""
    if _original is not None:
        _original.look()


def are_present() -> bool:
    """At the last look."""
    return _original is not None and _original.is_patched


def _differs(table: Any, copy: dict[Any, Any]) -> bool:
    """A new name counts only in a class, where it may hide an inherited one."""
    is_extended = type(table) is not dict and _members(table).keys() != copy.keys()
    return is_extended or any(table.get(name) is not value for name, value in copy.items())


def _members(table: Any) -> dict[Any, Any]:
    return {name: value for name, value in table.items() if not _UNWATCHED.match(str(name))}


def _is_ours(value: Any) -> bool:
    return callable(value) and (getattr(value, "__module__", None) or "").startswith("jaxpso.")
