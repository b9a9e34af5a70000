"""Versioned files, written so that a kill leaves either the old one or the new one."""

import contextlib
import io
import json
import os
import re
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

Arrays = dict[str, Any]

# pathlib leaves one slash of the two. A single letter is a drive.
_URL = re.compile(r"[a-z][a-z0-9+.-]+(::.*)?:[/\\]", re.IGNORECASE)


def local_path(name: str, path: Any) -> Path:
    """A path of the user's, which may begin with `~`."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a path, got {path!r}")
    if _URL.match(text := str(path)) or _URL.match(text := os.fsdecode(path)):
        raise ValueError(
            f"{name} is the URL {text}, but jaxpso reads and writes only local paths; mount the "
            "bucket as a folder, or copy the files"
        )
    return Path(os.path.expanduser(text))


@contextlib.contextmanager
def replacing(
    path: str | os.PathLike[str], *, mode: int = 0o666, durable: bool = True
) -> Iterator[BinaryIO]:
    """Open a file that takes the place of `path` once it is whole.

    A `durable` one also survives a power cut.
    """
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with open(draft, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def write_archive(
    path: Any, header: dict[str, Any], arrays: Arrays, *, compressed: bool = True
) -> None:
    """A NumPy archive without pickle, and with a JSON header that holds its "format".

    In place of a path it takes a `BytesIO`, as `read_archive` does.
    """
    path = path if isinstance(path, io.BytesIO) else local_path("path", path)
    for name in (name for name, array in arrays.items() if np.asarray(array).dtype.hasobject):
        raise ValueError(f"{path} cannot hold {name}, which has Python objects")
    with contextlib.nullcontext(path) if isinstance(path, io.BytesIO) else replacing(path) as file:
        save = np.savez_compressed if compressed else np.savez
        save(file, jaxpso=json.dumps(header), **arrays)


def read_archive(path: Any, version: int) -> tuple[Any, Arrays] | None:
    """The header and the arrays, or None if the file is damaged or another program's."""
    path = path if isinstance(path, io.BytesIO) else local_path("path", path)
    try:
        source: Any = path if isinstance(path, io.BytesIO) else open(path, "rb")  # noqa: SIM115
        with source as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(arrays.pop("jaxpso").item())
        found = header["format"]
    except (ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile, zlib.error):
        return None
    check_version(path, found, version)
    return header, arrays


def check_version(path: object, found: object, known: int) -> None:
    if found not in range(1, known + 1):
        raise ValueError(
            f"{path} has format version {found}, but this jaxpso reads up to version {known}; "
            "upgrade it"
        )
