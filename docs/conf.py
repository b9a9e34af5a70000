"""Sphinx's settings. The site needs no network, to be built or to be read."""

from importlib import metadata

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
