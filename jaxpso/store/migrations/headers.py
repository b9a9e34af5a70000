"""The headers of earlier searches and checkpoints, and the records of code in them."""

from typing import Any

from jaxpso._core.status import Status
from jaxpso._util.files import Arrays
from jaxpso.store.migrations.calls import of_calls

Header = dict[str, Any]

# What a search was before its header had these.
_LATER_IN_A_SEARCH = {
    "space": None,
    "identity": None,
    "seconds": [None, 0.0],
    "reason": Status.RUNNING,
    "chooses_starts": False,
    "equality_scales": 0.0,
}
# These were off where a checkpoint's manifest lacks them.
_LATER_IN_A_CHECKPOINT = ("tol", "space", "cache", "resume")


def of_search(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """The header and the arrays of a stored search, as they are written today."""
    are_all_out = header["format"] < 4 and header["asked"]
    return _LATER_IN_A_SEARCH | header, of_calls(arrays, are_all_out)


def of_checkpoint_settings(settings: Header) -> Header:
    """The settings in a checkpoint's manifest, as they are written today."""
    return dict.fromkeys(_LATER_IN_A_CHECKPOINT) | settings


def of_parts(code: Header, group: str) -> Header:
    """The digests of one group of the user's code and data, from a stored record of them.

    Earlier releases also kept the parts that they could not inspect, and those that the functions
    write into.
    """
    written = code.get("written", {}).get(group, ())
    parts = code["parts"].get(group, {})
    return {path: part for path, part in parts.items() if part[0] and path not in written}
