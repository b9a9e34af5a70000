"""Write docs/papers from full runs of the five papers, as published and with the optima moved.

python -m benchmarks.quality.papers FOLDER

The runs are kept in FOLDER, and a second call resumes. A page's sections from "Why our figures
differ" up to its list of tables and figures are written by hand, and are left as they are.
"""

import re
import sys
from pathlib import Path

import pandas as pd

from jaxpso.study import _formats
from jaxpso.study._formats import Block, Heading, Picture, Table, Text
from jaxpso.study.papers import exhibits, matches
from jaxpso.study.papers.outline import Cause
from jaxpso.study.papers.protocols import PAPERS
from jaxpso.study.papers.reproduce import Redone, redo
from jaxpso.study.papers.verdicts import Outcome

PAGES = Path(__file__).parents[2] / "docs" / "papers"
CAUSES = "Why our figures differ"
CONTENTS = "The paper's tables and figures"
TALLY = ["Claims", "Hold", "Ties", *(f"Fail: {cause.lower()}" for cause in Cause)]
TALLY += ["Hold with the optimum moved"]


def claims(published: Redone, moved: Redone) -> list[Block]:
    blocks: list[Block] = [Heading("What the paper claims, and whether it holds")]
    rows = [
        (first.claim.text, str(first), first.explanation, str(second))
        for first, second in zip(published.verdicts, moved.verdicts, strict=True)
    ]
    columns = ["Claim", "As published", "Why not", "With the optimum moved"]
    return [*blocks, Table(pd.DataFrame(rows, columns=columns))]


def contents(done: Redone) -> list[Block]:
    own = {
        exhibits.title(*each): f"Below: {each[1].title}." for each in done.paper.exhibits.items()
    }
    rows = sorted((own | done.paper.not_redone).items())
    return [
        Heading(CONTENTS),
        Table(pd.DataFrame(rows, columns=["Exhibit", "Here"])),
    ]


def write_page(name: str, published: Redone, moved: Redone) -> None:
    path = PAGES / f"{name}.md"
    causes = re.search(rf"## {CAUSES}\n\n(.*?)\n\n## {CONTENTS}", path.read_text(), re.DOTALL)
    begins_results = re.compile("Another reading|Table|Figure").match
    first = next(i for i, block in enumerate(published.blocks) if begins_results(str(block[0])))
    opening = Text(
        f"{published.paper.about} The terms are explained in the overview of the papers."
    )
    blocks = [opening, *claims(published, moved), *published.blocks[:first]]
    blocks += [Heading(CAUSES), Text("CAUSES"), *contents(published), *published.blocks[first:]]
    runs = sorted({len(cell.errors) for cell in published.stored})
    version = " or ".join(sorted({cell.about["versions"]["jax"] for cell in published.stored}))
    made = f"Each cell has {runs[0]} runs in float64, made with JAX {version} on a CPU."
    blocks += [Heading("The runs"), Text(f"{made} The command is jaxpso reproduce {name}.")]
    for block in blocks:
        if isinstance(block, Picture):
            (PAGES.parent / "images" / f"{name}_{block.name}.png").write_bytes(block.files["png"])
    text = _formats.markdown(published.paper.title, blocks)
    text = text.replace("](figures/", f"](../images/{name}_").replace(
        "CAUSES", causes[1] if causes else ""
    )
    path.write_text(text.replace("overview of the papers", "[overview of the papers](README.md)"))


def tally(published: Redone, moved: Redone) -> list[int]:
    """A claim that fails counts under the first of its causes."""
    kinds = [each.causes[0][0] if each.causes else each.outcome for each in published.verdicts]
    still = sum(each.outcome == Outcome.YES for each in moved.verdicts)
    return [len(kinds), *map(kinds.count, [Outcome.YES, Outcome.TIE, *Cause]), still]


def write_overview(done: dict[str, tuple[Redone, Redone]]) -> None:
    claimed, own, control = [], [], []
    for name, both in done.items():
        link, rows = f"[{both[0].paper.title}]({name}.md)", both[0].rows
        claimed.append([link, *tally(*both)])
        if len(rows):
            own.append([link, *matches.counts(rows[rows["proposed"]])])
            control.append([link, *matches.counts(both[0].control)])
    tables = {
        "claims": (TALLY, claimed),
        "own": (matches.MATCHES, own),
        "control": (matches.MATCHES, control),
    }
    text = (PAGES / "README.md").read_text()
    for mark, (header, body) in tables.items():
        total = ["All", *map(sum, list(zip(*body, strict=True))[1:])]
        rows = [["Paper", *header], ["---"] * (1 + len(header)), *body, total]
        lines = "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows)
        place = rf"(?<=<!-- {mark} -->\n).*?(?=<!-- end -->)"
        text = re.sub(place, f"\n{lines}\n\n", text, count=1, flags=re.DOTALL)
    (PAGES / "README.md").write_text(text)


def main(folder: Path) -> None:
    done = {}
    for name, paper in PAPERS.items():
        keys = list(paper().exhibits)
        published, moved = (
            redo(name, folder / name, keys, False, shifted, True) for shifted in (False, True)
        )
        if missing := published.missing + moved.missing:
            sys.exit("\n".join(missing))
        write_page(name, published, moved)
        done[name] = published, moved
    write_overview(done)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
