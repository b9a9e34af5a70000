"""Writing a report's files without overwriting any of the user's.

A record in the folder lists the digests of what jaxpso has written there. A file with another
digest is the user's, even if it began as one of ours.
"""

import hashlib
import json
import os
from pathlib import Path

from jaxpso._util import checks
from jaxpso._util.files import replacing, write_text

PAGE = "report.html"
_RECORD = "jaxpso-report.json"
_SIGN_OF_OUR_PAGE = b"td.long { min-width: 18rem; white-space: normal }"
_SECONDS_TO_WRITE = 60


def write_all(folder: Path, files: dict[str, bytes]) -> None:
    """Write `files`, by their paths in `folder`, or none if one would replace the user's."""
    ours = _recorded_digests(folder, list(files))
    present = {name: _digest(path) for name in files if (path := folder / name).exists()}
    foreign = [name for name, digest in present.items() if digest not in ours]
    if foreign:
        raise ValueError(
            f"the report would overwrite {', '.join(foreign)} in {folder}, which jaxpso has not "
            "written, or which has been edited since. Move or rename that, and repeat the call"
        )
    # The record comes first and keeps the old digests, so that a kill leaves no file unlisted.
    ours |= {hashlib.sha256(content).hexdigest() for content in files.values()}
    write_text(folder / _RECORD, json.dumps(sorted(ours)))
    for name, content in files.items():
        write_unless_locked(folder / name, content)


def write_unless_locked(path: Path, content: bytes) -> None:
    """Write a file, or warn if another program has locked it, as a spreadsheet does on Windows."""
    try:
        with replacing(path) as file:
            file.write(content)
    except PermissionError:
        if not path.exists() or not os.access(path.parent, os.W_OK):
            raise
        checks.warn(f"{path} cannot be replaced, and is out of date; close it and repeat the call")


def _recorded_digests(folder: Path, names: list[str]) -> set[str]:
    """The digests of the files that jaxpso has written into `folder`."""
    record = folder / _RECORD
    if record.exists():
        try:
            return set(json.loads(record.read_bytes()))
        except (ValueError, TypeError):
            raise ValueError(f"{record} is damaged; delete it, and repeat the call") from None
    # A report without a record is known by its page, and its files by having the page's time.
    page = folder / PAGE
    if not page.is_file() or _SIGN_OF_OUR_PAGE not in page.read_bytes():
        return set()
    written = page.stat().st_mtime
    paths = [path for name in names if (path := folder / name).is_file()]
    return {_digest(p) for p in paths if abs(p.stat().st_mtime - written) < _SECONDS_TO_WRITE}


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()
