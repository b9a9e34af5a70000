"""What swpso stored before its revision 1 still opens and goes on."""

import shutil
from pathlib import Path

import jaxpso
from tests.fixtures.released import write_a984b10 as write

STORED = Path(write.__file__).with_name("a984b10")


def assert_solved(result, budget):
    assert (result.n_evals == budget).all()
    assert result.best_f.max() < 1e-4


def test_a_result_a_checkpoint_and_a_search_go_on(tmp_path):
    stored = jaxpso.Result.load(STORED / "result.npz")
    assert_solved(write.solve(max_evals=700, resume=stored), 700)
    folder = shutil.copytree(STORED / "checkpoint", tmp_path / "runs")
    assert_solved(write.solve(checkpoint=folder), 600)
    search = jaxpso.Search.load(STORED / "search.npz")
    assert search.result().n_evals[0] > 6
    while not search.done:
        search.tell(map(write.bowl, search.ask()))
    assert_solved(search.result(), 600)


def test_a_study_keeps_its_runs_until_it_needs_more(tmp_path):
    folder = shutil.copytree(STORED / "study", tmp_path / "study")
    stored, before = jaxpso.study.load(folder), set((folder / "cells").iterdir())
    assert jaxpso.study.run(write.SPEC, folder).equals(stored)
    assert set((folder / "cells").iterdir()) == before
    assert "swpso are from its revision 0" in jaxpso.study.report(folder).read_text()
    jaxpso.study.run(write.SPEC | {"functions": ["sphere", "step"]}, folder)
    assert len(set((folder / "cells").iterdir()) - before) == 2
