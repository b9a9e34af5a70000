"""Counting a generation's kernels and waits, in plans that are small enough to count by hand."""

import jax
import jax.numpy as jnp
from jax import lax

from benchmarks.accelerators import counts, plans
from benchmarks.accelerators.counts import WAIT
from benchmarks.accelerators.plans import Kind

THUNKS = """\
001: kCopy  [source | next=002 (1)] kCopy
002: kWhile [prev=001 (1) | sink]
condition:
    003: kCustomKernel [source | sink] test
  body:
    004: kWhile [source | sink]
condition:
        005: kCustomKernel [source | sink] never run, as the host counts the passes
      body:
        000: kCommandBuffer [source | next=011 (1)]
            006: kCustomKernel [source | sink] first
            009: kConditional  [prev=006 (1) | sink]
              false_branch:
                007: kCopy [source | sink] kCopy
              true_branch:
                008: kCustomKernel [source | next=010 (1)] second
                010: kCustomKernel [prev=008 (1) | sink] third
        011: kConditional [prev=000 (1) | sink]
          false_branch:
          true_branch:
            012: kSequential [source | sink]               013: kCopy [source | next=014 (1)] kCopy
              014: kTriangularSolve [prev=013 (1) | sink] (no description)
"""
NAMES = 'thunk_info {\n  profile_annotation: "while.1"\n  thunk_id: 4\n}'
HLO = """\
ENTRY %main (x: f32[]) -> f32[] {
  ROOT %while.1 = f32[] while(%x), backend_config={"known_trip_count":{"n":"10"}}
}
"""


def test_a_gpu_waits_only_at_tests_outside_its_graphs(tmp_path):
    (tmp_path / "a.thunk_sequence_after_thunk_passes.txt").write_text(THUNKS)
    (tmp_path / "a.thunk_metadata.txt").write_text(NAMES)
    (tmp_path / "a.gpu_after_optimizations.txt").write_text(HLO)
    least, most = counts.of_loop(plans.of_gpu(tmp_path), stride=1)
    assert (least[Kind.KERNEL], least[Kind.LIBRARY_CALL], least[WAIT]) == (1 + 10 * 2, 0, 1 + 10)
    assert (most[Kind.KERNEL], most[Kind.LIBRARY_CALL], most[WAIT]) == (1 + 10 * 4, 10, 1 + 10)


def test_loops_and_branches_are_read_from_hlo():
    def body(x):
        return lax.cond(x[0, 0] > 0, lambda x: jnp.sort(x) @ x, lambda x: x, x)

    program = jax.jit(lambda x: lax.while_loop(lambda x: x.sum() < 9, body, x))
    plan = plans.of_tpu(program.lower(jnp.ones((200, 200))).compile().as_text())
    least, most = counts.of_loop(plan, stride=1)
    assert least[WAIT] == most[WAIT] == 2
    assert 0 < least[Kind.KERNEL] < most[Kind.KERNEL]
