"""Reading the plan of a compiled XLA program, as a tree of the steps that the device takes.

For a GPU the plan is XLA's sequence of "thunks" after it has formed CUDA graphs, which it calls
command buffers. A TPU runs its scheduled HLO as it stands.
"""

import dataclasses
import enum
import re
from collections.abc import Iterator
from pathlib import Path


class Kind(enum.Enum):
    KERNEL = enum.auto()  # or a copy
    LIBRARY_CALL = enum.auto()
    COLLECTIVE = enum.auto()
    GRAPH = enum.auto()  # a CUDA graph, which the host launches as a whole
    GROUP = enum.auto()  # it only holds other steps
    LOOP = enum.auto()  # its steps are two groups: the test and the body
    BRANCH = enum.auto()  # its steps are a group for each way


@dataclasses.dataclass
class Step:
    kind: Kind
    steps: list["Step"] = dataclasses.field(default_factory=list)
    passes: int | None = None  # of a loop, if the compiler knows them

    def walk(self) -> Iterator["Step"]:
        """This step and all those within it."""
        yield self
        for step in self.steps:
            yield from step.walk()


_THUNK_KINDS = {
    "CommandBuffer": Kind.GRAPH,
    "While": Kind.LOOP,
    "Conditional": Kind.BRANCH,
}
_THUNK_KINDS |= dict.fromkeys(
    ["Sequential", "AsyncStart", "AsyncDone", "DynamicSlice", "DynamicSliceFusion", "Group"],
    Kind.GROUP,
)
_THUNK_KINDS |= dict.fromkeys(
    ["Kernel", "CustomKernel", "Copy", "Memzero", "Memset32BitValue", "PartitionId", "ReplicaId"],
    Kind.KERNEL,
)
_THUNK_KINDS |= dict.fromkeys(
    ["CustomCall", "TriangularSolve", "Gemm", "CublasLtMatmul", "CuDnn", "SelectK"],
    Kind.LIBRARY_CALL,
)
_THUNK_KINDS |= dict.fromkeys(
    ["AllReduce", "AllGather", "AllToAll", "CollectivePermute", "ReduceScatter", "Collective"],
    Kind.COLLECTIVE,
)

_THUNK = re.compile(r"(?P<number>\d{3,}): k(?P<kind>\w+)")
_LABEL = re.compile(r"(?P<label>condition|body|\w*branch\w*):$")
_THUNK_NAME = re.compile(r'profile_annotation: "(.*?)"\s+thunk_id: (\d+)')
_KNOWN_PASSES = re.compile(r'known_trip_count":\{"n":"(\d+)"')


def of_gpu(dump: Path) -> Step:
    """The plan in a folder to which XLA has dumped one program."""

    def read(ending: str) -> str:
        return next(dump.glob(f"*{ending}.txt")).read_text()

    names = {int(number): name for name, number in _THUNK_NAME.findall(read("thunk_metadata"))}
    passes = {
        each.name: each.passes
        for computation in _computations(read("gpu_after_optimizations")).values()
        for each in computation
    }
    # XLA writes thunk_sequence_after_thunk_passes.txt only if its passes have changed the plan.
    thunks = max(dump.glob("*thunk_sequence*.txt"), key=lambda path: len(path.name)).read_text()
    plan = Step(Kind.GROUP)
    enclosing = [(-1, plan)]  # the open steps, each with its indentation
    for indentation, line in _entries(thunks):
        if thunk := _THUNK.match(line):
            name = names.get(int(thunk["number"]))
            step = Step(_THUNK_KINDS[thunk["kind"]], passes=passes.get(name))
        else:
            step = Step(Kind.GROUP)
        if line == "condition:":  # XLA does not indent this label
            indentation = enclosing[-1][0] + 2
        while enclosing[-1][0] >= indentation:
            enclosing.pop()
        enclosing[-1][1].steps.append(step)
        enclosing.append((indentation, step))
    return plan


def _entries(text: str) -> Iterator[tuple[int, str]]:
    """Each thunk and each label of a part of one, with its indentation."""
    for line in text.splitlines():
        indentation = len(line) - len(line.lstrip())
        if _LABEL.match(line.strip()):
            yield indentation, line.strip()
        # The first thunk of a group may stand on the group's own line.
        for depth, thunk in enumerate(_THUNK.finditer(line)):
            yield indentation + 2 * depth, thunk[0]


_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_INSTRUCTION = re.compile(r"\s*(?:ROOT )?%(\S+) = .*? ([a-z][\w-]*)\((.*)")
_ENTRY = "ENTRY"
# These start no work of their own, or fetch data into a TPU's fast memory while it computes.
_FREE = """
    after-all bitcast constant get-tuple-element opt-barrier parameter partition-id replica-id tuple
    copy-start slice-start
""".split()
_COLLECTIVES = ("all-", "collective-", "reduce-scatter")


@dataclasses.dataclass
class _Instruction:
    name: str
    operation: str
    rest: str  # the operands and the attributes

    @property
    def passes(self) -> int | None:
        known = _KNOWN_PASSES.search(self.rest)
        return int(known[1]) if known else None

    def callees(self, *attributes: str) -> list[str]:
        """The names of the computations that these attributes refer to, in their order."""
        values = (re.search(rf"\b{name}=(\{{.*?\}}|\S+)", self.rest) for name in attributes)
        return [name for value in values if value for name in re.findall(r"%([\w.-]+)", value[1])]


def of_tpu(hlo: str) -> Step:
    """The plan in the text of a compiled program."""
    computations = _computations(hlo)

    def group(name: str) -> Step:
        working = (each for each in computations[name] if each.operation not in _FREE)
        steps = [step(each) for each in working if not each.operation.endswith("-done")]
        return Step(Kind.GROUP, steps)

    def communicates(instruction: _Instruction) -> bool:
        inside = (each for name in instruction.callees("calls") for each in computations[name])
        return instruction.operation.startswith(_COLLECTIVES) or any(map(communicates, inside))

    def step(instruction: _Instruction) -> Step:
        match instruction.operation:
            case "call":
                return group(*instruction.callees("to_apply"))
            case "while":
                parts = instruction.callees("condition", "body")
                return Step(Kind.LOOP, list(map(group, parts)), instruction.passes)
            case "conditional":
                attributes = "branch_computations", "true_computation", "false_computation"
                return Step(Kind.BRANCH, list(map(group, instruction.callees(*attributes))))
        return Step(Kind.COLLECTIVE if communicates(instruction) else Kind.KERNEL)

    return group(_ENTRY)


def _computations(hlo: str) -> dict[str, list[_Instruction]]:
    computations = {}
    for is_entry, name, body in _COMPUTATION.findall(hlo):
        matches = filter(None, map(_INSTRUCTION.match, body.splitlines()))
        computations[_ENTRY if is_entry else name] = [_Instruction(*m.groups()) for m in matches]
    return computations
