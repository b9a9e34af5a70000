import pandas as pd


def test_a_study_with_a_failed_cell_and_its_report(command, tmp_path):
    spec, out = tmp_path / "spec.toml", tmp_path / "out"
    spec.write_text(
        'variants = "pso"\nfunctions = ["cec2013_f1", "sphere"]\ndims=3\nruns=4\nmax_evals=2e3'
    )
    captured = command("study", spec, "--out", out, code=1)
    assert "failed: pso on cec2013_f1, D = 3: ValueError: CEC 2013 has data only" in captured.err
    assert pd.read_csv(out / "runs.csv")["function"].tolist() == ["sphere"] * 4
    assert "Cells without a result" in command("report", out).out
    assert "did you mean 'pso'" in command("report", out, "--reference", "pos", code=2).err
    assert "holds no study" in command("report", tmp_path, code=2).err


def test_reproduce_a_figure(command, tmp_path):
    out = command("reproduce", "acpso", "--table", 3, "--quick", "--out", tmp_path).out
    assert "Figure 3: the exponent" in out
    assert (tmp_path / "figures" / "figure_3_1.png").read_bytes().startswith(b"\x89PNG")
