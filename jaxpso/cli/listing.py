"""`jaxpso list`."""

import inspect
from collections.abc import Mapping
from typing import Any

from jaxpso.functions.catalog import CATALOG
from jaxpso.variants import REGISTRY


def list_command() -> None:
    """List the variants and the test functions."""
    _section("Variants", REGISTRY)
    print()
    _section("Functions", CATALOG)


def _section(title: str, entries: Mapping[str, Any]) -> None:
    print(title)
    width = max(map(len, entries))
    for name, entry in entries.items():
        print(f"  {name:{width}}  {(inspect.getdoc(entry) or '').partition(chr(10))[0]}".rstrip())
