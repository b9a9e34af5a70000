"""Python code as digests: whose it is, what it says, and which names it uses."""

import ast
import dis
import functools
import hashlib
import importlib.util
import inspect
import site
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from types import CodeType
from typing import Any

PACKAGE = Path(__file__).parents[1]
_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda)


def digest(data: Any) -> str:
    """Of bytes, or of a value that `ascii` describes in full."""
    content = data if isinstance(data, bytes) else ascii(data).encode()
    return hashlib.sha256(content).hexdigest()[:16]


def is_installed(file: str | None) -> bool:
    """Whether a module's file belongs to Python, to an installed package or to jaxpso."""
    return file is not None and _is_in_library(file)


@functools.cache
def _is_in_library(file: str) -> bool:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages(), str(PACKAGE)]
    path = Path(file).resolve()
    is_inside = any(path.is_relative_to(Path(folder).resolve()) for folder in folders)
    return is_inside or "site-packages" in path.parts


def of_bytecode(code: CodeType) -> str:
    """The code that runs, without its lines, docstring and local names. It suits one Python."""
    steps = [(s.opname, _operand(s)) for s in dis.get_instructions(code) if s.opname != "NOP"]
    arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    return digest((steps, arguments, code.co_exceptiontable))


def _operand(step: dis.Instruction) -> Any:
    if step.opcode in dis.hasname:
        return step.argrepr
    if step.opcode not in dis.hasconst:
        return step.arg
    if isinstance(step.argval, CodeType):
        return of_bytecode(step.argval)
    return sorted(map(repr, step.argval)) if isinstance(step.argval, frozenset) else step.argrepr


def of_source(code: CodeType) -> str | None:
    """The function as its file has it, without comments and layout. It suits any Python."""
    try:
        module = _parsed("".join(inspect.findsource(code)[0]))
    except (OSError, SyntaxError, IndexError):
        return None
    found = [
        _syntax(node)
        for node in ast.walk(module)
        if isinstance(node, _FUNCTIONS)
        and getattr(node, "name", "<lambda>") == code.co_name
        and [*getattr(node, "decorator_list", ()), node][0].lineno == code.co_firstlineno
    ]
    return digest(found) if found else None


def absolute(imported: str, package: str | None) -> str:
    """The full name of what code in `package` imports. Bytecode hides that a name is relative."""
    top = imported.partition(".")[0]
    is_known = top and (top in sys.modules or importlib.util.find_spec(top) is not None)
    return imported if is_known or not package else f"{package}.{imported}".rstrip(".")


def of_package(name: str) -> str | None:
    """The source of a top-level module or package of the user's, which is not imported for it."""
    try:
        spec = importlib.util.find_spec(name)
    except (ValueError, ImportError):
        return None
    if spec is None or name in sys.stdlib_module_names:
        return None
    folders = spec.submodule_search_locations
    files = [path for folder in folders or () for path in Path(folder).rglob("*.py")]
    files = files if folders else [Path(spec.origin or "")]
    own = [file for file in sorted(files) if not is_installed(str(file))]
    return digest([file.read_bytes() for file in own if file.is_file()]) if own else None


@functools.lru_cache(maxsize=8)
def _parsed(text: str) -> ast.Module:
    return ast.parse(text)


def _syntax(node: Any) -> Any:
    """`ast.dump` changes with Python, which adds fields. They are empty in older code."""
    if isinstance(node, list):
        return [_syntax(item) for item in node if not _is_docstring(item)]
    if not isinstance(node, ast.AST):
        return node
    fields = [(name, _syntax(value)) for name, value in sorted(ast.iter_fields(node))]
    return type(node).__name__, [(name, value) for name, value in fields if value not in (None, [])]


def _is_docstring(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


@functools.lru_cache(maxsize=1024)
def operands(code: CodeType, *operations: str) -> list[str]:
    """The names that these instructions use, in the code and in the functions that it defines."""
    steps = (step for each in _nested(code) for step in dis.get_instructions(each))
    return sorted({step.argval for step in steps if step.opname in operations})


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)
