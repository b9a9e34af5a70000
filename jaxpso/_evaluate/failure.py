"""Calls that have failed: an exception on its way from a worker, and the count of them all."""

import collections
import contextlib
import math
import pickle
import traceback
from typing import Any

import cloudpickle

from jaxpso._util import checks

OF_PICKLE = pickle.PicklingError, AttributeError, TypeError  # for what it cannot store
_HOPELESS = 30  # failures before any success
_LONGEST_TEXT = 300


class Failure:
    """It survives pickling, even if its exception does not."""

    def __init__(
        self, error: BaseException, seconds: float = math.nan, is_tolerated: bool = False
    ) -> None:
        self.error = error
        self.seconds = seconds
        # A simulator's code may well call sys.exit.
        self.is_tolerated = is_tolerated and isinstance(error, Exception | SystemExit)

    def __reduce__(self) -> Any:
        error, kind = self.error, type(self.error)
        text = _text(error)
        fields = {name: value for name, value in vars(error).items() if _pickled(value)}
        # From the most faithful to the most robust.
        forms: Any = error, (kind, error.args, fields), (kind, (text,), fields), (kind, (text,), {})
        shown: Any = traceback.TracebackException.from_exception(error)
        shown.__notes__ = None
        notes = [*map(str, getattr(error, "__notes__", ()))]
        notes.append("".join(["In a worker process:\n", *shown.format()]).rstrip())
        rest = {"seconds": self.seconds, "is_tolerated": self.is_tolerated}
        return _restored, (list(map(_pickled, forms)), kind.__name__, text, notes), rest


class Failures:
    """Those that `on_error="nan"` has turned into values."""

    def __init__(self) -> None:
        self.has_seen_success = False
        self._kinds: collections.Counter[str] = collections.Counter()
        self._first: Any = None

    def add(self, error: BaseException) -> None:
        self._first = self._first if self._kinds else error
        self._kinds[type(error).__name__] += 1

    @property
    def are_hopeless(self) -> bool:
        return not self.has_seen_success and self._kinds.total() >= _HOPELESS

    def require_success(self) -> None:
        """Raise the first failure, if there has been nothing else."""
        if self._kinds and not self.has_seen_success:
            note = f"This was the first of {self._kinds.total()} calls, which all failed"
            checks.add_note(self._first, f'{note}, so on_error="nan" gave up')
            raise self._first

    def warn(self) -> None:
        if self._kinds:
            kinds = ", ".join(f"{count:,} {kind}" for kind, count in self._kinds.most_common())
            checks.warn(
                f"{self._kinds.total():,} of the calls failed, and counted as NaN ({kinds}); "
                f"result.trials has their points. The first: {in_words(self._first)}"
            )


def in_words(error: BaseException) -> str:
    text = " ".join(_text(error).split())
    return f"{type(error).__name__}: {text}"[:_LONGEST_TEXT].removesuffix(": ")


def _restored(forms: list[bytes | None], name: str, text: str, notes: list[str]) -> Failure:
    candidates = map(_unpickled, filter(None, forms))
    faithful = (each for each in candidates if each is not None and _text(each) == text)
    error = next(faithful, RuntimeError(f"{name}: {text}"))
    vars(error)["__notes__"] = notes
    return Failure(error)


def _text(error: BaseException) -> str:
    with contextlib.suppress(Exception):
        return str(error)
    return ""


def _pickled(value: Any) -> bytes | None:
    """By name if possible, so that the caller's `except` knows the class."""
    for module in (pickle, cloudpickle):
        with contextlib.suppress(Exception):
            return module.dumps(value)
    return None


def _unpickled(content: bytes) -> BaseException | None:
    with contextlib.suppress(Exception):
        if isinstance(found := pickle.loads(content), BaseException):
            return found
        kind, args, fields = found
        error = kind.__new__(kind)  # as its constructor may take other arguments than `args`
        BaseException.__init__(error, *args)
        vars(error).update(fields)
        return error
    return None
