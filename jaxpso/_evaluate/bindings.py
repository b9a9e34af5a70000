"""Giving a worker process the caller's globals and code.

A worker imports the user's modules anew, so it lacks what the caller has assigned to them, and has
a file's later edits. The two compare digests, and the caller sends what differs.
"""

import importlib
import inspect
import os
import pickle
import types
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from jaxpso._evaluate import generators
from jaxpso._util import reach, sources

_ROUNDS = 8  # each may bring code that names further globals
_TEXT = "text "  # begins the digest of a text, a path or the process id
_UNSENDABLE = "unsendable "  # begins that of a value which cannot be pickled


class Digest(NamedTuple):
    """What a process tells of the value of one binding."""

    whole: str
    leaves: dict[str, str]  # the digests of the numbers, texts and arrays in it, by their paths


Digests = dict[str, Digest]  # by the full names of the bindings
Own = dict[str, set[str]]  # for some bindings, the paths of the leaves that a worker keeps


class NotAsTheCaller(RuntimeError):
    """A worker cannot be given the function as the caller has it."""


def digests(functions: Any) -> Digests:
    """A digest of each binding that the functions reach in this process."""
    return {name: _digest(binding.value) for name, binding in _bindings(functions).items()}


def own_to_each_process(of_workers: list[Digests]) -> Own:
    """The texts that each import makes anew, such as the name of a scratch folder."""
    first, *others = of_workers
    found: Own = {}
    for name, digest in first.items():
        theirs = [each[name].leaves for each in others if name in each]
        for path, leaf in digest.leaves.items():
            if leaf.startswith(_TEXT) and any(each.get(path) != leaf for each in theirs):
                found.setdefault(name, set()).add(path)
    return found


def bring_up_to_date(functions: Any, in_worker: Callable[..., Any], own: Own) -> None:
    """Make a worker's bindings the caller's. `in_worker(task, *args)` calls a task there."""
    bindings = _bindings(functions)
    mine = {name: _digest(each.value) for name, each in bindings.items()}
    theirs = in_worker(digests, functions)
    for name in own.keys() & mine.keys() & theirs.keys():
        _check_shared_leaves(name, mine.pop(name), theirs[name], own[name])
    sent: set[str] = set()
    for _ in range(_ROUNDS):
        # Equal values may pickle differently, so what has been sent counts as equal.
        unsent = mine.keys() - sent
        differing = {name for name in unsent & theirs.keys() if _differ(mine[name], theirs[name])}
        # Such as a global that only the caller's script has set.
        absent = {name for name in unsent - theirs.keys() if inspect.ismodule(bindings[name].owner)}
        if not (due := differing or absent):
            return
        values = {name: _pickled(name, bindings[name].value) for name in due}
        try:
            theirs = in_worker(_adopt, functions, values)
        except (AttributeError, ImportError, TypeError, ValueError) as error:
            raise NotAsTheCaller(_refusal(due, f"it cannot take yours ({error})")) from error
        sent.update(due)
    raise NotAsTheCaller(_refusal(sent, "it cannot take yours"))


def _bindings(functions: Any) -> dict[str, reach.Binding]:
    """Those in modules that a worker imports. What a script defines is copied with the function."""
    found = reach.survey({"f": functions}).bindings
    return {name: each for name, each in found.items() if not name.startswith("__main__.")}


def _adopt(functions: Any, values: dict[str, bytes]) -> Digests:
    """In a worker: take the caller's values, and return the digests after that."""
    bindings = _bindings(functions)
    for name, content in values.items():
        module, _, attribute = name.rpartition(".")
        owner, attribute = bindings.get(name) or (importlib.import_module(module), attribute)
        setattr(owner, attribute, pickle.loads(content))
    return digests(functions)


def _digest(value: Any) -> Digest:
    if isinstance(value, types.CodeType):
        return Digest(sources.of_bytecode(value), {})
    if generators.is_generator(value):  # the workers must not all draw the caller's numbers
        return Digest("a generator", {})
    leaves = {}
    if not isinstance(value, types.FunctionType | types.ModuleType | type):
        found = reach.survey({"": value}, are_functions=False).leaves.items()
        # What the methods of an object name has bindings of its own.
        leaves = {path: _of_leaf(leaf) for path, leaf in found if path[:1] in ("", ".", "[", "'")}
    try:
        return Digest(sources.digest(cloudpickle.dumps(value)), leaves)
    except Exception:  # such as a connection, of which each process needs its own
        return Digest(_UNSENDABLE + sources.digest(leaves), leaves)


def _of_leaf(leaf: Any) -> str:
    is_text = isinstance(leaf, str) or (type(leaf) is int and leaf == os.getpid())
    digest = sources.digest(leaf.tobytes() if isinstance(leaf, np.ndarray) else leaf)
    return _TEXT + digest if is_text else digest


def _differ(mine: Digest, theirs: Digest) -> bool:
    """Whether a worker lacks the caller's value, and is not about to make its own on first use."""
    is_made_on_demand = mine.whole.startswith(_UNSENDABLE) and theirs == _digest(None)
    return mine.whole != theirs.whole and not is_made_on_demand


def _check_shared_leaves(name: str, mine: Digest, theirs: Digest, own: set[str]) -> None:
    """Refuse a value that differs in more than the leaves that are the worker's `own`."""
    shared = (mine.leaves.keys() | theirs.leaves.keys()) - own
    if any(mine.leaves.get(path) != theirs.leaves.get(path) for path in shared):
        obstacle = "yours is not sent, as it holds a name that each process makes for itself"
        raise NotAsTheCaller(_refusal([name], obstacle))


def _pickled(name: str, value: Any) -> bytes:
    try:
        return cloudpickle.dumps(value)
    except Exception as error:
        raise NotAsTheCaller(_refusal([name], f"yours cannot be sent ({error})")) from error


def _refusal(names: Collection[str], obstacle: str) -> str:
    listed = ", ".join(sorted(names)[:3])
    return (
        f"a worker process imports your modules anew, and so has another {listed} than this "
        f"process; {obstacle}. Reload the module if you have edited it, make that value inside "
        "the function, or use threads with processes=False"
    )
