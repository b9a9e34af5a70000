"""Whether a claim holds beyond chance, and why not. A cause counts if removing it changes that."""

import dataclasses
import enum
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxpso.study._statistics import ALPHA
from jaxpso.study._store import Stored
from jaxpso.study.papers.outline import Cause, Claim, Reading

_RESAMPLES = 100
_STRAY = 10  # such a run has this many times the error of all the others together


class Outcome(enum.StrEnum):
    YES = "Yes"
    TIE = "A tie"
    NO = "No"


class Verdict(NamedTuple):
    claim: Claim
    outcome: Outcome
    evidence: str
    causes: tuple[tuple[Cause, str], ...] = ()  # of a claim that fails, each with a sentence

    def __str__(self) -> str:
        return f"{self.outcome}. {self.evidence}"

    @property
    def explanation(self) -> str:
        return " ".join(f"{cause}. {text}".strip() for cause, text in self.causes)


def judged(claim: Claim, cells: list[Stored]) -> Verdict:
    """It is a tie if more than one resample of the runs in twenty gives the other answer."""
    found, rng = claim.judge(cells), np.random.default_rng(0)

    def resampled() -> list[Stored]:
        """The runs of one number share their key, so they are drawn together."""
        n = len(cells[0].errors)
        runs = rng.integers(n, size=n)
        return [_with_runs(cell, runs) for cell in cells]

    share = np.mean([claim.judge(resampled()).holds for _ in range(_RESAMPLES)])
    if abs(share - found.holds) <= ALPHA:
        return Verdict(claim, Outcome.YES if found.holds else Outcome.NO, found.evidence)
    return Verdict(claim, Outcome.TIE, f"{found.evidence} It holds in {share:.0%} of resamples.")


def explained(
    claim: Claim, cells: list[Stored], readings: list[tuple[Reading, Verdict]]
) -> Verdict:
    """`readings` has the claim's verdict under each other reading of its exhibit."""
    verdict, found = judged(claim, cells), claim.judge(cells)
    if found.holds:
        return verdict
    better = {Outcome.YES: "It holds"}
    if verdict.outcome == Outcome.NO:
        better[Outcome.TIE] = "It is a tie"
    causes = tuple(
        (cause, f"{better[outcome]} {condition}")
        for cause, outcome, condition in _suspects(claim, cells, readings)
        if outcome in better
    )
    if not causes and verdict.outcome == Outcome.TIE:
        return verdict
    return Verdict(claim, Outcome.NO, found.evidence, causes or ((Cause.UNKNOWN, ""),))


def _suspects(
    claim: Claim, cells: list[Stored], readings: list[tuple[Reading, Verdict]]
) -> Iterator[tuple[Cause, Outcome, str]]:
    """Each possible cause, the outcome without it, and that condition in words."""
    if doubt := claim.doubt:
        rest = [cell for cell in cells if not {cell.function, cell.variant} & {*doubt.labels}]
        condition = f"without {' and '.join(doubt.labels)}. {doubt.text}"
        yield doubt.cause, judged(claim, rest).outcome, condition
    if len(strays := list(_strays(claim, cells))) == 1:
        cell, mended = strays[0]
        condition = (
            f"with the median in place of the worst run of {cell.variant} on {cell.function}."
        )
        yield Cause.STRAY, judged(claim, mended).outcome, condition
    for reading, verdict in readings:
        yield Cause.CHOICE, verdict.outcome, f"with {reading.title}."


def _strays(claim: Claim, cells: list[Stored]) -> Iterator[tuple[Stored, list[Stored]]]:
    """Each cell whose stray run alone fails the claim, and all cells without that run."""
    for i, cell in enumerate(cells):
        *usual, worst = np.argsort(cell.errors)
        if cell.errors[worst] > _STRAY * np.abs(cell.errors[usual]).sum():
            runs = np.arange(len(cell.errors))
            runs[worst] = usual[len(usual) // 2]
            mended = [*cells[:i], _with_runs(cell, runs), *cells[i + 1 :]]
            if claim.judge(mended).holds:
                yield cell, mended


def _with_runs(cell: Stored, runs: Any) -> Stored:
    return dataclasses.replace(cell, arrays={k: array[runs] for k, array in cell.arrays.items()})
