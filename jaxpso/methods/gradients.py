"""Where a method's slopes come from, by its option `gradient`."""

from jaxpso.parts import Derivatives, ProblemView


def derivatives_for(gradient: str | None, problem: ProblemView) -> Derivatives:
    """The derivatives that a method with this option asks of a problem.

    None takes autodiff where that works, "autodiff" insists on it, and "finite" never asks for it.
    """
    if gradient == "autodiff" and problem.in_python:
        raise ValueError(
            'gradient="autodiff" cannot differentiate a Python function; '
            'leave gradient out, or pass "finite"'
        )
    if not may_use_autodiff(gradient) or problem.in_python:
        return Derivatives.NONE
    return Derivatives.REQUIRED if gradient else Derivatives.IF_POSSIBLE


def may_use_autodiff(gradient: str | None) -> bool:
    """Whether a method with this option may ask JAX for derivatives."""
    return gradient in (None, "autodiff")


def refuse_noise(name: str, problem: ProblemView) -> None:
    """Raise if a method that follows slopes is given a noisy problem."""
    if problem.noisy:
        raise ValueError(
            f"{name} follows slopes, which noise would hide; use auto or cma_es with noisy=True"
        )
