"""Calling a function of the check in a new process, on the device or on the CPU.

A new process makes a first call compile, frees the card's memory at its end, and takes only itself
down if it crashes.
"""

import dataclasses
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

ROOT = Path(__file__).parents[2]
# With these, XLA makes whole loops into CUDA graphs, on which older versions crash. It takes a loop
# for one operation, and so would form no graph at all without the second flag.
CAPTURE_LOOPS = "--xla_gpu_enable_command_buffer=+WHILE --xla_gpu_graph_min_graph_size=1"
_UNOPTIMISED = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
_SCRIPT = """
import importlib, json, sys
module, name, arguments = json.loads(sys.argv[1])
found = getattr(importlib.import_module(module), name)(*arguments)
print("\\n" + json.dumps(found, default=lambda array: array.tolist()))
"""


class Failure(Exception):
    """A part of the check has failed, for the reason given."""


@dataclasses.dataclass(frozen=True)
class Launcher:
    """The environment of new processes, and the time on `time.monotonic` at which they must end."""

    environment: dict[str, str]
    deadline: float

    @classmethod
    def within(cls, seconds: float) -> Self:
        """For the default device, which several processes can then share."""
        settings = {"JAXPSO_CACHE": "off", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        settings["PYTHONDONTWRITEBYTECODE"] = ""  # or each process might compile JAX's source anew
        return cls(os.environ | settings, time.monotonic() + seconds)

    def with_settings(self, **settings: str) -> Self:
        return dataclasses.replace(self, environment=self.environment | settings)

    def on_cpu(self) -> Self:
        """For the CPU, with the programs that its own users get."""
        return self.with_settings(JAX_PLATFORMS="cpu", JAXPSO_FORMS="")

    def as_reference(self) -> Self:
        """For the CPU without XLA's optimisations, which compiles in a third of the time."""
        return self.on_cpu().with_flags(_UNOPTIMISED)

    def with_flags(self, flags: str) -> Self:
        return self.with_settings(
            XLA_FLAGS=f"{self.environment.get('XLA_FLAGS', '')} {flags}".strip()
        )

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """The result of `function(*arguments)`, through JSON. Arrays come back as lists."""
        seconds = self.deadline - time.monotonic()
        if seconds <= 0:
            raise Failure("the time was up before it began; give it a run of its own with --parts")
        call = json.dumps([function.__module__, function.__name__, arguments])
        try:
            done = subprocess.run(
                [sys.executable, "-c", _SCRIPT, call],
                cwd=ROOT,
                env=self.environment,
                capture_output=True,
                text=True,
                timeout=seconds,
            )
        except subprocess.TimeoutExpired:
            raise Failure("the time ran out; give it a run of its own with --parts") from None
        if done.returncode:
            raise Failure(f"its process ended with code {done.returncode}:\n{done.stderr[-2000:]}")
        return json.loads(done.stdout.splitlines()[-1])
