"""Importing a spec's `module:name` from the spec's own folder, as its files are now."""

import importlib
import os
import sys
from pathlib import Path
from typing import Any

from jaxpso._util import sources

_IMPORTED: dict[str, tuple[Any, bytes | None]] = {}  # by specs, each with the text that it had


def load(what: str, name: str, folder: str) -> Any:
    module, _, attribute = name.partition(":")
    roots = [root for root in (folder, os.getcwd()) if root]
    _forget_outdated(roots)
    shadowed = {key: sys.modules.pop(key) for key in _shadowed(roots)}
    known, settings = set(sys.modules), (list(sys.path), sys.dont_write_bytecode)
    # Python takes cached bytecode for current if an edit keeps the size and the second.
    sys.path[:0], sys.dont_write_bytecode = roots, True
    try:
        importlib.invalidate_caches()
        return getattr(importlib.import_module(module), attribute)
    except Exception as error:  # the user's module may raise anything
        raise ValueError(f"cannot load {what} {name!r}: {error}") from error
    finally:
        sys.path[:], sys.dont_write_bytecode = settings
        for key in sys.modules.keys() - known:
            if _is_users(new := sys.modules[key]):
                _IMPORTED[key] = new, _text(new)
        sys.modules.update(shadowed)


def _forget_outdated(roots: list[str]) -> None:
    """All of them go if one must, as they may have imported each other."""

    def is_current(key: str, module: Any, text: bytes | None) -> bool:
        is_here = any(Path(_place(module)).is_relative_to(root) for root in roots)
        return is_here and sys.modules.get(key) is module and _text(module) == text

    if _shadowed(roots) or not all(is_current(key, *entry) for key, entry in _IMPORTED.items()):
        for key, (module, _) in _IMPORTED.items():
            if sys.modules.get(key) is module:
                del sys.modules[key]
        _IMPORTED.clear()


def _shadowed(roots: list[str]) -> list[str]:
    """The user's loaded modules for whose names these folders have other files."""
    files: dict[str, Path] = {}
    for root in map(Path, reversed(roots)):
        files |= {path.stem: path for path in root.glob("*.py")}
        files |= {path.parent.name: path for path in root.glob("*/__init__.py")}
    loaded = {top for top in files.keys() - {"__main__"} if _is_users(sys.modules.get(top))}
    tops = {t for t in loaded if Path(_place(sys.modules[t])).resolve() != files[t].resolve()}
    return [key for key in sys.modules if key.partition(".")[0] in tops]


def _place(module: Any) -> str:
    """Its file, or the folder of a package that has none."""
    names = getattr(module, "__dict__", {})
    return names.get("__file__") or next(iter(names.get("__path__", ())), "")


def _is_users(module: Any) -> bool:
    return bool(_place(module)) and not sources.is_installed(_place(module))


def _text(module: Any) -> bytes | None:
    path = Path(_place(module))
    return path.read_bytes() if path.is_file() else None
