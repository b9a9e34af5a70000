"""Reading the text of a compiled XLA program: what its main loop does in every pass."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_INSTRUCTION = re.compile(r"\s*(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*)")
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")

# These start no work of their own, or fetch data into a TPU's fast memory while it computes.
_FREE = """
    after-all bitcast constant get-tuple-element opt-barrier parameter partition-id replica-id tuple
    copy-start slice-start
""".split()
_KINDS = {"copy": "copies", "conditional": "conditionals", "while": "tests"}
_COLLECTIVES = ("all-", "collective-", "reduce-scatter")


class Instruction(NamedTuple):
    name: str
    shape: str
    operation: str
    rest: str  # the operands and the attributes

    @property
    def bytes(self) -> int:
        arrays = _ARRAY.findall(self.shape)
        sizes = (math.prod(int(n) for n in shape.split(",") if n) for _, shape in arrays)
        return sum(n * int(bits or 8) // 8 for n, (bits, _) in zip(sizes, arrays, strict=True))

    @property
    def is_counted(self) -> bool:
        return "known_trip_count" in self.rest

    def refers_to(self, attribute: str) -> str:
        return re.search(rf"\b{attribute}=%([\w.-]+)", self.rest)[1]


class Generation(NamedTuple):
    """What always runs. The insides of conditionals and of inner loops are left out."""

    kernels: int
    copies: int
    collectives: int
    conditionals: int
    tests: int  # of loops whose length is not known; an inner loop counts once
    bytes: int  # of the operands and results of those kernels and copies


def generation(text: str) -> Generation:
    """The counts for the program's largest loop, whose every pass is a generation."""
    computations, entry = {}, ""
    for is_entry, name, body in _COMPUTATION.findall(text):
        found = map(_INSTRUCTION.match, body.splitlines())
        computations[name] = [Instruction(*match.groups()) for match in found if match]
        entry = name if is_entry else entry

    def inlined(name: str) -> Iterator[Instruction]:
        for each in computations[name]:
            yield from inlined(each.refers_to("to_apply")) if each.operation == "call" else [each]

    def largest_loop(name: str) -> Instruction:
        loops = [each for each in inlined(name) if each.operation == "while"]
        return max(loops, key=lambda loop: len(_ARRAY.findall(loop.shape)))

    def communicates(instruction: Instruction) -> bool:
        inside = (
            computations[instruction.refers_to("calls")] if "calls=" in instruction.rest else []
        )
        return instruction.operation.startswith(_COLLECTIVES) or any(map(communicates, inside))

    main = largest_loop(entry)
    # A GPU's host counts the passes of a loop of known length, and does not run its test.
    test = [] if main.is_counted else list(inlined(main.refers_to("condition")))
    every = [*test, *inlined(main.refers_to("body"))]
    sizes = {each.name: each.bytes for each in every}
    counts = dict.fromkeys(Generation._fields, 0)
    counts["tests"] = 1
    for each in every:
        if each.operation in _FREE or each.operation.endswith("-done"):
            continue
        kind = "collectives" if communicates(each) else _KINDS.get(each.operation, "kernels")
        if kind != "tests" or not each.is_counted:
            counts[kind] += 1
        if kind in ("kernels", "copies"):
            operands = set(re.findall(r"%([\w.-]+)", each.rest.partition("), ")[0]))
            counts["bytes"] += each.bytes + sum(sizes.get(name, 0) for name in operands)
    return Generation(**counts)
