"""Sphinx's settings. The site needs no network, to be built or to be read."""

import re
from importlib import metadata

from docutils import nodes
from sphinx.application import Sphinx

project = "jaxpso"
release = metadata.version("jaxpso")
extensions = ["myst_parser"]
myst_heading_anchors = 3
smartquotes = False  # a quoted option may be copied into code
html_theme = "furo"
html_title = f"jaxpso {release}"
html_show_copyright = False
html_copy_source = False
html_theme_options = {"top_of_page_buttons": []}
html_static_path = ["site.css"]
html_css_files = ["site.css"]


def mark_numbers(app: Sphinx, page: nodes.document) -> None:
    """A browser would break a cell's 1e-08 at its minus sign."""
    for cell in page.findall(nodes.entry):
        if re.fullmatch(r"[-+.,\de]+", cell.astext().split(" ")[0]) and len(cell.astext()) < 24:
            cell["classes"].append("number")


def setup(app: Sphinx) -> None:
    app.connect("doctree-read", mark_numbers)
