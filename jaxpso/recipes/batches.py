"""Joining the proposals of several nodes into one, and parting its feedback again."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpso._evaluate.evaluation import Request
from jaxpso._evaluate.objective import Aside
from jaxpso.parts import Derivatives, Evaluation, Ledger, ProblemView, select
from jaxpso.parts.method import Feedback, Flag, Proposal
from jaxpso.recipes.node import either


def one_of(proposals: Sequence[Proposal | None], turns: Sequence[Flag]) -> Proposal | None:
    """For each run, the proposal whose turn it is. Its notes are all the `proposals`.

    A proposal must want nothing in the runs whose turn it is not.
    """
    pairs = zip(proposals, turns, strict=True)
    offers = [(proposal, turn) for proposal, turn in pairs if proposal is not None]
    if not offers:
        return None
    given = [proposal for proposal, _ in offers]
    if len(given) == 1:
        return replace(given[0], notes=tuple(proposals))
    n = max(len(proposal.x) for proposal in given)
    given = [filled(proposal, n) for proposal in given]
    x = given[0].x
    for proposal, (_, turn) in zip(given[1:], offers[1:], strict=True):
        x = select(turn, proposal.x, x)
    return Proposal(
        x,
        functools.reduce(jnp.logical_or, [each.mask for each in given]),
        notes=tuple(proposals),
        differentiate=functools.reduce(either, [each.differentiate for each in given]),
        paired=functools.reduce(either, [each.paired for each in given]),
        is_sample=functools.reduce(either, [each.is_sample for each in given]),
        derivatives=max((each.derivatives for each in given), key=list(Derivatives).index),
        is_leading=all(each.is_leading for each in given),
    )


def filled(proposal: Proposal, n: int) -> Proposal:
    """A proposal with `n` rows, of which the added ones are not wanted."""
    if len(proposal.x) >= n:
        return proposal
    wanted = resized(proposal.mask, n, filler=False)
    return replace(proposal, x=resized(proposal.x, n), wanted=wanted)


def side_by_side(proposals: Sequence[Proposal | None]) -> Proposal | None:
    """The rows of all proposals, one after another. Its notes are the `proposals`.

    A request has derivatives at its first point only, so each member must ask for its own.
    """
    given = [proposal for proposal in proposals if proposal is not None]
    if not given:
        return None
    return Proposal(
        jnp.concatenate([each.x for each in given]),
        jnp.concatenate([each.mask for each in given]),
        notes=tuple(proposals),
        is_sample=functools.reduce(either, [each.is_sample for each in given]),
        is_leading=False,
    )


def aside(problem: ProblemView) -> ProblemView:
    """The problem for the requests that a member makes beside the generation's batch."""
    return problem.view(Aside(problem.objective))


def derivatives_of(proposal: Proposal, ledger: Ledger, problem: ProblemView) -> Evaluation:
    """The derivatives that a proposal wants, if it was joined side by side. They are not paid."""
    first = problem.rounded(proposal.x[:1])
    is_due = jnp.asarray(proposal.differentiate)
    request = Request(first, jnp.zeros(1, bool), ledger.noise_keys(1), is_due, proposal.derivatives)
    return aside(problem).evaluate(request)


def with_derivatives(
    feedback: Feedback, derivatives: Evaluation, ledger: Ledger, problem: ProblemView
) -> tuple[Feedback, Ledger]:
    """A member's feedback with its Jacobians added, and the ledger charged for them."""
    values = feedback.found
    found = derivatives._replace(outputs=values.outputs, constraints=values.constraints)
    price = found.differentiated.sum(dtype=jnp.int32) * problem.n_objectives
    return feedback._replace(found=found), ledger.charge(price)


def allowance(
    left: Array, unclaimed: Array, n_members: int, size: int, problem: ProblemView
) -> Any:
    """The evaluations that one of several members side by side may still spend.

    That is an equal share of what is `left`, or enough for a whole generation of `size` points and
    its derivatives, as far as the members before it have left any `unclaimed`.
    """
    equal_share = (left - 1) // n_members + 1
    whole_generation = size + problem.n_objectives
    return jnp.clip(unclaimed, 0, jnp.maximum(equal_share, whole_generation))


def resized(rows: Array, n: int, filler: Any = None) -> Array:
    """The first `n` rows. Missing ones hold the `filler`, or else repeat the last row."""
    if len(rows) >= n:
        return rows if len(rows) == n else rows[:n]
    padding = [(0, n - len(rows))] + [(0, 0)] * (rows.ndim - 1)
    if filler is None:
        return jnp.pad(rows, padding, "edge")
    return jnp.pad(rows, padding, constant_values=filler)
