"""Choosing the form of a program that suits the platform on which it will run.

With `JAXPSO_FORMS=gpu` or `tpu` in the environment, every program takes that platform's forms
wherever it runs. That is how they are tested on a CPU.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

T = TypeVar("T")

FORCED: str | None = os.environ.get("JAXPSO_FORMS") or None
if FORCED not in (None, "gpu", "tpu"):
    raise ValueError(f"JAXPSO_FORMS must be gpu, tpu or empty, got {FORCED!r}")


def by_platform(*operands: Any, default: Callable[..., T], **forms: Callable[..., T]) -> T:
    """Apply the form that is named after the platform, `cpu` or `tpu`, or else the default one.

    The choice is made when a program is lowered, so one trace serves every platform.
    """
    if FORCED is None:
        return lax.platform_dependent(*operands, default=default, **forms)
    return forms.get(FORCED, default)(*operands)


def platform_of(device: jax.Device) -> str:
    """The platform whose forms the programs on `device` take: "cpu", "gpu" or "tpu"."""
    return FORCED or device.platform
