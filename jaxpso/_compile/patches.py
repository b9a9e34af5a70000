"""Noticing that jaxpso's own code has been changed since its import, as by a test or a notebook.

Programs are cached under the name of the code that they came from. A patched function keeps its
name, so while there is any patch, names are not trusted.
"""

import inspect
import operator
import re
import sys
from typing import Any

# The modules whose code ends up in programs.
_TRACED = re.compile(
    r"jaxpso\.(_core|_evaluate|parts|local|variants|functions|driver\.(loop|devices)"
    r"|_compile\.transposed|_util\.(control|kernels|linalg|precision|trees))\b"
)
_ADDED_BY_PYTHON = {"__slotnames__", "__annotations__", "__annotations_cache__"}
_UNWATCHED = {"__builtins__", "__warningregistry__", *_ADDED_BY_PYTHON}
_definition = operator.attrgetter("__code__", "__defaults__", "__kwdefaults__")


class _Original:
    """The members of those modules, and of their classes and tables."""

    def __init__(self) -> None:
        modules = [module for name, module in sys.modules.copy().items() if _TRACED.match(name)]
        members = [value for module in modules for value in _members(vars(module)).values()]
        ours = {id(each): each for each in members if _is_ours(each)}.values()
        classes = [each for each in ours if isinstance(each, type)]
        tables = [*map(vars, modules + classes), *(each for each in members if type(each) is dict)]
        self.tables = [(table.items(), _members(table).items()) for table in tables]
        self.classes = [(vars(each), {*vars(each), *_ADDED_BY_PYTHON}) for each in classes]
        methods = [value for each in classes for value in vars(each).values()]
        self.functions = list(filter(inspect.isfunction, [*ours, *methods]))
        self.definitions = list(map(_definition, self.functions))
        self.jitted = [each for each in ours if hasattr(each, "clear_cache")]
        self.was_patched = False

    def is_intact(self) -> bool:
        try:
            return (
                all(before <= now for now, before in self.tables)
                and all(names.issuperset(now) for now, names in self.classes)
                and list(map(_definition, self.functions)) == self.definitions
            )
        except ValueError:  # from comparing an array with what has replaced it
            return False


_original: _Original | None = None


def remember_original() -> None:
    """Call this once, when the package has been imported."""
    global _original
    _original = _original or _Original()


def are_present() -> bool:
    """Whether any function, class, constant or table differs from the original."""
    assert _original is not None
    is_patched = not _original.is_intact()
    if is_patched or _original.was_patched:
        for function in _original.jitted:  # JAX would keep its trace of the other state
            function.clear_cache()
    _original.was_patched = is_patched
    return is_patched


def _members(table: Any) -> dict[Any, Any]:
    return {name: value for name, value in table.items() if name not in _UNWATCHED}


def _is_ours(value: Any) -> bool:
    return callable(value) and (getattr(value, "__module__", None) or "").startswith("jaxpso.")
