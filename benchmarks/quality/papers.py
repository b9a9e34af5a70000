"""Write docs/papers from full runs of the five papers, as published and with the optima moved.

python -m benchmarks.quality.papers FOLDER

The runs are kept in FOLDER, and a second call resumes. A page's section on causes is written by
hand, and is left as it is.
"""

import re
import sys
from pathlib import Path

import pandas as pd

from jaxpso.study import _formats
from jaxpso.study._formats import Block, Heading, Picture, Table, Text
from jaxpso.study.papers import exhibits, matches
from jaxpso.study.papers.protocols import PAPERS
from jaxpso.study.papers.reproduce import Redone, redo, shown

PAGES = Path(__file__).parents[2] / "docs" / "papers"
CAUSES = "Why our figures differ"


def claims(published: Redone, moved: Redone) -> list[Block]:
    blocks: list[Block] = [Heading("What the paper claims, and whether it holds")]
    rows = [
        (claim.text, ". ".join(shown(first)), ". ".join(shown(second)))
        for (claim, first), (_, second) in zip(published.findings, moved.findings, strict=True)
    ]
    columns = ["Claim", "As published", "With the optimum moved"]
    return [*blocks, Table(pd.DataFrame(rows, columns=columns))]


def contents(done: Redone) -> list[Block]:
    own = {
        exhibits.title(*each): f"Below: {each[1].title}." for each in done.paper.exhibits.items()
    }
    rows = sorted((own | done.paper.not_redone).items())
    return [
        Heading("The paper's tables and figures"),
        Table(pd.DataFrame(rows, columns=["Exhibit", "Here"])),
    ]


def write_page(name: str, published: Redone, moved: Redone) -> None:
    path = PAGES / f"{name}.md"
    causes = re.search(rf"## {CAUSES}\n\n(.*?)\n\n## ", path.read_text(), re.DOTALL)
    first = next(i for i, b in enumerate(published.blocks) if re.match("Table|Figure", str(b[0])))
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


def write_overview(done: dict[str, tuple[Redone, Redone]]) -> None:
    claimed, own, control = [], [], []
    for name, both in done.items():
        link, rows = f"[{both[0].paper.title}]({name}.md)", both[0].rows
        held = [sum(found.holds for _, found in each.findings) for each in both]
        claimed.append([link, len(both[0].findings), *held])
        if len(rows):
            own.append([link, *matches.counts(rows[rows["proposed"]])])
            control.append([link, *matches.counts(both[0].control)])
    tables = {
        "claims": (["Claims", "Hold as published", "Hold with the optimum moved"], claimed),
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
            redo(name, folder / (name + "-shifted" * shifted), keys, False, shifted, True)
            for shifted in (False, True)
        )
        if missing := published.missing + moved.missing:
            sys.exit("\n".join(missing))
        write_page(name, published, moved)
        done[name] = published, moved
    write_overview(done)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
