"""The contract of a method, which proposes points and learns their values."""

from jaxpso._core.method import (
    FEWEST_POINTS,
    Claim,
    Context,
    Feedback,
    Flag,
    Method,
    Noise,
    Proposal,
    Turn,
    first_sample,
    usual_batch,
)

__all__ = [
    "FEWEST_POINTS",
    "Claim",
    "Context",
    "Feedback",
    "Flag",
    "Method",
    "Noise",
    "Proposal",
    "Turn",
    "first_sample",
    "usual_batch",
]
