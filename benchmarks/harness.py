"""Timing that the benchmarks share: contestants take turns, and only ratios count."""

import itertools
import json
import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import jax

os.environ.setdefault("JAXPSO_CACHE", "off")  # or a first call would find its programs on disk


class Timing(NamedTuple):
    cold: float
    warm: float
    value: Any


def race(contestants: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, Timing]:
    """Each contestant's first call, and the median of `rounds` more."""
    taken: dict[str, list[float]] = {name: [] for name in contestants}
    values = {}
    for _ in range(rounds + 1):
        for name, contestant in contestants.items():
            started = time.perf_counter()
            values[name] = jax.block_until_ready(contestant())
            taken[name].append(time.perf_counter() - started)
    return {
        name: Timing(times[0], statistics.median(times[1:]), values[name])
        for name, times in taken.items()
    }


def in_new_process(function: Callable[..., Any], *args: Any, cache: str = "off") -> Any:
    """What a benchmark's `function(*args)` returns in float64, after a fresh start of Python."""
    module = sys.modules[function.__module__].__spec__.name
    script = (
        "import json, sys, jax; jax.config.update('jax_enable_x64', True)\n"
        f"from {module} import {function.__name__} as function\n"
        "print(json.dumps(function(*json.loads(sys.argv[1]))))"
    )
    command = [sys.executable, "-c", script, json.dumps(args)]
    printed = subprocess.check_output(command, env=os.environ | {"JAXPSO_CACHE": cache})
    return json.loads(printed.splitlines()[-1])


def seconds(call: Callable[[], Any]) -> float:
    started = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - started


def general_variants() -> list[str]:
    """The names of the variants that take any function. `levenberg` takes only a fit."""
    from jaxpso.variants import REGISTRY  # only now, as some benchmarks time that import

    return [name for name in REGISTRY if name != "levenberg"]


def describe_machine(packages: Iterable[str] = ()) -> str:
    processor, info = platform.processor(), Path("/proc/cpuinfo")
    for line in info.read_text().splitlines() if info.exists() else []:
        if line.startswith("model name"):
            processor = line.partition(":")[2].strip()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("jax", *packages))
    return (
        f"{processor}, {cores} cores, device {jax.devices()[0].device_kind}; "
        f"Python {platform.python_version()}, {versions}"
    )


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """In Markdown, each row as soon as it comes."""
    print()
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)
