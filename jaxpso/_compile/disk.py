"""Compiled programs in the user's cache folder. Whatever goes wrong here costs only time.

A program is machine code, so it is read only from files that no one else could have written.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import re
import sys
import time
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs

from jaxpso._compile import internals
from jaxpso._util import checks
from jaxpso._util.files import local_path, replacing
from jaxpso._util.sources import PACKAGE
from jaxpso._util.trees import jax_setting

MAX_BYTES, MAX_FILES = 256 * 2**20, 2000
_OFF = ("", "0", "off", "false", "no", "none")
_SUFFIX = ".program"
_PROGRAM = re.compile(r"[0-9a-f]{40}\.program")
_DRAFT = re.compile(rf"\.{_PROGRAM.pattern}\.[0-9a-f]{{8}}\.tmp")
_DRAFT_SECONDS = 3600  # an older draft belongs to a process that was killed

# Read on import, since an upgrade may replace the files under a running process.
SOURCE = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(PACKAGE.rglob("*.py"))))).hexdigest()


def load(digest: str, device: Any) -> Any:
    """What `store` was given, or None."""
    with contextlib.suppress(Exception):  # unpickling may raise anything
        if (path := _path(digest, device)) is None:
            return None
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, content = file.read(32), file.read()
        if checksum == _checksum(path, content):
            _mark_used(path)
            return _Unpickler(io.BytesIO(content), device).load()
    return None


def place(digest: str, device: Any) -> Path | None:
    """Where to store a program for `device`, under the settings of this thread."""
    with contextlib.suppress(Exception):
        # A function from JAX's own cache would be written without its machine code.
        if not jax_setting("jax_compilation_cache_dir"):
            return _path(digest, device)
    return None


def store(path: Path | None, value: Any) -> None:
    """Keep `value`, which may hold compiled functions, at its `place`."""
    if path is None:
        return
    with contextlib.suppress(Exception):  # pickling may raise anything
        _Pickler(buffer := io.BytesIO()).dump(value)
        with replacing(path, mode=0o600, durable=False) as file:
            file.write(_checksum(path, buffer.getvalue()) + buffer.getvalue())
        _mark_used(path)
        _trim(path.parent)


def _path(digest: str, device: Any) -> Path | None:
    setting, config = os.environ.get("JAXPSO_CACHE"), jax.config.values
    if not config["jax_enable_compilation_cache"]:
        return None
    root: Path | None
    if setting is None:
        root = platformdirs.user_cache_path("jaxpso", appauthor=False)
    elif setting.strip().lower() in _OFF:
        return None
    else:
        root = _named_folder(setting)
    if root is None:
        return None
    # A folder of our own, since the one named may hold other files or be open to others.
    folder = root / "programs"
    root.mkdir(0o700, parents=True, exist_ok=True)
    folder.mkdir(0o700, exist_ok=True)
    if not _is_private(folder.stat()):
        return None
    target = device.platform, device.device_kind, device.id, device.client.platform_version
    flags = os.environ.get("XLA_FLAGS"), os.environ.get("LIBTPU_INIT_ARGS")
    key = digest, target, _software_and_processor(), flags
    return folder / (hashlib.sha256(repr(key).encode()).hexdigest()[:40] + _SUFFIX)


def _named_folder(setting: str) -> Path | None:
    try:
        return local_path("JAXPSO_CACHE", setting)
    except ValueError as error:
        checks.warn(f"no programs are kept on disk: {error}")
        return None


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _is_private(status: os.stat_result) -> bool:
    if sys.platform == "win32":  # there the user's profile is private as a whole
        return True
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


@functools.cache
def _software_and_processor() -> tuple[Any, ...]:
    versions = jax.__version__, metadata.version("jaxlib"), metadata.version("optax")
    return SOURCE, versions, np.__version__, sys.version, platform.machine(), processor()


def processor() -> list[str]:
    """Its model and features: XLA compiles for the very processor that it finds."""
    try:
        with open("/proc/cpuinfo") as file:
            lines = list(iter(lambda: file.readline().strip(), ""))
    except OSError:
        return [platform.processor(), platform.node()]
    wanted = ("model", "cpu family", "flags", "Features", "CPU implementer", "CPU part", "isa")
    return [line for line in lines if line.startswith(wanted)] or [platform.node()]


def _mark_used(path: Path) -> None:
    """The system's own timestamps are too coarse to order two uses in one call."""
    with contextlib.suppress(OSError):
        os.utime(path, ns=(now := time.time_ns(), now))


def _trim(folder: Path) -> None:
    """Delete the programs that were used longest ago. Another process may be doing the same."""
    found = []
    for entry in os.scandir(folder):
        with contextlib.suppress(FileNotFoundError):
            status = entry.stat()
            if _PROGRAM.fullmatch(entry.name):
                found.append((status.st_mtime, status.st_size, entry.path))
            elif _DRAFT.fullmatch(entry.name) and status.st_mtime < time.time() - _DRAFT_SECONDS:
                os.unlink(entry.path)
    total = 0
    for count, (_, size, path) in enumerate(sorted(found, reverse=True), 1):
        total += size
        if total > MAX_BYTES or count > MAX_FILES:
            Path(path).unlink(missing_ok=True)


class _Pickler(pickle.Pickler):
    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, jax.stages.Compiled):
            return internals.serialize_executable.serialize(value)
        return None


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, device: Any) -> None:
        super().__init__(file)
        self._device = device

    def persistent_load(self, serialized: Any) -> Any:
        code, takes, returns = serialized
        return internals.serialize_executable.deserialize_and_load(
            code, takes, returns, self._device.client, [self._device]
        )
