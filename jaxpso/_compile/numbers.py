"""The numbers in a function as data, so that another value of one compiles nothing.

JAX makes an array that a function closes over an argument, but writes a scalar into the jaxpr.
"""

from typing import Any

import numpy as np

from jaxpso._compile import internals

_MOST = 32  # more are a table, and each would cost a microsecond in every call


def as_arguments(jaxpr: Any) -> tuple[Any, list[np.ndarray]]:
    """The jaxpr with its float scalars as its first arguments, and their values.

    Those stay that XLA gains from: exponents, and the makings of a constant array.
    """
    folded = _of_constant_arrays(jaxpr)
    variables: list[Any] = []
    values: list[np.ndarray] = []

    def argument(atom: Any) -> Any:
        if not _is_float_literal(atom):
            return atom
        variables.append(type(jaxpr.invars[0])(atom.aval))
        values.append(np.array(atom.val, atom.aval.dtype))
        return variables[-1]

    equations = []
    for equation in jaxpr.eqns:
        kept = len(equation.invars) - (equation.primitive.name == "pow")
        if folded.isdisjoint(equation.outvars) and any(map(_is_float_literal, equation.invars)):
            operands = [*map(argument, equation.invars[:kept]), *equation.invars[kept:]]
            equation = equation.replace(invars=operands)
        equations.append(equation)
    if not 0 < len(values) <= _MOST:
        return jaxpr, []
    return jaxpr.replace(invars=[*variables, *jaxpr.invars], eqns=equations), values


def _is_float_literal(atom: Any) -> bool:
    """A NumPy scalar never has a weak type."""
    if not isinstance(atom, internals.Literal):
        return False
    aval: Any = atom.aval
    return aval.dtype.kind == "f" and not aval.shape and not aval.weak_type


def _of_constant_arrays(jaxpr: Any) -> set[Any]:
    """The arrays that depend on no argument, and the variables that they are made from."""

    def read_by(equation: Any) -> list[Any]:
        return [atom for atom in equation.invars if not isinstance(atom, internals.Literal)]

    varying = set(jaxpr.invars)
    constant = []
    for equation in jaxpr.eqns:
        if varying.isdisjoint(read_by(equation)):
            constant.append(equation)
        else:
            varying.update(equation.outvars)
    found: set[Any] = set()
    for equation in reversed(constant):
        if any(each in found or getattr(each.aval, "size", 0) > 1 for each in equation.outvars):
            found.update(equation.outvars, read_by(equation))
    return found
