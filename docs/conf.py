"""Sphinx builds the site from the repository's root: `sphinx-build -c docs . site`."""

from pathlib import Path
from typing import Any

import hdreg

project = html_title = "hdreg"
release = hdreg.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
root_doc = "docs/index"
include_patterns = ["README.md", "docs/**.md", "docs/*.rst", "examples/*.ipynb"]
html_theme = "furo"
html_show_copyright = html_copy_source = False
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks are stored with their outputs, and a test reruns them
autodoc_member_order = "bysource"
autodoc_typehints = "none"
default_role = "code"


def _add_entrance(app: Any, error: Exception | None) -> None:
    page = '<!doctype html><meta http-equiv="refresh" content="0; url=README.html">\n'
    (Path(app.outdir) / "index.html").write_text(page)


def setup(app: Any) -> None:
    app.connect("build-finished", _add_entrance)
