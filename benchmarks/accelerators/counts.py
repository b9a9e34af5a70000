"""Counting what a device does in one generation, from the plan of the compiled loop."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from benchmarks.accelerators.plans import Kind, Step

WAIT = "wait"  # the host waits for the device, to read the outcome of a test


class Generation(NamedTuple):
    """How often each `Kind` of step, and a `WAIT`, comes in one generation on average."""

    least: Counter  # with the shortest way at each branch, and no pass of an inner open loop
    most: Counter  # with the longest ways, and one pass of each such loop


def of_loop(plan: Step, stride: int) -> Generation:
    """The counts for a program's largest loop. A stride shares its costs among its generations."""
    loop = _largest_loop(plan)
    if stride > 1:
        loop = next(_outermost_loops(loop.steps[1]))  # the strides come before what is done again
    is_captured = any(
        step is loop for graph in plan.walk() if graph.kind is Kind.GRAPH for step in graph.walk()
    )
    passes = (_one_pass(loop, is_captured, is_longest) for is_longest in (False, True))
    return Generation(*(_times(counts, 1 / stride) for counts in passes))


def _largest_loop(plan: Step) -> Step:
    return max(_outermost_loops(plan), key=lambda loop: sum(1 for _ in loop.walk()))


def _outermost_loops(step: Step) -> Iterator[Step]:
    for inner in step.steps:
        if inner.kind is Kind.LOOP:
            yield inner
        else:
            yield from _outermost_loops(inner)


def _count(step: Step, is_captured: bool, is_longest: bool) -> Counter:
    """All that `step` does. It `is_captured` if it lies within a CUDA graph."""
    is_captured |= step.kind is Kind.GRAPH
    inner = [_count(each, is_captured, is_longest) for each in step.steps]
    wait = Counter({WAIT: int(not is_captured)})
    if step.kind is Kind.BRANCH:
        return wait + (max if is_longest else min)(inner, key=Counter.total)
    if step.kind is not Kind.LOOP:
        return sum(inner, Counter({step.kind: 1}) if step.kind is not Kind.GROUP else Counter())
    test, body = inner
    if step.passes is not None:  # the host counts the passes, and does not run the test
        return _times(test + body if is_captured else body, step.passes)
    last_test = test + wait
    return last_test + (test + wait + body) if is_longest else last_test


def _one_pass(loop: Step, is_captured: bool, is_longest: bool) -> Counter:
    test, body = (_count(each, is_captured, is_longest) for each in loop.steps)
    return test + body + Counter({WAIT: int(not is_captured)})


def _times(counts: Counter, factor: float) -> Counter:
    return Counter({kind: factor * count for kind, count in counts.items()})
