"""`jaxpso study`, `report` and `reproduce`. They import the study extra only when called."""

import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer


def study_command(
    spec: Annotated[Path, typer.Argument(help="A TOML file of variants, functions and sizes.")],
    out: Annotated[Path, typer.Option(help="The study's folder. Run again to resume.")],
) -> None:
    """Run a grid of variants x functions x dimensions."""
    from jaxpso import study

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?s).* failed: ")
        runs = study.run(spec, out, progress=sys.stderr.isatty())
    if len(runs):
        medians = runs.groupby(["function", "dim", "variant"], sort=False)["error"].median()
        table = medians.rename("median error").reset_index()
        print(table.to_string(index=False, float_format="{:.3g}".format))
    hint = f"for tables and plots: jaxpso report {out}"
    print(f"{len(runs):,} runs are in {out / 'runs.csv'}; {hint}")
    _exit_if_missing(runs)


def report_command(
    folder: Annotated[Path, typer.Argument(help="A study's folder.")],
    reference: Annotated[
        str | None, typer.Option(help="The variant to test; else the first.")
    ] = None,
    test: Annotated[str, typer.Option(help="ranksum, signedrank or ttest.")] = "ranksum",
    holm: Annotated[bool, typer.Option("--holm", help="Apply Holm's correction.")] = False,
    zero: Annotated[float, typer.Option(help="Errors below this count as 0.")] = 1e-8,
) -> None:
    """Write a study's statistics and plots as Markdown, LaTeX, CSV and HTML."""
    from jaxpso import study

    _show(study.report(folder, reference=reference, test=test, holm=holm, zero=zero))


def reproduce_command(
    paper: Annotated[str, typer.Argument(help="rlpso, ncopso, swpso, alsqe or acpso.")],
    out: Annotated[Path | None, typer.Option(help="The folder; else reproduce-PAPER.")] = None,
    table: Annotated[int | None, typer.Option(help="Only this table.")] = None,
    figure: Annotated[int | None, typer.Option(help="Only this figure.")] = None,
    quick: Annotated[bool, typer.Option("--quick", help="A sample, in under two minutes.")] = False,
    shifted: Annotated[bool, typer.Option("--shifted", help="Move every optimum.")] = False,
) -> None:
    """Redo a paper's experiments, and set our figures beside the published ones."""
    from jaxpso import study

    flags = [name for name, given in (("shifted", shifted), ("quick", quick)) if given]
    out = out or Path("-".join(["reproduce", paper.lower(), *flags]))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?s).* failed: ")
        chosen: Any = {"table": table, "figure": figure, "quick": quick, "shifted": shifted}
        verdicts = study.reproduce(paper, out, progress=sys.stderr.isatty(), **chosen)
    _show(out.expanduser() / "report.html")
    _exit_if_missing(verdicts)


def _show(page: Path) -> None:
    text = page.with_suffix(".md").read_text(encoding="utf-8")
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding))
    print(f"The report is in {page}, and beside it as Markdown, LaTeX and CSV.")


def _exit_if_missing(table: Any) -> None:
    for line in table.attrs["missing"]:
        print(f"failed: {line}", file=sys.stderr)
    if table.attrs["missing"]:
        raise typer.Exit(1)
