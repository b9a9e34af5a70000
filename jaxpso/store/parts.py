"""The named parts of the user's code and data, and how they compare with stored ones."""

import dataclasses
import re
from typing import Any, NamedTuple

# Code that uses one of these may read an attribute without naming it.
_READS_ANY = {"getattr", "vars", "__dict__", "asdict", "astuple", "attrgetter"}


class Part(NamedTuple):
    digest: str | None  # None if it cannot be inspected
    under: str | None = None  # the software with which the digest may change
    source: str | None = None  # for code, a digest that does not


@dataclasses.dataclass
class Survey:
    """All that some functions reach, by its path."""

    parts: dict[str, Part] = dataclasses.field(default_factory=dict)
    counts: dict[str, int] = dataclasses.field(default_factory=dict)  # of an int or a list
    objects: set[str] = dataclasses.field(default_factory=set)  # whose classes are all the user's
    attributes: dict[str, str] = dataclasses.field(default_factory=dict)  # of functions, by name
    names: set[str] = dataclasses.field(default_factory=set)  # that the user's code loads

    def changes(self, later: "Survey") -> tuple[set[str], dict[str, str | None]]:
        """What running has changed: the counters and logs, and the digests of the rest now."""
        counted = [path for path, n in self.counts.items() if later.counts.get(path, n) != n]
        logs, others = set(), {}
        for path in self.parts.keys() | later.parts.keys():
            if self.parts.get(path) == (now := later.parts.get(path)):
                continue
            is_item = now is None and any(_is_within(path, each) for each in counted)
            if path in counted or is_item:
                logs.add(path)
            else:
                others[path] = now and now.digest
        return logs, others

    def data_beyond(self, stored: dict[str, Any]) -> list[str]:
        """The parts that a record lacks, and that are no counters or logs."""
        new = [path for path, part in self.parts.items() if path not in stored and not part.under]
        counted = [path for path in new if path in self.counts]
        return [path for path in new if not any(_is_within(path, each) for each in counted)]

    def compare(
        self, stored: dict[str, Any], written: dict[str, str | None]
    ) -> tuple[str | None, tuple[str, ...]]:
        """The first difference, or the parts in doubt. What is new shows in the part that holds it.

        `written` has the last digests of the parts that the functions themselves have changed.
        """
        doubts = []
        software = {part.under for part in self.parts.values()}
        for path, entry in stored.items():
            was, now = Part(*entry), self.parts.get(path)
            if path in written:
                is_known = (now and now.digest) in (was.digest, written[path])
                doubts += [] if is_known else [path]
            elif was.digest is None or (now is not None and now.digest is None):
                doubts.append(path)
            elif now is not None and was.digest == now.digest:
                continue
            elif self._is_unread(path) or self._has_gained_only_unread(path, stored):
                doubts.append(path)
            elif now is None:
                if was.under is None or was.under in software:
                    return f"{path} is gone", ()
                doubts.append(path)
            else:
                has_sources = was.source and now.source
                is_same_python = was.under == now.under or None in (was.under, now.under)
                if is_same_python or (has_sources and was.source != now.source):
                    return f"{path} has changed", ()
                if not has_sources:
                    doubts.append(path)
        return None, tuple(doubts)

    def _is_unread(self, path: str) -> bool:
        """Whether it lies in an attribute that none of the user's code names."""
        names = [name for each, name in self.attributes.items() if _is_within(path, each)]
        for holder in self.objects:
            names += re.findall(rf"^{re.escape(holder)}\.(\w+)", path)
        return self.names.isdisjoint(_READS_ANY) and not self.names.issuperset(names)

    def _has_gained_only_unread(self, path: str, stored: dict[str, Any]) -> bool:
        new = [each for each in self.parts if each not in stored and _is_within(each, path)]
        return path in self.objects and all(map(self._is_unread, new))


def _is_within(path: str, holder: str) -> bool:
    return path == holder or path.startswith((f"{holder}.", f"{holder}[", f"{holder}'s "))
