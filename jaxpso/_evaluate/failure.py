"""An exception on its way from a worker to the caller."""

import contextlib
import pickle
import traceback
from typing import Any

import cloudpickle


class Failure:
    """It survives pickling, even if its exception does not."""

    def __init__(self, error: BaseException) -> None:
        self.error = error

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
        return _restored, (list(map(_pickled, forms)), kind.__name__, text, notes)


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
