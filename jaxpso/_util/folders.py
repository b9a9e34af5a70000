"""A folder of stored runs, which one process at a time may write, and whose disk may fail."""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any, Self

import jax

from jaxpso._util import checks
from jaxpso._util.files import local_path

_WAIT_SECONDS = 2  # for a process that only reads finished runs, or that is just ending


class Folder:
    """Of the hosts that share a `mesh`, only the first writes. `kind` names it in messages."""

    def __init__(self, path: Any, kind: str, mesh: Any) -> None:
        path = local_path(kind, path).absolute()  # the user's function may change the directory
        if path.is_file():
            raise ValueError(f"{kind} must be a folder, but {path} is a file")
        self.path = path
        self._kind = kind
        self.is_shared = bool(getattr(mesh, "is_multi_process", False))
        self._writes = not self.is_shared or jax.process_index() == 0
        self._has_warned = False
        self._held = contextlib.ExitStack()

    def __enter__(self) -> Self:
        import filelock  # slow to import

        if not self._writes:
            return self
        try:
            # The system lets go of this kind of lock when the process ends, even by a kill.
            known = inspect.signature(filelock.BaseFileLock.__init__).parameters
            hard: Any = {"fallback_to_soft": False} if "fallback_to_soft" in known else {}
            lock = filelock.FileLock(self.path / "jaxpso.lock", _WAIT_SECONDS, **hard)
            self._held.enter_context(lock)
        except filelock.Timeout:
            in_use = f"{self._kind} {self.path} is in use by another run"
            if jax.process_count() == 1:
                advice = "wait for that to end, or name another folder"
                raise ValueError(f"{in_use}; {advice}") from None
            self._writes = False  # all hosts may be making the same call
            checks.warn(f"{in_use}, so this host saves nothing; give each host its own folder")
        except (OSError, NotImplementedError):
            pass  # it is read-only or full, which `write` reports, or its file system has no locks
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    def write(self, action: Callable[..., Any], *args: Any) -> bool:
        """Whether it has succeeded. A failure must not cost the result, so it only warns."""
        try:
            if self._writes:
                action(*args)
        except OSError as error:
            if not self._has_warned:
                self._has_warned = True
                checks.warn(
                    f"{self._kind} {self.path} could not be saved ({error}). The work goes on, "
                    "so keep the result that this call returns"
                )
            return False
        return True
